"""How costly a program is, counted and not timed, so that a choice made by it can be repeated."""

import math
from typing import Any

import jax
from jax.extend import core

_PRODUCT_SPEED = 8  # A matrix product does so many multiplications in the time of one plain step.
_LOOP_LENGTH = 16  # Taken for a loop whose length depends on data.
_CALLBACK = 1e5


def operations(program: Any) -> float:
    """About the number of elementary operations in a jaxpr."""
    total = 0.0
    for eqn in getattr(program, "jaxpr", program).eqns:
        name, settings = eqn.primitive.name, jax.tree.leaves(list(eqn.params.values()))
        inner = [x for x in settings if isinstance(x, core.Jaxpr | core.ClosedJaxpr)]
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in (*eqn.invars, *eqn.outvars)]
        if inner:
            repeats = eqn.params.get("length", _LOOP_LENGTH if name == "while" else 1)
            total += repeats * sum(map(operations, inner))
        elif name == "dot_general":
            shape, summed = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"][0][0]
            total += sizes[-1] * max(1, math.prod(shape[i] for i in summed) / _PRODUCT_SPEED)
        elif "callback" in eqn.params:
            total += _CALLBACK
        elif name in ("cholesky", "lu", "eigh", "qr", "svd"):
            total += sizes[0] ** 1.5
        elif name.startswith(("reduce", "arg", "scatter")):
            total += max(sizes)
        elif name not in ("broadcast_in_dim", "convert_element_type", "reshape", "transpose"):
            total += sizes[-1] if sizes else 0
    return total
