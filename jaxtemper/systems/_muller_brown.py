"""The Müller-Brown surface."""

import math
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxtemper.systems._quadrature import CUTOFF, boltzmann_averages, gauss_legendre
from jaxtemper.systems._system import Answers, System, known_answers

# Each term is A exp(a dx² + b dx dy + c dy²) about (x0, y0). Columns: A, a, b, c, x0, y0.
_TERMS = (
    (-200.0, -1.0, 0.0, -10.0, 1.0, 0.0),
    (-100.0, -1.0, 0.0, -10.0, 0.0, 0.5),
    (-170.0, -6.5, 11.0, -6.5, -0.5, 1.5),
    (15.0, 0.7, 0.6, 0.7, -1.0, 1.0),
)
_LARGEST_EXPONENT = 20.0
# The line y - x = 1.45 passes the saddle at (-0.822, 0.624) that closes the deepest basin.
_DIVIDE = 1.45


def muller_brown() -> System:
    """The Müller-Brown surface with its standard parameters, with `x` of shape `(2,)`.

        V = Σ_k A_k exp(a_k (x - x_k)² + b_k (x - x_k)(y - y_k) + c_k (y - y_k)²)

    The observable is the population of the deepest basin, y - x > 1.45, and the start is the
    second deepest minimum. Above V = 7e9 the growing term continues along its tangent in the
    exponent, so that far excursions keep a finite restoring force in float32.

    >>> system = jt.systems.muller_brown()
    >>> round(system.exact(system.beta_max), 3)
    0.989
    """
    return System(
        name="muller_brown",
        potential=Partial(_potential),
        initial_position=jnp.array([0.6235, 0.028]),
        beta_max=0.12,
        beta_min=0.02,
        observable=_in_deepest_basin,
        observable_name="P(deepest basin)",
        lowest_energy=-146.69951721,
        source="Gauss-Legendre quadrature over the plane.",
        **known_answers(_solve),
    )


def _surface(xp: ModuleType, x: Array | np.ndarray, y: Array | np.ndarray) -> Any:
    """The energy, in `numpy` or `jax.numpy`."""
    energy = 0.0
    for amplitude, a, b, c, x0, y0 in _TERMS:
        dx, dy = x - x0, y - y0
        exponent = a * dx**2 + b * dx * dy + c * dy**2
        if amplitude < 0:
            energy += amplitude * xp.exp(exponent)
        else:
            capped = xp.minimum(exponent, _LARGEST_EXPONENT)
            energy += amplitude * xp.exp(capped) * (1 + (exponent - capped))
    return energy


def _potential(x: jax.Array) -> jax.Array:
    return _surface(jnp, x[0], x[1])


def _in_deepest_basin(x: jax.Array) -> jax.Array:
    return (x[1] - x[0] > _DIVIDE).astype(x.dtype)


def _energies(across: np.ndarray, along: np.ndarray) -> np.ndarray:
    """V on a grid of y - x and (x + y)/2. The Jacobian is 1, and the divide is a grid line."""
    return _surface(np, along - across[:, None] / 2, along + across[:, None] / 2)


def _solve(beta: float) -> Answers:
    # The growing term is 15 exp(0.2 (across - 2)² + 2 along²), and the rest exceed -470.
    reach = math.sqrt(5 * math.log((470 + CUTOFF / beta) / 15))
    across, along = np.linspace(2 - reach, 2 + reach, 129), np.linspace(-reach, reach, 129)
    for _ in range(3):
        energies = _energies(across, along)
        matters = beta * (energies - energies.min()) < CUTOFF
        across, along = _zoom(across, matters.any(axis=1)), _zoom(along, matters.any(axis=0))
    divide = np.clip(_DIVIDE, across[0], across[-1])
    across, across_weights = gauss_legendre([across[0], divide, across[-1]], num_panels=32)
    along, along_weights = gauss_legendre([along[0], along[-1]], num_panels=32)
    volumes = np.outer(across_weights, along_weights)
    return boltzmann_averages(beta, _energies(across, along), volumes, across[:, None] > _DIVIDE)


def _zoom(grid: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """A grid of the same size over the kept points, with a margin."""
    margin = 2 * (grid[1] - grid[0])
    return np.linspace(grid[keep][0] - margin, grid[keep][-1] + margin, grid.size)
