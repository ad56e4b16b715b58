"""What a rung does to a replica. Kernels and pair swaps meet exp(-βV) only through these."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxtemper._targets.state import State

_IMPOSSIBLE = 1e60  # No rung but β = 0 gives this βV any weight, and its fourth power is finite.


def temper(beta: Any, energy: Array) -> Array:
    """β × energy, with 0 × inf counted as 0."""
    return beta * jnp.where((beta == 0) & jnp.isinf(energy), 0, energy)


def force(state: State, beta: Array) -> Array:
    """The gradient of the log density at `beta`."""
    pull = -beta * state.gradient
    return pull if state.prior_gradient is None else pull - state.prior_gradient


def rise(new: State, old: State, beta: Array) -> Array:
    """The fall in log density at `beta` from `old` to `new`."""
    change = new.energy - old.energy
    if new.prior_energy is None:
        return beta * change
    return jnp.where(beta == 0, 0, beta * change) + (new.prior_energy - old.prior_energy)


def swap_log_ratio(beta: Array, energy: Array, other_beta: Array, other_energy: Array) -> Array:
    """The gain in log density when two replicas exchange their rungs."""
    return (beta - other_beta) * (energy - other_energy)


def bounded(energy: Array, betas: Array) -> Array:
    """Energies with +inf made large but finite, so that sums of a few, times β, are defined."""
    most = jnp.minimum(1e30 / lax.stop_gradient(betas[0]), jnp.finfo(energy.dtype).max / 8)
    return jnp.where(energy > most, most, energy)


def reported(energy: Array, betas: Array) -> Array:
    """Energies for the estimators: a -1e300 that was written for -inf is taken as meant."""
    if energy.dtype != jnp.float64:
        return energy
    return jnp.where(betas[0] * energy > _IMPOSSIBLE, jnp.inf, energy)
