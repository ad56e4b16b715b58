"""Simulation of the reduced equation for the harmonic well.

The state is r_j = √(2 E_j), in which the noise is additive:

    dr_j = ((D - 1) / (βD r_j) - R_j r_j) dt + √(2 / (βD)) dW_j
"""

import functools

import jax
import jax.numpy as jnp

from jaxtemper._errors import checks
from jaxtemper.weights._functions import swap_weights


def check_run(step_size: float, **counts: int) -> list[int]:
    """Refuse a step that is unstable, or a count that is not a positive whole number."""
    if not 0 < step_size < 1:
        raise ValueError(
            f"step_size is {step_size}. The coldest replica relaxes in unit time, "
            "so pass a value well inside (0, 1), such as 0.01."
        )
    return [checks.count(name, value) for name, value in counts.items()]


@functools.partial(jax.jit, static_argnames=("num_chains", "num_samples"))
def trajectories(
    key: jax.Array,
    betas: jax.Array,
    dimension: int,
    step_size: float,
    num_chains: int,
    num_samples: int,
    thin: int,
) -> jax.Array:
    """Energies per dimension, shaped `(num_chains, num_samples, N)`."""

    def draw(radii: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        def step(i: jax.Array, radii: jax.Array) -> jax.Array:
            return _step(jax.random.fold_in(key, i), radii, betas, dimension, step_size)

        radii = jax.lax.fori_loop(0, thin, step, radii)
        return radii, radii**2 / 2

    _, energies = jax.lax.scan(draw, _start(betas, num_chains), jax.random.split(key, num_samples))
    return energies.transpose(2, 0, 1)


@functools.partial(jax.jit, static_argnames="num_chains")
def steps_to_exchange(
    key: jax.Array,
    betas: jax.Array,
    dimension: int,
    step_size: float,
    num_chains: int,
    max_steps: int,
) -> jax.Array:
    """The first step at which replica 0 has the highest energy in each chain, or 0 for never."""
    State = tuple[jax.Array, jax.Array, jax.Array]

    def is_waiting(state: State) -> jax.Array:
        i, _, arrivals = state
        return (i < max_steps) & jnp.any(arrivals == 0)

    def step(state: State) -> State:
        i, radii, arrivals = state
        radii = _step(jax.random.fold_in(key, i), radii, betas, dimension, step_size)
        has_arrived = (arrivals == 0) & (radii[0] > radii[1:].max(axis=0))
        return i + 1, radii, jnp.where(has_arrived, i + 1, arrivals)

    start = jnp.zeros((), int), _start(betas, num_chains), jnp.zeros(num_chains, int)
    return jax.lax.while_loop(is_waiting, step, start)[2]


def _start(betas: jax.Array, num_chains: int) -> jax.Array:
    return jnp.broadcast_to(jax.lax.rsqrt(betas)[:, None], (betas.size, num_chains))


def _step(
    key: jax.Array, radii: jax.Array, betas: jax.Array, dimension: int, step_size: float
) -> jax.Array:
    """One Euler-Maruyama step of radii `(N, chain)`. The 1/r term is implicit, so r stays > 0."""
    diffusion = step_size / (betas[0] * dimension)
    noise = jnp.sqrt(2 * diffusion) * jax.random.normal(key, radii.shape, radii.dtype)
    explicit = radii * (1 - step_size * _drift_scale(dimension * radii**2 / 2, betas)) + noise
    return (explicit + jnp.sqrt(explicit**2 + 4 * (dimension - 1) * diffusion)) / 2


def _drift_scale(energies: jax.Array, betas: jax.Array) -> jax.Array:
    """R_j from energies `(N, chain)`."""
    if betas.size > 2:
        return jax.vmap(lambda chain: swap_weights(chain, betas).drift_scale, 1, 1)(energies)
    # Two rungs wait longest for an exchange, so they get the cheap closed form.
    is_cold = jax.nn.sigmoid((betas[0] - betas[1]) * (energies[::-1] - energies))
    return is_cold + (1 - is_cold) * betas[1] / betas[0]
