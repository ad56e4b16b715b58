"""MBAR as a balance of flows between the rungs (Thiede et al. 2016; Dinner et al. 2020).

For any log weights g, give a draw the shares s_k = exp(g_k - u_k) / Σ_l exp(g_l - u_l), and let
F_lk be the mean of s_k over the draws of rung l. Then z = z F, where z_l = exp(g_l) Z_l. And for
any other energy u, with w = exp(-u) / Σ_l exp(g_l - u_l), Z ⟨A⟩ = Σ_l z_l ⟨w A⟩_l.

That is linear in the draws, so running sums serve, whatever g they were begun with. Where g makes z
proportional to the numbers of draws it is MBAR itself (Shirts and Chodera 2008).
"""

import functools

import numpy as np

from jaxtemper._statistics.cells import MANY_CHAINS
from jaxtemper._statistics.error_bars import Measured, as_normal, spread, standard_error

_LEAST_FLOW = 1e-30
_BURST = 4  # The draws that a rare visit is taken to last.


def stationary(flows: np.ndarray) -> np.ndarray:
    """z, by Grassmann, Taksar and Heyman's elimination. It never subtracts, so weak links count."""
    left = np.maximum(flows, _LEAST_FLOW)
    for last in range(len(left) - 1, 0, -1):
        left[:last, last] /= left[last, :last].sum()
        left[:last, :last] += left[:last, last, None] * left[last, :last]
    masses = np.ones(len(left))
    for rung in range(1, len(left)):
        masses[rung] = masses[:rung] @ left[:rung, rung]
        masses[: rung + 1] /= masses[: rung + 1].max()
    return np.maximum(masses / masses.sum(), 1e-280)


def mean_shares(totals: np.ndarray) -> np.ndarray:
    """F from sums of the shares `(rung held, rung)`. A rung never held gives back what it gets."""
    totals = np.where(totals.any(axis=1, keepdims=True), totals, totals.T + _LEAST_FLOW)
    return totals / totals.sum(axis=1, keepdims=True)


class Balance:
    """From sums of the shares, `(span, group, rung held, rung)`.

    Every other argument is a sum over the same draws, `(span, group, rung held)`.

    Attributes:
        counts: The draws of each rung.
        factors: z_l over that count, by which a draw's w is multiplied.
    """

    def __init__(self, shares: np.ndarray, is_slow: bool) -> None:
        self._shares, self._sizes, self._is_slow = shares, shares.sum(axis=3), is_slow
        self.counts = self._sizes.sum(axis=(0, 1))
        self.flows = mean_shares(shares.sum(axis=(0, 1)))
        self.masses = stationary(self.flows)
        self.factors = self.masses / np.maximum(self.counts, 1)

    @functools.cached_property
    def _shifts(self) -> np.ndarray:
        """Each cell's influence on z, with z_0 held."""
        excess = np.einsum("sglk,l->sgk", self._shares, self.factors)
        excess -= (self._sizes * self.factors) @ self.flows
        leaving = self.flows - np.diag(np.diag(self.flows))
        matrix = np.diag(leaving.sum(axis=1) + 1e-12) - leaving
        shifts = np.zeros_like(excess)
        shifts[..., 1:] = excess[..., 1:] @ np.linalg.inv(matrix[1:, 1:])
        return shifts

    def total(self, sums: np.ndarray) -> float:
        return float(sums.sum(axis=(0, 1)) @ self.factors)

    def _found(self, value: np.ndarray, centred: np.ndarray) -> Measured:
        """`centred` are sums `(span, group, rung held, column)` whose total is zero."""
        means = centred.sum(axis=(0, 1)) / np.maximum(self.counts, 1)[:, None]
        direct = np.einsum("sglv,l->sgv", centred, self.factors)
        influence = direct + (self._shifts - self._sizes * self.factors) @ means
        return spread(value, influence, self._sizes.sum(axis=2), self._is_slow)

    def means(self, sums: np.ndarray, mass: np.ndarray) -> Measured:
        """⟨A⟩ for each last index of the sums of w A, given those of w."""
        is_broken = ~np.isfinite(sums).all(axis=(0, 1))
        sums, total = np.where(is_broken, 0, sums), self.total(mass)
        value = self.factors @ sums.sum(axis=(0, 1)) / total
        found = self._found(value, (sums - mass[..., None] * value) / total)
        # An overflow on a rung whose draws have no weight must not spoil the answer.
        matters = (mass.sum(axis=(0, 1)) * self.factors) @ is_broken > 1e-12 * total
        return Measured(*(np.where(matters, np.nan, field) for field in found))

    def log_ratio(self, mass: np.ndarray, other: np.ndarray) -> tuple[Measured, float]:
        """The log of the ratio of two totals, and the variance that independent draws would give.

        The second counts only the shares between the rungs that hold the two. It is large where a
        gap lies between them, which the scatter of the draws cannot show.
        """
        totals = self.total(mass), self.total(other)
        change = mass / totals[0] - other / totals[1]
        found = self._found(np.log([totals[0] / totals[1]]), change[..., None])
        source = change.sum(axis=(0, 1))[1:] * self.factors[1:]
        return found, float(source @ self._resistance @ source)

    def imbalance(self) -> tuple[np.ndarray, np.ndarray]:
        """How far the flow from rung l to rung k exceeds its reverse: as a share, and in errors.

        In equilibrium z_l F_lk = z_k F_kl. Solving for z makes that so along a row of rungs, but
        not around a loop. So it shows a rung that lacks a region which another's draws give it.
        """
        flow = self.masses[:, None] * self.flows
        net, both = flow - flow.T, flow + flow.T
        moved = self._shifts - self._sizes * self.factors
        each = self._shares * self.factors[:, None] + moved[..., None] * self.flows
        each = each.sum(axis=0) if each.shape[1] >= MANY_CHAINS else each.reshape(-1, *flow.shape)
        # A flow that rests on few draws may show no scatter.
        rare = _BURST * both * np.maximum(self.factors[:, None], self.factors)
        noise = np.maximum(standard_error(each - each.mT), np.sqrt(rare))
        return net / (both + 1e-300), as_normal(net / (noise + 1e-300), len(each) - 1)

    @functools.cached_property
    def _resistance(self) -> np.ndarray:
        shared = self.counts[:, None] * self.flows
        shared = np.minimum(shared, shared.T) * (1 - np.eye(len(shared)))
        matrix = np.diag(shared.sum(axis=1) * (1 + 1e-13) + 1e-9) - shared
        return np.linalg.inv(matrix[1:, 1:])
