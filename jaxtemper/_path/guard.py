"""How much of a step a rung may take, and stay a distribution near the one that it was.

The Fisher metric keeps a rung from an edge at which its distribution spreads without bound, since
that lies infinitely far off. Other edges come with no sign in the rung's own draws, as where a
quartic term turns negative or a soft core turns singular. Those show at other points: the other
rungs' draws, and points far out.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtemper._landscape.terrain import Terrain

LONGEST_STEP = 0.6  # In thermodynamic length. The chains follow so much in a few moves.
_MOST_WORK = 2 * LONGEST_STEP  # The spread that a step may give the energy of its rung's draws.
_DEEPEST_FALL = 3.0  # In kT, beyond the lowest of the rung's draws.
_MOST_TRIED_ALONE = 8  # Parameters.
_REACHES = 4.0 ** np.arange(1, 9)


def far_features(terrain: Terrain, points: np.ndarray, count: int, random: Any) -> Any:
    """The features of points far beyond these, `(coordinate, point)`, along axes and at random."""
    size = len(points)
    centre, width = points.mean(axis=1, keepdims=True), points.std(axis=1, keepdims=True)
    direction = random.standard_normal((size, count))
    is_axis = np.arange(count) // len(_REACHES) % 2 == 0
    direction *= ~is_axis | (np.arange(size)[:, None] == random.integers(size, size=count))
    far = centre + width * direction * np.resize(_REACHES, count)
    start = points[:, random.integers(points.shape[1], size=count)]
    return terrain.state(np.where(terrain.layout.is_real[:, None], far, start)).features


def witnesses(features: Any, far: Any, random: Any) -> Any:
    """For every rung the same points: the `far` ones, and then draws of all rungs."""

    def joined(own: np.ndarray, outer: np.ndarray) -> np.ndarray:
        points = np.concatenate([outer, own.reshape(*own.shape[:-2], -1)[..., chosen]], axis=-1)
        return np.broadcast_to(points[..., None, :], own.shape)

    size, count = jax.tree.leaves(features)[0].shape[-2:]
    chosen = random.integers(size * count, size=count - jax.tree.leaves(far)[0].shape[-1])
    return jax.tree.map(joined, features, far)


def allowed_step(
    step: np.ndarray, downhill: np.ndarray, look: Callable[[np.ndarray], tuple[Any, Any]]
) -> np.ndarray:
    """The most of `step`, `(rung, parameter)`, that is safe.

    `look(step)` gives each rung's energies on its own draws and on the witnesses. A rung at an edge
    in one parameter may still move in the others.
    """
    own, others = look(0 * step)
    width = step.shape[1]
    masks = [np.ones(width), *(1 - np.eye(width)[: width * (1 < width <= _MOST_TRIED_ALONE)])]
    trials = [mask * 0.5**halvings for halvings in range(5) for mask in masks]
    taken, is_open = 0 * step, step.any(axis=1)
    for trial in trials:
        if not is_open.any():
            break
        is_good = is_open & _is_safe(own, others, *look(trial * step))
        if trial.min() == 0:
            is_good &= np.sum(trial * step * downhill, axis=1) > 0
        taken[is_good], is_open = (trial * step)[is_good], is_open & ~is_good
    return taken


def _is_safe(own: Any, others: Any, new_own: Any, new_others: Any) -> np.ndarray:
    work = new_own - own
    low, high = np.quantile(np.nan_to_num(work), [0.16, 0.84], axis=1)
    is_near = np.isfinite(work).all(axis=1) & (high - low < 2 * _MOST_WORK)
    heights, new_heights = (
        x - lowest.min(axis=1, keepdims=True)
        for x, lowest in ((others, own), (new_others, new_own))
    )
    floor = np.minimum(heights, 0) - _DEEPEST_FALL
    is_broken = (heights > -np.inf) & ~(new_heights > floor)
    is_broken &= (heights < np.inf) | (new_heights < 0)  # An overflow says nothing.
    return is_near & ~is_broken.any(axis=1)
