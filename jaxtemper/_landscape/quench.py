"""Many points at once down to where the mass is, whatever the units.

This is L-BFGS with all points in step, so that one call of the compiled target serves them all.
SciPy's takes one point at a time, and Optax's would have to be compiled.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxtemper._backend import PyTree, groups_of
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._landscape.widths import widths_at

_MOST_TRIALS = 600
_PROGRESS = 0.3  # In log density. A point that gains less over its last trials has arrived.
_MOST_STORED = 2**22  # Numbers, of one run: in its trail and in the optimiser's memory each.
_MOST_AXES, _MOST_CANDIDATES = 32, 16  # In the search for the level of most mass.


class Start(NamedTuple):
    """One run's points. `width` gives the first steps their units.

    A point slides along the `bounds`, `(2, coordinate)`, where any other wall would stop it.
    """

    landscape: Landscape
    points: np.ndarray
    width: np.ndarray
    bounds: np.ndarray | None = None


class Descent(NamedTuple):
    """Where each point was as it went down, the start first and the end last."""

    points: np.ndarray  # `(time, coordinate, point)`.
    reduced: np.ndarray  # `(time, point)`.


def descend(
    starts: Sequence[Start],
    is_late: Callable[[], bool] = lambda: False,
    most_trials: int = _MOST_TRIALS,
) -> list[Descent]:
    """Minimise the reduced energy from each point. Each run stops by its own progress."""
    found: dict[int, Descent] = {}
    for places in groups_of(start.bounds is None for start in starts).values():
        ends = _descend([starts[i] for i in places], is_late, most_trials)
        found.update(zip(places, ends, strict=True))
    return [found[place] for place in range(len(starts))]


@np.errstate(all="ignore")
def _descend(starts: list[Start], is_late: Callable[[], bool], most_trials: int) -> list[Descent]:
    counts = np.array([start.points.shape[1] for start in starts])
    landscape = Landscape.joined([start.landscape for start in starts], counts)
    points = np.concatenate([start.points for start in starts], axis=1)
    # In units of the widths, so that no product leaves the range of float64.
    unit, bounds = (
        None if x[0] is None else np.repeat(np.stack(x, axis=-1), counts, axis=-1)
        for x in zip(*(start[2:] for start in starts), strict=True)
    )
    room = _MOST_STORED // (len(points) * landscape.evaluator.width)
    optimiser = _Lbfgs(
        landscape, points, unit, bounds, int(np.clip(min(2 * len(points), room), 6, 40))
    )
    patience, runs, found = 8 + len(optimiser.steps) // 2, np.arange(len(starts)), {}
    trail, every, levels = [(points, optimiser.reduced)], 1, [optimiser.reduced]
    for trial in range(1, most_trials):
        optimiser.step()
        now = optimiser.points, optimiser.reduced
        levels = [*levels[-patience:], optimiser.reduced]
        trail += [now] * (trial % every == 0)
        if len(trail) > max(16, room):
            trail, every = trail[::2], 2 * every
        is_moving, edges = levels[0] - levels[-1] > _PROGRESS, np.cumsum(counts) - counts
        is_over = np.full(len(runs), trial == most_trials - 1 or is_late())
        if trial >= patience:
            is_over |= np.add.reduceat(is_moving, edges, dtype=int) < 0.2 * counts
        for place in np.flatnonzero(is_over):
            own = slice(edges[place], edges[place] + counts[place])
            # The last few are not waited for, unless one of them leads.
            if is_moving[own][np.argmin(now[1][own])] and trial < most_trials - 1 and not is_late():
                is_over[place] = False
            else:
                times = zip(*trail, now, strict=True)
                found[runs[place]] = Descent(*(np.array([x[..., own] for x in xs]) for xs in times))
        if is_over.all():
            break
        if is_over.any():
            kept = np.repeat(~is_over, counts)
            optimiser.keep(kept)
            trail, levels = [(x[:, kept], y[kept]) for x, y in trail], [x[kept] for x in levels]
            runs, counts = runs[~is_over], counts[~is_over]
    return [found[run] for run in range(len(starts))]


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", first, second)


def _norm(vector: np.ndarray) -> np.ndarray:
    return np.sqrt(_dot(vector, vector))


class _Lbfgs:
    """Each point's last `length` steps and changes of gradient, scaled to a product of 1."""

    def __init__(
        self, landscape: Landscape, points: np.ndarray, unit: PyTree, bounds: PyTree, length: int
    ) -> None:
        self._landscape, self.points, self._unit, self._bounds = landscape, points, unit, bounds
        here = landscape.evaluate(points, unit)
        self.reduced, self._gradient = here.reduced, self._felt(points, here.gradient)
        self._direction = -self._gradient / np.maximum(_norm(self._gradient) ** 0.5, 1)
        self._length, self._used = np.ones(points.shape[1]), 0
        self.steps, self.changes = np.zeros((2, length, *points.shape))
        self._squares = np.full((2, *points.shape), 1e-2 / len(points))

    def keep(self, which: np.ndarray) -> None:
        """Go on with these points alone."""
        self._landscape = self._landscape.columns(which)
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value.compress(which, axis=-1))

    def _felt(self, points: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        if self._bounds is None:
            return self._unit * gradient
        is_held = np.where(gradient > 0, points <= self._bounds[0], points >= self._bounds[1])
        return np.where(is_held, 0, self._unit * gradient)

    def step(self) -> None:
        """One trial for each point."""
        points, gradient, step = self.points, self._gradient, self._length * self._direction
        moved = points + self._unit * step
        if self._bounds is not None:
            moved = np.clip(np.where(gradient == 0, points, moved), *self._bounds)
            step = (moved - points) / self._unit
        there = self._landscape.evaluate(moved, self._unit)
        fall, rise = -_dot(gradient, step), there.reduced - self.reduced
        is_lower = (rise < -1e-4 * fall) & (fall > 0)
        change = self._felt(moved, there.gradient) - gradient
        bend = _dot(step, change)
        self._add(
            is_lower & (bend > 1e-8 * fall) & (bend < np.inf),
            np.stack([step, change]) / np.sqrt(bend),
        )
        self.points = np.where(is_lower, moved, points)
        self.reduced = np.where(is_lower, there.reduced, self.reduced)
        self._gradient = np.where(is_lower, gradient + change, gradient)
        self._direction = np.where(is_lower, self._newton(self._gradient), self._direction)
        # Longer while it stays steep; after a failure, to the bottom of the parabola.
        shorter = np.clip(np.nan_to_num(fall / (2 * (rise + fall))), 0.02, 0.5)
        longer = np.where(bend < 0.1 * fall, 3 * np.maximum(self._length, 1), 1)
        self._length = np.where(is_lower, longer, self._length * shorter)

    def _add(self, is_new: np.ndarray, pair: np.ndarray) -> None:
        self._used = used = min(self._used + 1, len(self.steps))
        for kept, new in zip((self.steps, self.changes), pair, strict=True):
            kept[1:used] = np.where(is_new, kept[: used - 1], kept[1:used])
            kept[0] = np.where(is_new, new, kept[0])
        self._squares = np.where(is_new, 0.9 * self._squares + 0.1 * pair**2, self._squares)

    def _newton(self, gradient: np.ndarray) -> np.ndarray:
        """The quasi-Newton step. Its first guess is the diagonal that fits the memory best."""
        pairs, shares = list(zip(self.steps, self.changes, strict=True))[: self._used], []
        for step, change in pairs:
            shares.append(_dot(step, gradient))
            gradient = gradient - shares[-1] * change
        diagonal = np.sqrt(self._squares[0] / self._squares[1])
        bend = _dot(self.changes[0], diagonal * self.changes[0])
        move = diagonal * gradient / np.where(bend > 0, bend, np.maximum(_norm(gradient) ** 0.5, 1))
        for (step, change), share in zip(pairs[::-1], shares[::-1], strict=True):
            move = move + (share - _dot(change, move)) * step
        return -np.nan_to_num(move, posinf=0, neginf=0)


def typical_points(
    landscapes: Sequence[Landscape], descents: Sequence[Descent]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each point where it first came near the level of most mass, and the reduced energies there.

    The bottom need not hold the mass: a hierarchical model's density rises without end into a
    narrow neck. So the lowest descent is weighed by energy and volume, as Pathfinder does (Zhang et
    al. 2022).
    """
    size = descents[0].points.shape[1]
    thermal, axes = size / 2 + 2, np.arange(size)[:: -(-size // _MOST_AXES)]
    candidates = [_candidates(descent, thermal) for descent in descents]
    masses: list[list[float]] = [[] for _ in descents]
    active = [i for i, x in enumerate(candidates) if x.reduced[-1] > x.reduced[0] + thermal]
    while active:
        points = np.stack([candidates[i].points[len(masses[i])] for i in active], axis=1)
        found = widths_at(Landscape.joined([landscapes[i] for i in active], 1), points, axes).width
        for i, volume in zip(active, np.nansum(np.log(found), 1) * size / len(axes), strict=True):
            masses[i].append(volume - candidates[i].reduced[len(masses[i])])
        active = [i for i in active if len(masses[i]) < len(candidates[i].reduced)]
        active = [i for i in active if not masses[i][-1] < max(masses[i]) - 3 * thermal]
    typical = []
    for (points, reduced), own, mass in zip(descents, candidates, masses, strict=True):
        # A typical point lies above the bottom of its own well, which its mass must not suffer for.
        # And moves come down the wide part of a funnel more easily than they leave its neck.
        is_heavy = np.array(mass) >= max(mass, default=0) - 1.5 * thermal
        level = own.reduced[np.flatnonzero(is_heavy)[-1] if mass else -1]
        first = np.argmax(reduced <= np.maximum(level, reduced[-1] + thermal), axis=0)
        each = np.arange(len(first))
        typical.append((points[first, :, each].T, reduced[first, each]))
    return typical


def _candidates(descent: Descent, thermal: float) -> Descent:
    """Some levels of the point that came lowest, from its end back to its start."""
    leader, size = np.argmin(descent.reduced[-1]), descent.points.shape[1]
    reduced, times = descent.reduced[:, leader], [len(descent.reduced) - 1]
    stride = max(thermal, min(reduced[0] - reduced[-1], 20 * size) / _MOST_CANDIDATES)
    for time in range(len(reduced) - 2, -1, -1):
        if reduced[time] > reduced[times[-1]] + stride:
            times.append(time)
    times = [*times[: 2 * _MOST_CANDIDATES], 0]
    return Descent(descent.points[times, :, leader], reduced[times])
