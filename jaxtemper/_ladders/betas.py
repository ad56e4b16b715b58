"""The geometric ladder, and the checks that turn a user's `betas` into a sorted array."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxtemper._backend import PyTree
from jaxtemper._errors import checks
from jaxtemper._errors.faults import warn


def geometric_ladder(beta_max: ArrayLike, beta_min: ArrayLike, num_temperatures: int) -> Array:
    """Rungs with a constant ratio, from `beta_max` to `beta_min`; both ends are kept exactly.

    >>> [round(float(beta), 3) for beta in jt.geometric_ladder(1.0, 0.01, 3)]
    [1.0, 0.1, 0.01]
    """
    size = checks.count("num_temperatures", num_temperatures)
    beta_max = checks.positive("beta_max", beta_max)
    beta_min = checks.positive("beta_min of a geometric ladder", beta_min)
    if not checks.is_traced((beta_max, beta_min)):
        check_ends(beta_max, beta_min, size)
        return jnp.asarray(np.geomspace(beta_max, beta_min, size))
    inner = beta_max * (beta_min / beta_max) ** jnp.linspace(0, 1, size)
    return inner.at[-1].set(beta_min).at[0].set(beta_max)


def check_ends(beta_max: float, beta_min: float, size: int | None) -> None:
    if beta_min > beta_max:
        raise ValueError(
            f"beta_min={beta_min} is above beta_max={beta_max}. Both are inverse temperatures: "
            "beta_min belongs to the hottest rung and must be the smaller."
        )
    if size == 1 and beta_min != beta_max:
        raise ValueError(
            f"One rung cannot reach from {beta_max} to {beta_min}. "
            f"Ask for two or more, or pass betas=[{beta_max}]."
        )


def checked_betas(betas: Any, *, allow_zero: bool) -> np.ndarray:
    """Return a concrete ladder as float64, in the order given."""
    try:
        betas = np.atleast_1d(np.asarray(betas, dtype=np.float64))
    except (TypeError, ValueError) as error:
        raise ValueError(f"betas must be a list of numbers, but got {betas!r}.") from error
    if betas.ndim != 1 or betas.size == 0:
        raise ValueError(
            f"betas must list at least one inverse temperature, but has shape {betas.shape}."
        )
    if not np.all(np.isfinite(betas) & (betas >= 0)):
        raise ValueError(f"Every β must be finite and not negative, but betas is {betas}.")
    if betas.min() == 0 and not allow_zero:
        raise ValueError(
            "β = 0 leaves a plain potential with no distribution. Use a positive β, or a "
            "jt.Posterior, whose prior is sampled at β = 0."
        )
    if betas.max() == 0:
        raise ValueError("The ladder needs a positive β. For a posterior, start it at 1.")
    return betas


def warn_if_temperatures(betas: np.ndarray) -> None:
    """Temperatures rise from 1, or from so many kelvin. Inverse joules lie far above either."""
    if len(betas) > 1 and 1 <= betas[0] < 1e6 and np.all(np.diff(betas) > 0):
        warn(
            f"betas rises from {betas[0]:.4g} to {betas[-1]:.4g}, as a list of temperatures would. "
            f"It is taken as inverse temperatures, so the coldest rung is β = {betas[-1]:.4g}. If "
            "they are temperatures T, pass 1 / (k T), with Boltzmann's k in the units of the "
            "energy; if not, list them coldest first."
        )


def sorted_betas(
    betas: ArrayLike | Sequence[float], dtype: DTypeLike, *, allow_zero: bool
) -> tuple[Array, PyTree]:
    """Return a concrete or traced ladder coldest first, and the order that sorted it."""
    if not checks.is_traced(betas):
        betas = checked_betas(betas, allow_zero=allow_zero)
        order = np.argsort(-betas, kind="stable")
        return jnp.asarray(betas[order], dtype), order
    betas = jnp.atleast_1d(jnp.asarray(betas, dtype))
    if betas.ndim != 1 or betas.size == 0:
        raise ValueError(f"betas must have one axis and a rung, but has shape {betas.shape}.")
    ranking = jnp.argsort(-betas, stable=True)
    return betas[ranking], ranking


def spans_evidence(betas: Any) -> bool:
    """Whether a ladder, or its two ends, runs from the posterior down to the prior."""
    return bool(betas[0] >= 1 - 1e-6 and betas[-1] == 0)
