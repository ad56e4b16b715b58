"""Every draw of every replica."""

import dataclasses
import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxtemper._adapt import Tuning
from jaxtemper._backend import (
    PyTree,
    aligned_empty,
    chosen_devices,
    memory_of,
    num_bytes,
    part,
    restructured,
)
from jaxtemper._chains import Blocks, Observer, Pick, Request, View
from jaxtemper._problem import Functions, Problem
from jaxtemper._record.record import Recorder, Recording
from jaxtemper._targets import Path, Position, reported
from jaxtemper._targets.observables import values_of, vector_shape

# In a round. An accelerator holds them until it ends.
_FIRST_DRAWS, _MOST_STEPS, _MOST_BYTES, _DEVICE_SHARE = 128, 4096, 2**32, 0.1
_FIELDS = ("energy", "label", "kept", "reduced", "stats")


@part
class DrawObserver:
    """It keeps each configuration as users get it, or else the `observables` as one vector."""

    observables: Functions | None

    def kept(self, path: Path, held: Position) -> PyTree:
        if self.observables is None:
            return path.shown(held)
        return values_of("Observable", self.observables, path, held)

    def observe(self, view: View) -> PyTree:
        path, state, is_stored = view.path, view.drawn, self.observables is None
        label = state.replica if view.method._draws_in_order(path) else state.rung
        prior_energy = state.prior_energy if path.has_prior else None
        stats = {"move": view.move.astype(jnp.float16), "prior_energy": prior_energy}
        return {
            "energy": reported(state.energy, view.betas),
            "label": label.astype(jnp.int16),
            "kept": path.mapped(functools.partial(self.kept, path))(state.position),
            "reduced": path.recorded(state, not is_stored),
            "stats": stats if is_stored else None,
        }

    def shapes(self, problem: Problem, replicas: int, chains: int) -> PyTree:
        path, trace, is_stored = problem.path, problem.trace, self.observables is None
        energy, label, move = (
            jax.ShapeDtypeStruct((), x) for x in (path.space.dtype, np.int16, np.float16)
        )
        stats = {"move": move, "prior_energy": energy if path.has_prior else None}
        shapes = {
            "energy": energy,
            "label": label,
            "kept": trace.shown
            if is_stored
            else vector_shape(trace.values.observables, energy.dtype),
            "reduced": path.recorded_shapes(trace.features, not is_stored),
            "stats": stats if is_stored else None,
        }
        return with_axes(shapes, replicas, chains)


def with_axes(shapes: PyTree, *ends: int) -> PyTree:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape, *ends), x.dtype), shapes)


def draw_shapes(problem: Problem) -> PyTree:
    """Those of one replica of one chain in one draw."""
    return DrawObserver(problem.measures.observables).shapes(problem, 1, 1)


@dataclasses.dataclass(frozen=True)
class Draws(Recorder):
    """Arrays have the draws first, and end in `(replica, chain)`."""

    name = "draws"

    energy: np.ndarray
    label: np.ndarray
    position: Position
    reduced: PyTree  # What a path that is not linear has recorded: the `matrix` and `features`.
    # `prior_energy`, and as `move` the acceptance rate of the last move on a rung or of a replica,
    # or -1 if that blew up. Format 1 did not keep them.
    stats: PyTree
    room: PyTree = None  # Longer arrays, of which the others are the beginning.

    @classmethod
    def observer(cls, problem: Problem, tuning: Tuning) -> Observer:
        return DrawObserver(problem.measures.observables)

    @classmethod
    def init(cls, run: Recording) -> Self | None:
        if run.problem.is_streaming:
            return None
        sizes = run.method._num_replicas(len(run.record.betas)), run.record.num_chains
        shapes = DrawObserver(None).shapes(run.problem, *sizes)
        return cls(
            *(jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), shapes[n]) for n in _FIELDS)
        )

    @classmethod
    def in_room(cls, room: PyTree, count: int) -> Self:
        energy, label, position, reduced, stats = jax.tree.map(lambda x: x[:count], room)
        return cls(energy, label, position, reduced, stats, room)

    @property
    def arrays(self) -> PyTree:
        return self.energy, self.label, self.position, self.reduced, self.stats

    def aimed(self, run: Recording) -> Self:
        if self.room is not None and len(self.room[0]) >= run.goal:
            return self
        room = jax.tree.map(lambda x: aligned_empty((run.goal, *x.shape[1:]), x.dtype), self.arrays)
        jax.tree.map(lambda new, old: np.copyto(new[: run.done], old), room, self.arrays)
        return self.in_room(room, run.done)

    def most_draws(self, run: Recording) -> int:
        """Each round doubles the draws."""
        devices = chosen_devices()
        room = min(_MOST_BYTES, _DEVICE_SHARE * memory_of(devices[0])) * len(devices)
        each = num_bytes(self.room) / len(self.room[0])
        return max(
            1, min(max(_FIRST_DRAWS, run.done), _MOST_STEPS // run.record.thin, int(room / each))
        )

    def request(self, run: Recording) -> Request:
        into = dict(zip(_FIELDS, jax.tree.map(lambda x: x[run.done :], self.room), strict=True))
        into = {name: arrays for name, arrays in into.items() if arrays is not None}
        return Pick("draws", tuple(into), into=into)

    def merge(self, run: Recording, blocks: Blocks, answer: None) -> Self:
        return self.in_room(self.room, run.done + int(blocks.num_draws.sum()))

    def resumed(self, problem: Problem) -> Self:
        shapes, (energy, label, position, reduced, stats) = draw_shapes(problem), self.room
        own = restructured(position, shapes["kept"]), restructured(reduced, shapes["reduced"])
        return self.in_room((energy, label, *own, stats), len(self.energy))
