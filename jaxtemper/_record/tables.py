"""The tables in which a streaming run's sums stand on the host.

On a linear path the draws are counted in fine bins of the energy, apart for each span of time and
group of chains. An observable is summed in the same bins, but over the whole run, which gives its
average. Its error bar needs every span and group, and far less detail. So there it is summed on a
node in every `stride` bins, each draw being shared between the two nodes beside it.
"""

import dataclasses

import numpy as np

from jaxtemper._statistics.cells import MOMENTS, halved, num_groups, num_spans
from jaxtemper._statistics.histogram import Grid
from jaxtemper._statistics.shares import Offsets

_STRIDES, _MOST_NARROW = (8, 32), 128  # For up to so many values, and for more.


@dataclasses.dataclass
class Table:
    """What both forms share.

    Attributes:
        span: The draws in a span of time.
        extent: The lowest and the highest finite number that each value took, `(2, value)`.
    """

    span: int
    extent: np.ndarray

    @property
    def by_span(self) -> tuple[np.ndarray, ...]:
        raise NotImplementedError

    def lengthen(self, span: int) -> None:
        """Join the spans in pairs, until they have this length."""
        while self.span < span:
            for table in self.by_span:
                if table[1:].any():
                    table[...] = halved(table)
            self.span *= 2

    def widen(self, extent: np.ndarray) -> None:
        self.extent = np.stack(
            [np.minimum(self.extent[0], extent[0]), np.maximum(self.extent[1], extent[1])]
        )


def no_extent(width: int) -> np.ndarray:
    return np.repeat([[np.inf], [-np.inf]], width, axis=1)


@dataclasses.dataclass
class EnergyTable(Table):
    """That of a linear path.

    Attributes:
        grid: The bins.
        counts: `(span, group, bin)`.
        totals: `(bin, column)`: the energy less the grid's centre, its square, and the values.
        nodes: The values, `(span, group, node, value)`.
        stride: The bins from one node to the next.
    """

    grid: Grid
    counts: np.ndarray
    totals: np.ndarray
    nodes: np.ndarray
    stride: int

    @staticmethod
    def shapes(num_bins: int, num_chains: int, width: int) -> list[tuple[int, ...]]:
        cells = num_spans(num_chains), num_groups(num_chains)
        nodes = (num_bins + 1) // _stride(width) + 2
        return [(*cells, num_bins + 1), (num_bins + 1, MOMENTS - 1 + width), (*cells, nodes, width)]

    @classmethod
    def empty(cls, grid: Grid, num_chains: int, width: int, span: int) -> "EnergyTable":
        *shapes, (spans, groups, size, _) = cls.shapes(grid.size, num_chains, width)
        # Each node lies in one piece, so that those which no draw reaches take no memory.
        nodes = np.moveaxis(np.zeros((size, spans, groups, width)), 0, 2)
        counts, totals = map(np.zeros, shapes)
        return cls(span, no_extent(width), grid, counts, totals, nodes, _stride(width))

    @property
    def by_span(self) -> tuple[np.ndarray, ...]:
        return self.counts, self.nodes

    def on_nodes(self, values: np.ndarray) -> np.ndarray:
        """Sums in the bins, along the last axis, as sums on the nodes."""
        stride = self.stride
        *others, size = values.shape
        padded = np.zeros((*others, size // stride + 1, stride))
        padded.reshape(*others, -1)[..., :size] = values
        share, found = np.arange(stride) / stride, np.zeros((*others, size // stride + 2))
        found[..., :-1] = padded @ (1 - share)
        found[..., 1:] += padded @ share
        return found

    def weights_on_nodes(self, used: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Weights `(node, β)` whose straight lines are nearly those of the occupied bins.

        Weights fall by powers of ten, so each is corrected by a factor and never by a sum.
        """
        node, share = used // self.stride, (used % self.stride / self.stride)[:, None]
        counts = self.counts.sum(axis=(0, 1))[used, None]
        size = self.counts.shape[2] // self.stride + 2

        def projected(values: np.ndarray) -> np.ndarray:
            found = np.zeros((size, weights.shape[1]))
            for side, part in enumerate((1 - share, share)):
                np.add.at(found, node + side, counts * part * values)
            return found

        wanted, found = projected(weights), np.ones((size, weights.shape[1]))
        for _ in range(4):
            found *= wanted / (
                projected((1 - share) * found[node] + share * found[node + 1]) + 1e-300
            )
        return found


@dataclasses.dataclass
class RungTable(Table):
    """That of a full matrix: `sums` has those of `Offsets.summed` for each span of time.

    After the moments come the sums of each rung's share times each value.
    """

    offsets: Offsets
    sums: np.ndarray

    @staticmethod
    def shapes(size: int, num_chains: int, width: int) -> list[tuple[int, ...]]:
        return [(num_spans(num_chains), num_groups(num_chains), size, size, MOMENTS + width)]

    @classmethod
    def empty(cls, offsets: Offsets, num_chains: int, width: int, span: int) -> "RungTable":
        sums = np.zeros(cls.shapes(len(offsets.centres), num_chains, width)[0])
        return cls(span, no_extent(width), offsets, sums)

    @property
    def by_span(self) -> tuple[np.ndarray, ...]:
        return (self.sums,)


def _stride(width: int) -> int:
    return _STRIDES[width > _MOST_NARROW]
