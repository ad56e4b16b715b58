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
from jax.sharding import PartitionSpec

from jaxtemper._backend.pytrees import PyTree

_LONGEST_UNROLLED, _MOST_IN_A_PRODUCT = 32, 1024
_PLAIN: dict[Any, Any] = {lax.add: lax.reduce_sum, lax.max: lax.reduce_max, lax.min: lax.reduce_min}


def materialize(tree: PyTree) -> PyTree:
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

    On the CPU a short axis is unrolled, because that backend fuses and vectorises a chain of
    additions but not a reduction.
    """
    axis = axis % values.ndim
    if not 0 < values.shape[axis] <= _LONGEST_UNROLLED:
        return _plain(values, combine=combine, axis=axis)
    return short_reduction.bind(jnp.asarray(values), combine=combine, axis=axis)


def sum_rows(values: Array) -> Array:
    """Sum over the first axis. On the CPU a product with ones is faster than a long reduction.

    The product may add its terms one by one, so a very long axis is left to the reduction.
    """
    is_long = _LONGEST_UNROLLED < len(values) <= _MOST_IN_A_PRODUCT
    if not (is_long and values.dtype in (jnp.float32, jnp.float64)):
        return reduce_axis(values)
    return short_reduction.bind(values, combine=lax.add, axis=0)


def _plain(values: Array, *, combine: Callable[[Array, Array], Array], axis: int) -> Array:
    return _PLAIN[combine](values, (axis,))


def _on_cpu(values: Array, *, combine: Callable[[Array, Array], Array], axis: int) -> Array:
    if (length := values.shape[axis]) > _LONGEST_UNROLLED:
        ones = jnp.ones(length, values.dtype)
        return jnp.tensordot(ones, values, (0, axis), precision=lax.Precision.HIGHEST)
    total = lax.squeeze(functools.reduce(combine, lax.split(values, [1] * length, axis)), (axis,))
    return materialize(total) if length > 2 else total


def _reduced_type(
    aval: jax.core.ShapedArray, *, combine: Callable[[Array, Array], Array], axis: int
) -> jax.core.ShapedArray:
    shape, spec = ((*x[:axis], *x[axis + 1 :]) for x in (aval.shape, tuple(aval.sharding.spec)))
    return aval.update(shape=shape, sharding=aval.sharding.update(spec=PartitionSpec(*spec)))


def _reduction_jvp(
    primals: PyTree, tangents: PyTree, *, combine: Callable[[Array, Array], Array], axis: int
) -> tuple[Array, Array]:
    (values,), (tangent,) = primals, tangents
    total = short_reduction.bind(values, combine=combine, axis=axis)
    if combine is not lax.add:  # Tied extremes share it, as in JAX's own rule.
        is_chosen = (values == jnp.expand_dims(total, axis)).astype(tangent.dtype)
        tangent = tangent * (is_chosen / jnp.expand_dims(reduce_axis(is_chosen, axis=axis), axis))
    return total, short_reduction.bind(tangent, combine=lax.add, axis=axis)


def _reduction_transpose(
    cotangent: Array, values: Any, *, combine: Callable[[Array, Array], Array], axis: int
) -> list[Array]:
    if type(cotangent) is ad.Zero:
        return [None]
    return [jnp.broadcast_to(jnp.expand_dims(cotangent, axis), values.aval.shape)]


def _batched_reduction(
    args: PyTree, axes: PyTree, *, combine: Callable[[Array, Array], Array], axis: int
) -> tuple[Array, int]:
    axis += axes[0] <= axis
    return short_reduction.bind(*args, combine=combine, axis=axis), axes[0] - (axis < axes[0])


# A primitive, so that the form is chosen when the platform is known, and not when it is traced.
short_reduction = Primitive("short_reduction")
short_reduction.def_impl(_plain)
short_reduction.def_abstract_eval(_reduced_type)
ad.primitive_jvps[short_reduction] = _reduction_jvp
ad.primitive_transposes[short_reduction] = _reduction_transpose
batching.primitive_batchers[short_reduction] = _batched_reduction
mlir.register_lowering(short_reduction, mlir.lower_fun(_plain, multiple_results=False))
mlir.register_lowering(
    short_reduction, mlir.lower_fun(_on_cpu, multiple_results=False), platform="cpu"
)


@jax.custom_batching.custom_vmap
def longest(count: Array) -> Array:
    """`count`, or under `vmap` the largest in the batch.

    A loop whose length varies over a batch selects its whole state in each round, and that does not
    vectorise. One of this length can make its spare rounds change nothing.
    """
    return count


longest.def_vmap(lambda _, is_batched, count: (longest(count.max(0)), False))


@jax.custom_jvp
def blend(mask: Array, new: Array, old: Array) -> Array:
    """`jnp.where` for a mask that many rows share. In place, only this form vectorises."""
    kind = jnp.dtype(f"int{8 * new.dtype.itemsize}")
    ones = materialize(-mask.astype(kind))
    first, second = (lax.bitcast_convert_type(x, kind) for x in (new, old))
    return lax.bitcast_convert_type((first & ones) | (second & ~ones), new.dtype)


@blend.defjvp
def _blend_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    return blend(*primals), jnp.where(primals[0], tangents[1], tangents[2])
