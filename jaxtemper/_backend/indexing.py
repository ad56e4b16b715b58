"""Indexing by replica that keeps the chains on the last axis."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._backend.fusion import reduce_axis
from jaxtemper._backend.pytrees import PyTree

_MOST_COMPARED = 160
_ROWS_AT_ONCE = 16
_FARTHEST_SELECTED, _FEWEST_SELECTED = 3, 8  # In rows; in numbers for each replica.


def take(tree: PyTree, index: Array, reach: int | None = None) -> PyTree:
    """Return `values[..., index[k, c], c]` for each k and chain c, and each array in `tree`.

    `reach` promises that no index lies further than that from its k.
    """
    return jax.tree.map(lambda values: _take(values, index, reach), tree)


def _take(values: Array, index: Array, reach: int | None) -> Array:
    is_near = reach is not None and reach <= _FARTHEST_SELECTED
    if not (is_near and math.prod(values.shape[:-2]) >= _FEWEST_SELECTED):
        return _gathered(values, index)
    selected = functools.partial(_selected, reach)
    return lax.platform_dependent(values, index, cpu=selected, default=_gathered)


def _selected(reach: Any, values: Array, index: Array) -> Array:
    """On the CPU a choice among a few rows vectorises, and a gather for each chain does not."""
    shift, found, size = index - row_indices(index), values, values.shape[-2]
    for far in (d for d in range(-reach, reach + 1) if 0 < abs(d) < size):
        rows = values.at[..., np.clip(np.arange(size) + far, 0, size - 1), :]
        found = jnp.where(shift == far, rows.get(mode="promise_in_bounds"), found)
    return found


def _gathered(values: Array, index: Array) -> Array:
    *leading, size, chains = values.shape
    # Indexing one flat axis keeps the chains innermost; `take_along_axis` would transpose.
    block = jnp.arange(math.prod(leading), dtype=jnp.int32).reshape(*leading, 1, 1)
    flat = (block * size + index) * chains + jnp.arange(chains, dtype=jnp.int32)
    if values.size >= 2**31:
        return jnp.take_along_axis(values, jnp.broadcast_to(index, flat.shape), axis=-2)
    return values.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_indices(like: Array) -> Array:
    """0, 1, 2, ... down the first axis of `like`."""
    # Built on `like`, so that it varies over the same mesh axes inside `shard_map`.
    return jnp.zeros_like(like, jnp.int32) + jnp.arange(len(like), dtype=jnp.int32)[:, None]


def ranks(energy: Array) -> Array:
    """Each replica's place in rising order of energy; ties go by index."""
    size = len(energy)
    if size > _MOST_COMPARED:
        return jnp.argsort(jnp.argsort(energy, axis=0), axis=0).astype(jnp.int32)
    index = row_indices(energy)

    def is_below(other: Array, other_index: Array) -> Array:
        return jnp.where(other_index < index, other <= energy, other < energy).astype(jnp.int32)

    # Counting comparisons is quadratic, but vectorises, and beats a sort on any usual ladder.
    return _over_replicas(is_below, energy, index)


def place(values: Any, rank: Array) -> PyTree:
    """Put `values[j]` at `rank[j]`. They may also be a pytree that ends in the axes of `rank`."""
    if getattr(values, "shape", None) != rank.shape:
        return take(values, place(row_indices(rank), rank))
    if len(values) > 2 * _ROWS_AT_ONCE:  # A scatter does not vectorise, but is linear.
        flat = rank * rank.shape[-1] + jnp.arange(rank.shape[-1], dtype=jnp.int32)
        places = jnp.zeros_like(values).ravel().at[flat.ravel()]
        found = places.set(
            values.ravel(),
            mode="promise_in_bounds",
            unique_indices=True,
            wrap_negative_indices=False,
        )
        return found.reshape(values.shape)
    index = row_indices(rank)
    return _over_replicas(lambda value, at: jnp.where(at == index, value, 0), values, rank)


def _over_replicas(term: Callable[[Array, Array], Array], first: Array, second: Array) -> Array:
    """Σ_j term(first[j], second[j]), a few rows at a time so that no N × N array is stored."""
    size = len(first)
    head = size if size <= 2 * _ROWS_AT_ONCE else size % _ROWS_AT_ONCE or _ROWS_AT_ONCE
    total = reduce_axis(term(first[:head, None], second[:head, None]))
    if head == size:
        return total

    def add(total: Array, rows: list[Array]) -> tuple[Array, None]:
        # Row by row, the CPU backend fuses the terms into the sum.
        return total + sum(map(term, *rows)), None

    rest = [x[head:].reshape(-1, _ROWS_AT_ONCE, x.shape[-1]) for x in (first, second)]
    return lax.scan(add, total, rest)[0]
