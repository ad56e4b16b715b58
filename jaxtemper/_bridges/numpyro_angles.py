"""The uniform sites of a model whose two ends meet, as those of a phase do."""

import functools

import jax
import numpy as np
from jax import Array

from jaxtemper._backend import fingerprint, host_driven, quick_jit
from jaxtemper._bridges.numpyro_sites import ModelCall, log_density
from jaxtemper._landscape.periods import is_seamless
from jaxtemper._targets import Position

_NUM_POINTS, _NEAR = 16, 1 / 64


@host_driven
def angles_among(call: ModelCall, names: list[str]) -> tuple[str, ...]:
    """`call` has none yet, so each of these sites is the logit of its place in its interval."""
    random = np.random.default_rng(0)
    points = {
        name: random.normal(0, 1, (_NUM_POINTS, *shape)).astype(dtype)
        for name, shape, dtype in call.layout
    }
    digest = fingerprint(_log_joint, call, jax.tree.map(lambda x: x[0], points))[0]

    def is_angle(name: str) -> bool:
        # Some entries stay, or a function of their differences would not feel the move.
        is_moved = random.random(points[name].shape) < max(1 / points[name][0].size, 0.5)

        def at(share: float) -> np.ndarray:
            logit = np.log(share % 1) - np.log1p(-(share % 1))
            moved = np.where(is_moved, logit, points[name]).astype(points[name].dtype)
            return -np.asarray(_log_joints(call, points | {name: moved}, digest), np.float64)

        return is_seamless(at, _NEAR, float(np.finfo(points[name].dtype).eps))

    return tuple(filter(is_angle, names))


def _log_joint(call: ModelCall, position: Position) -> Array:
    """Of the constrained values. A whole number is at some value that its site allows."""
    sites = call.at(position)[0]
    return log_density(sites, of_prior=True) + log_density(sites, of_prior=False)


@functools.partial(quick_jit, static_argnums=2)
def _log_joints(call: ModelCall, positions: Position, digest: str) -> Array:
    return jax.lax.map(functools.partial(_log_joint, call), positions)
