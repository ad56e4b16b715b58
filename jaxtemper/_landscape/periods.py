"""The periods of a target, found by trying it.

A coordinate has one if the target repeats along it, on every rung. It also has one if it lies
between two walls across which the target goes on smoothly, as a phase with a uniform prior does.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from jaxtemper._landscape.box import box
from jaxtemper._landscape.landscape import shifted
from jaxtemper._landscape.trial import TOLERANCE, Trial
from jaxtemper._problem import spaced

# A turn, and the most times that a target is taken to repeat within it. A box may well be a whole
# fraction of 360 long, but is none of 2π by chance.
TURNS = {2 * np.pi: 100, 360.0: 6}
_HIGHEST_PERIODIC = 3e4  # A coordinate that climbs above this wherever it goes is confined.
_LANDINGS = np.geomspace(1, 2.23, 8)
_SCAN = 2048  # Quarter reaches. A period is about 2π √(amplitude) widths.
_STRIDE = 64  # Of a second, coarse scan.
_MOST_FAILED_SCANS = 3
_MOST_IN_TURN = 1024  # Coordinates. Of more, a sample must show some period.
_EDGE = 2e-5  # In lengths of an interval: just inside its end.
_PRIMES = (2, 3, 5, 7, 11, 13)


def repeats(trial: Trial, axes: np.ndarray, periods: np.ndarray | float) -> bool:
    """Whether the target is unchanged when each of these coordinates moves by whole periods."""
    far = np.maximum(30, np.floor(trial.farthest() / len(axes) ** 0.5 * trial.unit[axes] / periods))
    for turns in (1, -7, far):
        # Some are left behind, or a shift of all together would pass for a period of each.
        is_moved = trial.random.random((len(axes), len(trial.energies))) < max(1 / len(axes), 0.5)
        moved = trial.points.copy()
        moved[axes] += is_moved * np.reshape(turns * periods, (-1, 1))
        if not trial.keeps(moved):
            return False
    return True


def repeating(trial: Trial, axes: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """For each of these coordinates, whether it has its period. They are tried many at a time."""
    if not len(axes) or repeats(trial, axes, periods):
        return np.ones(len(axes), bool)
    if len(axes) == 1:
        return np.zeros(1, bool)
    halves = zip(np.array_split(axes, 2), np.array_split(periods, 2), strict=True)
    return np.concatenate([repeating(trial, *half) for half in halves])


def found_periods(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Each coordinate's shortest period, or infinity; and the coordinates that meet a wall."""
    periods, reals = np.full(len(trial.unit), np.inf), np.flatnonzero(trial.landscape.space.is_real)
    tried = reals if len(reals) <= _MOST_IN_TURN else reals[spaced(len(reals))]
    (left, walled), failures = _unconfined(trial, tried), 0
    # The scans that may fail are spent on the coordinates that the target feels.
    left = np.append(left[np.argsort(np.isnan(trial.reach[left]))], np.setdiff1d(reals, tried))
    while left.size and left[0] in tried:
        if np.isnan(trial.reach[left[0]]):
            period = _faint_period(trial, left[0])
        elif (period := _first_of(trial, left[0], TURNS)) is None and failures < _MOST_FAILED_SCANS:
            failures += (period := _first_of(trial, left[0], _scanned(trial, left[0]))) is None
        if period is not None:
            periods[left[0]] = period
            alike = left[1:][_are_felt(trial, left[1:], period)]
            periods[alike[repeating(trial, alike, np.full(len(alike), period))]] = period
        left = left[1:][np.isinf(periods[left[1:]])]
    return periods, walled


