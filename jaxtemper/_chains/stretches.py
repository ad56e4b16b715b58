"""The accelerator's form of the loop, in which the host never waits for the device.

Every loop of a compiled stretch has a length that XLA knows, and there is no branch. The host knows
in advance which steps, draws and readings of the gauge are due, so it queues one stretch after
another without looking. Steps that a stretch has to spare change nothing.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.stages import Wrapped
from jax.typing import ArrayLike

from jaxtemper._backend import (
    Bound,
    PyTree,
    counted,
    loops_in,
    peak_bytes,
    programs,
    to_host,
    with_bounds,
)
from jaxtemper._backend.tiles import Sharding
from jaxtemper._chains import gauge, loop
from jaxtemper._chains.chains import Chains
from jaxtemper._chains.loop import Carry, Kept, Moving, Running, Setup, Setups, Tile, Times, View
from jaxtemper._problem import Problem
from jaxtemper._targets import State
from jaxtemper._tempering.method import Method

# A stretch should outlast the host's time to queue the next, and no more, since a short block of
# warm-up pays for a whole one. These are its most operations, inner rounds and steps.
_WORK, _ROUNDS, _STEPS = 8e9, 128, 16
# In equations. A larger target has so many kernels that unrolling saves few, and compiles slowly.
_SMALL_PROGRAM = 64
_CAPPED = loop.TOTALS.index("is_capped")
_step_bytes: dict[Hashable, int] = {}


class Stretch(NamedTuple):
    """The shape of a compiled stretch."""

    draws: int
    steps: int  # Before each draw.
    bounds: tuple[Bound, ...]  # Of the loops inside a step.


class Stretches:
    """Plays the steps of an ensemble. `work` is the operations in a force on one device's tile."""

    def __init__(
        self, problem: Problem, sharding: Sharding, options: dict[str, object], work: float
    ) -> None:
        self._problem, self._fixed, self._work = problem, (sharding, problem.trace.digest), work
        self._advance, self._read = compiled(tuple(options.items()))
        self._programs: dict[Stretch, Callable[..., Tile]] = {}
        self._gauge: Any = None
        self._margin = 1  # On the rounds of a jump process.

    @property
    def length(self) -> int:
        return self._stretch.draws * self._stretch.steps

    def compile(self, methods: list[Method], thin: int, setups: Setups, tile: Tile) -> None:
        """Choose the stretch for the runs' present settings, and `thin` steps between draws."""
        size, forces = setups[0].betas.shape[-2], max(int(x._kernel._evaluations) for x in methods)
        self._bounds = functools.cache(functools.partial(_bounds, self._problem, methods, size))
        bounds = self._bounds(self._margin)
        rounds = max([forces, *(bound.rounds for bound in bounds)])
        most = min(_STEPS, _ROUNDS / rounds, _WORK / forces / self._work)
        if (readings := tile[1].readings) is not None:
            most = min(most, *(gauge.period(method, is_tuning=True) for method in methods))
            if self._gauge is None:
                given = (tile[0].key, tile[0].state, readings), np.int32(0)
                self._gauge = self._read.lower(setups, *given, *self._fixed).compile()
        # A draw may cost more than a step, so even a short stretch makes few that are not due.
        steps = math.ceil(thin / math.ceil(thin / _STEPS))
        draws = max(1, 2 ** int(math.log2(max(most, 1))) // steps)
        self._take(Stretch(draws, steps, bounds), setups, tile)

    def _take(self, stretch: Stretch, setups: Setups, tile: Tile) -> None:
        self._stretch = stretch
        if stretch not in self._programs:
            given = (setups, *tile, Times.of(0, 0, 0, 1).numbers, stretch)
            self._programs[stretch] = self._advance.lower(*given, *self._fixed).compile()

    def play(self, setups: Setups, tile: Tile, times: Times) -> Tile:
        """Queue these steps. If a jump process runs out of rounds, take them again with more.

        A step's random numbers depend on its index alone, so the chains are just those that a loop
        with no bound would give. The host looks once, after the last stretch.
        """
        while (wider := self._bounds(2 * self._margin)) != self._stretch.bounds:
            key, state, is_returning = jax.device_put(tile[0][:3], may_alias=False)
            carry, running = self._queued(setups, tile, times)
            before, after = to_host([tile[1].totals, running.totals])
            if not np.any(after[..., _CAPPED, :, :] > before[..., _CAPPED, :, :]):
                return carry, running
            tile = carry._replace(key=key, state=state, is_returning=is_returning), tile[1]
            self._margin *= 2
            self._take(self._stretch._replace(bounds=wider), setups, tile)
        return self._queued(setups, tile, times)

    def _queued(self, setups: Setups, tile: Tile, times: Times) -> Tile:
        (carry, running), start, steps = tile, times.start, self._stretch.steps
        while start < times.stop:
            stop = min(times.stop, start + self.length)
            due = times.end_of((start - times.origin) // times.thin)
            if times.thin % steps or (due - start) % steps:  # The stretch would step over the draw.
                stop = min(stop, due)
            if running.readings is not None:
                stop = min(stop, start + 1 + -start % times.period)
            part = times._replace(start=start, stop=stop).numbers
            carry, running = self._programs[self._stretch](setups, carry, running, part)
            if running.readings is not None and (stop - 1) % times.period == 0:
                given = (carry.key, carry.state, running.readings), np.int32(stop - 1)
                running = running._replace(readings=self._gauge(setups, *given))
            start = stop
        return carry, running


def _bounds(problem: Problem, methods: list[Method], size: int, margin: int) -> tuple[Bound, ...]:
    """For each loop in a step, the rounds that serve all these methods."""
    rounds = [
        [part._rounds(size, float(method._kernel._time), margin) for part in loops_in(method)]
        for method in methods
    ]
    is_small = problem.trace.cost.equations <= _SMALL_PROGRAM
    return tuple(
        Bound(int(most), part._unroll if is_small or not part._calls_target else 1)
        for part, most in zip(loops_in(methods[0]), np.max(rounds, axis=0), strict=True)
    )


def step_bytes(kind: Hashable, setup: Setup, chains: Chains) -> int:
    """The temporary arrays of one chain's step and draw, by a trace of them."""

    def step(key: Array, state: State, setup: Setup) -> PyTree:
        stream, totals = setup.stream(key, 0), jnp.zeros((len(loop.TOTALS), *state.rung.shape))
        state = setup.method._prepare(stream, setup.path, state, setup.betas)
        moving = loop.stepped(setup, stream, Moving(state, state.rung < 0, totals))
        view = View(
            setup.method, setup.path, setup.betas, stream, moving.state, moving.state, totals[0]
        )
        return moving, [observer.observe(view) for observer in setup.observers.values()]

    if kind not in _step_bytes:
        count = min(2, chains.num_chains)
        own = chains.keys[:, :count], chains.first(count)
        varies = [True] * len(jax.tree.leaves(own)) + [False] * len(jax.tree.leaves(setup))
        _step_bytes[kind] = peak_bytes(jax.make_jaxpr(step)(*own, setup), varies) // count
    return _step_bytes[kind]


def _stretch(stretch: Stretch, setup: Setup, tile: Tile, numbers: Array) -> Tile:
    (carry, running), times = tile, Times(*numbers)
    setup = setup._replace(method=with_bounds(setup.method, stretch.bounds))

    def draw(number: Array, outer: tuple[Moving, Kept]) -> tuple[Moving, Kept]:
        start = times.start + number * stretch.steps

        def step(index: Array, moving: Moving) -> Moving:
            return loop.stepped(setup, setup.stream(carry.key, start + index), moving)

        count = times.stop - start if stretch.draws * stretch.steps > 1 else 1
        moving = counted(step, count, outer[0], Bound(stretch.steps))
        now = jnp.minimum(start + stretch.steps, times.stop)
        slot = (now - 1 - times.origin) // times.thin
        is_due = (start < now) & (now == times.end_of(slot))
        return moving, loop.recorded(setup, carry.key, moving, outer[1], times, slot, is_due)

    moving, kept = lax.fori_loop(0, stretch.draws, draw, loop.parts_of(carry, running))
    return loop.from_parts(carry.key, moving, kept, running.readings)


def _reading(setup: Setup, tiled: PyTree, index: Array) -> Array:
    key, state, readings = tiled
    return loop.gauged(setup, setup.stream(key, index), state, readings)


@programs
def compiled(chosen: tuple[Any, ...]) -> tuple[Wrapped, Wrapped]:
    """`advance` and `read`. The `digest` is the fingerprint of the user's functions."""

    def advance(
        setups: Setups,
        carry: Carry,
        running: Running,
        times: Array,
        stretch: Stretch,
        sharding: Sharding,
        digest: str,
    ) -> Tile:
        fn = functools.partial(_stretch, stretch)
        return loop.on_lanes(fn, sharding, setups, (carry, running), times, (carry, running))

    def read(
        setups: Setups, tiled: PyTree, index: ArrayLike, sharding: Sharding, digest: str
    ) -> Array:
        return loop.on_lanes(_reading, sharding, setups, tiled, index, tiled[2])

    options = dict(chosen) or None
    return (
        jax.jit(advance, static_argnums=(4, 5, 6), donate_argnums=1, compiler_options=options),
        jax.jit(read, static_argnums=(3, 4), compiler_options=options),
    )
