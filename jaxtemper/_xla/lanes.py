"""`vmap` that keeps the batch on the last axis of every intermediate value.

`jax.vmap` moves the batch to the front at the first broadcast or reshape. The coordinates of one
configuration then lie innermost, and there are too few of them to fill a vector unit. Here the
function is traced once and replayed with the batch innermost. An operation without a rule below
goes through `jax.vmap`, and so does a whole function that has effects or that a rule fails on.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend import core

from jaxtemper._xla.cpu import quick_jit
from jaxtemper._xla.fingerprint import traced
from jaxtemper._xla.fusion import reduce_axis, sum_rows

_ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp"  # noqa: SIM905
    " convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge"
    " gt integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem"
    " round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor".split()
)
# These name their axes from the front, so an extra axis at the back changes nothing.
_FRONT_AXES = frozenset(
    "argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and"  # noqa: SIM905
    " reduce_or reduce_prod rev short_reduction split squeeze stack unstack".split()
)
_REDUCTIONS = {"reduce_sum": lax.add, "reduce_max": lax.max, "reduce_min": lax.min}


def lanes(fn: Callable[..., Any], num_axes: int = 2) -> Callable[..., Any]:
    """Map `fn` over the last `num_axes` axes of all its arguments, and return them last."""

    def mapped(*args: Any) -> Any:
        leaves = jax.tree.leaves(args)
        size = leaves[0].shape[-num_axes:]
        example = jax.tree.map(lambda leaf: leaf[(..., *[0] * num_axes)], args)
        closed, shapes = traced(fn, *example)
        if not closed.effects:
            with contextlib.suppress(Exception):
                inputs = [(leaf, True) for leaf in leaves]
                outputs = [_widen(value, size) for value in _replay(closed, inputs, size)]
                expected = [((*x.shape, *size), x.dtype) for x in jax.tree.leaves(shapes)]
                if [(x.shape, x.dtype) for x in outputs] == expected:
                    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return plain_map(fn, num_axes)(*args)

    return mapped


def plain_map(fn: Callable[..., Any], num_axes: int = 2) -> Callable[..., Any]:
    """`lanes` by `jax.vmap`, or by a loop where there is no rule for it, as for a bare callback."""

    def looped(inner: Callable[..., Any], *args: Any) -> Any:
        rows = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), args)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(lambda a: inner(*a), rows))

    def mapped(*args: Any) -> Any:
        batched = one_by_one = fn
        for _ in range(num_axes):
            batched, one_by_one = jax.vmap(batched, -1, -1), functools.partial(looped, one_by_one)
        try:
            return batched(*args)
        except NotImplementedError:
            return one_by_one(*args)

    return mapped


def in_pieces(mapped: Callable[[Any], Any], most: int) -> Callable[[Any], Any]:
    """From a function of arrays that end in one axis, one of arrays that end in two.

    It takes at most about `most` entries at a time.
    """

    def whole(args: Any) -> Any:
        shape = jax.tree.leaves(args)[0].shape[-2:]
        total = math.prod(shape)
        count = max(1, round(total / most))
        width = total if count == 1 else 8 * math.ceil(total / count / 8)
        count = math.ceil(total / width)

        def cut(x: Array) -> Array:
            x = x.reshape(*x.shape[:-2], total)
            x = jnp.concatenate([x, x[..., : count * width - total]], -1)
            return x if count == 1 else jnp.moveaxis(x.reshape(*x.shape[:-1], count, width), -2, 0)

        def join(x: Array) -> Array:
            if count > 1:
                x = jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], count * width)[..., :total]
            return x.reshape(*x.shape[:-1], *shape)

        pieces = jax.tree.map(cut, args)
        return jax.tree.map(join, mapped(pieces) if count == 1 else lax.map(mapped, pieces))

    return whole


def is_same(fast: Any, plain: Any, floor: Any = 0.0) -> bool:
    """Whether two forms gave the same values, but for the order of their sums.

    Each row, along the last axis, is judged by its own largest finite value, or by `floor`.
    """
    for a, b in zip(jax.tree.leaves(fast), jax.tree.leaves(plain), strict=True):
        a, b, eps = (
            np.asarray(a, float),
            np.asarray(b, float),
            jnp.finfo(jnp.result_type(b, 0.0)).eps,
        )
        size = np.where(np.isfinite(b), np.abs(b), 0).max(-1, keepdims=True)
        if not np.allclose(a, b, 0, float(eps) ** 0.5 * np.maximum(size, floor), equal_nan=True):
            return False
    return True


_Shape = tuple[int, ...]
_Value = tuple[Any, bool]  # An array, and whether it carries the batch axis.


def _replay(closed: Any, inputs: Sequence[_Value], size: _Shape) -> list[_Value]:
    jaxpr = closed.jaxpr
    known: dict[Any, _Value] = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update((v, (c, False)) for v, c in zip(jaxpr.constvars, closed.consts, strict=True))

    def read(var: Any) -> _Value:
        return (var.val, False) if isinstance(var, core.Literal) else known[var]

    for eqn in jaxpr.eqns:
        values = [read(var) for var in eqn.invars]
        batched = any(flag for _, flag in values)
        with eqn.ctx.manager:
            if batched and eqn.primitive.name == "jit":
                results = _replay(eqn.params["jaxpr"], values, size)
            else:
                out = _apply(eqn, values, size) if batched else _bind(eqn, *(v for v, _ in values))
                results = [(o, batched) for o in (out if eqn.primitive.multiple_results else [out])]
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _bind(eqn: Any, *args: Any) -> Any:
    return eqn.primitive.bind(*args, **eqn.primitive.get_bind_params(eqn.params))


def _widen(value: _Value, size: _Shape, shape: _Shape | None = None) -> Array:
    """Give a value the batch axis, and broadcast the axes before it to `shape`."""
    array, batched = value
    rank = jnp.ndim(array) - batched * len(size)
    shape = jnp.shape(array)[:rank] if shape is None else shape
    if batched and array.shape == (*shape, *size):
        return array
    axes = (*range(rank), *_after(len(shape), size)) if batched else tuple(range(rank))
    return lax.broadcast_in_dim(array, (*shape, *size), axes)


def _apply(eqn: Any, values: list[_Value], size: _Shape) -> Any:
    name, params, first = eqn.primitive.name, eqn.params, values[0][0]
    dtypes = [var.aval.dtype for var in eqn.invars if hasattr(var.aval, "dtype")]
    if any(jnp.issubdtype(dtype, jax.dtypes.extended) for dtype in dtypes):
        name = ""  # Keys and the like have rules of their own.
    if name in _ELEMENTWISE:
        return _bind(eqn, *(_widen(v, size, eqn.outvars[0].aval.shape) for v in values))
    if name in _FRONT_AXES:
        return _bind(eqn, *(_widen(v, size) for v in values))
    if name == "reduce_sum" and len(size) == 1 and tuple(params["axes"]) == (0,) and first.size:
        return sum_rows(first)  # One batch axis means `in_pieces`: a target over many data.
    if name in _REDUCTIONS:
        for removed, axis in enumerate(sorted(params["axes"])):
            first = reduce_axis(first, _REDUCTIONS[name], axis - removed)
        return first
    if name == "broadcast_in_dim":
        shape = params["shape"]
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
    if name == "pad" and not values[1][1]:
        return _pad(first, values[1][0], params["padding_config"])
    if name == "dot_general" and _is_inner_product(eqn, values):
        return reduce_axis(first * values[1][0])
    flags = [flag for _, flag in values]
    mapped: Callable[..., Any] = functools.partial(_bind, eqn)
    for _ in size:
        mapped = jax.vmap(mapped, [-1 if flag else None for flag in flags], -1)
    if name == "custom_jvp_call":
        # The value takes the fast way; a further derivative still follows the custom rule.
        def value(*args: Any) -> Any:
            outputs = _replay(params["call_jaxpr"], list(zip(args, flags, strict=True)), size)
            return [_widen(output, size) for output in outputs]

        fast = jax.custom_jvp(value)
        fast.defjvp(functools.partial(jax.jvp, lambda *args: list(mapped(*args))))
        return fast(*(v for v, _ in values))
    return mapped(*(v for v, _ in values))


def _pad(array: Array, value: Any, config: Sequence[tuple[int, int, int]]) -> Array:
    """Pad the leading axes. The gradient of `x[i]` is a pad, which XLA does not vectorise."""
    if not array.size or any(low < 0 or high < 0 or interior for low, high, interior in config):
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


def _after(rank: int, size: _Shape) -> range:
    return range(rank, rank + len(size))


def _is_inner_product(eqn: Any, values: list[_Value]) -> bool:
    avals = [var.aval for var in (*eqn.invars, *eqn.outvars)]
    return (
        all(flag for _, flag in values)
        and [aval.ndim for aval in avals] == [1, 1, 0]
        and len({aval.dtype for aval in avals}) == 1
        and jnp.issubdtype(avals[0].dtype, jnp.floating)
        and math.prod(avals[0].shape) > 0
    )


def each_replica(fn: Callable[..., Any]) -> Callable[..., Any]:
    """Map a function that draws random numbers over the axes `(replica, chain)`."""
    return plain_map(fn, 2)


def lanes_agree(fn: Any, args: Any, digest: str) -> bool:
    """Whether `lanes` gives what `vmap` does for `fn`, a callable pytree with this fingerprint."""
    found = jax.tree.map(np.asarray, _both(fn, args, digest))
    return is_same(
        *jax.tree.map(lambda x: x.reshape(*x.shape[:-2], math.prod(x.shape[-2:])), found)
    )


@functools.partial(quick_jit, static_argnums=2)
def _both(fn: Any, args: Any, digest: str) -> Any:
    return lanes(fn)(args), plain_map(fn)(args)
