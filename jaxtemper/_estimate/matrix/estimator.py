"""A run on a path that is not linear, pooled on its full matrix. Energies are reduced ones."""

import functools
from collections.abc import Iterator
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtemper._estimate.matrix.pooled import Pooled, moments, swap_rates
from jaxtemper._estimate.matrix.view import AtRungs
from jaxtemper._estimate.remedies import LEAST_OVERLAP
from jaxtemper._estimate.stored import in_blocks
from jaxtemper._record import Draws, Sums
from jaxtemper._statistics.error_bars import Measured, among, joined
from jaxtemper._statistics.mbar import normalised
from jaxtemper._statistics.shares import by_rung
from jaxtemper._targets import Rung, Target, UserTarget
from jaxtemper.weights._matrix import matrix_sums

_NUM_PAIRS = 8192  # They fix a swap rate to under 1%.
_MOST_NUMBERS = 2**24
_MOST_IMBALANCE = (3.7, 0.05)  # Of the flows between two rungs: in errors, and as a share.
_MOST_ON_MATRIX = 8  # Rungs, for which η is summed exactly.


class MatrixEstimator(Pooled):
    evidence, is_prior_bridged = None, False

    @property
    def on_sample(self) -> "MatrixEstimator":
        return self

    def at(self, beta: ArrayLike | None, at: Rung, target: UserTarget | None) -> AtRungs:
        is_own = isinstance(target, Target) and not target._path_type.is_linear
        return AtRungs(self._record, self, cast(Target, target) if is_own else None, beta, at)

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        return self.draws.sums(values).sum(axis=2)

    @functools.cached_property
    def energies(self) -> list[np.ndarray]:
        """For each rung, the matrix `(rung, draw)` of some of its draws."""
        most = min(_NUM_PAIRS, _MOST_NUMBERS // len(self._record.betas) ** 2 + 1)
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

    def energy_mixing(self) -> tuple[Measured, np.ndarray]:
        mean, variance = self.rung_energies
        size = variance.value / (mean.stderr**2 + 1e-30)
        return mean, np.where(variance.value > 1e-6, size, np.inf)

    def is_coarse(self) -> bool:
        """Whether a streaming run's log weights are so far off that they waste most draws."""
        record, balance = self._record, self.table.balance
        is_joined = np.minimum(balance.counts[1:], balance.counts[:-1]) * self.overlap > 30
        is_off = np.abs(np.diff(np.log(balance.factors))) > 8
        return record.get(Sums) is not None and bool(np.any(is_off & is_joined))

    def gaps(self) -> Iterator[str]:
        record = self._record
        if self.overlap[gap := int(np.argmin(self.overlap))] < LEAST_OVERLAP:
            yield (
                f"The neighbours {record.rung_name(gap)} and {record.rung_name(gap + 1)} do not "
                f"overlap: they would swap at a rate of {self.overlap[gap]:.1g}. Put rungs between "
                "them, list the rungs so that neighbours are alike, or move them with jt.tune_path."
            )

    def imbalances(self) -> Iterator[str]:
        record = self._record
        share, errors = self.table.balance.imbalance()
        share = np.where(errors > among(_MOST_IMBALANCE[0], share.size), share, 0)
        if share.max() > _MOST_IMBALANCE[1]:
            source, rung = np.unravel_index(np.argmax(share), share.shape)
            yield (
                f"The draws of {record.rung_name(int(source))} show a region that "
                f"{record.rung_name(int(rung))} should visit more than it does, which biases "
                "every estimate. Its neighbours do not bring replicas there, so change or drop "
                "that rung: at= reaches its parameters without it."
            )

    def energy_on(self, rung: int) -> np.ndarray:
        return self._record[Draws].reduced["matrix"][:, rung]

    def eta(self, rung: int) -> np.ndarray:
        matrix, log_weights = self._record[Draws].reduced["matrix"], self._record.log_weights
        if log_weights is not None:
            return normalised(log_weights[:, None, None] - matrix, 1)[0][:, rung]
        if matrix.shape[1] > _MOST_ON_MATRIX:  # The rung that a replica holds is a draw from η.
            return np.zeros(matrix[:, 0].shape) + (np.arange(matrix.shape[1]) == rung)[:, None]
        return in_blocks(functools.partial(_eta, rung), matrix, 2**20 // matrix[0].size)

    def reduced_energies(self) -> np.ndarray:
        return self._record[Draws].reduced["matrix"].swapaxes(0, 1)


@jax.jit
def _eta(rung: ArrayLike, matrix: Array) -> Array:
    return lax.map(lambda x: matrix_sums(jnp.minimum(x, 1e30))[0][:, rung], matrix)
