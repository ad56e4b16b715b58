"""Many narrow Gaussians in the plane."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxtemper._errors import checks
from jaxtemper.systems._quadrature import boltzmann_averages
from jaxtemper.systems._system import Answers, System, floats, known_answers, known_number

_SIDE = 10.0
_PLASTIC_NUMBER = 1.324717957244746


def gaussian_mixture(num_modes: int = 20, width: float = 0.1) -> System:
    """Well-separated Gaussians in [0, 10]², with `x` of shape `(2,)`.

        V = -log Σ_k w_k N(x; centre_k, width² I)

    The centres are fixed, and the weights differ by up to a factor of 4. The observable is x[0],
    and the start is the leftmost centre. The density is normalised, so log Z(1) = 0.

    >>> abs(jt.systems.gaussian_mixture().log_partition(1.0)) < 1e-9
    True
    """
    num_modes, width = checks.count("num_modes", num_modes), known_number("width", width)
    index = np.arange(1, num_modes + 1)
    # Irrational strides spread any number of points evenly, and owe nothing to a generator.
    centres = _SIDE * ((0.5 + np.outer(index, _PLASTIC_NUMBER ** np.array([-1.0, -2.0]))) % 1)
    weights = 1 + 3 * (index * math.sqrt(2) % 1)
    log_weights = np.log(weights / weights.sum())

    distances = np.linalg.norm(centres[:, None] - centres, axis=-1)
    separation = distances[np.triu_indices(num_modes, 1)].min(initial=np.inf)
    if width > separation / 4:
        raise ValueError(
            f"Modes of width {width} merge, since the closest two are {separation:.3g} apart. "
            f"Use a width below {separation / 4:.3g}, or fewer modes."
        )
    return System(
        name="gaussian_mixture",
        potential=Partial(_potential, centres=centres, log_weights=log_weights, width=width),
        initial_position=jnp.asarray(centres[centres[:, 0].argmin()]),
        beta_max=1.0,
        # Here a mode's standard deviation is half the typical distance between centres.
        beta_min=min(0.5, 4 * num_modes * (width / _SIDE) ** 2),
        observable=_first_coordinate,
        observable_name="mean of x[0]",
        source="The midpoint rule on a lattice that covers every mode.",
        **known_answers(lambda beta: _solve(beta, centres, log_weights, width)),
    )


def _potential(
    x: jax.Array, *, centres: np.ndarray, log_weights: np.ndarray, width: float
) -> jax.Array:
    x = floats(x)
    first, second = jnp.asarray(centres, x.dtype).T
    squared = (x[0] - first) ** 2 + (x[1] - second) ** 2
    exponents = jnp.asarray(log_weights, x.dtype) - squared * (0.5 / width**2)
    return jnp.log(2 * math.pi * width**2) - jax.nn.logsumexp(exponents)


def _first_coordinate(x: jax.Array) -> jax.Array:
    return x[0]


def _solve(beta: float, centres: np.ndarray, log_weights: np.ndarray, width: float) -> Answers:
    # Tile the plane, and keep the tiles within 8 tempered standard deviations of a centre.
    side = 2 * width / math.sqrt(beta)
    neighbours = np.mgrid[-4:5, -4:5].reshape(2, -1).T
    tiles = np.unique((np.floor(centres / side)[:, None] + neighbours).reshape(-1, 2), axis=0)
    # Hot modes share few tiles, which leaves more nodes for the creases between them.
    num_nodes = max(4, int(math.sqrt(200_000 / len(tiles))))
    within = (np.mgrid[:num_nodes, :num_nodes].reshape(2, -1).T + 0.5) / num_nodes
    x, y = (side * (tiles[:, None] + within)).reshape(-1, 2).T

    log_density = np.full(x.shape, -np.inf)
    for (x0, y0), log_weight in zip(centres, log_weights, strict=True):
        exponent = log_weight - ((x - x0) ** 2 + (y - y0) ** 2) / (2 * width**2)
        log_density = np.logaddexp(log_density, exponent)
    energies = math.log(2 * math.pi * width**2) - log_density
    return boltzmann_averages(beta, energies, (side / num_nodes) ** 2, x)
