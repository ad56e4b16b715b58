"""How costly a program is, counted and not timed, so that a choice made by it can be repeated."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend import core

_PRODUCT_SPEED = 8  # A matrix product does so many multiplications in the time of one plain step.
_LOOP_LENGTH = 16  # Taken for a loop whose length depends on data.
_OPAQUE = 1e5  # Taken for a call of code that JAX cannot see into.
_FREE = ("broadcast_in_dim", "convert_element_type", "reshape", "transpose")


class Cost(NamedTuple):
    """Rough counts for a function of a position and of data."""

    operations: float = 1.0  # Those that depend on the position.
    fixed: float = 0.0  # Those on the data alone.
    largest: int = 1  # The entries of the largest array that depends on the position.
    equations: int = 0  # Those that depend on it, each counted once however often it runs.


def cost_of(program: core.Jaxpr | core.ClosedJaxpr, varies: Sequence[bool]) -> Cost:
    """`varies` says for each input of a jaxpr whether it is part of the position."""
    jaxpr = getattr(program, "jaxpr", program)
    moving = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    operations, fixed, largest, equations = Cost()
    for eqn in jaxpr.eqns:
        flags = _flags(eqn, moving)
        inner = inner_programs(eqn)
        repeats = eqn.params.get("length", _LOOP_LENGTH if eqn.primitive.name == "while" else 1)
        for called in inner:
            found = cost_of(called, _passed(flags, called, repeats))
            operations += repeats * found.operations
            equations += found.equations
            fixed, largest = fixed + repeats * found.fixed, max(largest, found.largest)
        own = 0 if inner else _operations(eqn)
        if any(flags):
            moving.update(eqn.outvars)
            operations, largest = operations + own, max([largest, *map(_size, eqn.outvars)])
            equations += own > 0
        else:
            fixed += own
    return Cost(operations, fixed, largest, equations)


def peak_bytes(program: core.Jaxpr | core.ClosedJaxpr, varies: Sequence[bool]) -> int:
    """The most that the arrays which a program makes from its varying inputs hold at one time.

    XLA fuses many of them away, so it usually needs less.
    """
    jaxpr = getattr(program, "jaxpr", program)
    moving = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    uses = [*(eqn.invars for eqn in jaxpr.eqns), jaxpr.outvars]
    last = {x: i for i, used in enumerate(uses) for x in used if isinstance(x, core.Var)}
    held, freed, peak = 0, [0] * len(uses), 0
    for index, eqn in enumerate(jaxpr.eqns):
        if any(flags := _flags(eqn, moving)):
            moving.update(eqn.outvars)
            inner = [peak_bytes(x, _passed(flags, x, 1)) for x in inner_programs(eqn)]
            before = held
            for var in eqn.outvars:
                size = _size(var) * getattr(getattr(var.aval, "dtype", None), "itemsize", 0)
                held += size
                freed[last.get(var, index)] += size
            peak = max(peak, held, before + max(inner, default=0))
        held -= freed[index]
    return peak


def _flags(eqn: core.JaxprEqn, moving: set[core.Var]) -> list[bool]:
    return [not isinstance(var, core.Literal) and var in moving for var in eqn.invars]


def _passed(flags: list[bool], called: core.Jaxpr | core.ClosedJaxpr, repeats: int) -> list[bool]:
    """Which inputs of an inner program vary. In a loop any may come to."""
    count = len(getattr(called, "jaxpr", called).invars)
    return flags if repeats == 1 and count == len(flags) else [any(flags)] * count


def primitives_in(program: core.Jaxpr | core.ClosedJaxpr) -> set[str]:
    """The names of all that it calls, at any depth."""
    equations = getattr(program, "jaxpr", program).eqns
    inner = (primitives_in(x) for eqn in equations for x in inner_programs(eqn))
    return {eqn.primitive.name for eqn in equations}.union(*inner)


def may_not_return(program: core.Jaxpr | core.ClosedJaxpr) -> bool:
    """Whether it holds a loop whose length depends on data, or code that JAX cannot see into."""
    return any(name == "while" or name.endswith("callback") for name in primitives_in(program))


def feels_input(program: core.ClosedJaxpr) -> bool:
    """Whether some result is computed from some argument."""
    moving = set(program.jaxpr.invars)
    for eqn in program.jaxpr.eqns:
        moving.update(eqn.outvars if any(_flags(eqn, moving)) else ())
    return any(isinstance(var, core.Var) and var in moving for var in program.jaxpr.outvars)


def inner_programs(eqn: core.JaxprEqn) -> list[Any]:
    """The programs that an equation calls."""
    settings = jax.tree.leaves(list(eqn.params.values()))
    return [x for x in settings if isinstance(x, core.Jaxpr | core.ClosedJaxpr)]


def _size(var: core.Var | core.Literal) -> int:
    return math.prod(getattr(var.aval, "shape", ()))


def _operations(eqn: Any) -> float:
    name, result = eqn.primitive.name, max(map(_size, eqn.outvars), default=0)
    if name == "dot_general":
        shape, summed = eqn.invars[0].aval.shape, eqn.params["dimension_numbers"][0][0]
        return result * max(1, math.prod(shape[axis] for axis in summed) / _PRODUCT_SPEED)
    if "callback" in eqn.params or name in ("ffi_call", "pallas_call"):
        return _OPAQUE
    if name in ("cholesky", "lu", "eigh", "qr", "svd"):
        return result**1.5
    if name.startswith(("reduce", "short_reduction", "arg", "scatter", "triangular_solve")):
        return max(map(_size, eqn.invars))
    return 0 if name in _FREE else result
