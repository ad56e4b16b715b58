"""The gradient of a user's function, by whichever mode JAX allows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_DIRECTIONS_AT_ONCE = 64


class NoGradientError(TypeError):
    """JAX can differentiate a function in neither mode."""


def value_and_gradient(
    fn: Callable[[Array], Any], *, has_aux: bool = False
) -> Callable[[Array], tuple[Any, Array]]:
    """`jax.value_and_grad` of a function of a vector.

    Reverse mode cannot pass through a `while_loop`. Forward mode can, at the cost of one
    evaluation for each coordinate.
    """

    def forward(x: Array) -> tuple[object, Array]:
        def along(axis: Array) -> tuple[Any, Array]:
            tangent = (jnp.arange(len(x)) == axis).astype(x.dtype)
            value, derivative, *aux = jax.jvp(fn, (x,), (tangent,), has_aux=has_aux)
            return (value, *aux) if has_aux else value, derivative

        values, derivatives = lax.map(along, jnp.arange(len(x)), batch_size=_DIRECTIONS_AT_ONCE)
        return jax.tree.map(lambda leaf: leaf[0], values), derivatives

    def either(x: Array) -> tuple[object, Array]:
        try:
            return jax.value_and_grad(fn, has_aux=has_aux)(x)
        except (ValueError, TypeError, NotImplementedError) as error:
            fn(x)  # A fault of the function itself is raised as it is.
            try:
                return forward(x)
            except (ValueError, TypeError, NotImplementedError):
                raise NoGradientError(
                    f"JAX cannot differentiate the target ({str(error).splitlines()[0]}) Sample "
                    "it with method=jt.replica_exchange(jt.kernels.random_walk()), which needs no "
                    "gradient, or give it one with jax.custom_jvp."
                ) from error

    return either
