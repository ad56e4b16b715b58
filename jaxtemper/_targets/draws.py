"""Many draws of a user's function from a key to a configuration, by one small program."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend import core

from jaxtemper._backend import (
    Function,
    PyTree,
    cost_of,
    detached,
    digest_of,
    plain_map,
    quick_jit,
    traced,
    wrap_key,
)
from jaxtemper._targets.space import Position, Space, as_position

_NUMBERS_AT_ONCE, _OPERATIONS_AT_ONCE = 2**14, 2**24


def example_of(fn: Callable[[Position], PyTree], key: np.ndarray) -> PyTree:
    """A configuration with the shapes and the types of a draw."""
    try:
        shapes = traced(lambda key: as_position(fn(wrap_key(key))), key)[1]
    except jax.errors.JAXTypeError:  # It needs the values of its own constants.
        return detached(as_position(fn(wrap_key(key))))
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


def draws_of(
    name: str, fn: Callable[[Position], PyTree], space: Space, keys: np.ndarray
) -> np.ndarray:
    """The held form of a draw for each of the raw keys `(2, count)`, which come last."""

    def draw(function: Callable[..., PyTree], key: Array) -> Position:
        return space.adopt(function(wrap_key(key)), name)

    function = detached(Function.of(fn))
    try:
        closed, shapes = traced(draw, function, keys[:, 0])
    except Exception:  # It needs the values of its data. Any other fault is raised again here.
        return jax.tree.map(np.asarray, plain_map(functools.partial(draw, fn), 1)(keys))
    program = _compiled(_Known((digest_of(closed), *closed.in_avals), closed))
    work = cost_of(closed, [True] * len(closed.in_avals)).operations
    batch = int(np.clip(min(_NUMBERS_AT_ONCE // space.size, _OPERATIONS_AT_ONCE // work), 16, 1024))
    count = keys.shape[1]
    keys, data = np.pad(keys, ((0, 0), (0, -count % batch))), jax.tree.leaves(function)
    parts = [program(data, keys[:, first : first + batch]) for first in range(0, count, batch)]
    leaves = [np.concatenate(leaf, -1)[..., :count] for leaf in zip(*parts, strict=True)]
    return jax.tree.unflatten(jax.tree.structure(shapes), leaves)


@dataclasses.dataclass(frozen=True)
class _Known:
    """A program that is known by what it computes, so that a new lambda compiles nothing."""

    identity: Any
    closed: core.ClosedJaxpr = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=32)
def _compiled(known: _Known) -> Callable[..., PyTree]:
    def draws(data: list[Array], keys: Array) -> PyTree:
        return plain_map(functools.partial(core.jaxpr_as_fun(known.closed), *data), 1)(keys)

    return quick_jit(draws)
