"""Placing the rungs so that all neighbours overlap equally.

The distance across a gap is Δβ σ(V), the thermodynamic length. It is read off the rejection rate
of swaps (Syed et al. 2022), and off the spread of the energies where every swap is rejected.
Rungs are interpolated in log(β + offset), which is exact for a harmonic well.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from jaxtemper._chains import RunPlan, Steps, stacked
from jaxtemper._methods.infinite_swap import InfiniteSwap
from jaxtemper._warmup.pilot import has_pilot, holds_rungs
from jaxtemper._warmup.scout import Station
from jaxtemper._warmup.window import Adapter, in_order

# Few sizes, so that runs with another key seldom need another compiled program.
_SIZES = np.array(
    [2, 3, 4, 5, 6, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 64, 80, 96, 128, 192, 256]
)
_MOST_FIRST_RUNGS = 48  # Not every coordinate need be harmonic, so a huge guess is not believed.
_LAG = 1.2  # The scout's walkers lag as they are heated, and so find the ladder too short.
# A length that gives a short ladder one more rung, and leaves a long one as it is. The second is
# for more wells than one, between which the scout may have missed a latent heat.
_SPARE = (2.1, 2.7)
_MOST_REJECTION = 0.98  # Past this the rate is too noisy to give a distance.
_CALM_UNEVENNESS = 0.3  # A quarter of a gap, which costs few round trips.
# A new size costs a compilation. So it waits for the replicas to spread (for longer on an uneven
# ladder), and needs a mean gap so far off its goal that it costs a third of the round trips.
_FIRST_RESIZE, _FIRST_UNEVEN_RESIZE, _FAIR_GAPS, _MOST_RESIZES = 4, 6, (0.5, 1.75), 4


class Ladder(Adapter):
    def measure(self) -> Steps[None]:
        window, plan = self.window, self.window.plan
        is_own_turn = window.stage.is_pilot or not has_pilot(plan)
        self._found = None
        if plan.moves_rungs and is_own_turn and len(window.betas) > 2 and not window.is_last:
            energy = window.energy
            (rejection,) = yield from stacked(_rejection, window.betas, energy)
            self._found = survey(window.betas, energy, rejection)

    def final(self) -> bool:
        window, found, old_size = self.window, self._found, len(self.window.betas)
        if found is None:
            return True
        window.betas, where = found.respaced(self._size(found))
        self.settings.interpolate(where)
        if len(where) == old_size:
            return found.unevenness < _CALM_UNEVENNESS or window.is_overdue
        # Only the hottest rung may take the hottest replica, which may have no likelihood.
        nearest = np.append(
            np.minimum(where[:-1].round().astype(int), old_size - 2), [old_size - 1]
        )
        state = jax.tree.map(lambda x: x[..., nearest, :], window.chains.state())
        window.restart = state._replace(rung=in_order(len(where), window.chains.num_chains))
        window.stage.resizes += 1
        return False

    def _size(self, found: "Survey") -> int:
        window, size, gap = self.window, len(found.betas), _gap(self.window.plan)
        first = _FIRST_RESIZE if found.unevenness < 1.5 * gap else _FIRST_UNEVEN_RESIZE
        is_fair = _FAIR_GAPS[0] < found.distance[-1] / (size - 1) / gap < _FAIR_GAPS[1]
        is_free = window.plan.num_temperatures is None and window.stage.resizes < _MOST_RESIZES
        is_due = is_free and window.number >= first and not is_fair
        wanted = size_for(found.distance[-1], gap)
        # The scout's one spare rung costs a short ladder at most a quarter of its round trips.
        return wanted if is_due and wanted != size - 1 else size


def _gap(plan: RunPlan) -> float:
    """The thermodynamic length between neighbours. A wider one lets the band be narrow."""
    is_summed = isinstance(plan.method, InfiniteSwap) and not holds_rungs(plan.method)
    return 1.45 if is_summed else 1.2


class Survey(NamedTuple):
    """The rungs' coordinates log(β + offset), and their distances from the coldest."""

    betas: np.ndarray
    offset: float
    distance: np.ndarray

    def respaced(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """An even ladder, and where its rungs lie on the old one as fractional indices."""
        old = np.arange(len(self.betas))
        where = np.interp(np.linspace(0, self.distance[-1], size), self.distance, old)
        betas = np.exp(np.interp(where, old, np.log(self.betas + self.offset))) - self.offset
        betas = np.clip(betas, self.betas[-1], self.betas[0])
        betas[[0, -1]] = self.betas[[0, -1]]
        return betas, where

    @property
    def unevenness(self) -> float:
        """How far the widest gap exceeds the mean one."""
        gaps = np.diff(self.distance)
        return float(gaps.max() - gaps.mean())


def size_for(distance: float, gap: float) -> int:
    """The number of rungs that covers `distance` in gaps of about `gap`."""
    return int(_SIZES[np.argmin(np.abs(np.log((_SIZES - 1) / max(distance / gap, 2))))])


def first_ladder(plan: RunPlan, offset: float, dimension: int) -> np.ndarray:
    """The ladder that was given, or the one that would be right for a harmonic well."""
    if plan.ends is None:
        return np.asarray(plan.betas)
    ends, size = plan.ends, plan.num_temperatures
    offset = offset if ends[1] == 0 else 0.0
    span = math.log((ends[0] + offset) / (ends[1] + offset))
    if size is None:
        guess = size_for(math.sqrt(dimension / 2) * span, _gap(plan))
        size = 1 if span == 0 else min(guess, _MOST_FIRST_RUNGS)
    betas = np.geomspace(ends[0] + offset, ends[1] + offset, size) - offset
    betas[[0, -1]] = ends
    return betas


def scouted_ladder(
    plan: RunPlan, stations: list[Station], is_one_well: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The ladder, and where its rungs lie among the scout's stations as fractional indices."""
    if len(stations) == 1:
        betas = first_ladder(plan, 0.0, 1)
        return betas, np.zeros(len(betas))
    count = min(len(station.energy) for station in stations)
    found = survey(
        *map(np.array, zip(*((s.beta, s.energy[:count]) for s in stations), strict=True))
    )
    if plan.betas is None:
        # With no modes to weigh, round trips count for less than the cost of a cold draw.
        length = math.hypot(
            (1 if is_one_well else _LAG) * found.distance[-1], _SPARE[not is_one_well]
        )
        return found.respaced(plan.num_temperatures or size_for(length, _gap(plan)))
    given, seen = (-np.log(betas + found.offset) for betas in (plan.betas, found.betas))
    return plan.betas, np.interp(given, seen, np.arange(len(stations)))


def spread(energy: np.ndarray) -> float:
    """The width of the lower half of the finite energies; the upper tail may be unbounded."""
    finite = energy[np.isfinite(energy)]
    if finite.size < 2:
        return 0.0
    low, middle = np.quantile(finite, [0.1, 0.5])
    return float(middle - low) / 1.28


def prior_offset(energy: np.ndarray, beta_max: float) -> float:
    """About the β below which the likelihood no longer matters, from energies of prior draws."""
    return 1 / np.clip(spread(energy), 1 / beta_max, 1e30 / beta_max)


def _rejection(betas: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray]:
    """The rate at which each gap would refuse a swap. Both may begin with an axis of runs."""
    # A replica with no likelihood is refused on any ladder, so it says nothing about this one.
    energy, is_finite = energy.astype(np.float64), np.isfinite(energy)
    rise = np.diff(np.where(is_finite, energy, 0), axis=-2) * is_finite[..., 1:, :]
    rejection = -np.expm1(np.minimum(np.diff(betas)[..., None] * rise, 0)).sum(-1)
    return (rejection / np.maximum(is_finite[..., 1:, :].sum(-1), 1),)


def survey(betas: np.ndarray, energy: np.ndarray, rejection: Any = None) -> Survey:
    """Measure a ladder from energies `(rung, draw)` in which each column is one set of replicas."""
    energy = energy.astype(np.float64)
    rejection = _rejection(betas, energy)[0] if rejection is None else rejection
    offset = prior_offset(energy[-1], betas[0]) if betas[-1] == 0 else 0.0
    widths = -np.diff(np.log(betas + offset))
    gaps = 2 * special.erfinv(np.minimum(rejection, _MOST_REJECTION))
    if (is_blind := rejection > _MOST_REJECTION).any():
        density = np.array([spread(row) for row in energy]) * (betas + offset)
        gaps = np.maximum(gaps, np.where(is_blind, np.sqrt(density[1:] * density[:-1]) * widths, 0))
    gaps += 1e-3 * widths + 1e-9
    return Survey(betas, offset, np.append([0], np.cumsum(gaps)))
