"""Single operations on values whose last axes are a batch. See `lanes`."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxtemper._backend.fusion import materialize, reduce_axis, sum_rows
from jaxtemper._backend.pytrees import PyTree
from jaxtemper._backend.settings import is_accelerated
from jaxtemper._backend.streams import indices, threefry_once

Shape = tuple[int, ...]
Value = tuple[Any, bool]  # An array, and whether it carries the batch axes.

_ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp"  # noqa: SIM905
    " convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge"
    " gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem"
    " round rsqrt select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt"
    " square stop_gradient sub tan tanh xor".split()
)
# These name their axes from the front, so an extra axis at the back changes nothing.
_FRONT_AXES = frozenset(
    "argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and"  # noqa: SIM905
    " reduce_or reduce_prod rev short_reduction split squeeze stack unstack".split()
)
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}
_CHANGES: dict[str, object] = {
    "scatter": lambda _, new: new,
    "scatter_add": jnp.add,
    "scatter_mul": jnp.multiply,
}
_MOST_SELECTED = 64  # Entries that are all rewritten to change one, which then vectorises.
_LONGEST_PRODUCT = 32  # With a shared vector. A longer one is left to the matrix library.


def bind(eqn: core.JaxprEqn, *args: object) -> PyTree:
    return eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))


def widen(value: Value, size: Shape, shape: Shape | None = None) -> Array:
    """Give a value the batch axis, and broadcast the axes before it to `shape`."""
    array, batched = value
    rank = jnp.ndim(array) - batched * len(size)
    shape = jnp.shape(array)[:rank] if shape is None else shape
    if batched and array.shape == (*shape, *size):
        return array
    axes = (*range(rank), *_after(len(shape), size)) if batched else tuple(range(rank))
    return lax.broadcast_in_dim(array, (*shape, *size), axes)


def by_rule(eqn: Any, values: list[Value], size: Shape) -> PyTree:
    """The operation's result with the batch axes, or `None` if no rule serves it."""
    name, params, first = eqn.primitive.name, eqn.params, values[0][0]
    dtypes = [var.aval.dtype for var in eqn.invars if hasattr(var.aval, "dtype")]
    if any(jnp.issubdtype(dtype, jax.dtypes.extended) for dtype in dtypes):
        return _random(eqn, first, size) if name in ("random_bits", "random_split") else None
    shape = eqn.outvars[0].aval.shape if eqn.outvars else ()
    is_cast = name == "bitcast_convert_type" and shape == eqn.invars[0].aval.shape
    if name in _ELEMENTWISE or is_cast:
        return bind(eqn, *(widen(v, size, shape) for v in values))
    if name in _FRONT_AXES:
        return bind(eqn, *(widen(v, size) for v in values))
    if name == "reduce_sum" and len(size) == 1 and tuple(params["axes"]) == (0,) and first.size:
        return sum_rows(first)  # One batch axis means `in_pieces`, so a long row of lanes.
    if name in _REDUCTIONS:
        for removed, axis in enumerate(sorted(params["axes"])):
            first = reduce_axis(first, _REDUCTIONS[name], axis - removed)
        return first
    if name == "broadcast_in_dim":
        axes = (*params["broadcast_dimensions"], *_after(len(shape), size))
        return lax.broadcast_in_dim(first, (*shape, *size), axes)
    if name == "reshape" and params["dimensions"] is None:
        return first.reshape(*params["new_sizes"], *size)
    if name == "transpose":
        return lax.transpose(first, (*params["permutation"], *_after(first.ndim - len(size), size)))
    if name == "slice":
        strides = params["strides"] and (*params["strides"], *[1] * len(size))
        starts = (*params["start_indices"], *[0] * len(size))
        return lax.slice(first, starts, (*params["limit_indices"], *size), strides)
    if name == "dynamic_slice" and not any(flag for _, flag in values[1:]):
        corner = _starts([x for x, _ in values[1:]], size)
        return lax.dynamic_slice(first, corner, (*shape, *size), allow_negative_indices=False)
    if (change := _CHANGES.get(name.replace("-", "_"))) and _changes_one_entry(eqn):
        return _with_entry(change, values, size)
    if name == "pad" and not values[1][1]:
        return _pad(first, values[1][0], params["padding_config"])
    if name == "dot_general" and _is_inner_product(eqn, values):
        terms = widen(values[0], size) * widen(values[1], size)
        return sum_rows(terms) if len(size) == 1 else reduce_axis(terms)
    return None


