"""`vmap` that keeps the batch on the last axis of every intermediate value.

`jax.vmap` moves the batch to the front at the first broadcast or reshape. The coordinates of one
configuration then lie innermost, and there are too few of them to fill a vector unit. Here the
function is traced once and replayed with the batch innermost. A function that has effects, or that
a rule of the replay fails on, goes through `jax.vmap`.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._backend.fingerprint import traced
from jaxtemper._backend.fusion import materialize
from jaxtemper._backend.options import quick_jit
from jaxtemper._backend.pytrees import PyTree
from jaxtemper._backend.replay import replay
from jaxtemper._backend.rules import widen


def lanes(fn: Callable[..., PyTree], num_axes: int = 2) -> Callable[..., PyTree]:
    """Map `fn` over the last `num_axes` axes of all its arguments, and return them last."""

    def mapped(*args: object) -> PyTree:
        leaves = jax.tree.leaves(args)
        size = leaves[0].shape[-num_axes:]
        example = jax.tree.map(lambda leaf: leaf[(..., *[0] * num_axes)], args)
        closed, shapes = traced(fn, *example)
        if not closed.effects:
            with contextlib.suppress(Exception):
                inputs = [(leaf, True) for leaf in leaves]
                outputs = [widen(value, size) for value in replay(closed, inputs, size)]
                expected = [((*x.shape, *size), x.dtype) for x in jax.tree.leaves(shapes)]
                if [(x.shape, x.dtype) for x in outputs] == expected:
                    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)
        return plain_map(fn, num_axes)(*args)

    return mapped


def plain_map(fn: Callable[..., PyTree], num_axes: int = 2) -> Callable[..., PyTree]:
    """`lanes` by `jax.vmap`, or by a loop where there is no rule for it, as for a bare callback."""

    def looped(inner: Callable[..., PyTree], *args: object) -> Any:
        rows = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), args)
        return jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), lax.map(lambda a: inner(*a), rows))

    def mapped(*args: object) -> PyTree:
        batched = one_by_one = fn
        for _ in range(num_axes):
            batched, one_by_one = jax.vmap(batched, -1, -1), functools.partial(looped, one_by_one)
        try:
            return batched(*args)
        except NotImplementedError:
            return one_by_one(*args)

    return mapped


def in_pieces(mapped: Callable[[PyTree], PyTree], most: int) -> Callable[[PyTree], PyTree]:
    """From a function of arrays that end in one axis, one of arrays that end in two.

    It takes at most about `most` entries at a time.
    """

    def whole(args: PyTree) -> PyTree:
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
        # Fused with what follows, the last kernel would lose its long row.
        found = materialize(mapped(pieces)) if count == 1 else lax.map(mapped, pieces)
        return jax.tree.map(join, found)

    return whole


def is_same(fast: PyTree, plain: PyTree, floor: np.ndarray | float = 0.0) -> bool:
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


def each_replica(fn: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Map a function that draws random numbers over the axes `(replica, chain)`."""
    return plain_map(fn, 2)


def lanes_agree(fn: Callable[..., PyTree], args: PyTree, digest: str) -> bool:
    """Whether `lanes` gives what `vmap` does for `fn`, a callable pytree with this fingerprint."""
    found = jax.tree.map(np.asarray, _both(fn, args, digest))
    return is_same(
        *jax.tree.map(lambda x: x.reshape(*x.shape[:-2], math.prod(x.shape[-2:])), found)
    )


@functools.partial(quick_jit, static_argnums=2)
def _both(fn: Callable[..., PyTree], args: PyTree, digest: str) -> PyTree:
    return lanes(fn)(args), plain_map(fn)(args)
