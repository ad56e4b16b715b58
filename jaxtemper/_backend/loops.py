"""Loops whose length XLA knows, for an accelerator.

Where XLA does not know a loop's length, the host waits for the device in every round to learn
whether there is another. A loop with a `Bound` runs all the rounds that it might need, and the
spare ones change nothing. With none it ends when it is done, which is faster on a CPU.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

_Carry = TypeVar("_Carry")
_Tree = TypeVar("_Tree")


class Bound(NamedTuple):
    """It shapes the compiled program, so each value costs a compilation."""

    rounds: int
    unroll: int = 1  # The rounds that are written out together, so that their kernels can fuse.


class Looping:
    """A part whose step holds a loop. It has a static field `_bound`."""

    _bound: Bound | None
    _unroll: ClassVar[int] = 1  # The rounds that gain by being written out together.
    _calls_target: ClassVar[bool] = False  # Each round evaluates it.

    def _rounds(self, size: int, time: float, margin: int) -> int:
        """The bound for a step that lasts this time, on so many rungs.

        Where the rounds are random, `margin` is a factor on the number that should do.
        """
        raise NotImplementedError


def loops_in(tree: object) -> list[Looping]:
    """The parts that loop, in the order in which `with_bounds` takes their bounds."""
    found: list[Looping] = []
    _map_loops(lambda loop: found.append(loop) or loop, tree)  # type: ignore[func-returns-value]
    return found


def with_bounds(tree: _Tree, bounds: Iterable[Bound]) -> _Tree:
    left = iter(bounds)
    return _map_loops(lambda loop: dataclasses.replace(loop, _bound=next(left)), tree)  # type: ignore[type-var]


def _map_loops(fn: Callable[[Looping], Looping], tree: _Tree) -> _Tree:
    def is_inner_loop(node: object) -> bool:
        return node is not tree and isinstance(node, Looping)

    mapped = jax.tree.map(
        lambda x: _map_loops(fn, x) if is_inner_loop(x) else x, tree, is_leaf=is_inner_loop
    )
    return fn(mapped) if isinstance(mapped, Looping) else mapped  # type: ignore[return-value]


def counted(
    body: Callable[[Array, _Carry], _Carry], count: ArrayLike, carry: _Carry, bound: Bound | None
) -> _Carry:
    """`lax.fori_loop(0, count, body, carry)`, for a count within the bound."""
    if bound is None:
        return lax.fori_loop(0, count, body, carry)

    def guarded(index: Array, old: _Carry) -> _Carry:
        chosen = functools.partial(_chosen, index < count)
        return jax.tree.map(chosen, body(index, old), old)

    return lax.fori_loop(0, bound.rounds, guarded, carry, unroll=bound.unroll)


def _chosen(is_new: Array, new: Array, old: Array) -> Array:
    return old if new is old else jnp.where(is_new, new, old)


def repeated_while(
    goes_on: Callable[[_Carry], Array],
    body: Callable[[_Carry], _Carry],
    carry: _Carry,
    bound: Bound | None,
) -> _Carry:
    """`lax.while_loop`, for a body that changes nothing once done. A bound may cut it short."""
    if bound is None:
        return lax.while_loop(goes_on, body, carry)
    return lax.fori_loop(0, bound.rounds, lambda _, old: body(old), carry, unroll=bound.unroll)
