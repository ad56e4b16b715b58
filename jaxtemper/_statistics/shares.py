"""MBAR's shares for draws with a full matrix of reduced energies, and sums of them.

Draws are in rung order, or else one replica holds the rung `label`. Their `matrix` is u_k(x_j),
`(draw, rung, replica, chain)`.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxtemper._statistics.cells import MOMENTS, num_groups
from jaxtemper._statistics.mbar import normalised, solve

LEAST_LOG_SHARE = -50.0  # Smaller shares count for nothing, and would slow the arithmetic.
FARTHEST = 1e6  # An energy so far from its rung's centre has the least share.
_NUMBERS_AT_ONCE, _NUMBERS_IN_A_SOLUTION = 2**18, 2**19
_TOLERANCE = 1e-4


def held_rungs(matrix: np.ndarray, label: np.ndarray) -> np.ndarray:
    """The rung of each draw, `(draw, replica, chain)`."""
    if label.shape[1] < matrix.shape[1]:
        return label
    return np.broadcast_to(np.arange(label.shape[1], dtype=label.dtype)[:, None], label.shape)


def by_rung(matrix: np.ndarray, label: np.ndarray, most: int) -> list[np.ndarray]:
    """For each rung, the energies `(rung, draw)` of up to about `most` of its draws."""
    size, rungs = matrix.shape[1], held_rungs(matrix, label)
    stride = max(1, label.size // size // most)
    matrix, rungs = matrix[::-stride], rungs[::-stride]
    return [np.moveaxis(matrix, 1, 0)[:, rungs == rung][:, : 2 * most] for rung in range(size)]


class Offsets(NamedTuple):
    """The log weights g of the shares, and a typical energy on each rung."""

    log_weights: np.ndarray
    centres: np.ndarray

    @classmethod
    def around(cls, matrix: np.ndarray, label: np.ndarray, log_weights: Any = None) -> "Offsets":
        """MBAR's, on as many of these draws as are quick. Simulated tempering's own will do."""
        size, dtype = matrix.shape[1], matrix.dtype
        some = by_rung(matrix, label, max(1, _NUMBERS_IN_A_SOLUTION // size**2))
        centres = np.array([_median(draws[rung]) for rung, draws in enumerate(some)])
        if log_weights is None:
            log_weights = _solved(some)
        is_held = np.array([draws.size > 0 for draws in some])
        # A rung that no draw holds yet lies about as far above its weight as the others do.
        guess = log_weights + np.median((centres - log_weights)[is_held])
        return cls(log_weights.astype(dtype), np.where(is_held, centres, guess).astype(dtype))

    def shares(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """s, shaped as `matrix`, and log Σ_l exp(g_l - u_l)."""
        return normalised(self.log_weights[:, None, None] - matrix, 1)

    def summed(self, matrix: np.ndarray, label: np.ndarray, log_mixture: np.ndarray) -> np.ndarray:
        """Sums `(group, rung held, rung, column)` of s, s e and s e², for e = u_k less its centre.

        The second result of `shares` is written to `log_mixture`.
        """
        count, size, _, chains = matrix.shape
        sums = np.zeros((size, chains, size, MOMENTS))
        length = max(1, _NUMBERS_AT_ONCE // matrix[0].size)
        for block in (slice(first, first + length) for first in range(0, count, length)):
            shares, log_mixture[block] = self.shares(matrix[block])
            energy = matrix[block] - self.centres[:, None, None]
            np.clip(energy, -FARTHEST, FARTHEST, out=energy)
            sums += _products(shares, energy, label[block])
        groups = num_groups(chains)
        return np.stack([sums[:, group::groups].sum(axis=1) for group in range(groups)])


def _products(shares: np.ndarray, energy: np.ndarray, label: np.ndarray) -> np.ndarray:
    """The columns, summed over the draws: `(rung held, chain, rung, column)`."""
    first = shares * energy
    with np.errstate(all="ignore"):
        if label.shape[1] == shares.shape[1]:
            moments = [shares.sum(0), first.sum(0), np.einsum("dkrc,dkrc->krc", first, energy)]
            return np.transpose(moments, (2, 3, 1, 0))
        columns = np.stack([shares, first, first * energy], axis=-1)
        size, chain = shares.shape[1], np.arange(label.shape[-1])
        found = np.zeros((size, len(chain), size, columns.shape[-1]))
        for rung, draw in zip(label[:, 0], columns[:, :, 0], strict=True):
            found[rung, chain] += draw.swapaxes(0, 1)
        return found


def _median(values: np.ndarray) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite[:: 1 + finite.size // 512])) if finite.size else 0.0


@np.errstate(invalid="ignore")
def _parting(rung: int, here: np.ndarray, there: np.ndarray) -> float:
    """About the free energy across a gap: the work that parts the draws of its two rungs."""
    works = [x[rung + 1].astype(float) - x[rung] for x in (here, there) if x.size]
    count = min(map(len, works), default=0)
    pooled = np.sort(np.concatenate([np.zeros(0), *(work[:count] for work in works)]))
    is_finite, middle = np.isfinite(pooled), np.array([len(pooled) - 1, len(pooled)]) // 2
    if not is_finite.any():
        return 0.0
    return float(np.clip(pooled[middle], *pooled[is_finite][[0, -1]]).mean())


def _solved(some: list[np.ndarray]) -> np.ndarray:
    """The g that give each rung a share in proportion to its number of draws."""
    counts = np.array([max(draws.shape[1], 0.5) for draws in some])
    steps = [_parting(rung, *some[rung : rung + 2]) for rung in range(len(some) - 1)]
    start = np.append([0], np.cumsum(steps)) + np.log(counts)
    logs = -np.concatenate(some, axis=1, dtype=np.float64).T
    return solve(logs, np.ones(len(logs)), counts / counts.sum(), start, _TOLERANCE)
