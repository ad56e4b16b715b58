"""How far one can go along each axis before the density changes, in whatever units.

The search is over powers of two, for the distance d at which the second difference of the log
density is of the order of 1. It takes about eight evaluations for each coordinate. So that the cost
stays linear, thousands of coordinates are first tried all at once, through the gradient.
"""

from typing import NamedTuple

import numpy as np

from jaxtemper._landscape.landscape import Landscape, shifted

_LEAST_BEND, _BEND_RANGE = 0.05, 40  # A bend in this range is well measured, and still local.
_WALL = 1e6  # A rise this many times the least bend is a penalty written in place of infinity.
_LONGEST_STRIDE = 10  # In powers of two, so that the target is not tried absurdly far out.
_MOST_ROUNDS, _ASKEW = 120, 0.7
_MOST_IN_TURN, _NUM_CHECKED, _PROBE, _NUM_PROBES = 2048, 32, 0.25, 8


class Widths(NamedTuple):
    """One entry for each axis that was searched."""

    width: np.ndarray  # The standard deviation that the bend implies; NaN where there is none.
    reach: np.ndarray  # The distance at which it was measured.


def widths(landscape: Landscape, point: np.ndarray, axes: np.ndarray) -> Widths:
    return Widths(*np.array(widths_at(landscape, point[:, None], axes))[:, 0])


def widths_at(landscape: Landscape, points: np.ndarray, axes: np.ndarray) -> Widths:
    """Each field is `(point, axis)`."""
    count = points.shape[1]
    if len(axes) > _MOST_IN_TURN and landscape.path.has_gradient and landscape.space.is_smooth:
        each = [
            _of_many(landscape.columns(np.array([i])), points[:, [i]], axes) for i in range(count)
        ]
        return Widths(*np.stack(each, axis=1))
    found = _in_turn(
        landscape, points, np.repeat(np.arange(count), len(axes)), np.tile(axes, count)
    )
    return Widths(*found.reshape(2, count, len(axes)))


