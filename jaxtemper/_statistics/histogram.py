"""A fine histogram of the energies, with sums in each bin.

Reweighting a temperature ladder needs only the energy of a draw. So these sums answer every
question at every β, and their size does not grow with the run. They are kept apart for groups of
chains and for spans of time, whose spread gives the error bars.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxtemper._statistics.cells import num_groups, num_spans, span_length


class Grid(NamedTuple):
    """Bins even in asinh((V - centre) / width). One more bin, the last, holds V = +inf."""

    centre: float
    width: float
    low: float
    high: float
    size: int

    @classmethod
    def around(cls, energy: np.ndarray, betas: np.ndarray, *, is_final: bool) -> "Grid":
        """Cover these energies; with room on both sides, unless there will be no others."""
        finite = energy[np.isfinite(energy)]
        finite = finite if finite.size else np.zeros(1)
        sample = finite[:: max(1, finite.size // 20_000) | 1].astype(np.float64)
        lower, centre, upper = np.quantile(sample, np.array([0.2, 0.5, 0.8]) / len(betas))
        width = max(upper - lower, 1 / betas[0])
        low, high = (math.asinh((float(v) - centre) / width) for v in (finite.min(), finite.max()))
        if not is_final:
            low, high = low - 4, max(high, 2) + 4
        return cls(float(centre), float(width), low - 1e-3, high + 1e-3, num_bins(len(betas)))

    def bins(self, energy: np.ndarray) -> np.ndarray:
        scaled = np.arcsinh((energy - self.centre) * (1 / self.width))
        place = (scaled - self.low) * (self.size / (self.high - self.low))
        place = np.clip(place, 0, self.size - 1)
        return np.where(energy == np.inf, self.size, place).astype(np.intp)

    def offsets(self, energy: np.ndarray) -> np.ndarray:
        return np.where(energy == np.inf, 0, energy.astype(np.float64) - self.centre)


def num_bins(num_rungs: int) -> int:
    return int(np.clip(256 * num_rungs, 2048, 16384))


class Tally:
    """The occupied bins of a run, from streamed sums or from stored energies.

    Attributes:
        used: The numbers of those bins, and `spans` those of the spans that have draws.
        counts: `(span, group, bin)`.
        energy: Each bin's mean energy, less `centre`.
        variance: The variance of the energy within each bin.
    """

    def __init__(
        self, grid: Grid, counts: np.ndarray, first: np.ndarray, second: np.ndarray
    ) -> None:
        totals = counts.sum(axis=(0, 1))
        self.used = np.flatnonzero(totals)
        self.spans = np.flatnonzero(counts.any(axis=(1, 2)))
        self._shape = counts.shape
        self.cells: Any = None
        self.centre = grid.centre
        self.counts = self.occupied(counts).astype(np.float64)
        mean = first[self.used] / totals[self.used]
        self.variance = np.maximum(second[self.used] / totals[self.used] - mean**2, 0)
        self.energy = np.where(self.used == grid.size, np.inf, mean)

    @classmethod
    def of_draws(cls, energy: np.ndarray, betas: np.ndarray) -> "Tally":
        """From energies `(draw, replica, chain)`."""
        grid = Grid.around(energy, betas, is_final=True)
        draws, _, chains = energy.shape
        shape = (num_spans(chains), num_groups(chains), grid.size + 1)
        span = np.arange(draws) // span_length(draws, shape[0])
        bins, offsets = grid.bins(energy), grid.offsets(energy).ravel()
        moments = [np.bincount(bins.ravel(), w, shape[2]) for w in (offsets, offsets * offsets)]
        bins += (span[:, None, None] * shape[1] + np.arange(chains) % shape[1]) * shape[2]
        counts = np.bincount(bins.ravel(), minlength=math.prod(shape)).reshape(shape)
        tally = cls(grid, counts, *moments)
        tally.cells = bins.ravel()
        return tally

    def occupied(self, table: np.ndarray) -> np.ndarray:
        return table[self.spans].take(self.used, axis=2)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sums of one stored value `(draw, replica, chain)`, shaped as `counts`."""
        sums = np.bincount(self.cells, values.ravel(), math.prod(self._shape))
        return self.occupied(sums.reshape(self._shape))

    def by_place(
        self, place: np.ndarray, size: int, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The draws' weights summed as `(span, group, place)`, and their counts `(bin, place)`."""
        spans, groups, bins = self._shape
        is_placed = place >= 0
        (cell, energy), place = np.divmod(self.cells[is_placed], bins), place[is_placed]
        sums = np.bincount(
            cell * size + place, self.per_draw(weights)[is_placed], spans * groups * size
        )
        joint = np.bincount(energy * size + place, minlength=bins * size).reshape(bins, size)
        return sums.reshape(spans, groups, size)[self.spans], joint[self.used]

    def per_draw(self, values: np.ndarray) -> np.ndarray:
        """Give each stored draw the value of its bin."""
        table = np.zeros(self._shape[2])
        table[self.used] = values
        return table[self.cells % self._shape[2]]
