"""Sherrington-Kirkpatrick spin glasses, with their answers by enumeration."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special


def realisations(count: int, size: int, seed: int = 0) -> np.ndarray:
    """Symmetric couplings `(count, size, size)` of variance 1/size."""
    upper = np.triu(np.random.default_rng(seed).standard_normal((count, size, size)), 1)
    return ((upper + upper.swapaxes(1, 2)) / np.sqrt(size)).astype(np.float32)


def energy(spins: Array, couplings: Array) -> Array:
    return -0.5 * spins @ couplings @ spins


def heat_bath(key: Array, spins: Array, beta: Array, couplings: Array) -> Array:
    """Each spin in turn is drawn given the others."""
    noise = jax.random.logistic(key, spins.shape, spins.dtype)

    def drawn(site: Array, spins: Array) -> Array:
        return spins.at[site].set(
            jnp.where(noise[site] < 2 * beta * couplings[site] @ spins, 1, -1)
        )

    return jax.lax.fori_loop(0, len(spins), drawn, spins)


def squared_overlap(first: Array, second: Array) -> Array:
    return jnp.mean(first * second) ** 2


def enumerated(couplings: np.ndarray, beta: float) -> tuple[object, object]:
    """The mean energy and ⟨q²⟩ of each realisation. The last spin is held up, by symmetry."""
    size = couplings.shape[-1]
    spins, found = 1.0 - 2 * (np.arange(2 ** (size - 1))[:, None] >> np.arange(size) & 1), []
    for matrix in couplings.astype(np.float64):
        energies = -0.5 * np.sum(spins @ matrix * spins, axis=1)
        weights = special.softmax(-beta * energies)
        found.append((weights @ energies, np.mean(((spins.T * weights) @ spins) ** 2)))
    return tuple(np.transpose(found))