def _of_many(landscape: Landscape, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    width = _all_at_once(landscape.columns(np.zeros(_NUM_PROBES, int)), point[:, 0])[axes]
    known, base = np.flatnonzero(np.isfinite(width)), np.zeros(len(axes), int)
    tried = known[:: max(1, len(known) // _NUM_CHECKED)]
    errors = np.abs(np.log2(_in_turn(landscape, point, base[tried], axes[tried])[0] / width[tried]))
    if not np.all(errors < 4):
        width[:] = np.nan
    found, rest = np.stack([width, 2.0 ** np.round(np.log2(width))]), np.isnan(width)
    found[:, rest] = _in_turn(landscape, point, base[rest], axes[rest])
    return found


def _all_at_once(landscape: Landscape, point: np.ndarray) -> np.ndarray:
    """Widths from the change in the gradient as all coordinates move at random; NaN if unclear."""
    random, here = np.random.default_rng(0), point[:, None]
    width = np.where(point == 0, 1, np.abs(point))
    start = landscape.columns(slice(1)).evaluate(here).gradient
    least = 16 * landscape.spacing(point)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS // 4):
            step = _PROBE * width[:, None] * random.choice([-1, 1], (len(point), _NUM_PROBES))
            there = landscape.evaluate(here + step)
            bend = np.sqrt(
                np.mean(((there.gradient - start) * width[:, None] / _PROBE) ** 2, axis=1)
            )
            is_finite = np.isfinite(there.reduced).all()
            is_good = (bend > 0.1) & (bend < 10) & is_finite
            if is_good.all():
                break
            width = width * (np.clip(bend**-0.5, 2.0**-10, 2.0**4) if is_finite else 2.0**-4)
        return np.where(is_good & (_PROBE * width > least), width / np.sqrt(bend), np.nan)


def _in_turn(
    landscape: Landscape,
    points: np.ndarray,
    base: np.ndarray,
    axes: np.ndarray,
    jumps: np.ndarray | None = None,
) -> np.ndarray:
    """The widths and the reaches along `axes`, each from the point of the number `base`.

    `jumps` is the part of each bend that no distance is too short for.
    """
    here, start = landscape.reduced(points), points[axes, base]
    floors = np.maximum(_LEAST_BEND, 64 * landscape.eps * np.abs(here))[base]

    def signed(which: np.ndarray, power: np.ndarray) -> np.ndarray:
        return _bends(
            landscape, points, here, base[which], axes[which], 2.0**power, _WALL * floors[which]
        )

    def bends(which: np.ndarray, power: np.ndarray) -> np.ndarray:
        return np.abs(signed(which, power) - (0 if jumps is None else jumps[which]))

    limit = min(np.finfo(landscape.space.dtype).maxexp - 8, 400)
    finest = np.maximum(np.ceil(np.log2(landscape.spacing(start))), -limit)
    # Past half a period a distance shows nothing new, and may show any bend.
    longest = np.minimum(np.floor(np.log2(landscape.periods_along(axes, base) / 2)), limit)
    power = np.clip(np.round(np.log2(np.where(start == 0, 1, abs(start)))), finest, longest)
    under, over = finest - 1, longest + 1  # They bracket the answer.
    width, reach = np.full((2, len(axes)), np.nan)
    active, stride = np.flatnonzero(floors < np.inf), np.full(len(axes), 4.0)
    for _ in range(_MOST_ROUNDS):
        if not active.size:
            break
        now, bend, least = power[active], bends(active, power[active]), floors[active]
        # A power of two may be a whole number of periods, which shows no bend.
        if (flat := np.flatnonzero((bend < 1e-2 * least) & (now > finest[active] + 8))).size:
            bend[flat] = np.fmax(bend[flat], bends(active[flat], now[flat] - _ASKEW))
        is_low, is_good = bend < least, (bend >= least) & (bend <= _BEND_RANGE * least)
        # Far beyond its period, a periodic coordinate shows any bend. It then shows it nearby too.
        for closer in (3, 7):
            tried = np.flatnonzero(is_good & (now - closer >= finest[active]))
            if tried.size:
                fails = tried[bends(active[tried], now[tried] - closer) > bend[tried] / 4]
                is_good[fails], now[fails] = False, now[fails] - closer
                under[active[fails]] = finest[active[fails]] - 1
        under[active[is_low]] = now[is_low]
        over[active[~is_low]] = now[~is_low]
        reach[active[is_good]] = 2.0 ** now[is_good]
        width[active[is_good]] = 2.0 ** now[is_good] / np.sqrt(bend[is_good])
        # Aim as on a parabola, with strides that grow while the target is not like one.
        aim = np.round(np.log2(6 * least / np.clip(bend, 1e-30, 1e30)) / 2)
        rise = np.clip(aim, 1, _LONGEST_STRIDE)
        fall = np.where(
            bend > _BEND_RANGE * least, np.clip(-aim, 1, stride[active]), stride[active]
        )
        guess, low, high = now + np.where(is_low, rise, -fall), under[active], over[active]
        power[active] = np.where((guess > low) & (guess < high), guess, (low + high) // 2)
        stride[active] *= 2
        active = active[~is_good & (high - low > 1)]
    is_edge = np.isnan(width) & (under >= finest) & (over <= longest)
    found = np.where(is_edge, 2.0**under, [width, reach])
    # On a jump, as a start of zeros often is, the search runs down to the finest step.
    stuck = np.flatnonzero((under < finest) & ~(found[1] > 2.0 ** (finest + 3)) & (floors < np.inf))
    if jumps is None and stuck.size:
        jumps = np.nan_to_num(signed(stuck, finest[stuck]), posinf=0)
        if (on := np.abs(jumps) >= floors[stuck]).any():
            found[:, stuck[on]] = _in_turn(
                landscape, points, base[stuck[on]], axes[stuck[on]], jumps[on]
            )
    return found


def pinned(landscape: Landscape, point: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """Those of `axes` along which the least step, either way, meets a wall."""
    if not (axes.size and np.isfinite(here := landscape.reduced(point[:, None]))[0]):
        return axes[:0]
    least = np.maximum(landscape.spacing(point[axes]), np.finfo(landscape.space.dtype).tiny)
    return axes[_bends(landscape, point[:, None], here, 0 * axes, axes, least, _WALL) == np.inf]


def _bends(
    landscape: Landscape,
    points: np.ndarray,
    here: np.ndarray,
    base: np.ndarray,
    axes: np.ndarray,
    distances: np.ndarray,
    wall: np.ndarray | float,
) -> np.ndarray:
    """The second difference along each axis; beside a wall, the first difference away from it."""
    base, axes, steps = np.repeat(base, 2), np.repeat(axes, 2), np.outer(distances, [1, -1]).ravel()
    length = max(2**18 // len(points) // landscape.evaluator.width, 1) * landscape.evaluator.width
    found = [
        landscape.columns(base[x]).reduced(shifted(points[:, base[x]], axes[x], steps[x]))
        for x in (slice(first, first + length) for first in range(0, len(axes), length))
    ]
    rises = (np.concatenate(found) - here[base]).reshape(-1, 2).T
    is_wall = rises > wall
    return np.where(is_wall.all(0), np.inf, np.where(is_wall, 0, rises).sum(0))


def first_scales(cold: np.ndarray, hot: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """Widths `(rung, coordinate)` from those at the two ends, as the curvature is linear in β."""
    cold = np.where(np.isnan(cold), np.nan_to_num(hot, nan=1.0), cold)
    ratio = np.where(np.isnan(hot), 1, cold / hot)
    share = ((betas - betas[-1]) / (np.ptp(betas) or 1))[:, None]
    return cold / np.sqrt(share + (1 - share) * ratio**2)
