"""Families with a soft core, for the benchmarks and the tests."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import integrate

import jaxtemper as jt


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


def droplet(size: int = 20) -> tuple[jt.Family, np.ndarray]:
    """A large solute that appears inside a trapped drop of Lennard-Jones atoms, and a start."""
    first, second = np.triu_indices(size, 1)

    def features(x: Any) -> Any:
        squares = jnp.sum(x**2, axis=1)
        pairs = jnp.sum((x[first] - x[second]) ** 2, axis=1)
        return jnp.sum(soft_core(pairs, 1.0, 0.0)) + 2 * jnp.sum(squares), squares / 1.5**2

    def energy(features: Any, rung: Any) -> Any:
        solvent, squares = features
        return rung["beta"] * solvent + jnp.sum(
            soft_core(squares, rung["coupling"], rung["softness"])
        )

    sites = 1.15 * (np.indices((4, 4, 4)).reshape(3, -1).T - 1.5)
    sites = sites[np.argsort(np.sum(sites**2, axis=1), kind="stable")[8 : 8 + size]]
    return jt.Family(energy, features), sites


def usual_path(coupling: Any) -> dict[str, Any]:
    """The customary softness, at one temperature."""
    return {"beta": 1 + 0 * coupling, "coupling": coupling, "softness": 0.5 * (1 - coupling)}
