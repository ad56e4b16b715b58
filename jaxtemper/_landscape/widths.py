"""How far one can go along each axis before the density changes, in whatever units.

The search is over powers of two, for the distance d at which the second difference of the log
density is of the order of 1. It takes about eight evaluations for each coordinate. So that the cost
stays linear, thousands of coordinates are first tried all at once, through the gradient.
"""

from typing import NamedTuple

import numpy as np

from jaxtemper._landscape.terrain import Terrain, shifted

_LEAST_BEND, _BEND_RANGE = 0.05, 40  # A bend in this range is well measured, and still local.
_WALL = 1e6  # A rise this many times the least bend is a penalty written in place of infinity.
_LONGEST_STRIDE = 10  # In powers of two, so that the target is not tried absurdly far out.
_MOST_ROUNDS = 120
_MOST_IN_TURN, _NUM_CHECKED, _PROBE = 2048, 32, 0.25


class Widths(NamedTuple):
    """One entry for each axis that was searched."""

    width: np.ndarray  # The standard deviation that the bend implies; NaN where there is none.
    reach: np.ndarray  # The distance at which it was measured.


def widths(terrain: Terrain, point: np.ndarray, beta: float, axes: np.ndarray) -> Widths:
    if len(axes) <= _MOST_IN_TURN or not (terrain.model.has_gradient and terrain.layout.is_smooth):
        return _in_turn(terrain, point, beta, axes)
    width = _all_at_once(terrain, point, beta)[axes]
    known = np.flatnonzero(np.isfinite(width))
    tried = known[:: max(1, len(known) // _NUM_CHECKED)]
    errors = np.abs(np.log2(_in_turn(terrain, point, beta, axes[tried]).width / width[tried]))
    if not np.all(errors < 4):
        width[:] = np.nan
    found, rest = np.stack([width, 2.0 ** np.round(np.log2(width))]), np.isnan(width)
    found[:, rest] = _in_turn(terrain, point, beta, axes[rest])
    return Widths(*found)


def _all_at_once(terrain: Terrain, point: np.ndarray, beta: float) -> np.ndarray:
    """Widths from the change in the gradient as all coordinates move at random; NaN if unclear."""
    random, here = np.random.default_rng(0), point[:, None]
    width, start = np.where(point == 0, 1, np.abs(point)), terrain.slopes(here, beta, point).slope
    least = 16 * terrain.spacing(point)
    with np.errstate(all="ignore"):
        for _ in range(_MOST_ROUNDS // 4):
            step = _PROBE * width[:, None] * random.choice([-1, 1], (len(point), 8))
            there = terrain.slopes(here + step, beta, point)
            bend = np.sqrt(np.mean(((there.slope - start) * width[:, None] / _PROBE) ** 2, axis=1))
            is_finite = np.isfinite(there.height).all()
            is_good = (bend > 0.1) & (bend < 10) & is_finite
            if is_good.all():
                break
            width = width * (np.clip(bend**-0.5, 2.0**-10, 2.0**4) if is_finite else 2.0**-4)
        return np.where(is_good & (_PROBE * width > least), width / np.sqrt(bend), np.nan)


def _in_turn(
    terrain: Terrain,
    point: np.ndarray,
    beta: float,
    axes: np.ndarray,
    jumps: np.ndarray | None = None,
) -> Widths:
    """`jumps` is the part of each bend that no distance is too short for."""
    here = terrain.height(point[:, None], beta)[0]
    if not np.isfinite(here):
        return Widths(*np.full((2, len(axes)), np.nan))
    least = max(_LEAST_BEND, 64 * terrain.eps * abs(here))

    def signed(which: np.ndarray, power: np.ndarray) -> np.ndarray:
        return _bends(terrain, point, beta, axes[which], 2.0**power, here, _WALL * least)

    def bends(which: np.ndarray, power: np.ndarray) -> np.ndarray:
        return np.abs(signed(which, power) - (0 if jumps is None else jumps[which]))

    limit = min(np.finfo(terrain.layout.dtype).maxexp - 8, 400)
    finest = np.maximum(np.ceil(np.log2(terrain.spacing(point[axes]))), -limit)
    power = np.clip(
        np.round(np.log2(np.where(point[axes] == 0, 1, abs(point[axes])))), finest, limit
    )
    under, over = finest - 1, np.full(len(axes), limit + 1.0)  # They bracket the answer.
    width, reach = np.full((2, len(axes)), np.nan)
    active, stride = np.arange(len(axes)), np.full(len(axes), 4.0)
    for _ in range(_MOST_ROUNDS):
        if not active.size:
            break
        now, bend = power[active], bends(active, power[active])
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
    is_edge = np.isnan(width) & (under >= finest) & (over <= limit)
    found = np.where(is_edge, 2.0**under, [width, reach])
    # On a jump, as a start of zeros often is, the search runs down to the finest step.
    stuck = np.flatnonzero((under < finest) & ~(found[1] > 2.0 ** (finest + 3)))
    if jumps is None and stuck.size:
        jumps = np.nan_to_num(signed(stuck, finest[stuck]), posinf=0)
        if (on := np.abs(jumps) >= least).any():
            found[:, stuck[on]] = _in_turn(terrain, point, beta, axes[stuck[on]], jumps[on])
    return Widths(*found)


def pinned(terrain: Terrain, point: np.ndarray, beta: float, axes: np.ndarray) -> np.ndarray:
    """Those of `axes` along which the least step, either way, meets a wall."""
    here, tiny = terrain.height(point[:, None], beta)[0], np.finfo(terrain.layout.dtype).tiny
    if not (axes.size and np.isfinite(here)):
        return axes[:0]
    least = np.maximum(terrain.spacing(point[axes]), tiny)
    return axes[_bends(terrain, point, beta, axes, least, here, _WALL) == np.inf]


def _bends(
    terrain: Terrain,
    point: np.ndarray,
    beta: float,
    axes: np.ndarray,
    distances: np.ndarray,
    here: float,
    wall: float,
) -> np.ndarray:
    """The second difference along each axis; beside a wall, the first difference away from it."""
    both, steps = np.tile(axes, 2), np.append(distances, -distances)
    parts = (slice(first, first + terrain.batch) for first in range(0, len(both), terrain.batch))
    heights = [terrain.height(shifted(point, both[part], steps[part]), beta) for part in parts]
    rises = np.concatenate(heights).reshape(2, -1) - here
    is_wall = rises > wall
    return np.where(is_wall.all(0), np.inf, np.where(is_wall, 0, rises).sum(0))


def first_scales(cold: np.ndarray, hot: np.ndarray, betas: np.ndarray) -> np.ndarray:
    """Widths `(rung, coordinate)` from those at the two ends, as the curvature is linear in β."""
    cold = np.where(np.isnan(cold), np.nan_to_num(hot, nan=1.0), cold)
    ratio = np.where(np.isnan(hot), 1, cold / hot)
    share = ((betas - betas[-1]) / (np.ptp(betas) or 1))[:, None]
    return cold / np.sqrt(share + (1 - share) * ratio**2)