def _starts(index: list[Array], size: Shape) -> list[Array]:
    return [*index, *[jnp.zeros_like(index[0])] * len(size)]


def _random(eqn: core.JaxprEqn, key: Array, size: Shape) -> Any:
    """The bits of `jax.random`, whose own loop over the cipher's rounds does not fuse on a CPU."""
    shape, is_split = tuple(eqn.params["shape"]), eqn.primitive.name == "random_split"
    is_usual = jax.threefry_partitionable.value and jax.random.key_impl(key) == "threefry2x32"
    is_usual &= eqn.params.get("bit_width", 32) == 32 and eqn.params.get("num_streams", 1) == 1
    if not (is_usual and key.shape == size and 0 < math.prod(shape) < 2**31):
        return None
    words = materialize(jnp.moveaxis(jax.random.key_data(key), -1, 0))
    count = indices(*shape, *[1] * len(size)).astype(jnp.uint32)
    high, low = threefry_once(*words, np.uint32(0), count)
    if is_split:
        return jax.random.wrap_key_data(jnp.stack([high, low], -1), impl="threefry2x32")
    return [materialize(high ^ low)] if eqn.primitive.multiple_results else materialize(high ^ low)


def _changes_one_entry(eqn: Any) -> bool:
    target, index, update = (var.aval for var in eqn.invars)
    numbers = eqn.params["dimension_numbers"]
    return (
        target.size > 0
        and (index.shape, update.shape) == ((target.ndim,), ())
        and tuple(numbers.scatter_dims_to_operand_dims) == tuple(range(target.ndim))
        and eqn.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP
    )


def _with_entry(change: Any, values: list[Value], size: Shape) -> Array | None:
    """`x.at[i].set(y)` and the like, which drop an index beyond the array."""
    target, (index, is_own), entry = widen(values[0], size), values[1], widen(values[2], size)
    shape = target.shape[: len(index)]
    if is_own and math.prod(shape) > _MOST_SELECTED:
        return None
    if is_own:
        is_here = jnp.ones(target.shape, bool)
        for axis in range(len(shape)):
            is_here &= lax.broadcasted_iota(jnp.int32, target.shape, axis) == index[axis]
        return jnp.where(is_here, change(target, materialize(entry)), target)
    starts = _starts(list(index), size)
    is_inside = jnp.all((index >= 0) & (index < np.array(shape)))
    old = lax.dynamic_slice(target, starts, (*[1] * len(shape), *size))
    new = materialize(jnp.where(is_inside, change(old, entry), old))
    return lax.dynamic_update_slice(target, new, starts)


def _pad(array: Array, value: Array | np.ndarray, config: Sequence[tuple[int, int, int]]) -> Array:
    """Pad the leading axes. The gradient of `x[i]` is a pad, which a CPU does not vectorise."""
    is_odd = any(low < 0 or high < 0 or interior for low, high, interior in config)
    if is_odd or not array.size or is_accelerated():
        return lax.pad(array, value, (*config, *[(0, 0, 0)] * (array.ndim - len(config))))
    for axis, (low, high, _) in enumerate(config):
        if low or high:
            length, later = array.shape[axis], [1] * (array.ndim - axis - 1)
            inside = np.pad(np.ones(length, bool), (low, high)).reshape(-1, *later)
            if length > 1:
                # Any rows will do as filler. XLA would turn constant ones back into a pad.
                filler = lax.slice_in_dim(array, 0, 1, axis=axis)
                before, after = (jnp.repeat(filler, n, axis) for n in (low, high))
                array = jnp.concatenate([before, array, after], axis)
            array = jnp.where(inside, array, value)
    return array


def _after(rank: int, size: Shape) -> range:
    return range(rank, rank + len(size))


def _is_inner_product(eqn: Any, values: list[Value]) -> bool:
    avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    return (
        [aval.ndim for aval in avals] == [1, 1, 0]
        and (all(flag for _, flag in values) or avals[0].size <= _LONGEST_PRODUCT)
        and len({aval.dtype for aval in avals}) == 1
        and jnp.issubdtype(avals[0].dtype, jnp.floating)
        and avals[0].size > 0
    )
