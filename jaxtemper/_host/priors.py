"""Checks of a prior, each against a way to get a wrong evidence in silence."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._host.problem import CHECK, Problem
from jaxtemper._lanes import lanes
from jaxtemper._random import wrap
from jaxtemper._targets import Model

_NUM_DRAWS = 1024
_NUM_MOVES = 24


def try_draws(problem: Problem) -> tuple[np.ndarray, list[str]]:
    """Return the energies of some prior draws, and a warning if they do not fit `log_prior`.

    If the draws follow the prior, Metropolis moves under it are as likely to raise any quantity
    as to lower it.
    """
    keys = problem.keys(CHECK, np.arange(_NUM_DRAWS))
    energy, prior, held = jax.tree.map(np.asarray, _draw(problem.model, keys, problem.mark))
    if np.mean(np.isfinite(prior)) < 0.99:
        raise ValueError(
            "sample_prior gave draws where log_prior is -inf or NaN. The two must describe the "
            "same distribution, in the same coordinates."
        )
    if not problem.model.layout.is_flat:
        return energy, []
    random, held = np.random.default_rng(problem.key), held[:, np.isfinite(prior)]
    held = held[:, np.arange(_NUM_DRAWS) % held.shape[1]]
    lower, centre, upper = np.quantile(held, [0.25, 0.5, 0.75], axis=1)[..., None]
    width, moved = (upper - lower) / np.sqrt(len(held)), held
    before = now = np.asarray(_prior_energy(problem.model, held, problem.mark))
    for _ in range(_NUM_MOVES):
        trial = (moved + width * random.standard_normal(held.shape, np.float32)).astype(held.dtype)
        new = np.asarray(_prior_energy(problem.model, trial, problem.mark))
        accepted = now - new > np.log(random.random(_NUM_DRAWS))
        moved, now = np.where(accepted, trial, moved), np.where(accepted, new, now)
    widened = np.abs(moved - centre) - np.abs(held - centre)
    signs = np.sign(np.concatenate([(now - before)[None], moved - held, widened]))
    if np.max(np.abs(signs.sum(1)) / np.sqrt(np.abs(signs).sum(1) + 1)) < 5.5:
        return energy, []
    return energy, [
        "The draws of sample_prior do not follow log_prior, so every estimate may be biased. "
        "Look for a wrong parameter, or a missing Jacobian, or leave sample_prior out."
    ]


@functools.partial(jax.jit, static_argnums=2)
def _draw(model: Model, keys: Array, mark: str) -> Any:
    def draw(key: Array) -> Any:
        return model.layout.adopt(model.target.sample_prior(wrap(key)), "sample_prior")

    held = jax.vmap(draw, -1, -1)(keys)
    some = jax.tree.map(lambda x: lax.slice_in_dim(x, 0, 256, axis=-1), held)
    return lanes(model.energy, 1)(some), lanes(model.prior_energy, 1)(held), held


@functools.partial(jax.jit, static_argnums=2)
def _prior_energy(model: Model, held: Array, mark: str) -> Array:
    return lanes(model.prior_energy, 1)(held)


def is_proper(problem: Problem, inside: np.ndarray) -> bool:
    """Whether the prior falls faster than 1/distance along rays from the point `inside`."""
    size = len(inside)
    axes = np.eye(size)[:, :: max(1, size // 512)] if size <= 4096 else np.eye(size, 512)
    rays = np.concatenate([axes, np.ones((size, 1))], axis=1)
    rays = np.concatenate([rays, -rays], axis=1)
    near, far = (
        np.asarray(
            _prior_energy(
                problem.model, jnp.asarray(inside[:, None] + t * rays, inside.dtype), problem.mark
            )
        )
        for t in (1e13, 1e17)
    )
    finite = np.isfinite(near) & np.isfinite(far)
    return not np.any(far[finite] - near[finite] < 1.01 * np.log(1e4))
