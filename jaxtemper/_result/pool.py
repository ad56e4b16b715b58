"""The pooled estimator: MBAR (Shirts and Chodera 2008) over all rungs, on a histogram.

Pooled over replicas, the draws follow the mixture Σ_k exp(f_k - β_k V), whichever replica held
which rung. An error bar is the spread of each group's linearised influence on the estimate. That
takes in autocorrelation, the coupling between rungs, and the uncertainty of the f_k.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxtemper._result.estimate import as_normal, serial_factor, standard_error
from jaxtemper._result.tally import MANY_CHAINS, Tally

_MOST_DRIFT = 4.2
_TRIPS_IN_A_SPAN = 3
_MOST_COARSENESS = 0.01


class Measured(NamedTuple):
    """One entry for each β."""

    value: np.ndarray
    stderr: np.ndarray
    drift: np.ndarray  # Early draws against late ones, as a normal deviate.
    persistence: np.ndarray  # The variance between chains over that within them; 1 if they mix.


def joined(parts: list[Measured]) -> Measured:
    return Measured(*map(np.concatenate, zip(*parts, strict=True)))


def is_slow(round_trips: float, cells: tuple[int, ...]) -> bool:
    """The rungs remember for about a round trip, so shorter spans of time are not independent."""
    return bool(round_trips < _TRIPS_IN_A_SPAN * np.prod(cells))


def exponents(betas: np.ndarray, energy: np.ndarray) -> np.ndarray:
    """-βV as `(bin, β)`, with 0 × inf counted as 0."""
    result = -np.where(energy == np.inf, 0, energy)[:, None] * betas
    result[energy == np.inf] = np.where(betas == 0, 0, -np.inf)
    return result


def normalised(logs: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """exp(logs) scaled to sum to 1 along `axis`, and the log of the sum."""
    top = logs.max(axis, keepdims=True)
    shares = np.exp(np.maximum(logs - top, -600))
    total = shares.sum(axis, keepdims=True)
    return shares / total, (top + np.log(total)).squeeze(axis)


def free_energies(betas: np.ndarray, energy: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Solve for the f_k = -log Z_k that give every rung an equal share; `energy` must rise."""
    size, weights = len(betas), counts / counts.sum()
    # Neighbours are about equally likely at the energy that parts their shares of the draws.
    finite = energy[np.isfinite(energy)]
    parting = np.searchsorted(np.cumsum(weights), np.arange(1, size) / size)
    free = np.append([0], np.cumsum(np.diff(betas) * finite[np.minimum(parting, len(finite) - 1)]))
    logs = exponents(betas, energy)
    logs -= (logs + free).max(axis=1, keepdims=True)

    def look(free: np.ndarray) -> tuple[np.ndarray, float]:
        shares, log_mixture = normalised(logs + free, 1)
        return shares, weights @ log_mixture - free.mean()

    shares, loss = look(free)
    for _ in range(200):
        excess = weights @ shares - 1 / size
        if np.abs(excess).max() * size < 1e-9:
            break
        step = -inverse_curvature(shares, weights) @ excess
        step /= max(1, np.abs(np.diff(step)).max() / 3)
        for _ in range(20):
            trial, trial_loss = look(free + step)
            if trial_loss <= loss + 1e-14:
                break
            step /= 2
        else:
            break
        free, shares, loss = free + step, trial, trial_loss
    return free


