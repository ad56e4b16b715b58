"""How far into the prior's tails a likelihood that may not return is called."""

import dataclasses

import numpy as np

from jaxtemper._landscape.landscape import Landscape
from jaxtemper._landscape.quench import Start, descend
from jaxtemper._targets import Fence, Path

_MARGIN, _MARGIN_EACH = 400, 20  # In the prior's energy; and more for each coordinate.
_NUM_DESCENTS = 8


def fenced(path: Path, landscape: Landscape, points: np.ndarray, prior_energy: np.ndarray) -> Path:
    """With a fence around these starts and prior draws, and around where the data pull them.

    `landscape` is the coldest rung's, and adopts it.
    """
    space, is_inside = path.space, np.isfinite(prior_energy)
    points, highest = points[:, is_inside], prior_energy[is_inside].max(initial=-np.inf)
    # Where there is no such point, the start is refused with its own message.
    anchor = space.from_rows(points[:, 0] if is_inside.any() else np.zeros(space.size))
    ceiling = highest + _margin(path) if is_inside.any() else np.inf
    wider: Path | None = dataclasses.replace(
        path, fence=Fence(np.array(ceiling, space.dtype), anchor)
    )
    while wider is not None:
        landscape.adopt(path := wider)
        if not (space.is_smooth and is_inside.any()):
            break
        width = np.where(np.ptp(points, axis=1) > 0, points.std(axis=1), 1)
        # An iteration that begins at its own solution has no gradient.
        nudges = np.random.default_rng(0).normal(0, 0.01, (space.size, _NUM_DESCENTS))
        starts = points[:, np.arange(_NUM_DESCENTS) % points.shape[1]] + width[:, None] * nudges
        ends = descend([Start(landscape, starts, width)], most_trials=100)[0].points[-1]
        wider = moved_out(path, landscape.state(ends).prior_energy)
    return path


def moved_out(path: Path, prior_energy: np.ndarray) -> Path | None:
    """With its fence further out, if some of the points with these energies come near it."""
    assert path.fence is not None
    ceiling, margin = path.fence.ceiling, _margin(path)
    is_near = (prior_energy < ceiling) & (prior_energy > ceiling - margin / 2)
    if not is_near.any():
        return None
    with np.errstate(over="ignore"):
        ceiling = np.array(float(ceiling) + 3 * max(margin, abs(float(ceiling))), ceiling.dtype)
    return dataclasses.replace(path, fence=Fence(ceiling, path.fence.anchor))


def _margin(path: Path) -> float:
    return _MARGIN + _MARGIN_EACH * path.space.size
