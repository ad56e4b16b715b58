"""Families with known answers, for the benchmarks and the tests."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxtemper as jt

SIZE = 3
OSCILLATORS = jt.Family(
    lambda sums, rung: rung["k"] * (sums[0] - 2 * rung["c"] * sums[1] + SIZE * rung["c"] ** 2) / 2,
    features=lambda x: (jnp.sum(x**2), jnp.sum(x)),
)
SPRINGS = {"k": np.geomspace(4, 0.5, 6), "c": np.linspace(0, 2, 6)}
BETWEEN = {"k": 1.3, "c": 0.7}


def first(x: Any) -> Any:
    return x[0]


def soft_core(squares: Any, coupling: Any, softness: Any) -> Any:
    """Beutler's form of the Lennard-Jones energy, from squared distances."""
    inverse = 1 / (softness + squares**3)
    return 4 * coupling * (inverse**2 - inverse)


def pair_energy(square: Any, coupling: Any) -> Any:
    """An atom in a trap, around one that appears at the centre."""
    return square / 2 + 2 * soft_core(square, coupling, 0.5 * (1 - coupling))


PAIR = jt.Family(pair_energy, features=lambda x: jnp.sum(x**2))
COUPLINGS = np.linspace(0, 1, 6)


def pair_integral(coupling: float, power: int = 0) -> float:
    def weight(r: float) -> float:
        return r ** (2 + power) * np.exp(-pair_energy(r * r, coupling))

    return integrate.quad(weight, 1e-3, 12, points=[1, 2], limit=200)[0]
