"""A first look along the ladder, before the loop is compiled for a number of rungs.

A few dozen independent walkers go down to the coldest distribution by optimisation, and are then
heated in stations by Hamiltonian moves that the host drives. That needs no program of its own, so
the number of rungs and the form of the metric can change freely here. The moves adapt as they go,
and are not exact: what they find is only where warm-up begins.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxtemper._chains import RunPlan
from jaxtemper._landscape.quench import descend, typical_points
from jaxtemper._landscape.terrain import Slopes, Terrain
from jaxtemper._landscape.widths import widths
from jaxtemper._warmup import fitting
from jaxtemper._warmup.fitting import Fit
from jaxtemper._warmup.pilot import tunes_integrator
from jaxtemper.kernels._kernel import Scaled

FEWEST_STEPS = 20  # A shorter warm-up is taken as a wish to start where the user said.
MOST_WITHOUT_GRADIENT = 32  # Coordinates, each of which then costs two evaluations for a force.
_FEWEST_WALKERS, _FEWEST_DRAWS = 32, 128
_MOST_FIRST_ROUNDS, _MOST_ROUNDS, _MOST_STATIONS = 12, 3, 200
_GAP, _LOG_STRIDES = 1.4, (0.25, 2.0)  # Between stations: in thermodynamic length, and in log β.
_REACH = 30  # The most that a round may widen the metric past the walkers' spread.
_FAR = 4.0  # In thermodynamic length. Walkers come down to so far a rung by optimisation.
_LONGEST_STEP, _LEAPS = 0.55, (3, 10)


class Station(NamedTuple):
    beta: float
    points: np.ndarray  # `(coordinate, walker)`.
    energy: np.ndarray
    scale: np.ndarray  # The diagonal metric.
    fit: Fit
    step_size: float


def is_wanted(plan: RunPlan, terrain: Terrain) -> bool:
    kernel, layout = plan.method._kernel._lead, terrain.layout
    is_tuned = isinstance(kernel, Scaled) and (kernel.step_size is None or kernel._wants_frame)
    is_tuned |= tunes_integrator(plan.method)
    can_move = terrain.model.has_gradient or layout.size <= MOST_WITHOUT_GRADIENT
    has_time = plan.num_warmup is None or plan.num_warmup >= FEWEST_STEPS
    return layout.is_smooth and can_move and has_time and (is_tuned or plan.moves_rungs)


def num_walkers(terrain: Terrain) -> int:
    return max(_FEWEST_WALKERS, terrain.batch if terrain.model.has_gradient else 0)


class Scout:
    """`points` are the walkers' starts, and `width` the widths near them.

    Metrics get up to `rank` directions. `is_late` says when to give up.
    """

    def __init__(
        self,
        terrain: Terrain,
        points: np.ndarray,
        width: np.ndarray,
        rank: int,
        key: np.ndarray,
        is_late: Callable[[], bool],
    ) -> None:
        self._terrain, self._points, self._rank, self._is_late = terrain, points, rank, is_late
        self._random, self._scale, self._fit = (
            np.random.default_rng(key),
            width,
            Fit.diagonal(width),
        )
        size, count = points.shape
        self._step = np.full(count, _LONGEST_STEP * min(1, 2 / size**0.25))
        self.is_one_well = True  # As far as the walkers show, once they have come down.
        self._moves = max(2, -(-max(_FEWEST_DRAWS, fitting.draws_for(size, rank)) // count))

    def stations(
        self, coldest: float, hottest: float, prior: np.ndarray | None, offset: float
    ) -> list[Station]:
        """The stations from the coldest to the hottest.

        `prior` holds draws at β = 0, if there are any, to which the likelihood matters above the β
        of `offset`.
        """
        with np.errstate(all="ignore"):
            self._descend(coldest)
            found = [self._settle(coldest, _MOST_FIRST_ROUNDS)]
            self.is_one_well &= prior is not None
            for _ in range(_MOST_FIRST_ROUNDS // 2):  # Stragglers get time to come in.
                if not self.is_one_well or fitting.is_one_cloud(self._fit, self._points):
                    break
                found = [self._settle(coldest, 1)]
            self.is_one_well &= fitting.is_one_cloud(self._fit, self._points)
            while (beta := found[-1].beta) > hottest:
                # The thermodynamic length in a unit of log β.
                density = beta * _spread(found[-1].energy)
                stride = np.clip(_GAP / max(density, 1e-9), *_LOG_STRIDES)
                new = beta * math.exp(-stride)
                is_last = len(found) >= _MOST_STATIONS or self._is_late() or new < 1e-250
                # The likelihood has ceased to matter, both here and to the prior's own draws.
                is_last |= density < _GAP / 6 and (prior is None or new < offset)
                if is_last or new < hottest * math.exp(stride / 3):
                    new = hottest
                if new == 0 and prior is not None:
                    self._points = prior[:, : self._points.shape[1]].astype(np.float64)
                widening = math.exp(stride / 2) if new == 0 else math.sqrt(beta / new)
                self._fit = self._fit._replace(scale=self._fit.scale * min(widening, 3))
                found.append(self._settle(new, _MOST_ROUNDS))
        return found

    def on_rungs(self, size: int) -> list[Station]:
        """A station on each rung of a family, up to the first that no walker can enter."""
        terrain, starts, found = self._terrain, self._points, list[Station]()
        for rung in range(size):
            with np.errstate(all="ignore"):
                before = self._terrain.height(self._points, 1.0)
                self._terrain = terrain.on_rung(rung)
                work = self._terrain.height(self._points, 1.0) - before
                is_far = not (found and np.isfinite(work).any() and _spread(work) < _FAR)
                if not np.isfinite(work).any():
                    self._points, work = starts, self._terrain.height(starts, 1.0)
                if not (inside := np.flatnonzero(np.isfinite(work))).size:
                    break
                self._points = self._points[:, np.resize(inside, len(work))]
                if is_far:
                    self._descend(1.0)
                found.append(self._settle(1.0, _MOST_FIRST_ROUNDS if is_far else _MOST_ROUNDS))
        self.is_one_well = False
        return found

    def _descend(self, beta: float) -> None:
        terrain, (size, count) = self._terrain, self._points.shape
        starts = self._points[:, : 1 if (self._points == self._points[:, :1]).all() else count]
        path = descend(terrain, starts, beta, self._scale, self._is_late)
        points, heights = typical_points(terrain, path, beta)
        # No volume makes up for so great a height. If any does, the hot rungs will supply it.
        kept = np.flatnonzero(heights <= heights.min() + 50 + 5 * size)
        self.is_one_well = 4 * len(kept) > count
        self._points = points[:, np.resize(kept, count)]
        self._measure(beta, points[:, np.argmin(heights)])
        # At the bottom of a well, a coordinate that sets the others' width would fall at once.
        shaken = self._points + self._scale[:, None] * self._random.standard_normal((size, count))
        rise = terrain.height(shaken, beta) - heights[np.resize(kept, count)]
        if (is_taken := rise < 10 + 2 * size).any():
            self._points = np.where(is_taken, shaken, self._points)
            self._measure(
                beta, shaken[:, is_taken][:, np.argsort(rise[is_taken])[is_taken.sum() // 2]]
            )

    def _measure(self, beta: float, point: np.ndarray) -> None:
        found = widths(self._terrain, point, beta, np.arange(len(point))).width
        self._scale = np.where(np.isnan(found), self._scale, found)
        self._fit = Fit.diagonal(self._scale)

    def _settle(self, beta: float, most_rounds: int) -> Station:
        """Move and fit in turn, until a fit changes little."""
        terrain = self._terrain
        here = terrain.slopes(self._points, beta, self._fit.widths)
        for _ in range(most_rounds):
            seen, before, old = [], np.median(here.height), self._fit
            for _ in range(self._moves):
                here = self._move(beta, here)
                seen.append((self._points, here.slope, here.energy))
            points, slope, energy = (np.concatenate(x, -1) for x in zip(*seen, strict=True))
            self._scale = fitting.scales(points, slope, self._scale, _REACH)
            self._scale = np.clip(self._scale, *fitting.scale_range(terrain.layout.dtype))
            self._fit = fitting.framed(points, slope, self._scale, self._rank, _REACH, terrain.eps)
            factor = fitting.step_factor(old, self._fit, slope)
            self._step = np.minimum(self._step * factor, _LONGEST_STEP)
            is_level = abs(np.median(here.height) - before) < 1 + 0.75 * len(points) ** 0.5
            if (is_level and fitting.change(old, self._fit) < 1) or self._is_late():
                break
        stored = self._points.astype(terrain.layout.dtype)
        energy = self._random.permutation(energy[len(energy) // 3 :])
        return Station(beta, stored, energy, self._scale, self._fit, float(np.median(self._step)))

    def _move(self, beta: float, here: Slopes) -> Slopes:
        """A Hamiltonian move of each walker, whose own step grows if it is accepted."""
        random, fit, count = self._random, self._fit, len(self._step)
        step = self._step * random.uniform(0.7, 1.3, count)
        leaps = int(np.clip(round(1.5 / np.median(self._step)), *_LEAPS))
        drawn = random.standard_normal(self._points.shape)
        points, there, momentum = self._points, here, drawn - step / 2 * fit.pull(here.slope)
        for leap in range(1, leaps + 1):
            points = points + step * fit.push(momentum)
            there = self._terrain.slopes(points, beta, self._scale)
            momentum = momentum - step / (1 + (leap == leaps)) * fit.pull(there.slope)
        error = there.height - here.height + np.sum(momentum**2 - drawn**2, axis=0) / 2
        is_taken = (error < random.exponential(size=count)) & (there.energy > -np.inf)
        is_taken &= (there.energy < np.inf) | (beta == 0)
        change = np.where(is_taken, 1.2, np.where(error < 10, 0.7, 0.3))
        self._step = np.clip(self._step * change, 1e-12, _LONGEST_STEP)
        self._points = np.where(is_taken, points, self._points)
        return Slopes(*(np.where(is_taken, *pair) for pair in zip(there, here, strict=True)))


def _spread(energy: np.ndarray) -> float:
    finite = energy[np.isfinite(energy)].astype(np.float64)
    return float(np.ptp(np.quantile(finite, [0.16, 0.84]))) / 2 if finite.size else 0.0
