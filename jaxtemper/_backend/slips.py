"""Slips in a user's function that NumPy would refuse or avoid, and that JAX lets pass."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from jax.extend import core

from jaxtemper._backend.cost import inner_programs
from jaxtemper._backend.pytrees import PyTree

# What JAX does to a whole number on its way to being an index.
_FOLDED: dict[str, Callable[..., PyTree]] = {
    "lt": operator.lt,
    "add": operator.add,
    "convert_element_type": int,
    "select_n": lambda which, *cases: cases[which],
}


def stray_indices(program: Any) -> Iterator[str]:
    """Fixed indices past the end of an axis. An array of indices may be padded on purpose."""
    known: dict[Any, int] = {}

    def value(var: core.Var | core.Literal) -> int | None:
        if not isinstance(var, core.Literal):
            return known.get(var)
        number = np.asarray(var.val)
        return int(number) if number.shape == () and number.dtype.kind in "iu" else None

    for eqn in getattr(program, "jaxpr", program).eqns:
        name = eqn.primitive.name
        if name in _FOLDED and None not in (given := list(map(value, eqn.invars))):
            known[eqn.outvars[0]] = _FOLDED[name](*given)
        elif name == "dynamic_slice":
            shape, starts = eqn.invars[0].aval.shape, map(value, eqn.invars[1:])
            for start, size, length in zip(starts, eqn.params["slice_sizes"], shape, strict=True):
                if start is not None and size == 1 and not 0 <= start < length:
                    yield (
                        f"A function reads the index {start - length * (start < 0)} on an axis of "
                        f"length {length}, in an array of shape {shape}. JAX takes the nearest "
                        "entry in its place. Check the index, and the initial position's shape."
                    )
        for inner in inner_programs(eqn):
            yield from stray_indices(inner)


def narrow_sums(program: Any) -> Iterator[str]:
    """Totals of more terms than their integer type can count."""
    for eqn in getattr(program, "jaxpr", program).eqns:
        if eqn.primitive.name in ("dot_general", "reduce_sum"):
            total, count = eqn.outvars[0].aval, eqn.invars[0].aval.size
            if total.shape == () and total.dtype.kind in "iu" and count > np.iinfo(total.dtype).max:
                yield (
                    f"The target adds {count:,} terms in {total.dtype}, which wraps around past "
                    f"{np.iinfo(total.dtype).max:,}. Convert one factor first, with .astype(int)."
                )
        for inner in inner_programs(eqn):
            yield from narrow_sums(inner)
