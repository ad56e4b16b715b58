"""Sums of one-dimensional wells: the harmonic well, the double well and the many-well."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.polynomial import Polynomial

from jaxtemper._errors import checks
from jaxtemper.systems._quadrature import CUTOFF, boltzmann_averages, gauss_legendre
from jaxtemper.systems._system import Answers, System, floats, known_answers, known_number


def harmonic(dimension: int = 10) -> System:
    """The harmonic well V = |x|²/2, with `x` of shape `(dimension,)`.

    The observable is the energy, whose mean is D/(2β). The start has every coordinate at 3.

    >>> jt.systems.harmonic(10).exact(0.5)
    10.0
    """
    dimension = checks.count("dimension", dimension)

    def solve(beta: float) -> Answers:
        mean_energy = dimension / (2 * beta)
        log_partition = dimension / 2 * math.log(2 * math.pi / beta)
        return Answers(mean_energy, mean_energy, dimension / 2, log_partition)

    return System(
        name="harmonic",
        potential=Partial(_harmonic),
        initial_position=jnp.asarray(np.full(dimension, 3.0)),
        beta_max=1.0,
        beta_min=0.1,
        observable=_harmonic,
        observable_name="mean energy",
        lowest_energy=0.0,
        source="Gaussian integrals in closed form.",
        **known_answers(solve),
    )


def double_well(
    height: float = 10.0, tilt: float = 0.5, widths: Sequence[float] = (1.0,)
) -> System:
    """A tilted double well among oscillators, with `x` of shape `(1 + len(widths),)`.

        V = height (x_0² - 1)² + tilt x_0 + Σ_i (x_i / width_i)² / 2

    The observable is x_0 > 0, and the start is in the upper well. `widths=()` gives one dimension.

    >>> round(jt.systems.double_well().exact(1.0), 3)
    0.273
    """
    height, tilt = known_number("height", height), known_number("tilt", tilt, signed=True)
    if np.ndim(widths) != 1:
        raise ValueError(
            f"widths is {widths!r}. Pass a sequence with one width for each oscillator, "
            "such as (1.0,), or () for none."
        )
    scales = np.array([known_number("A width", width) for width in widths])
    well = Polynomial([height, tilt, -2 * height, 0, height])
    return System(
        name="double_well",
        potential=Partial(_double_well, height=height, tilt=tilt, widths=scales),
        initial_position=jnp.asarray(np.pad([1.0 if tilt >= 0 else -1.0], (0, scales.size))),
        beta_max=1.0,
        beta_min=0.5 / max(height, 1.0),
        observable=_in_right_well,
        observable_name="P(x[0] > 0)",
        lowest_energy=_lowest_value(well),
        source="Gauss-Legendre quadrature over x[0], and Gaussian integrals for the oscillators.",
        **known_answers(lambda beta: _solve_wells(beta, well, 1, scales)),
    )


def many_well(num_pairs: int = 16) -> System:
    """Independent double wells with 2^num_pairs modes, with `x` of shape `(2 * num_pairs,)`.

        V = Σ_i u_i⁴ - 6 u_i² - u_i / 2 + v_i² / 2

    where u is the first half of `x` and v the second. The observable is the fraction of wells
    with u_i > 0, and the start has every well on the other side.

    >>> round(jt.systems.many_well().exact(1.0), 6)
    0.844307
    """
    num_pairs = checks.count("num_pairs", num_pairs)
    well = Polynomial([0, -0.5, -6, 0, 1])
    return System(
        name="many_well",
        potential=Partial(_many_well),
        initial_position=jnp.asarray(np.repeat([-1.7, 0.0], num_pairs)),
        beta_max=1.0,
        beta_min=0.1,
        observable=_fraction_in_right_wells,
        observable_name="P(x > 0) in each well",
        lowest_energy=num_pairs * _lowest_value(well),
        source="Gauss-Legendre quadrature over one well, and Gaussian integrals for the rest.",
        **known_answers(lambda beta: _solve_wells(beta, well, num_pairs, np.ones(num_pairs))),
    )


def _harmonic(x: jax.Array) -> jax.Array:
    return 0.5 * jnp.sum(x**2)


def _double_well(x: jax.Array, *, height: float, tilt: float, widths: np.ndarray) -> jax.Array:
    x = floats(x)
    oscillators = _harmonic(x[1:] / jnp.asarray(widths, x.dtype))
    return height * (x[0] ** 2 - 1) ** 2 + tilt * x[0] + oscillators


def _many_well(x: jax.Array) -> jax.Array:
    u, v = jnp.split(x, 2)
    return jnp.sum(u**2 * (u**2 - 6) - 0.5 * u + 0.5 * v**2)


def _in_right_well(x: jax.Array) -> jax.Array:
    return (x[0] > 0).astype(x.dtype)


def _fraction_in_right_wells(x: jax.Array) -> jax.Array:
    return jnp.mean((x[: x.shape[0] // 2] > 0).astype(x.dtype))


def _lowest_value(well: Polynomial) -> float:
    return float(well(well.deriv().roots().real).min())


def _solve_wells(beta: float, well: Polynomial, num_wells: int, widths: np.ndarray) -> Answers:
    """Answers for `num_wells` copies of a quartic well, beside oscillators of given widths."""
    # Edges where the weight dies out keep the nodes on the peaks at any β. The real part of a
    # complex root only adds a harmless edge.
    edges = (well - _lowest_value(well) - CUTOFF / beta).roots().real
    x, volumes = gauss_legendre([*edges, 0.0], num_panels=32)
    one = boltzmann_averages(beta, well(x), volumes, x > 0)
    return Answers(
        exact=one.exact,
        mean_energy=num_wells * one.mean_energy + widths.size / (2 * beta),
        heat_capacity=num_wells * one.heat_capacity + widths.size / 2,
        log_partition=num_wells * one.log_partition
        + np.log(widths * math.sqrt(2 * math.pi / beta)).sum(),
    )
