"""Checks of the chains' state: coordinates that cannot move, or did not."""

import numpy as np

from jaxtemper._errors.faults import SamplingError
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._landscape.widths import pinned, widths
from jaxtemper._targets import Layout, State

_FROZEN = 1 / 30  # A spread is at least about the width along the axis, so this is no chance.
_FEWEST_CHAINS, _FEWEST_REPLICAS = 8, 4  # To measure a spread on the coldest rung, or on any.
_PINNED = (
    "cannot move: the target is impossible on both sides of it, as under a prior of zero width, "
    "and every move is then rejected. Take it out of the position, or start inside the allowed "
    "region if it lies in a corner."
)


def coldest_points(state: State, layout: Layout) -> np.ndarray:
    """The positions `(coordinate, point)` of the replicas on the colder of the rungs in use."""
    is_cold = state.rung <= np.quantile(state.rung.min(axis=0), 0.25)
    return layout.rows(state.position, 2)[:, is_cold].astype(np.float64)


def refuse_if_pinned(terrain: Terrain, state: State, beta: float) -> None:
    if (found := _pinned(terrain, state, beta)).size:
        raise SamplingError(f"{terrain.layout.names(found)} {_PINNED}")


def _pinned(terrain: Terrain, state: State, beta: float) -> np.ndarray:
    rows = state.position.reshape(len(state.position), -1)
    still = np.flatnonzero((rows == rows[:, :1]).all(axis=1))
    return pinned(terrain, rows[:, 0].astype(np.float64), beta, still)


def check_frozen(terrain: Terrain, state: State, beta: float) -> list[str]:
    """Warn of a coordinate whose spread is far under the width that the target has along it."""
    rows = state.position.reshape(len(state.position), -1).astype(np.float64)
    is_cold = (state.rung == state.rung.min()).ravel()
    used = is_cold if is_cold.sum() >= _FEWEST_CHAINS else np.ones_like(is_cold)
    if used.sum() < _FEWEST_REPLICAS:
        return []
    spread, axes = rows[:, used].std(axis=1), np.arange(len(rows))
    if state.gradient is not None:
        # Away from walls, the spreads of a coordinate and of its force multiply to 1 or more.
        pull = beta * state.gradient.astype(np.float64)
        pull = pull if state.prior_gradient is None else pull + state.prior_gradient
        with np.errstate(all="ignore"):
            axes = axes[~(spread * pull.reshape(rows.shape)[:, used].std(axis=1) > 0.1)]
    for point in rows[:, is_cold].T[: 4 * bool(axes.size)]:
        axes = axes[spread[axes] < _FROZEN * widths(terrain, point, beta, axes).width]
    if not axes.size:
        return []
    if (found := _pinned(terrain, state, beta)).size:
        return [f"{terrain.layout.names(found)} {_PINNED}"]
    return [
        f"The chains are frozen in {terrain.layout.names(axes)}: they spread over far less than "
        "the width that the target has there. Let warm-up tune the default method, for as long as "
        "it chooses, or rescale the coordinates to like widths."
    ]
