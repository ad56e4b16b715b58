"""Forms chosen for XLA's CPU backend. Each equals a plain operation, and is that elsewhere."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST_UNROLLED = 32


def once(tree: Any) -> Any:
    """The identity, which makes XLA compute each array once and store it.

    The CPU backend copies a chain of cheap operations into every consumer, however long the
    chain. It drops `optimization_barrier` before it fuses, but cannot see through a loop.
    """
    return jax.tree.map(_once, tree)


@jax.custom_jvp
def _stored(array: Array) -> Array:
    def loop(array: Array) -> Array:
        never = lax.optimization_barrier(np.False_)
        change = jnp.logical_not if array.dtype == bool else jnp.negative
        return lax.while_loop(lambda c: c[0], lambda c: (~c[0], change(c[1])), (never, array))[1]

    return lax.platform_dependent(array, cpu=loop, default=lambda array: array)


_stored.defjvp(lambda primals, tangents: (_stored(*primals), tangents[0]))
_once = jax.jit(_stored)


def fold(values: Array, combine: Callable[[Array, Array], Array] = lax.add, axis: int = 0) -> Array:
    """Reduce one axis with `lax.add`, `lax.max` or `lax.min`.

    A short axis is unrolled, because the CPU backend fuses and vectorises a chain of additions
    but not a reduction.
    """
    length = values.shape[axis]
    if not 0 < length <= _LONGEST_UNROLLED:
        plain: dict[Any, Any] = {lax.add: jnp.sum, lax.max: jnp.max, lax.min: jnp.min}
        return plain[combine](values, axis).astype(values.dtype)
    rows = [lax.slice_in_dim(values, i, i + 1, axis=axis) for i in range(length)]
    total = lax.squeeze(functools.reduce(combine, rows), (axis,))
    return once(total) if length > 2 else total
