"""The weights and the mixture potential as plain functions of one set of replicas."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxtemper._backend import standard_promotion
from jaxtemper._errors import checks
from jaxtemper._errors.faults import warn
from jaxtemper._ladders.betas import sorted_betas
from jaxtemper._ladders.parameters import num_rungs
from jaxtemper._targets import (
    Ladder,
    Path,
    Position,
    Space,
    UserTarget,
    as_position,
    as_target,
    path_type,
)
from jaxtemper.weights._choices import Exact, Weights, default_weights
from jaxtemper.weights._matrix import matrix_sums

_TOLERATED_ERROR = 1e-2


class SwapWeights(NamedTuple):
    """What `swap_weights` returns.

    Attributes:
        eta: η_jk, the probability that replica j holds rung k, with the rungs coldest first.
        drift_scale: R_j = Σ_k β_k η_jk / β, where β is the coldest rung.
        mixture_potential: -log Σ_σ exp(-Σ_j β_σ(j) V_j) / β.
        error: An estimate of the largest truncation error in `eta`; 0 for exact sums.
    """

    eta: Array
    drift_scale: Array
    mixture_potential: Array
    error: Array


@standard_promotion
def swap_weights(
    energies: ArrayLike | Sequence[float],
    betas: ArrayLike | Sequence[float],
    *,
    weights: Weights | None = None,
) -> SwapWeights:
    """Sum over the ways to give N replicas with these energies the N rungs.

    The default is exact up to 12 rungs, and a band of width 5 beyond. The band fails on a crowded
    ladder, so read `error`. This works under `jit`, `vmap` and `grad`.

    >>> weights = jt.swap_weights([3.0, 9.0, 5.0, 14.0], [1.0, 0.6, 0.35, 0.2])
    >>> round(float(weights.drift_scale[0]), 4)
    0.8636
    """
    energies = jnp.asarray(energies)
    energies = energies.astype(jnp.result_type(energies.dtype, jnp.float32, 0.0))
    betas, _ = sorted_betas(betas, energies.dtype, allow_zero=True)
    if energies.shape != betas.shape:
        raise ValueError(
            f"There must be one energy for each of the {len(betas)} rungs, but energies has "
            f"shape {energies.shape}. Use jax.vmap for a batch."
        )
    weights = default_weights(len(betas)) if weights is None else weights
    checks.instance("weights", weights, Weights, "jt.weights.banded()")
    return _swap_weights(energies, betas, weights)


@jax.jit
def _swap_weights(energies: Array, betas: Array, weights: Weights) -> SwapWeights:
    sums = weights._sums(energies[:, None], betas[:, None])
    result = SwapWeights(sums.eta, sums.drift_scale, sums.mixture_potential, sums.error.max(0))
    broken = jnp.any(~(energies > -jnp.inf))
    return jax.tree.map(lambda leaf: jnp.where(broken, jnp.nan, leaf[..., 0]), result)


@standard_promotion
def mixture_potential(
    potential: UserTarget,
    betas: Any = None,
    *,
    weights: Weights | None = None,
    ladder: Ladder = None,
) -> Callable[[Position], Array]:
    """The paper's mixture potential, as a function of all replicas stacked on a leading axis.

    Sampling exp(-β × this), with β the coldest rung, is infinite swapping. Its gradient in
    replica j is R_j ∇V(x_j). For a `Posterior` it also holds each replica's prior. For a `Family`
    on a `ladder` it is minus the log of the permanent of exp(-u_k(x_j)), summed exactly.

    A band that is too narrow for the ladder gives a warning when the function is called outside
    `jit`. Inside, check `swap_weights(...).error` on the draws.

    >>> mixture = jt.mixture_potential(lambda x: 0.5 * x**2, [1.0, 0.5])
    >>> jax.grad(mixture)(jnp.array([1.0, 1.0])).tolist()
    [0.75, 0.75]
    """
    target, kind = as_target(potential), path_type(potential)
    if ladder is None and not kind.is_linear:
        betas, ladder = None, betas
    ladder = kind.checked_ladder(ladder, ["betas"] * (betas is not None))

    def entered(positions: Position) -> tuple[Path, Position]:
        replicas = as_position(positions)
        return kind(target, Space.of(replicas, False, 1), False, ladder=ladder), replicas

    if ladder is not None:
        return _of_matrix(entered, num_rungs(ladder), weights)
    sorted_betas(betas, float, allow_zero=kind.has_prior)

    def mixture(positions: Position) -> Array:
        path, replicas = entered(positions)
        energies, prior, dtype = jax.vmap(path.energy)(replicas), jnp.zeros(1), path.space.dtype
        if path.has_prior:
            prior = jax.vmap(path.prior_energy)(replicas)
            # Outside the prior the likelihood need not be defined; the prior's +inf decides.
            energies = jnp.where(prior == jnp.inf, 0, energies)
        found = swap_weights(energies, betas, weights=weights)
        if not checks.is_traced(found.error) and found.error > _TOLERATED_ERROR:
            warn(
                f"The ladder is too crowded for the band: η is off by about {found.error:.1g}. "
                "Pass weights=jt.weights.exact() or a wider band, or use fewer rungs."
            )
        return found.mixture_potential + prior.sum().astype(dtype) / jnp.max(
            jnp.asarray(betas, dtype)
        )

    return mixture


def _of_matrix(
    entered: Callable[[Position], tuple[Path, Position]], size: int, weights: Weights | None
) -> Callable[[Position], Array]:
    if not isinstance(weights, Exact | None):
        raise ValueError("A family's mixture potential is summed exactly. Leave weights out.")
    Exact()._check(size)

    def mixture(positions: Position) -> Array:
        path, replicas = entered(positions)
        if {leaf.shape[:1] for leaf in jax.tree.leaves(replicas)} != {(size,)}:
            raise ValueError(f"Stack one replica for each of the {size} rungs on a leading axis.")
        features = jax.vmap(path.features)(replicas)
        row = jax.vmap(lambda x, rung: path.target._reduced(x, rung, path.space.dtype), (0, None))
        reduced = jax.vmap(row, (None, 0))(features, path.ladder)
        return -matrix_sums(jnp.minimum(reduced, 1e30)[..., None])[1][0]

    return mixture
