"""Forms chosen for XLA's CPU backend. Each equals a plain operation, and is that elsewhere."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

_LONGEST_UNROLLED, _MOST_IN_A_PRODUCT = 32, 1024
_PLAIN: dict[Any, Any] = {lax.add: lax.reduce_sum, lax.max: lax.reduce_max, lax.min: lax.reduce_min}


def materialize(tree: Any) -> Any:
    """The identity, which makes XLA compute each array once and store it.

    The CPU backend copies a chain of cheap operations into every consumer, however long the chain.
    """
    return jax.tree.map(_materialize.bind, tree)


def _barrier(array: Array) -> Array:
    if jax.__version_info__ >= (0, 12):
        return lax.optimization_barrier(array)
    # Earlier versions drop the barrier before they fuse, but cannot see through a call.
    return set_xla_metadata(jax.jit(lax.optimization_barrier)(array), inlineable="false")


# A linear primitive, so that tangents and cotangents are stored as well.
_materialize = Primitive("materialize")
_materialize.def_impl(lambda array: array)
_materialize.def_abstract_eval(lambda array: array)
ad.deflinear2(_materialize, lambda cotangent, _: [_materialize.bind(cotangent)])
batching.primitive_batchers[_materialize] = lambda args, axes: (_materialize.bind(*args), axes[0])
mlir.register_lowering(_materialize, lambda _, array: [array])
mlir.register_lowering(
    _materialize, mlir.lower_fun(_barrier, multiple_results=False), platform="cpu"
)


def reduce_axis(
    values: Array, combine: Callable[[Array, Array], Array] = lax.add, axis: int = 0
) -> Array:
    """Reduce one axis with `lax.add`, `lax.max` or `lax.min`.

    A short axis is unrolled, because the CPU backend fuses and vectorises a chain of additions
    but not a reduction.
    """
    length = values.shape[axis]
    if not 0 < length <= _LONGEST_UNROLLED:
        return _PLAIN[combine](values, (axis % values.ndim,))
    # The transpose of a split is one concatenation, where slices would give a padded copy each.
    rows = lax.split(values, [1] * length, axis % values.ndim)
    total = lax.squeeze(functools.reduce(combine, rows), (axis,))
    return materialize(total) if length > 2 else total


def sum_rows(values: Array) -> Array:
    """Sum over the first axis. On the CPU a product with ones is faster than a long reduction.

    The product may add its terms one by one, so a very long axis is left to the reduction.
    """
    is_long = _LONGEST_UNROLLED < len(values) <= _MOST_IN_A_PRODUCT
    if not (is_long and values.dtype in (jnp.float32, jnp.float64)):
        return reduce_axis(values)
    ones = jnp.ones(len(values), values.dtype)
    return jnp.tensordot(ones, values, 1, precision=lax.Precision.HIGHEST)


@jax.custom_jvp
def blend(mask: Array, new: Array, old: Array) -> Array:
    """`jnp.where` for a mask that many rows share. In place, only this form vectorises."""
    kind = jnp.dtype(f"int{8 * new.dtype.itemsize}")
    ones = materialize(-mask.astype(kind))
    first, second = (lax.bitcast_convert_type(x, kind) for x in (new, old))
    return lax.bitcast_convert_type((first & ones) | (second & ~ones), new.dtype)


@blend.defjvp
def _blend_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return blend(*primals), jnp.where(primals[0], tangents[1], tangents[2])
