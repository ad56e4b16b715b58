"""Independent walkers that the host moves, for all runs of a batch at once.

They need no program of their own, so the form of the metric can change freely. The moves adapt as
they go, and are not exact: what they find is only where warm-up begins.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import numpy as np

from jaxtemper._adapt import fitting
from jaxtemper._adapt.fitting import Fit
from jaxtemper._adapt.heat import Crowd
from jaxtemper._backend import groups_of, stacked
from jaxtemper._landscape.landscape import Evaluation, Landscape, reduced_of_each
from jaxtemper._landscape.quench import Start, descend, typical_points
from jaxtemper._landscape.widths import widths_at
from jaxtemper._problem import Problem
from jaxtemper.kernels._leapfrog import leap

_FEWEST_DRAWS = 128
_REACH = 30  # The most that a fit may widen the metric past the walkers' spread.
_LONGEST_STEP, _LEAPS = 0.55, (3, 10)
_CROWD_FITS, _IDLE = 10, 1e12
_FLIGHT = 1000  # A metric that widens so much on one level follows walkers that nothing holds.


class Level(NamedTuple):
    """The walkers, once they have settled at one β or on one rung."""

    beta: float
    points: np.ndarray  # `(coordinate, walker)`.
    energy: np.ndarray
    scale: np.ndarray  # The diagonal metric.
    fit: Fit
    step_size: float


class Walkers:
    """One run's, at `points` with the widths `scale`. Their metric gets up to `rank` directions."""

    def __init__(
        self,
        landscape: Landscape,
        points: np.ndarray,
        scale: np.ndarray,
        rank: int,
        key: np.ndarray,
    ) -> None:
        self.landscape, self.points, self.rank = landscape, points, rank
        self.random, self.scale, self.fit = np.random.default_rng(key), scale, Fit.diagonal(scale)
        size, count = points.shape
        self.step = np.full(count, _LONGEST_STEP * min(1, 2 / size**0.25))
        self.num_moves = max(2, -(-max(_FEWEST_DRAWS, fitting.draws_for(size, rank)) // count))
        self.is_one_well = True  # As far as they show, once they have come down.
        self.is_crowd = False  # They may be spread over many wells, whose places are no metric.
        self.levels: list[Level] = []
        self.here: Evaluation

    @property
    def num_leaps(self) -> int:
        return min(max(round(1.5 / _median(self.step)), _LEAPS[0]), _LEAPS[1])

    @property
    def is_one_cloud(self) -> bool:
        return fitting.is_one_cloud(self.fit, self.landscape.gathered(self.points))

    def refit(self, points: np.ndarray, gradient: np.ndarray) -> float:
        """Fit the metric to these draws, and return how far it moved."""
        points, periods = self.landscape.gathered(points), self.landscape.periods
        old, scale = self.fit, fitting.scales(points, gradient, self.scale, _REACH)
        # With no force and no wall it would grow until the positions overflowed.
        scale = np.where(
            gradient.any(axis=1), scale, np.minimum(scale, np.maximum(self.scale, _IDLE))
        )
        scale = scale if periods is None else np.minimum(scale, periods.widths)
        self.scale = np.clip(scale, *fitting.scale_range(self.landscape.space.dtype))
        if self.is_crowd and old.stretch.size:  # The frame keeps its shape.
            factor = np.median(old.pull(gradient).std(axis=1))
            self.fit = old._replace(scale=old.scale / np.clip(factor, 1 / _REACH, _REACH))
        else:
            rank, eps = self.rank * (not self.is_crowd), self.landscape.eps
            self.fit = fitting.framed(points, gradient, self.scale, rank, _REACH, eps)
        self.step = np.minimum(
            self.step * fitting.step_factor(old, self.fit, gradient), _LONGEST_STEP
        )
        return fitting.change(old, self.fit)


def come_down(group: Sequence[Walkers], is_late: Callable[[], bool]) -> None:
    """Take the walkers to where the mass is, by optimisation."""
    if not group:
        return
    landscapes, (size, count) = [x.landscape for x in group], group[0].points.shape
    starts = [x.points[:, : 1 if (x.points == x.points[:, :1]).all() else count] for x in group]
    descents = descend(
        [Start(x.landscape, y, x.scale) for x, y in zip(group, starts, strict=True)], is_late
    )
    levels, lowest = [], []
    for walkers, (points, reduced) in zip(group, typical_points(landscapes, descents), strict=True):
        # No volume makes up for so high an energy. If any does, the hot rungs will supply it.
        kept = np.flatnonzero(reduced <= reduced.min() + 50 + 5 * size)
        walkers.is_one_well = 4 * len(kept) > count
        walkers.points = points[:, np.resize(kept, count)]
        levels.append(reduced[np.resize(kept, count)])
        lowest.append(points[:, np.argmin(reduced)])
    _measure(group, lowest)
    # At the bottom of a well, a coordinate that sets the others' width would fall at once.
    shaken = [x.points + x.scale[:, None] * x.random.standard_normal((size, count)) for x in group]
    rises, stirred, typical = np.array(reduced_of_each(landscapes, shaken)) - levels, [], []
    for walkers, points, rise in zip(group, shaken, rises, strict=True):
        if (is_taken := rise < 10 + 2 * size).any():
            walkers.points = np.where(is_taken, points, walkers.points)
            stirred.append(walkers)
            typical.append(points[:, is_taken][:, np.argsort(rise[is_taken])[is_taken.sum() // 2]])
    _measure(stirred, typical)


def _measure(group: Sequence[Walkers], points: list[np.ndarray]) -> None:
    if group:
        landscape = Landscape.joined([x.landscape for x in group], 1)
        found = widths_at(landscape, np.stack(points, axis=1), np.arange(len(points[0]))).width
        for walkers, width in zip(group, found, strict=True):
            walkers.scale = np.where(np.isnan(width), walkers.scale, width)
            walkers.fit = Fit.diagonal(walkers.scale)


def settle(group: Sequence[Walkers], most_fits: int, is_late: Callable[[], bool]) -> None:
    """Move and fit in turn, until a fit changes little. Then add a level."""
    if not group:
        return
    points, scale = np.array([x.points for x in group]), np.array([x.fit.widths for x in group])
    for walkers, *here in zip(group, *_evaluated(group, scale)(points)[0][1:], strict=True):
        walkers.here = Evaluation(*here)
    for left in reversed(range(most_fits)):
        before = [_median(x.here.reduced) for x in group]
        seen = [list[tuple[np.ndarray, ...]]() for _ in group]
        for move in range(max(x.num_moves for x in group)):
            due = [i for i, x in enumerate(group) if move < x.num_moves]
            _move_all([group[i] for i in due])
            for i in due:
                seen[i].append((group[i].points, *group[i].here[1:]))
        unsettled = []
        for walkers, level, draws in zip(group, before, seen, strict=True):
            points, gradient, energy = (np.concatenate(x, -1) for x in zip(*draws, strict=True))
            is_level = abs(_median(walkers.here.reduced) - level) < 1 + 0.75 * len(points) ** 0.5
            if not (walkers.refit(points, gradient) < 1 and is_level) and left and not is_late():
                unsettled.append(walkers)
                continue
            stored = walkers.points.astype(walkers.landscape.space.dtype)
            energy = walkers.random.permutation(energy[len(energy) // 3 :])
            beta = float(walkers.landscape.beta)
            walkers.levels.append(
                Level(beta, stored, energy, walkers.scale, walkers.fit, _median(walkers.step))
            )
        if not (group := unsettled):
            return


def crowd_of(problem: Problem, walkers: Walkers, trail: Sequence[np.ndarray] = ()) -> Crowd:
    energy, beta = walkers.here.energy.astype(np.float64), float(walkers.landscape.beta)
    return Crowd(problem, beta, walkers.points, energy, walkers, trail)


def moved(
    is_late: Callable[[], bool], crowds: list[Crowd], betas: list[float], count: int
) -> list[Crowd]:
    """The `Mover` of crowds of walkers. It leaves those that it is given as they are."""
    group = [copy.copy(cast(Walkers, crowd.own)) for crowd in crowds]
    for walkers, crowd, beta in zip(group, crowds, betas, strict=True):
        walkers.points, walkers.levels, walkers.is_crowd = crowd.points, [], True
        walkers.num_moves = max(2, _FEWEST_DRAWS // crowd.points.shape[1] // 2)
        walkers.landscape = walkers.landscape.at(beta)
        walkers.fit = walkers.fit._replace(scale=walkers.fit.scale * (crowd.beta / beta) ** 0.5)
    settle(group, _CROWD_FITS, is_late)
    trails = [list[np.ndarray]() for _ in group]
    for _ in range(count):
        _move_all(group)
        trails = [[*trail, x.points] for trail, x in zip(trails, group, strict=True)]
    return [
        crowd_of(old.problem, new, trail)._replace(
            has_fled=is_late() or bool(np.any(new.scale > _FLIGHT * cast(Walkers, old.own).scale))
        )
        for old, new, trail in zip(crowds, group, trails, strict=True)
    ]


def _move_all(group: Sequence[Walkers]) -> None:
    for (leaps, _), places in groups_of((x.num_leaps, len(x.fit.stretch)) for x in group).items():
        _move([group[i] for i in places], leaps)


def _evaluated(
    group: Sequence[Walkers], scale: np.ndarray
) -> Callable[[np.ndarray], tuple[tuple[np.ndarray, ...], np.ndarray]]:
    """A function of points `(run, coordinate, walker)`: they and their `Evaluation`; the force."""
    count = group[0].points.shape[1]
    landscape = Landscape.joined([x.landscape for x in group], count)
    width = np.repeat(scale.T, count, 1)

    def evaluate(points: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        found = landscape.evaluate(np.concatenate(points, axis=1), width)
        reduced, gradient, energy = (
            np.moveaxis(x.reshape(*x.shape[:-1], -1, count), -2, 0) for x in found
        )
        return (points, reduced, np.ascontiguousarray(gradient), energy), -gradient

    return evaluate


def _move(group: Sequence[Walkers], leaps: int) -> None:
    """A Hamiltonian move of each walker, whose own step grows if it is accepted."""
    start = stacked([(x.points, *x.here) for x in group])
    own = np.array([x.step for x in group])
    fit = stacked([x.fit for x in group])
    evaluate, shape = _evaluated(group, np.array([x.scale for x in group])), group[0].points.shape
    jitter, drawn, test = stacked(
        [
            (x.uniform(0.7, 1.3, shape[1]), x.standard_normal(shape), x.exponential(size=shape[1]))
            for x in (y.random for y in group)
        ]
    )
    there: tuple[np.ndarray, ...] = start
    step = (own * jitter)[:, None]
    momentum = drawn - step / 2 * fit.pull(start[2])
    for number in range(1, leaps + 1):
        there, momentum = leap(
            there[0], momentum, step, step / (1 + (number == leaps)), fit, evaluate
        )
    error = there[1] - start[1] + np.sum(momentum**2 - drawn**2, axis=1) / 2
    is_prior = np.array([[x.landscape.beta == 0] for x in group])
    is_taken = (error < test) & (there[3] > -np.inf) & ((there[3] < np.inf) | is_prior)
    own = np.clip(
        own * np.where(is_taken, 1.2, np.where(error < 10, 0.7, 0.3)), 1e-12, _LONGEST_STEP
    )
    ends = (
        np.where(is_taken[:, None] if x.ndim == 3 else is_taken, x, y)
        for x, y in zip(there, start, strict=True)
    )
    for walkers, size, points, *here in zip(group, own, *ends, strict=True):
        walkers.step, walkers.here = size, Evaluation(*here)
        walkers.points = walkers.landscape.wrapped(points)


def _median(values: np.ndarray) -> float:
    """NumPy's own takes ten times as long on so few."""
    ordered = np.sort(values)
    return float(ordered[len(values) // 2] + ordered[(len(values) - 1) // 2]) / 2
