"""Parallel tempering as one would write it by hand in JAX: HMC on each rung, and even-odd swaps.

It tunes nothing, checks nothing and keeps nothing but its state, so it bounds what a step can cost.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class Replicas(NamedTuple):
    position: Array  # `(chain, rung, coordinate)`.
    energy: Array
    gradient: Array


def evaluated(potential: Callable[[Array], Array], position: Array) -> Replicas:
    return Replicas(position, *jax.vmap(jax.vmap(jax.value_and_grad(potential)))(position))


def run(
    potential: Callable[[Array], Array],
    num_leapfrog_steps: int,
    num_steps: int,
    key: Array,
    replicas: Replicas,
    betas: Array,
    step_sizes: Array,
) -> Replicas:
    """The replicas after so many steps. The first three arguments shape the program."""
    beta, size, rung = betas[:, None], step_sizes[:, None], jnp.arange(len(betas))

    def moved(noise_key: Array, test_key: Array, old: Replicas) -> Replicas:
        drawn = jax.random.normal(noise_key, old.position.shape)
        new, momentum = old, drawn
        for _ in range(num_leapfrog_steps):
            momentum = momentum - size / 2 * beta * new.gradient
            new = evaluated(potential, new.position + size * momentum)
            momentum = momentum - size / 2 * beta * new.gradient
        error = betas * (new.energy - old.energy) + jnp.sum(momentum**2 - drawn**2, -1) / 2
        is_taken = jnp.log(jax.random.uniform(test_key, error.shape)) < -error
        return Replicas(
            jnp.where(is_taken[..., None], new.position, old.position),
            jnp.where(is_taken, new.energy, old.energy),
            jnp.where(is_taken[..., None], new.gradient, old.gradient),
        )

    def swapped(key: Array, index: Array, old: Replicas) -> Replicas:
        partner = jnp.clip(rung + 1 - 2 * ((rung + index) % 2), 0, len(betas) - 1)
        gain = (betas - betas[partner]) * (old.energy - old.energy[:, partner])
        uniform = jax.random.uniform(key, gain.shape)[:, jnp.minimum(rung, partner)]
        source = jnp.where(jnp.log(uniform) < gain, partner, rung)
        return Replicas(
            jnp.take_along_axis(old.position, source[..., None], 1),
            jnp.take_along_axis(old.energy, source, 1),
            jnp.take_along_axis(old.gradient, source[..., None], 1),
        )

    def step(index: Array, old: Replicas) -> Replicas:
        noise_key, test_key, swap_key = jax.random.split(jax.random.fold_in(key, index), 3)
        return swapped(swap_key, index, moved(noise_key, test_key, old))

    return lax.fori_loop(0, num_steps, step, replicas)
