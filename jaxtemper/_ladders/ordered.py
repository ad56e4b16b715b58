"""A smooth map from free parameters to an ordered ladder, and its inverse."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxtemper._errors import checks
from jaxtemper._ladders.betas import check_ends, checked_betas


def ordered_ladder(
    parameters: ArrayLike | Sequence[float],
    beta_max: ArrayLike,
    beta_min: Any = None,
    *,
    offset: Any = 0.0,
) -> Array:
    """A ladder, coldest first, that is a smooth function of any real `parameters`.

    Gap k in log(β + offset) is proportional to exp(parameters[k]), so zeros give the geometric
    ladder. The ends are kept exactly. This works under `jit`, `vmap` and `grad`.

    Args:
        parameters: One number for each gap, so one fewer than the rungs.
        beta_max: The coldest rung.
        beta_min: The hottest rung. `None` leaves it free: gap k in log β is exp(parameters[k]).
        offset: Needed for `beta_min=0`. Take about the β below which the likelihood stops
            mattering; rungs below it are spaced linearly.

    >>> [round(float(beta), 3) for beta in jt.ordered_ladder(jnp.zeros(2), 1.0, 0.01)]
    [1.0, 0.1, 0.01]
    >>> [round(float(beta), 3) for beta in jt.ordered_ladder(jnp.zeros(2), 1.0, 0.0, offset=0.125)]
    [1.0, 0.25, 0.0]
    """
    parameters = jnp.asarray(parameters)
    parameters = parameters.astype(jnp.result_type(parameters.dtype, jnp.float32, 0.0))
    if parameters.ndim != 1 or parameters.size == 0:
        raise ValueError(
            f"parameters must hold one number for each gap, but has shape {parameters.shape}. "
            "Use jax.vmap for a batch."
        )
    beta_max = checks.positive("beta_max", beta_max)
    if beta_min is None:
        if checks.is_traced(offset) or offset != 0:
            raise ValueError("A free hot end could pass below zero with an offset. Leave it out.")
        return beta_max * jnp.exp(-jnp.append(0, _tail_sums(jnp.exp(parameters)[::-1])[::-1]))
    if not checks.is_traced((beta_min, offset)):
        _check_offset(beta_min, offset)
        if not checks.is_traced(beta_max):
            check_ends(beta_max, beta_min, None)
    span = jnp.log1p((beta_max - beta_min) / (beta_min + offset))
    return between(span * inner_log_ratios(parameters), beta_max, beta_min, offset)


def ladder_parameters(betas: ArrayLike | Sequence[float], *, offset: float = 0.0) -> Array:
    """The parameters from which `ordered_ladder` gives `betas`, with a fixed or a free hot end.

    >>> parameters = jt.ladder_parameters([1.0, 0.7, 0.1])
    >>> [round(float(beta), 3) for beta in jt.ordered_ladder(parameters, 1.0)]
    [1.0, 0.7, 0.1]
    """
    betas = np.sort(checked_betas(betas, allow_zero=True))[::-1]
    _check_offset(betas[-1], offset)
    if betas[0] == betas[-1]:
        raise ValueError(f"betas needs two different rungs to have a gap, but is {betas}.")
    return jnp.asarray(log_gaps(np.log1p(-np.diff(betas) / (betas[1:] + offset))))


def log_gaps(gaps: np.ndarray) -> np.ndarray:
    # Equal rungs would lie at minus infinity, from where no optimiser returns.
    return np.log(np.where(gaps > 0, gaps, 1e-3 * gaps.mean()))


def inner_log_ratios(parameters: Array) -> Array:
    """How far each inner rung lies above the hot end, as a share of the whole."""
    return _tail_sums(jax.nn.softmax(parameters))[1:]


def between(
    log_ratios: Array, beta_max: Array | float, beta_min: Array | float, offset: Array | float
) -> Array:
    """The ladder whose inner rungs lie these `log_ratios` in log(β + offset) above the hot end."""
    # Measured from the hot end, a rung far below the offset keeps its relative precision.
    inner = jnp.minimum(beta_min + (beta_min + offset) * jnp.expm1(log_ratios), beta_max)
    cold, hot = (jnp.full(1, end, log_ratios.dtype) for end in (beta_max, beta_min))
    return jnp.concatenate([cold, inner.astype(log_ratios.dtype), hot])


def _tail_sums(gaps: Array) -> Array:
    # Each sum is taken in the same order, so rounding cannot make them cross as in `cumsum`.
    return jnp.sum(jnp.where(np.tri(len(gaps), dtype=bool).T, gaps[None], 0), axis=1)


def _check_offset(beta_min: float, offset: float) -> None:
    for name, value in (("beta_min", beta_min), ("offset", offset)):
        if np.ndim(value) != 0 or not 0 <= value < np.inf:
            raise ValueError(f"{name} must be one finite number, not negative, but is {value!r}.")
    if beta_min + offset == 0:
        raise ValueError(
            "β = 0 has no logarithm, so a ladder that ends there needs a positive offset: about "
            "the β below which the likelihood stops mattering."
        )
