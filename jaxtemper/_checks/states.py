"""Checks of the chains' state: coordinates that cannot move, or did not."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import light_jit
from jaxtemper._errors.faults import SamplingError
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._landscape.widths import pinned, widths
from jaxtemper._problem import CHECK, Problem
from jaxtemper._targets import Path, Position, Space, State
from jaxtemper.kernels._kernel import Kernel

_FROZEN = 1 / 30  # A spread is at least about the width along the axis, so this is no chance.
_FEWEST_CHAINS, _FEWEST_REPLICAS = 8, 4  # To measure a spread on the coldest rung, or on any.
_TRIALS = 20  # For each coordinate, so that a move of one at random misses it once in e^20.
_NUMBERS_AT_ONCE, _MOST_NUMBERS = 2**20, 2**28
_PINNED = (
    "cannot move: the target is impossible on both sides of it, as under a prior of zero width, "
    "and every move is then rejected. Take it out of the position, or start inside the allowed "
    "region if it lies in a corner."
)


def coldest_points(state: State, space: Space) -> np.ndarray:
    """The positions `(coordinate, point)` of the replicas on the colder of the rungs in use."""
    is_cold = state.rung <= np.quantile(state.rung.min(axis=0), 0.25)
    return space.rows(state.position, 2)[:, is_cold].astype(np.float64)


def refuse_if_pinned(landscape: Landscape, state: State, causes: list[str]) -> None:
    if (found := _pinned(landscape, state)).size:
        raise SamplingError(" ".join([*causes, landscape.space.names(found), _PINNED]))


def _pinned(landscape: Landscape, state: State) -> np.ndarray:
    rows = state.position.reshape(len(state.position), -1)
    still = np.flatnonzero((rows == rows[:, :1]).all(axis=1))
    return pinned(landscape, rows[:, 0].astype(np.float64), still)


def check_frozen(landscape: Landscape, state: State) -> list[str]:
    """Warn of a coordinate whose spread is far under the width that the target has along it."""
    rows = state.position.reshape(len(state.position), -1).astype(np.float64)
    is_cold = (state.rung == state.rung.min()).ravel()
    used = is_cold if is_cold.sum() >= _FEWEST_CHAINS else np.ones_like(is_cold)
    if used.sum() < _FEWEST_REPLICAS:
        return []
    spread, axes = rows[:, used].std(axis=1), np.arange(len(rows))
    if state.gradient is not None:
        # Away from walls, the spreads of a coordinate and of its force multiply to 1 or more.
        pull = landscape.beta * state.gradient.astype(np.float64)
        pull = pull if state.prior_gradient is None else pull + state.prior_gradient
        with np.errstate(all="ignore"):
            axes = axes[~(spread * pull.reshape(rows.shape)[:, used].std(axis=1) > 0.1)]
    for point in rows[:, is_cold].T[: 4 * bool(axes.size)]:
        axes = axes[spread[axes] < _FROZEN * widths(landscape, point, axes).width]
    if not axes.size:
        return []
    if (found := _pinned(landscape, state)).size:
        return [f"{landscape.space.names(found)} {_PINNED}"]
    return [
        f"The chains are frozen in {landscape.space.names(axes)}: they spread over far less than "
        "the width that the target has there. Let warm-up tune the default method, for as long as "
        "it chooses, or rescale the coordinates to like widths."
    ]


def check_unmoved(problem: Problem, kernel: Kernel, state: State) -> list[str]:
    """Warn of a coordinate that is alike in all replicas, and that the user's moves never touch.

    With `watch` the user has said what matters, so an entry may then be fixed on purpose.
    """
    space, moves = problem.path.space, [part for part in kernel._parts if part._is_users]
    if not moves or problem.measures.watch is not None or _TRIALS * space.size**2 > _MOST_NUMBERS:
        return []
    rows = space.rows(state.position, 2).reshape(space.size, -1)
    is_still = (rows == rows[:, :1]).all(axis=1)
    for part in kernel._parts:
        if not part._is_users:
            is_still &= space.is_real == part._keeps_types
    count = min(1024, _NUMBERS_AT_ONCE // space.size)
    held = jax.tree.map(
        lambda x: x.reshape(*x.shape[:-2], -1)[..., None, np.arange(count) % rows.shape[1]],
        state.position,
    )
    for first in range(0, _TRIALS * space.size, count):
        if is_still.any():
            keys = problem.keys(CHECK, first + np.arange(count)[None])
            is_still &= ~np.asarray(_touched(moves, problem.path, held, keys, problem.trace.digest))
    if not is_still.any():
        return []
    return [
        f"No move changes {space.names(np.flatnonzero(is_still))}, so the averages hold only for "
        "the values at the start. Check that the move takes its random numbers from its key, and "
        "can reach every entry. If those entries are meant to stay, name what matters in watch=."
    ]


@functools.partial(light_jit, static_argnums=4)
def _touched(moves: list[Kernel], path: Path, held: Position, keys: Array, digest: str) -> Array:
    """For each coordinate, whether some proposal differs in it. A `custom` step is given β = 0."""

    def changes(held: Position, key: Array) -> Any:
        rows = functools.partial(path.space.rows, num_axes=0, xp=jnp)
        return [rows(move._proposal(path, held, key)) != rows(held) for move in moves]

    return jnp.stack(path.mapped(changes)(held, keys)).any(axis=(0, 2, 3))
