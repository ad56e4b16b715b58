"""A fine histogram of the energies, with sums in each bin.

Reweighting a temperature ladder needs only the energy of a draw. So these sums answer every
question at every β, and their size does not grow with the run. They are kept apart for groups of
chains and for spans of time, whose spread gives the error bars.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

MANY_CHAINS = 16  # From here on, error bars come from the chains alone.
MOMENTS = 3  # The first columns hold the count, and the sums of the energy and of its square.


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

    def bins(self, energy: Any, xp: Any = np) -> Any:
        scaled = xp.arcsinh((energy - self.centre) * (1 / self.width))
        place = (scaled - self.low) * (self.size / (self.high - self.low))
        place = xp.clip(place, 0, self.size - 1)
        return xp.where(energy == xp.inf, self.size, place).astype("int32")

    def offsets(self, energy: Any, xp: Any = np) -> Any:
        return xp.where(energy == xp.inf, 0, energy.astype("float64") - self.centre)


def num_bins(num_rungs: int) -> int:
    return int(np.clip(256 * num_rungs, 2048, 16384))


def num_groups(num_chains: int) -> int:
    return min(num_chains, 32)


def num_spans(num_chains: int) -> int:
    """The most spans of time; at least half of them are in use."""
    return 4 if num_chains >= MANY_CHAINS else max(4, 2 ** math.ceil(math.log2(32 / num_chains)))


def span_length(num_draws: int, most: int) -> int:
    """A power of two, so that the spans of a longer run are unions of those of a shorter one."""
    return 2 ** max(0, math.ceil(math.log2(num_draws / most)))


def halved(table: np.ndarray) -> np.ndarray:
    """Join the spans in pairs, which frees the later half."""
    return np.concatenate([table[0::2] + table[1::2], np.zeros_like(table[0::2])])


def summed_in(
    sums: np.ndarray, span: int, columns: np.ndarray, draw: np.ndarray, chain: np.ndarray
) -> tuple[np.ndarray, int]:
    """Sums `(span, group, column)` with `columns` added, and the draws that a span then has."""
    sums = sums.copy()
    while draw.max() >= span * len(sums):
        sums, span = halved(sums), 2 * span
    np.add.at(sums, (draw // span, chain % sums.shape[1]), columns.T)
    return sums, span


def add_draws(
    table: Any, grid: Grid, span: int, count: int, energy: np.ndarray, values: np.ndarray
) -> Array:
    """Add the first `count` draws to the table, on the device and in float64.

    `energy` is `(draw, replica, chain)` and `values` is `(draw, value, replica, chain)`.
    """
    with jax.enable_x64(True):
        return _add_draws(jnp.asarray(table), grid, span, count, energy, values)


@functools.partial(jax.jit, donate_argnums=0)
def _add_draws(table: Array, grid: Grid, span: Any, count: Any, energy: Any, values: Any) -> Array:
    group = jnp.arange(energy.shape[-1]) % table.shape[1]
    first = (span * table.shape[1] + group) * table.shape[2]

    def add(draw: Array, flat: Array) -> Array:
        offset = grid.offsets(energy[draw], jnp)
        columns = [jnp.ones_like(offset), offset, offset**2, *values[draw].astype(offset.dtype)]
        cell = first + grid.bins(energy[draw], jnp)
        rows = jnp.stack(columns, axis=-1).reshape(cell.size, -1)
        return flat.at[cell.ravel()].add(rows, mode="promise_in_bounds")

    return lax.fori_loop(0, count, add, table.reshape(-1, table.shape[-1])).reshape(table.shape)


class Tally:
    """The occupied bins of a run, from a streamed table or from stored energies.

    Attributes:
        counts: `(span, group, bin)`.
        energy: Each bin's mean energy, less `centre`.
        variance: The variance of the energy within each bin.
    """

    def __init__(self, grid: Grid, counts: np.ndarray, first: Any, second: Any) -> None:
        totals = counts.sum(axis=(0, 1))
        self._used = np.flatnonzero(totals)
        self._spans = np.flatnonzero(counts.any(axis=(1, 2)))
        self._shape = counts.shape
        self.cells: Any = None
        self.centre = grid.centre
        self.counts = self.occupied(counts).astype(np.float64)
        mean = first[self._used] / totals[self._used]
        self.variance = np.maximum(second[self._used] / totals[self._used] - mean**2, 0)
        self.energy = np.where(self._used == grid.size, np.inf, mean)

    @classmethod
    def of_table(cls, grid: Grid, table: np.ndarray) -> "Tally":
        return cls(grid, table[..., 0], table[..., 1].sum((0, 1)), table[..., 2].sum((0, 1)))

    @classmethod
    def of_draws(cls, energy: np.ndarray, betas: np.ndarray) -> "Tally":
        """From energies `(draw, replica, chain)`."""
        grid = Grid.around(energy, betas, is_final=True)
        draws, _, chains = energy.shape
        shape = (num_spans(chains), num_groups(chains), grid.size + 1)
        span = np.arange(draws) // span_length(draws, shape[0])
        bins, offsets = grid.bins(energy).astype(np.intp), grid.offsets(energy).ravel()
        moments = [np.bincount(bins.ravel(), w, shape[2]) for w in (offsets, offsets * offsets)]
        bins += (span[:, None, None] * shape[1] + np.arange(chains) % shape[1]) * shape[2]
        counts = np.bincount(bins.ravel(), minlength=math.prod(shape)).reshape(shape)
        tally = cls(grid, counts, *moments)
        tally.cells = bins.ravel()
        return tally

    def occupied(self, table: np.ndarray) -> np.ndarray:
        return table[self._spans].take(self._used, axis=2)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """The sums of one stored value `(draw, replica, chain)`, shaped as `counts`."""
        sums = np.bincount(self.cells, values.ravel(), math.prod(self._shape))
        return self.occupied(sums.reshape(self._shape))

    def by_place(self, place: np.ndarray, size: int, weights: np.ndarray) -> tuple[Any, Any]:
        """The draws' weights summed as `(span, group, place)`, and their counts `(bin, place)`."""
        spans, groups, bins = self._shape
        is_placed = place >= 0
        (cell, energy), place = np.divmod(self.cells[is_placed], bins), place[is_placed]
        sums = np.bincount(
            cell * size + place, self.per_draw(weights)[is_placed], spans * groups * size
        )
        joint = np.bincount(energy * size + place, minlength=bins * size).reshape(bins, size)
        return sums.reshape(spans, groups, size)[self._spans], joint[self._used]

    def per_draw(self, values: np.ndarray) -> np.ndarray:
        """Give each stored draw the value of its bin."""
        table = np.zeros(self._shape[2])
        table[self._used] = values
        return table[self.cells % self._shape[2]]
