"""Sums and draws with a full matrix of reduced energies, pooled by MBAR."""

import functools

import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._estimate.matrix.balance import Balance
from jaxtemper._record import Counts, Draws, Sample, Sums
from jaxtemper._record.record import Record
from jaxtemper._statistics.cells import MOMENTS, num_groups, num_spans, span_length
from jaxtemper._statistics.error_bars import Measured, is_slow
from jaxtemper._statistics.shares import Offsets, held_rungs


class PooledSums:
    """Sums `(span, group, rung held, rung, column)`, which give the estimates on the rungs."""

    def __init__(self, offsets: Offsets, sums: np.ndarray, round_trips: float) -> None:
        self.offsets, self.sums = offsets, sums[sums[..., 0].any(axis=(1, 2, 3))]
        self.balance = Balance(self.sums[..., 0], is_slow(round_trips, self.sums.shape[:2]))


class PooledDraws:
    """Draws with their matrix, which give the estimates at any parameters."""

    def __init__(self, label: np.ndarray, reduced: PyTree, round_trips: float) -> None:
        self.matrix, self.label = reduced["matrix"], label
        count, size, _, chains = self.matrix.shape
        offsets = Offsets.around(self.matrix, label)
        self._length = span_length(count, num_spans(chains))
        self.log_mixture = np.empty(label.shape, self.matrix.dtype)
        spans = [slice(first, first + self._length) for first in range(0, count, self._length)]
        sums = [offsets.summed(self.matrix[s], label[s], self.log_mixture[s]) for s in spans]
        self._shape = (len(spans), num_groups(chains), size)
        self.table = PooledSums(offsets, np.reshape(sums, (*self._shape, size, -1)), round_trips)

    @property
    def rungs(self) -> np.ndarray:
        return held_rungs(self.matrix, self.label)

    @functools.cached_property
    def _cells(self) -> np.ndarray:
        (count, _, chains), (_, groups, size) = self.label.shape, self._shape
        span = np.arange(count)[:, None, None] // self._length
        return ((span * groups + np.arange(chains) % groups) * size + self.rungs).ravel()

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Of one value on every draw, `(span, group, rung held)`."""
        return np.bincount(self._cells, values.ravel(), np.prod(self._shape)).reshape(self._shape)

    def by_place(self, place: np.ndarray, size: int, weights: np.ndarray) -> np.ndarray:
        """Sums of the weights, with one more axis for each draw's place, which is -1 for none."""
        cells, total = self._cells * (size + 1) + place + 1, np.prod(self._shape) * (size + 1)
        return np.bincount(cells, weights.ravel(), total).reshape(*self._shape, -1)[..., 1:]


def moments(balance: Balance, sums: np.ndarray, centre: float) -> tuple[Measured, Measured]:
    """The mean and the variance of an energy, from sums of w, w e and w e² in the last axis."""
    mass, first, second = (sums[..., column] for column in range(MOMENTS))
    mean = balance.means(first[..., None], mass)
    squares = second - 2 * mean.value * first + mean.value**2 * mass
    return mean._replace(value=mean.value + centre), balance.means(squares[..., None], mass)


def swap_rates(energies: list[np.ndarray]) -> np.ndarray:
    """The rate at which neighbours would accept a swap, from `by_rung`."""
    rates = np.zeros(len(energies) - 1)
    for rung in range(len(rates)):
        here, there = (x[rung + 1].astype(float) - x[rung] for x in energies[rung : rung + 2])
        if count := min(len(here), len(there)):
            # Draws that lie far apart in the run, so that the two are independent.
            gain = np.roll(there[:count], count // 2 + 1) - here[:count]
            rates[rung] = np.exp(np.minimum(gain, 0)).mean()
    return rates


class Pooled:
    """A run's. `kept` are all draws that it stored, or the sample of a streaming run."""

    def __init__(self, record: Record) -> None:
        self._record, sample = record, record.get(Sample)
        if (sums := record.get(Sums)) is None:
            self.kept: PyTree = {"label": record[Draws].label, "reduced": record[Draws].reduced}
            self.table = self.draws.table
        else:
            self.kept = sample and sample.draws
            self.table = PooledSums(sums.table.offsets, sums.table.sums, record[Counts].round_trips)
        self.cells: tuple[int, ...] = self.table.sums.shape[:2]

    @functools.cached_property
    def draws(self) -> PooledDraws:
        return PooledDraws(
            self.kept["label"], self.kept["reduced"], self._record[Counts].round_trips
        )

    def on_rung(self, rung: int) -> np.ndarray:
        return self.draws.matrix[:, rung]
