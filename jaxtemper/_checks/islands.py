"""A search for modes of a prior that its rung has not reached.

Nothing hotter than β = 0 carries chains between them. Each lost mode makes the evidence too high.
"""

import numpy as np
from scipy import spatial, special

from jaxtemper._landscape.landscape import Landscape
from jaxtemper._landscape.quench import Start, descend
from jaxtemper._landscape.widths import widths

_MOST_DRAWS, _MOST_TRIALS, _MOST_WEIGHED = 128, 100, 4
_MOST_COORDINATES = {True: 1024, False: 32}  # With a gradient, and without.
_REACHES = np.repeat(3.0 ** np.arange(1, 7), 10)  # In the draws' standard deviations.
_LEAST_BARRIER, _LEAST_SHARE, _CHANCE = 5.0, 0.01, 0.005


def lost_mode(landscape: Landscape, draws: np.ndarray) -> str | None:
    """A warning, if there is one that these draws `(coordinate, draw)` of the prior should show."""
    landscape, draws = landscape.at(0), draws[:, :_MOST_DRAWS].astype(np.float64)
    size, count = draws.shape
    if count < 4 or size > _MOST_COORDINATES[landscape.path.has_gradient]:
        return None
    if not np.all((unit := draws.std(1)) > 0):
        return None
    noise = np.random.default_rng(0).standard_normal((size, len(_REACHES)))
    far = draws.mean(1, keepdims=True) + unit[:, None] * _REACHES * noise
    mirrored = -draws[:, :4] * 3.0 ** np.arange(4)  # A prior's modes often differ in sign.
    descent = descend(
        [Start(landscape, np.hstack([draws, mirrored, far]), unit)], most_trials=_MOST_TRIALS
    )[0]
    ends, reduced = descent.points[-1], descent.reduced[-1]
    others, usual = count + np.flatnonzero(np.isfinite(reduced[count:])), descent.reduced[0, :count]
    level = usual.max()
    # On a curved ridge, or among many modes, the draws are parted from each other too.
    least = _LEAST_BARRIER + 4 * max(_passes(landscape, draws, draws).max() - level, 0)
    rise = _passes(landscape, ends[:, others], draws) - np.maximum(reduced[others], level)
    lost = others[rise > least]
    if not lost.size:
        return None

    def log_volume(point: np.ndarray) -> float:
        width = widths(landscape, point, np.arange(size)).width
        return np.log(np.where(np.isnan(width), unit, width)).sum()

    # The draws' own lowest point may lie in a funnel's neck, which says nothing of their mass.
    bottom = max(usual.mean() - size / 2, reduced[:count].min())
    known = log_volume(draws[:, np.argsort(usual)[count // 2]]) - bottom
    lost = lost[np.argsort(reduced[lost])[:_MOST_WEIGHED]]
    mass, best = max((log_volume(ends[:, i]) - reduced[i], i) for i in lost)
    share = special.expit(mass - known)
    if share < _LEAST_SHARE or (1 - share) ** count > _CHANCE:
        return None
    if _bent_pass(landscape, ends[:, best], draws) < max(reduced[best], level) + _LEAST_BARRIER:
        return None
    axis = int(np.argmax(np.abs(ends[:, best] - draws.mean(1)) / unit))
    return (
        f"The prior has a mode near {landscape.space.name(axis)} = {ends[axis, best]:.3g} that no "
        f"chain at β = 0 has reached. It holds roughly {share:.1g} of the prior, so the evidence "
        "is too high. Pass sample_prior to jt.Posterior."
    )


def _passes(landscape: Landscape, points: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """The greatest energy on the line from each point to the nearest draw that is not itself."""
    if not points.size:
        return np.zeros(0)
    unit, share = draws.std(1), np.linspace(0, 1, 9)[1:-1]
    apart = spatial.distance.cdist(points.T / unit, draws.T / unit)
    nearest = np.where(apart > 0, apart, np.inf).argmin(1)
    line = points[..., None] * (1 - share) + draws[:, nearest, None] * share
    return landscape.reduced(line.reshape(len(line), -1)).reshape(len(nearest), -1).max(1)


def _bent_pass(landscape: Landscape, point: np.ndarray, draws: np.ndarray) -> float:
    """As `_passes`, once the line has sunk into any valley that runs beside it."""
    unit = draws.std(1)
    nearest = draws[:, np.argmin(np.sum((draws.T - point) ** 2 / unit**2, axis=1))]
    line = np.linspace(point, nearest, 32, axis=1)
    sunk = descend([Start(landscape, line, unit)], most_trials=_MOST_TRIALS)[0].points[-1]
    between = np.linspace(sunk[:, :-1], sunk[:, 1:], 9, axis=-1)
    return landscape.reduced(between.reshape(len(point), -1)).max()