def inverse_curvature(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The inverse Hessian of MBAR's convex loss, with f_0 held at zero."""
    hessian = np.diag(weights @ shares) - shares.T @ (weights[:, None] * shares)
    inverse = np.zeros_like(hessian)
    ridge = 1e-12 * weights.sum() * np.eye(len(hessian) - 1)
    inverse[1:, 1:] = np.linalg.inv(hessian[1:, 1:] + ridge)
    return inverse


class Pool:
    """Reweighting of one run. `log_weights` are simulated tempering's known log n_i."""

    def __init__(
        self,
        tally: Tally,
        betas: np.ndarray,
        log_weights: np.ndarray | None,
        round_trips: float = np.inf,
    ) -> None:
        self.tally, self.betas = tally, betas
        self.moments: dict[bytes, tuple[Measured, Measured]] = {}  # The last that were asked for.
        self.cells = tally.counts.shape[:2]  # The spans of time, and the groups of chains.
        self._is_slow, self._sizes = is_slow(round_trips, self.cells), tally.counts.sum(axis=2)
        self.counts = tally.counts.sum(axis=(0, 1))
        if log_weights is None:
            free = free_energies(betas, tally.energy, self.counts)
        else:
            free = log_weights - betas * tally.centre
        # shares[b, k] is the probability that a draw in bin b held rung k.
        self.shares, log_mixture = normalised(exponents(betas, tally.energy) + free, 1)
        self.log_states = np.log(self.counts) - log_mixture  # The density of states in each bin.
        self._shifts = np.zeros((*tally.counts.shape[:2], len(betas)))
        if log_weights is None:
            scores = tally.counts @ (self.shares - 1 / len(betas))
            self._shifts = -scores @ inverse_curvature(self.shares, self.counts)

    def weights(self, betas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The weight `(bin, β)` of one draw in each bin, and log Z up to a constant."""
        logs = exponents(betas, self.tally.energy) + self.log_states[:, None]
        masses, log_total = normalised(logs, 0)
        return masses / self.counts[:, None], log_total - betas * self.tally.centre

    def effective_size(self, weights: np.ndarray) -> np.ndarray:
        """Kish's effective number of draws, before autocorrelation."""
        return 1 / (self.counts @ weights**2)

    def mean(self, sums: np.ndarray, weights: np.ndarray) -> Measured:
        """The expectation of a value whose sums are shaped as the tally's counts."""
        total = sums.sum(axis=(0, 1))
        sums = sums if np.isfinite(total).all() else np.where(np.isfinite(total), sums, 0)
        return self.mean_of(total, weights, sums @ weights, self.tally.counts @ weights)

    def mean_of(
        self, total: np.ndarray, weights: np.ndarray, sums: np.ndarray, masses: np.ndarray
    ) -> Measured:
        """The same from its total in each bin, and each cell's weighted sum of it and of 1."""
        broken = ~np.isfinite(total)
        total = np.where(broken, 0, total)
        value = total @ weights
        by_bin = (total[:, None] - self.counts[:, None] * value) * weights
        found = self._found(value, sums - masses * value, by_bin)
        # An overflow where a draw has no weight must not spoil the answer.
        matters = self.counts[broken] @ weights[broken] > 1e-12
        return Measured(*(np.where(matters, np.nan, x) for x in found)) if matters.any() else found

    def histogram(self, place: np.ndarray, size: int, weights: np.ndarray) -> Measured:
        """The probability of each of `size` places, given each stored draw's, or -1 for none."""
        sums, joint = self.tally.by_place(place, size, weights)
        value = sums.sum(axis=(0, 1))
        direct = sums - (self.tally.counts @ weights)[..., None] * value
        return self._found(value, direct, (joint - self.counts[:, None] * value) * weights[:, None])

    def mean_energy(self, weights: np.ndarray) -> Measured:
        found = self._linear(self._finite_energy[:, None] + 0 * weights, weights)
        infinite = (self.tally.energy[-1] == np.inf) & (weights[-1] > 1e-200)
        return found._replace(value=np.where(infinite, np.inf, found.value + self.tally.centre))

    def energy_variance(self, weights: np.ndarray) -> Measured:
        mean = (self.counts * self._finite_energy) @ weights
        squares = (self._finite_energy[:, None] - mean) ** 2 + self.tally.variance[:, None]
        return self._linear(squares, weights)

    @functools.cached_property
    def rung_energies(self) -> tuple[Measured, Measured]:
        """The mean and the variance of the energy on each rung."""
        return self.mean_energy(self._on_rungs), self.energy_variance(self._on_rungs)

    @functools.cached_property
    def _on_rungs(self) -> np.ndarray:
        return self.weights(self.betas)[0]

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """The sums `(span, group)` of one value on every stored draw."""
        return self.tally.sums(values).sum(axis=2)

    @property
    def visits(self) -> np.ndarray:
        """The share of the draws that each rung had."""
        return self.counts @ self.shares / self.counts.sum()

    def log_normalizer(self, betas: np.ndarray, reference: float) -> Measured:
        """log Z(β) - log Z(reference)."""
        weights, log_z = self.weights(np.append(betas, [reference]))
        change = weights[:, :-1] - weights[:, -1:]
        direct = self.tally.counts @ change
        return self._found(log_z[:-1] - log_z[-1], direct, self.counts[:, None] * change)

    @functools.cached_property
    def histograms(self) -> np.ndarray:
        """The probability `(bin, rung)` of each bin at each rung."""
        return self.counts[:, None] * self._on_rungs

    @functools.cached_property
    def overlap(self) -> np.ndarray:
        """The rate at which neighbours would accept a swap: twice P(the colder lies higher)."""
        colder, hotter = self.histograms[:, :-1], self.histograms[:, 1:]
        return np.minimum(np.sum(colder * (2 * np.cumsum(hotter, axis=0) - hotter), axis=0), 1)

    def bridging_draws(self) -> np.ndarray:
        """For each gap in the ladder, about how many draws could lie on either side of it."""
        colder = np.cumsum(self.shares, axis=1)[:, :-1]
        return self.counts @ (colder * (1 - colder))

    def energy_mixing(self) -> tuple[np.ndarray, np.ndarray]:
        """The drift and the effective sample size of each rung's energies.

        They are those of the energies' ranks, which have no long tail.
        """
        rank = np.cumsum(self.histograms, axis=0) - self.histograms / 2
        found = self._linear(rank, self.histograms / self.counts[:, None])
        variance = np.sum(self.histograms * (rank - 0.5) ** 2, axis=0)
        return found.drift, np.where(variance > 1e-3, variance / (found.stderr**2 + 1e-30), np.inf)

    def is_coarse(self) -> bool:
        """Whether giving all draws in a bin one weight makes a relative error that matters."""
        slope = self.betas - (self.shares @ self.betas)[:, None]
        felt = np.where(self.histograms > 1e-12, self.histograms * slope**2, 0)
        errors = np.minimum(self.tally.variance[:, None] * felt, self.histograms).sum(0)
        return bool(errors.max() > _MOST_COARSENESS)

    @functools.cached_property
    def _finite_energy(self) -> np.ndarray:
        return np.where(np.isfinite(self.tally.energy), self.tally.energy, 0)

    def _linear(self, values: np.ndarray, weights: np.ndarray) -> Measured:
        """The expectation of `values[bin, β]`."""
        value = self.counts @ (values * weights)
        centred = (values - value) * weights
        return self._found(value, self.tally.counts @ centred, self.counts[:, None] * centred)

    def _found(self, value: np.ndarray, direct: np.ndarray, by_bin: np.ndarray) -> Measured:
        """Add to each group's `direct` influence the one that passes through the f_k."""
        influence = direct - self._shifts @ (self.shares.T @ by_bin)
        return spread(value, influence, self._sizes, self._is_slow)


def has_drifted(drift: np.ndarray) -> bool:
    """Whether the largest of these normal deviates is beyond chance."""
    return bool(drift.max() > among(_MOST_DRIFT, drift.size))


def among(deviate: float, count: int) -> float:
    """The largest of `count` normal deviates that is about as surprising as this single one."""
    return float(np.sqrt(deviate**2 + 2 * np.log(count)))


def spread(
    value: np.ndarray, influence: np.ndarray, sizes: np.ndarray, is_slow: bool = False
) -> Measured:
    """The error and the drift from influences `(span, group, β)` of cells of these sizes."""
    spans, groups = sizes.shape
    persistence = _persistence(value, influence, sizes)
    if groups < MANY_CHAINS:
        stderr = standard_error(influence.reshape(spans * groups, -1))
        stderr = stderr * np.sqrt(serial_factor(influence))
        if groups >= 4:
            # Batches shorter than the correlation time understate the error; whole chains cannot.
            chains = np.sqrt(groups * np.var(influence.sum(axis=0), axis=0, ddof=1))
            stderr = np.where(
                chains > (1 if is_slow else 1.5) * stderr,
                standard_error(influence.sum(axis=0)),
                stderr,
            )
        return Measured(value, stderr, np.zeros_like(value), persistence)
    stderr, drift = standard_error(influence.sum(axis=0)), np.zeros_like(value)
    if spans > 1:
        early = sizes[0].sum() / sizes.sum()
        change = influence[0] / early - influence[1:].sum(axis=0) / (1 - early)
        # A rare event may miss the early draws altogether, so the whole run sets a floor.
        noise = np.maximum(standard_error(change), stderr / np.sqrt(early * (1 - early)))
        drift = as_normal(change.sum(axis=0) / (noise + 1e-9 * np.abs(value) + 1e-300), groups - 1)
    return Measured(value, stderr, drift, persistence)


def _persistence(value: np.ndarray, influence: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The F statistic of an analysis of variance over the groups of chains."""
    (spans, groups), shares = sizes.shape, (sizes / sizes.sum())[..., None] + 1e-100
    if min(spans, groups) < 2:
        return np.ones_like(value)
    means = influence.sum(0) / shares.sum(0)
    between = np.sum(shares.sum(0) * (means - influence.sum((0, 1))) ** 2, 0) / (groups - 1)
    within = np.sum((influence - shares * means) ** 2 / shares, (0, 1)) / (groups * (spans - 1))
    return between / (within + (1e-7 * value) ** 2 + 1e-300)
