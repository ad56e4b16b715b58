"""A traced program, run again on values whose last axes are a batch. See `lanes`."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend import core

from jaxtemper._backend.fusion import materialize
from jaxtemper._backend.pytrees import PyTree
from jaxtemper._backend.rules import Shape, Value, bind, by_rule, widen


def replay(closed: core.ClosedJaxpr, inputs: Sequence[Value], size: Shape) -> list[Value]:
    """An operation that has no rule goes through `jax.vmap`."""
    jaxpr = closed.jaxpr
    known: dict[Hashable, Value] = dict(zip(jaxpr.invars, inputs, strict=True))
    known.update((v, (c, False)) for v, c in zip(jaxpr.constvars, closed.consts, strict=True))

    def read(var: core.Var | core.Literal) -> Value:
        return (var.val, False) if isinstance(var, core.Literal) else known[var]

    for eqn in jaxpr.eqns:
        values = [read(var) for var in eqn.invars]
        batched = any(flag for _, flag in values)
        with eqn.ctx.manager:
            if batched and eqn.primitive.name == "jit":
                results = replay(eqn.params["jaxpr"], values, size)
                if eqn.params["name"] == "_roll_static":  # Fused, it keeps a loop from vectorising.
                    results = [(materialize(x), flag) for x, flag in results]
            elif batched and eqn.primitive.name == "scan":
                results = _scan(eqn, values, size)
            else:
                out = _apply(eqn, values, size) if batched else bind(eqn, *(v for v, _ in values))
                results = [(o, batched) for o in (out if eqn.primitive.multiple_results else [out])]
        known.update(zip(eqn.outvars, results, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _apply(eqn: core.JaxprEqn, values: list[Value], size: Shape) -> PyTree:
    if (found := by_rule(eqn, values, size)) is not None:
        return found
    flags = [flag for _, flag in values]
    mapped: Callable[..., PyTree] = functools.partial(bind, eqn)
    for _ in size:
        mapped = jax.vmap(mapped, [-1 if flag else None for flag in flags], -1)
    if eqn.primitive.name != "custom_jvp_call":
        return mapped(*(v for v, _ in values))

    # The value takes the fast way; a further derivative still follows the custom rule.
    def value(*args: object) -> PyTree:
        outputs = replay(eqn.params["call_jaxpr"], list(zip(args, flags, strict=True)), size)
        return [widen(output, size) for output in outputs]

    fast = jax.custom_jvp(value)
    fast.defjvp(functools.partial(jax.jvp, lambda *args: list(mapped(*args))))
    return fast(*(v for v, _ in values))


def _scan(eqn: Any, values: list[Value], size: Shape) -> list[Value]:
    """A loop of known length. A counter gets no batch axes, so that it can index a whole row."""
    body, flags = eqn.params["jaxpr"], [flag for _, flag in values]
    # What is scanned over has one more axis outside the loop. JAX's own counts vary by version.
    rows, count = (
        sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))
        for outer, inner in ((eqn.invars, body.jaxpr.invars), (eqn.outvars, body.jaxpr.outvars))
    )
    carried = slice(rows - count, rows)
    for _ in range(count + 1):
        varies = _dependent(body.jaxpr, flags)
        flags[carried] = [a or b for a, b in zip(flags[carried], varies, strict=False)]
    varies[:count] = flags[carried]

    def held(found: Sequence[Value], wanted: Sequence[bool]) -> list[object]:
        return [widen(x, size) if flag else x[0] for x, flag in zip(found, wanted, strict=True)]

    def step(carry: list[object], row: list[object]) -> tuple[list[Any], list[Any]]:
        inputs = zip([*arrays[: carried.start], *carry, *row], flags, strict=True)
        outputs = held(replay(body, list(inputs), size), varies)
        return outputs[:count], outputs[count:]

    arrays = held(values, flags)
    settings = {n: eqn.params[n] for n in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(step, arrays[carried], arrays[rows:], **settings)
    return list(zip([*last, *stacked], varies, strict=True))


def _dependent(jaxpr: core.Jaxpr, flags: Sequence[bool]) -> list[bool]:
    """Which outputs may depend on the inputs that are flagged."""
    reached = {var for var, flag in zip(jaxpr.invars, flags, strict=True) if flag}

    def is_reached(var: core.Var | core.Literal) -> bool:
        return not isinstance(var, core.Literal) and var in reached

    for eqn in jaxpr.eqns:
        if any(map(is_reached, eqn.invars)):
            reached.update(eqn.outvars)
    return list(map(is_reached, jaxpr.outvars))
