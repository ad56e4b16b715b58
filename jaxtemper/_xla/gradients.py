"""The gradient of a user's function, by whichever mode JAX allows."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_DIRECTIONS_AT_ONCE = 64


class NoGradientError(TypeError):
    """JAX can differentiate a function in neither mode."""


def value_and_gradient(fn: Callable[[Array], Array]) -> Callable[[Array], tuple[Array, Array]]:
    """`jax.value_and_grad` of a function of a vector.

    Reverse mode cannot pass through a `while_loop`. Forward mode can, at the cost of one
    evaluation for each coordinate.
    """

    def forward(x: Array) -> tuple[Array, Array]:
        def along(axis: Array) -> tuple[Array, Array]:
            return jax.jvp(fn, (x,), ((jnp.arange(len(x)) == axis).astype(x.dtype),))

        values, slopes = lax.map(along, jnp.arange(len(x)), batch_size=_DIRECTIONS_AT_ONCE)
        return values[0], slopes

    def either(x: Array) -> tuple[Array, Array]:
        try:
            return jax.value_and_grad(fn)(x)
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
