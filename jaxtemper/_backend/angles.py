"""An arc tangent that the CPU backend can vectorise. Its own calls the C library for each entry."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxtemper._backend.fusion import materialize

_TERMS = 9  # Of the series, whose argument is at most tan(π/8). They reach float32's precision.


def _series(sine: Array, cosine: Array) -> Array:
    if sine.dtype != jnp.float32:
        return jnp.arctan2(sine, cosine)
    near, far = jnp.minimum(sine, jnp.abs(cosine)), jnp.maximum(sine, jnp.abs(cosine))
    half = near / (far + jnp.sqrt(sine * sine + cosine * cosine))
    series = jnp.zeros_like(half)
    for order in range(_TERMS - 1, -1, -1):
        series = 1 / (2 * order + 1) - half * half * series
    acute = jnp.where(sine == near, 2 * half * series, math.pi / 2 - 2 * half * series)
    return jnp.where(cosine < 0, math.pi - acute, acute)


@jax.custom_jvp
def angle_of(sine: Array, cosine: Array) -> Array:
    """`jnp.arctan2(sine, cosine)`, for a positive `sine`."""
    return _series(sine, cosine)


@angle_of.defjvp
def _turning(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    sine, cosine = primals
    turn = (cosine * tangents[0] - sine * tangents[1]) / (sine * sine + cosine * cosine)
    return materialize(_series(sine, cosine)), turn
