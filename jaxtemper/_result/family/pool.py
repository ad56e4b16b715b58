"""A family's run as the checks see it, and the weights of its draws."""

import functools
from typing import Any

import numpy as np

from jaxtemper._result import tally
from jaxtemper._result.family.balance import Balance
from jaxtemper._result.family.sums import Offsets, by_rung, held_rungs
from jaxtemper._result.pool import Measured, is_slow, joined
from jaxtemper._result.record import Record

_NUM_PAIRS = 8192  # They fix a swap rate to under 1%.
_MOST_NUMBERS = 2**24


class Table:
    """Sums `(span, group, rung held, rung, column)`, which give the estimates on the rungs."""

    def __init__(self, offsets: Offsets, sums: np.ndarray, round_trips: float) -> None:
        self.offsets, self.sums = offsets, sums[sums[..., 0].any(axis=(1, 2, 3))]
        self.balance = Balance(self.sums[..., 0], is_slow(round_trips, self.sums.shape[:2]))


class Draws:
    """Draws with their matrix, which give the estimates at any parameters."""

    def __init__(self, record: Record, label: np.ndarray, reduced: Any) -> None:
        self.matrix, self.label = reduced["matrix"], label
        count, size, _, chains = self.matrix.shape
        offsets = Offsets.around(self.matrix, label)
        self._length = tally.span_length(count, tally.num_spans(chains))
        self.log_mixture = np.empty(label.shape, self.matrix.dtype)
        spans = [slice(first, first + self._length) for first in range(0, count, self._length)]
        sums = [offsets.summed(self.matrix[s], label[s], self.log_mixture[s]) for s in spans]
        self._shape = (len(spans), tally.num_groups(chains), size)
        self.table = Table(offsets, np.reshape(sums, (*self._shape, size, -1)), record.round_trips)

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


class FamilyPool:
    """It has those methods of `Pool` that the checks use. Energies are reduced ones."""

    def __init__(self, record: Record) -> None:
        self._record, self.betas = record, record.betas
        self.kept: Any = {"label": record.label, "reduced": record.reduced}
        if record.sums is None:
            self.table = self.draws.table
        else:
            self.kept = record.sample and record.sample.draws
            self.table = Table(record.sums.offsets, record.sums.table, record.round_trips)
        self.cells = self.table.sums.shape[:2]

    @functools.cached_property
    def draws(self) -> Draws:
        """All that were stored, or the sample of a streaming run."""
        return Draws(self._record, self.kept["label"], self.kept["reduced"])

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return self.draws.sums(values).sum(axis=2)

    @functools.cached_property
    def energies(self) -> list[np.ndarray]:
        """For each rung, the matrix `(rung, draw)` of some of its draws."""
        most = min(_NUM_PAIRS, _MOST_NUMBERS // len(self.betas) ** 2 + 1)
        return by_rung(self.kept["reduced"]["matrix"], self.kept["label"], most)

    @functools.cached_property
    def overlap(self) -> np.ndarray:
        return swap_rates(self.energies)

    @property
    def visits(self) -> np.ndarray:
        return self.table.balance.counts / self.table.balance.counts.sum()

    @functools.cached_property
    def rung_energies(self) -> tuple[Measured, Measured]:
        table = self.table
        found = [
            moments(table.balance, table.sums[:, :, :, rung], float(centre))
            for rung, centre in enumerate(table.offsets.centres)
        ]
        return joined([pair[0] for pair in found]), joined([pair[1] for pair in found])

    def energy_mixing(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.rung_energies
        size = variance.value / (mean.stderr**2 + 1e-30)
        return mean.drift, np.where(variance.value > 1e-6, size, np.inf)

    def is_coarse(self) -> bool:
        """Whether a streaming run's log weights are so far off that they waste most draws."""
        record, balance = self._record, self.table.balance
        is_joined = np.minimum(balance.counts[1:], balance.counts[:-1]) * self.overlap > 30
        is_off = np.abs(np.diff(np.log(balance.factors))) > 8
        return record.sums is not None and bool(np.any(is_off & is_joined))


def moments(balance: Balance, sums: np.ndarray, centre: float) -> tuple[Measured, Measured]:
    """The mean and the variance of an energy, from sums of w, w e and w e² in the last axis."""
    mass, first, second = (sums[..., column] for column in range(tally.MOMENTS))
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
