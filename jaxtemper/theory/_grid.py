"""The switching process for a one-dimensional potential, as a Markov chain on a grid."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxtemper._errors import checks
from jaxtemper._targets import Position
from jaxtemper.swaps._jumps import LOG_RATES
from jaxtemper.theory import _markov
from jaxtemper.theory._markov import Moves
from jaxtemper.theory._permutations import falling_betas, log_weights, permutations

_MAX_STATES = 1_000_000
_MAX_DENSE_STATES = 6_000


class RateFunctional(NamedTuple):
    """I = J + ν J_jump, and its two parts."""

    total: float
    diffusion: float
    jump: float


class GridProcess:
    """Two or three replicas on a grid of n points, swapping rungs at rate ν.

    The generator is L_σ + ν L_jump. A replica at rung k hops to a neighbouring point at the rate

        exp(-β_k (V' - V) / 2) / (β h²)

    where h is the spacing and β the coldest rung. This obeys detailed balance exactly, and tends
    to the overdamped diffusion as h² → 0, with reflecting ends. Any two replicas may swap rungs.

    A distribution over states has shape `(n, ..., n, N!)`: one axis for each replica's position,
    then σ in the order of `itertools.permutations`. Matrices index it flattened. The averaged
    process, ν = ∞, has no σ axis.

    Args:
        potential: V(x) for `x` of shape `(1,)`, or its values on the grid.
        grid: Evenly spaced positions, in rising order.
        betas: Two or three rungs, coldest first.
        rates: The jump rates h: "sqrt", "metropolis" or "barker".

    >>> import numpy as np
    >>> grid = np.linspace(-1.6, 1.6, 16)
    >>> process = jt.theory.GridProcess(6 * (grid**2 - 1) ** 2, grid, [1.0, 0.2])
    >>> process.spectral_gap(0.1) < process.spectral_gap(10.0) < process.spectral_gap(np.inf)
    True
    """

    def __init__(
        self,
        potential: Callable[[Position], ArrayLike] | ArrayLike,
        grid: ArrayLike,
        betas: ArrayLike,
        *,
        rates: str = "sqrt",
    ) -> None:
        self.betas, self.grid, self.rates = falling_betas(betas), _checked_grid(grid), rates
        if self.betas.size > 3:
            raise ValueError(f"The ladder has {self.betas.size} rungs. Pass two or three.")
        checks.choice("rates", rates, LOG_RATES)
        self._check_size(math.factorial(self.betas.size), _MAX_STATES)
        values = _values_on_grid(potential, self.grid)
        energies = np.stack(np.meshgrid(*[values] * self.betas.size, indexing="ij"), axis=-1)
        logs = log_weights(energies, self.betas)
        self._log_joint: np.ndarray = special.log_softmax(logs)

    def __repr__(self) -> str:
        return f"GridProcess({self.grid.size} points, betas={self.betas.tolist()}, {self.rates})"

    @property
    def equilibrium(self) -> np.ndarray:
        """π(X, σ), shaped `(n, ..., n, N!)`. Its sum over the last axis serves ν = ∞."""
        return np.exp(self._log_joint)

    def generator(self, swap_rate: float) -> np.ndarray:
        """The dense matrix of rates from row to column, whose rows sum to zero.

        `swap_rate=inf` gives the averaged generator, with each hop's rate averaged over ϱ(σ|X).
        """
        return _markov.generator(*self._chain(swap_rate))

    def spectral_gap(self, swap_rate: float) -> float:
        """The slowest relaxation rate: the second smallest eigenvalue of minus the generator."""
        log_equilibrium, moves = self._chain(swap_rate)
        # Without swaps σ never relaxes.
        return 0.0 if swap_rate == 0 else _markov.spectral_gap(log_equilibrium, moves)

    def rate_functional(self, measure: ArrayLike, swap_rate: float) -> RateFunctional:
        """The large-deviation cost of seeing the empirical measure μ, shaped like `equilibrium`.

        I(μ) = -Σ π √θ L √θ with θ = μ/π. Returns `total`, which is `diffusion` (J) plus
        `swap_rate` times `jump` (J_jump). The last is zero when θ does not depend on σ.
        """
        if not 0 <= swap_rate < math.inf:
            raise ValueError(
                f"swap_rate is {swap_rate}. Pass a finite rate of at least 0. The limit of fast "
                "swaps is the `diffusion` part where `jump` is zero, and infinite elsewhere."
            )
        mu = np.asarray(measure, dtype=np.float64)
        if mu.shape != self._log_joint.shape:
            raise ValueError(
                f"measure has shape {mu.shape}. Shape it like equilibrium, {self._log_joint.shape}."
            )
        if not (np.all(mu >= 0) and abs(mu.sum() - 1) < 1e-6):
            raise ValueError("measure is not a distribution. Pass values >= 0 that sum to 1.")
        diffusion, jump = (
            _markov.rate_functional(self._log_joint.ravel(), moves, mu.ravel())
            for moves in (self._hops(), self._swaps())
        )
        return RateFunctional(diffusion + swap_rate * jump, diffusion, jump)

    def _chain(self, swap_rate: float) -> tuple[np.ndarray, Moves]:
        """The log equilibrium and the moves at one ν, if few enough for a dense matrix."""
        if not swap_rate >= 0:
            raise ValueError(f"swap_rate is {swap_rate}. Pass a rate from 0 to inf.")
        num_orders = self._log_joint.shape[-1]
        self._check_size(1 if swap_rate == math.inf else num_orders, _MAX_DENSE_STATES)
        hops = self._hops()
        if swap_rate == 0:
            return self._log_joint.ravel(), hops
        if swap_rate == math.inf:
            # Hops that differ only in σ become one, because rates between the same states add.
            averaged = hops.log_rate + special.log_softmax(self._log_joint, -1).flat[hops.source]
            moves = Moves(hops.source // num_orders, hops.target // num_orders, averaged)
            return np.logaddexp.reduce(self._log_joint, axis=-1).ravel(), moves
        swaps = self._swaps()
        swaps = swaps._replace(log_rate=swaps.log_rate + math.log(swap_rate))
        return self._log_joint.ravel(), Moves(*map(np.concatenate, zip(hops, swaps, strict=True)))

    def _hops(self) -> Moves:
        states = np.arange(self._log_joint.size).reshape(self._log_joint.shape)
        lines = [np.moveaxis(states, replica, 0) for replica in range(self.betas.size)]
        log_scale = -math.log(self.betas[0] * (self.grid[1] - self.grid[0]) ** 2)
        pairs = [(line[:-1], line[1:]) for line in lines]
        return self._both_ways(pairs, lambda log_ratio: log_scale + log_ratio / 2)

    def _swaps(self) -> Moves:
        states = np.arange(self._log_joint.size).reshape(self._log_joint.shape)
        orders = permutations(self.betas.size)
        pairs = [
            (states[..., a], states[..., b])
            for a, b in itertools.combinations(range(len(orders)), 2)
            if np.sum(orders[a] != orders[b]) == 2
        ]
        return self._both_ways(pairs, functools.partial(LOG_RATES[self.rates], xp=np))

    def _both_ways(
        self,
        pairs: list[tuple[np.ndarray, np.ndarray]],
        log_rate: Callable[[np.ndarray], np.ndarray],
    ) -> Moves:
        first, second = (np.concatenate(ends, axis=None) for ends in zip(*pairs, strict=True))
        source, target = np.concatenate([first, second]), np.concatenate([second, first])
        logs = self._log_joint.ravel()
        return Moves(source, target, log_rate(logs[target] - logs[source]))

    def _check_size(self, num_orders: int, limit: int) -> None:
        num_states = num_orders * self.grid.size**self.betas.size
        if num_states > limit:
            largest = int((limit / num_orders) ** (1 / self.betas.size) + 1e-9)
            raise ValueError(
                f"{self.betas.size} rungs on {self.grid.size} points make {num_states:,} states, "
                f"and memory allows {limit:,} here. Use a grid of at most {largest} points."
            )


def _checked_grid(grid: ArrayLike) -> np.ndarray:
    points = np.array(grid, dtype=np.float64)
    if points.ndim == 1 and points.size > 1 and np.isfinite(points).all():
        steps = np.diff(points)
        if steps[0] > 0 and np.allclose(steps, steps[0], rtol=1e-3, atol=0):
            return points
    raise ValueError(
        "grid must hold two or more evenly spaced, rising positions. Make it with np.linspace."
    )


def _values_on_grid(
    potential: Callable[[Position], ArrayLike] | ArrayLike, grid: np.ndarray
) -> np.ndarray:
    values = np.asarray(
        [np.squeeze(potential(x)) for x in grid[:, None]] if callable(potential) else potential,
        dtype=np.float64,
    )
    if values.shape != grid.shape:
        raise ValueError(
            f"The potential's values have shape {values.shape}. "
            f"Give one number for each of the {grid.size} grid points."
        )
    if not np.isfinite(values).all():
        raise ValueError(
            f"The potential is not finite at x = {grid[~np.isfinite(values)][0]:.6g}. "
            "Keep the grid where it is finite: the ends reflect."
        )
    return values - values.min()