@np.errstate(invalid="ignore")
def _unconfined(trial: Trial, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that the target does not hold back ever harder, and those that meet a wall."""
    walled, highest = [axes[:0]], np.full(len(trial.unit), np.inf)
    for distance in (1e3, 3e4, 1e6):
        if not axes.size:
            break
        each = np.repeat(axes, len(_LANDINGS))
        steps = distance * trial.unit[each] * np.tile(_LANDINGS, len(axes))
        found = trial.landscape.reduced(shifted(trial.point, each, steps))
        rise = found.reshape(len(axes), -1) - trial.energies[0]
        # In a dense fluid a particle may land on another each time, but not ever higher.
        falls = np.any(rise[:, 1:] < rise[:, :-1] / 2, axis=1)
        is_climbing = (np.diff(rise) > 0).all(axis=1) & (rise[:, 0] > highest[axes] + TOLERANCE)
        is_free = (falls | (np.abs(rise).min(axis=1) < _HIGHEST_PERIODIC)) & ~is_climbing
        walled.append(axes[(rise > 1e6).all(axis=1) & (rise[:, 0] == rise[:, -1])])
        highest[axes] = rise.max(axis=1)
        axes = axes[is_free]
    return axes, np.concatenate(walled)


def _are_felt(trial: Trial, axes: np.ndarray, period: float) -> np.ndarray:
    """A dependence that is too short to show, or that has died out, repeats at any distance."""
    return period > trial.reach[axes]


def _faint_period(trial: Trial, axis: int) -> float | None:
    """A whole turn, for a coordinate that is too weakly held to show its own."""
    for period in TURNS:
        *within, first, second = (
            np.abs(trial.change(trial.along(axis, turns * period))).mean()
            for turns in (0.19, 0.5, 1, -7)
        )
        rounding = 4 * trial.landscape.eps * np.abs(trial.energies).mean()
        if max(within) > 20 * max(first, second) + rounding:
            return period
    return None


def _scanned(trial: Trial, axis: int) -> Iterator[float]:
    """Guesses at the period, shortest first."""
    steps = trial.unit[axis] / 4 * np.arange(1, _SCAN + 1)
    guesses = _dips(trial, axis, steps)
    if not guesses.size:  # The well may be so deep that the scan never left it.
        around = steps[: 2 * _STRIDE] - steps[_STRIDE]
        for near in _dips(trial, axis, _STRIDE * steps)[:2]:
            guesses = np.append(guesses, _dips(trial, axis, near + around))
    for guess in guesses:
        yield _refined(trial, axis, guess)


def _dips(trial: Trial, axis: int, distances: np.ndarray) -> np.ndarray:
    """Those of the distances that bring the energies of a few points back at once."""
    mismatch, order = np.zeros(len(distances)), np.argsort(trial.energies)
    rungs = order[np.unique(trial.rungs[order], return_index=True)[1]]
    for which in np.union1d(order[:3], rungs[:: max(1, len(rungs) // 3)]):
        landscape = trial.landscape.on_rung(trial.rungs[which])
        for part in np.arange(len(distances)).reshape(-1, 2 * _STRIDE):
            moved = shifted(trial.points[:, which], np.full(len(part), axis), distances[part])
            mismatch[part] += (landscape.reduced(moved) - trial.energies[which]) ** 2
    before, middle, after = mismatch[:-2], mismatch[1:-1], mismatch[2:]
    is_dip = (middle <= np.minimum(before, after)) & (middle < np.maximum(before, after) / 3)
    # A particle that is drawn through a fluid meets many shallow dips before its own place.
    dips = np.flatnonzero(is_dip)
    return distances[1:-1][np.union1d(dips[:4], dips[np.argsort(middle[dips])[:8]])]


def _first_of(trial: Trial, axis: int, guesses: Iterable[float]) -> float | None:
    """The shortest period that goes into the first guess that is one."""
    for period in guesses:
        if _are_felt(trial, np.array(axis), period) and repeats(trial, np.array([axis]), period):
            return _shortest(trial, axis, period)
    return None


@np.errstate(invalid="ignore")
def _refined(trial: Trial, axis: int, period: float) -> float:
    """By Newton's method, over ever more turns."""
    step, farthest = trial.unit[axis] / 4, trial.farthest() * trial.unit[axis] / period
    for turns in (1, 1, 1, *8 ** np.arange(1, np.log(max(farthest, 64)) / np.log(8) + 0.5)):
        low, here, high = (
            np.minimum(trial.change(trial.along(axis, turns * period + d)), 1e30)
            for d in (-step / 2, 0, step / 2)
        )
        slope = (high - low) / step
        newton = np.median(here[slope != 0] / slope[slope != 0]) if slope.any() else 0
        period -= np.clip(newton, -step, step) / turns
    return float(period)


def _shortest(trial: Trial, axis: int, period: float) -> float:
    """The scan may have stepped over the first dips."""
    for prime in _PRIMES:
        while period / prime > trial.unit[axis] and repeats(
            trial, np.array([axis]), period / prime
        ):
            period /= prime
    return snapped(period)


def snapped(value: float, tolerance: float = 1e-5) -> float:
    """A whole fraction of a turn, if it is one up to rounding."""
    usual = (turn / fold for turn, most in TURNS.items() for fold in range(1, most + 1))
    return float(next((x for x in usual if abs(value / x - 1) < tolerance), value))


def walls_of(trial: Trial, axes: np.ndarray) -> np.ndarray:
    """The lowest and the highest value of these coordinates; infinite where there is no wall."""
    found, width = np.zeros((2, 0)), 2e5 * trial.unit[axes]
    for _ in range(3 * bool(axes.size)):  # Each look is as fine as the last one's gap is wide.
        found = box(trial.landscape.on_rung(0), trial.points[:, [0, -1]], width, axes)
        width = np.where(np.isfinite(gap := found[1] - found[0]), (gap + 1e-5 * width) / 8, width)
    return found


def has_seam(trial: Trial, axis: int, low: float, high: float) -> bool:
    """`is_seamless`, for a coordinate between these walls."""

    def at(share: float) -> np.ndarray:
        moved = trial.points.copy()
        moved[axis] = low + (share % 1) * (high - low)
        return trial.energies + trial.change(moved)

    return is_seamless(
        at, np.clip(trial.unit[axis] / (high - low), 1e-3, 1 / 16), trial.landscape.eps
    )


@np.errstate(invalid="ignore")
def is_seamless(at: Callable[[float], np.ndarray], near: float, eps: float) -> bool:
    """Whether a target goes on smoothly from one end of an interval to the other, and varies.

    `at` gives some energies at a share of the interval, which is from its upper end if negative.
    They are about a parabola as far as `near`, and are rounded by `eps`.
    """
    after, before = at(_EDGE), at(-_EDGE)
    (ahead, behind), finer = (
        (at(near), at(-near)),
        np.abs(at(near / 8) + at(-near / 8) - after - before),
    )
    slope = np.maximum(np.abs(ahead - after), np.abs(behind - before)) / near
    noise = 64 * eps * np.abs(after) + 4 * _EDGE * slope
    is_smooth = finer < np.abs(ahead + behind - after - before) / 20 + noise
    is_joined = is_smooth & (np.abs(after - before) < TOLERANCE + noise)
    is_felt = np.any(np.abs([at(0.11) - after, at(-0.11) - after]) > 5 * TOLERANCE)
    return bool(is_joined.mean() > 0.85 and is_felt)
