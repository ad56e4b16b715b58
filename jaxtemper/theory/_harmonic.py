"""Infinite swapping on the harmonic well, reduced to the replicas' energies."""

import math
import numbers

import jax
import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxtemper.theory import _reduced
from jaxtemper.theory._permutations import falling_betas, log_weights, permutations

_MAX_ENUMERATED_RUNGS = 8
_MAX_TERMS = 50_000_000


class HarmonicLadder:
    """N replicas of V = |x|²/2 in D dimensions, under the infinite-swap dynamics.

    The energies per dimension, E_j = |x_j|²/(2D), obey a closed equation. With β the coldest rung,

        dE_j = (1/β - 2 R_j E_j) dt + √(4 E_j / (βD)) dW_j

    Its invariant density is proportional to g^D, and -log g is the landscape:

        g = (Π_j E_j)^(1/2 - 1/D) (Σ_σ exp(-D Σ_j β_(σ_j) E_j))^(1/D)

    Every `energies` argument holds the E_j and has shape `(..., N)`. The simulations take any
    ladder and run in JAX. The other methods are NumPy float64, and those that sum over σ take up
    to 8 rungs.

    Args:
        betas: The ladder, coldest first.
        dimension: D, at least 3.

    >>> ladder = jt.theory.HarmonicLadder([1.0, 0.25], dimension=100)
    >>> ladder.minima().round(2).tolist()
    [[0.49, 1.96], [1.96, 0.49]]
    >>> round(ladder.barrier(), 4)
    0.2231
    """

    def __init__(self, betas: ArrayLike, dimension: int) -> None:
        if not isinstance(dimension, numbers.Integral) or dimension < 3:
            raise ValueError(
                f"dimension is {dimension!r}. Pass a whole number of at least 3: "
                "below that the landscape has no minimum at positive energies."
            )
        self.betas: np.ndarray = falling_betas(betas)
        self.dimension: int = int(dimension)

    def __repr__(self) -> str:
        return f"HarmonicLadder(betas={self.betas.tolist()}, dimension={self.dimension})"

    def landscape(self, energies: ArrayLike) -> np.ndarray:
        """-log g, shaped `(...)`."""
        energies = self._checked(energies)
        mixture = np.logaddexp.reduce(self._log_weights(energies), axis=-1) / self.dimension
        return -(0.5 - 1 / self.dimension) * np.log(energies).sum(axis=-1) - mixture

    def density(self, energies: ArrayLike) -> np.ndarray:
        """The invariant density g^D / C_D, shaped `(...)`.

        C_D = N! Γ(D/2)^N Π_k (β_k D)^(-D/2).
        """
        n, half = self.betas.size, self.dimension / 2
        log_constant = math.lgamma(n + 1) + n * math.lgamma(half)
        log_constant -= half * np.log(self.betas * self.dimension).sum()
        return np.exp(-self.dimension * self.landscape(energies) - log_constant)

    def drift(self, energies: ArrayLike) -> np.ndarray:
        """The coefficients 1/β - 2 R_j E_j of dt, shaped `(..., N)`."""
        energies = self._checked(energies)
        return (1 - 2 * self._mean_betas(energies) * energies) / self.betas[0]

    def noise(self, energies: ArrayLike) -> np.ndarray:
        """The coefficients √(4 E_j / (βD)) of dW_j, shaped `(..., N)`."""
        return np.sqrt(4 * self._checked(energies) / (self.betas[0] * self.dimension))

    def minima(self) -> np.ndarray:
        """The landscape's minima at this D, shaped `(N!, N)`, the one with rising energies first.

        As D grows they tend to E_j = 1/(2 β_(σ_j)). When D is too small for the spacing of the
        rungs, minima merge and rows repeat: for two rungs, when (D - 2)(β_1 - β_2)² is at most
        (β_1 + β_2)².
        """
        return self._relax(self.betas)[permutations(self.betas.size)]

    def saddle(self, rung: int = 0) -> np.ndarray:
        """The stationary point where the replicas at `rung` and the next meet, shaped `(N,)`.

        As D grows their energies tend to 1/(β_rung + β_(rung+1)), and the others' to 1/(2β_k).
        Where the two minima have merged, this is the merged minimum.
        """
        self._check_rung(rung, self.betas.size - 1)
        shared = self.betas.copy()
        shared[rung : rung + 2] = shared[rung : rung + 2].mean()
        return self._relax(shared)

    def barrier(self, first: int = 0, second: int = 1) -> float:
        """ΔE = log((β_j + β_k) / (2 √(β_j β_k))), the large-D barrier between two rungs.

        A direct exchange takes a time of order exp(D ΔE). Rungs that lie between the two offer a
        lower path, so only neighbours have a saddle at this height.
        """
        self._check_rung(first, self.betas.size)
        self._check_rung(second, self.betas.size)
        return math.log(math.cosh(math.log(self.betas[first] / self.betas[second]) / 2))

    def simulate(
        self,
        key: jax.Array,
        num_samples: int,
        *,
        num_chains: int = 1,
        step_size: float = 0.01,
        thin: int = 1,
    ) -> np.ndarray:
        """Energies every `thin` steps, shaped `(num_chains, num_samples, N)`.

        Replica j starts at E_j = 1/(2β_j). The bias is of first order in `step_size`.
        """
        counts = {"num_chains": num_chains, "num_samples": num_samples, "thin": thin}
        arguments = self.betas, self.dimension, step_size, *_reduced.check_run(step_size, **counts)
        return np.asarray(_reduced.trajectories(key, *arguments), np.float64)

    def exchange_times(
        self,
        key: jax.Array,
        *,
        num_chains: int = 128,
        step_size: float = 0.01,
        max_time: float = 1e4,
    ) -> np.ndarray:
        """When the replica that starts coldest first has the highest energy, in each chain.

        Replica j starts at E_j = 1/(2β_j). The result has shape `(num_chains,)`, and is `inf` for
        a chain still waiting at `max_time`.
        """
        (num_chains,) = _reduced.check_run(step_size, num_chains=num_chains)
        if not 1 <= max_time / step_size < 2**31 - 1:
            raise ValueError(
                f"max_time is {max_time} and step_size is {step_size}. "
                "Choose them so that a run has between 1 and 2e9 steps."
            )
        arguments = self.betas, self.dimension, step_size, num_chains, int(max_time / step_size)
        steps = np.asarray(_reduced.steps_to_exchange(key, *arguments), np.float64)
        return np.where(steps > 0, steps * step_size, np.inf)

    def _log_weights(self, energies: np.ndarray) -> np.ndarray:
        n = self.betas.size
        if n > _MAX_ENUMERATED_RUNGS:
            raise ValueError(
                f"This sums over every permutation of {n} rungs. Use at most "
                f"{_MAX_ENUMERATED_RUNGS} rungs, or jaxtemper.swap_weights for a longer ladder."
            )
        if energies.size // n * math.factorial(n) > _MAX_TERMS:
            raise ValueError(
                f"{energies.size // n} points times {math.factorial(n)} permutations need too "
                f"much memory. Pass at most {_MAX_TERMS // math.factorial(n)} points at a time."
            )
        return log_weights(self.dimension * energies, self.betas)

    def _mean_betas(self, energies: np.ndarray) -> np.ndarray:
        """β R_j = Σ_k β_k η_jk."""
        probabilities = special.softmax(self._log_weights(energies), -1)
        return probabilities @ self.betas[permutations(self.betas.size)]

    def _relax(self, mean_betas: np.ndarray) -> np.ndarray:
        """Solve E_j β R_j = 1/2 - 1/D by an iteration that descends and keeps ties tied."""
        _, groups = np.unique(mean_betas, return_inverse=True)
        for _ in range(10_000):
            energies = (0.5 - 1 / self.dimension) / mean_betas
            previous, mean_betas = mean_betas, self._mean_betas(energies)
            # Rounding would otherwise break a tie, and the point would slide off its saddle.
            mean_betas = (np.bincount(groups, mean_betas) / np.bincount(groups))[groups]
            if np.abs(mean_betas / previous - 1).max() < 1e-13:
                break
        return energies

    def _checked(self, energies: ArrayLike) -> np.ndarray:
        array = np.asarray(energies, dtype=np.float64)
        if array.shape[-1:] != self.betas.shape:
            raise ValueError(
                f"energies has shape {array.shape}. "
                f"Give its last axis one entry for each of the {self.betas.size} replicas."
            )
        if not np.all(np.isfinite(array) & (array > 0)):
            raise ValueError("energies stands for |x|²/(2D). Pass positive, finite values.")
        return array

    @staticmethod
    def _check_rung(rung: int, limit: int) -> None:
        if not isinstance(rung, numbers.Integral) or not 0 <= rung < limit:
            raise ValueError(f"Rung {rung!r} is out of range. Pass an index from 0 to {limit - 1}.")
