"""The Ising model on a periodic square lattice."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxtemper._errors import checks
from jaxtemper.systems._system import Answers, System, known_answers

# Past this β an excitation has weight exp(-80), and only the two ground states count.
_FROZEN = 10.0


def ising(size: int = 8) -> System:
    """The periodic Ising model V = -Σ_<ij> s_i s_j, with int8 spins of shape `(size, size)`.

    The observable is the energy per spin, and the start has two stripes of opposite spin. The
    range of β includes the critical point log(1 + √2)/2 = 0.4407. `propose` flips one spin.
    `sweep` is a checkerboard heat bath, which exists only for an even size.

    >>> round(jt.systems.ising(8).exact(0.44068679351), 6)
    -1.491589
    """
    size = checks.count("size", size, minimum=2)
    stripes = np.ones((size, size), np.int8)
    stripes[: size // 2] = -1
    return System(
        name="ising",
        potential=Partial(_potential),
        initial_position=jnp.asarray(stripes),
        beta_max=0.5,
        beta_min=0.2,
        observable=_energy_per_spin,
        observable_name="energy per spin",
        lowest_energy=-2.0 * size**2,
        propose=_flip_one_spin,
        sweep=_heat_bath_sweep if size % 2 == 0 else None,
        source="Kaufman's closed form for the partition function of the finite periodic lattice.",
        **known_answers(lambda beta: _kaufman(beta, size)),
    )


def _potential(x: jax.Array) -> jax.Array:
    bonds = x * (jnp.roll(x, 1, axis=0) + jnp.roll(x, 1, axis=1))
    return -jnp.sum(bonds.astype(float))


def _energy_per_spin(x: jax.Array) -> jax.Array:
    return _potential(x) / x.size


def _flip_one_spin(key: jax.Array, x: jax.Array) -> tuple[jax.Array, jax.Array]:
    site = jax.random.randint(key, (), 0, x.size)
    return jnp.where(jnp.arange(x.size).reshape(x.shape) == site, -x, x), jnp.zeros(())


def _heat_bath_sweep(key: jax.Array, x: jax.Array, beta: jax.Array) -> jax.Array:
    """Redraw the black spins given the white, then the white given the black."""
    # Each site is redrawn once, so one array of variates serves both colours.
    uniform = jax.random.uniform(key, x.shape, jnp.result_type(beta, float))
    is_black = np.indices(x.shape).sum(axis=0) % 2 == 0
    for colour in (is_black, ~is_black):
        field = jnp.roll(x, 1, 0) + jnp.roll(x, -1, 0) + jnp.roll(x, 1, 1) + jnp.roll(x, -1, 1)
        is_up = uniform < jax.nn.sigmoid(2 * beta * field.astype(uniform.dtype))
        x = jnp.where(colour, 2 * is_up.astype(x.dtype) - 1, x)
    return x


def _kaufman(beta: float, size: int) -> Answers:
    """Kaufman's formula for an L × L lattice, and its first two derivatives in β.

    Z = (2 sinh 2β)^(L²/2) / 2 × Σ Π_l 2 f(L γ_l / 2), where the sum has four terms: f is cosh or
    sinh, and l runs over the odd or the even numbers below 2L.
    """
    num_spins = size**2
    if beta > _FROZEN:
        return Answers(-2.0, -2.0 * num_spins, 0.0, math.log(2) + 2 * beta * num_spins)
    if beta < 1e-5 and size > 2:
        # The formula's terms cancel as β → 0, where the high-temperature series is exact enough.
        log_partition = num_spins * (math.log(2) + beta**2)
        return Answers(-2 * beta, -2 * beta * num_spins, 2 * beta**2 * num_spins, log_partition)

    angles, slopes, curvatures = size / 2 * _gammas(beta, size)
    # Take exp|angle| out of each factor, and its mean slope out of the derivatives, so that
    # nothing overflows and the variance is not a difference of huge numbers.
    decay = np.exp(-2 * np.abs(angles))
    cosh, sinh = 1 + decay, np.sign(angles) * (1 - decay)
    drift = np.sum(np.sign(angles) * slopes) / 2
    log_scales = np.array([np.abs(angles[parity::2]).sum() for parity in (0, 1)])
    total = np.zeros(3)
    for parity in (0, 1):
        for f, df in ((cosh, sinh), (sinh, cosh)):
            # Products are differentiated term by term, because sinh γ_0 vanishes at β_c.
            z, dz, ddz = 1.0, -drift, drift**2
            for i in range(parity, 2 * size, 2):
                first, second = df[i] * slopes[i], f[i] * slopes[i] ** 2 + df[i] * curvatures[i]
                ddz = ddz * f[i] + 2 * dz * first + z * second
                z, dz = z * f[i], dz * f[i] + z * first
            total += np.exp(log_scales[parity] - log_scales.max()) * np.array([z, dz, ddz])

    z, dz, ddz = total
    log_prefactor = num_spins / 2 * math.log(2 * math.sinh(2 * beta)) + log_scales.max()
    energy = -(num_spins / math.tanh(2 * beta) + drift + dz / z)
    variance = ddz / z - (dz / z) ** 2 - 2 * num_spins / math.sinh(2 * beta) ** 2
    heat_capacity = beta**2 * max(variance, 0.0)
    return Answers(energy / num_spins, energy, heat_capacity, log_prefactor + math.log(z / 2))


def _gammas(beta: float, size: int) -> np.ndarray:
    """γ_l and its two derivatives in β, shaped `(3, 2L)`.

    cosh γ_l = cosh 2β coth 2β - cos(πl/L), except that γ_0 = 2β + log tanh β keeps its sign.
    """
    s, c = math.sinh(2 * beta), math.cosh(2 * beta)
    gamma = np.arccosh(s + 1 / s - np.cos(np.pi * np.arange(1, 2 * size) / size))
    slope = 2 * c * (1 - 1 / s**2) / np.sinh(gamma)
    curvature = (4 * s - 4 / s + 8 * c**2 / s**3) / np.sinh(gamma) - slope**2 / np.tanh(gamma)
    zeroth = [2 * beta + math.log(math.tanh(beta)), 2 + 2 / s, -4 * c / s**2]
    return np.column_stack([zeroth, np.stack([gamma, slope, curvature])])
