"""The cells in which sums are kept apart: spans of time, and groups of chains."""

import math

import numpy as np

MANY_CHAINS = 16  # From here on, error bars come from the chains alone.
MOMENTS = 3  # The first columns hold the count, and the sums of the energy and of its square.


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
