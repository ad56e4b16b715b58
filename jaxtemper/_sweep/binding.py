"""Giving an axis's value to each of the user's functions that has a parameter of its name."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

from jax import Array
from jax.tree_util import Partial

from jaxtemper._backend import Function, PyTree
from jaxtemper._targets import UserTarget, functions_of, named_arguments, parameters_of
from jaxtemper._tempering.method import Method
from jaxtemper._tempering.replica_exchange import ReplicaExchange
from jaxtemper.kernels._kernel import Kernel

_MOVES = ("step", "propose")
_PASSED = {"step": 3, "propose": 2, "energy": 2}  # The library's arguments, if more than one.


def names_of(fn: Any, num_passed: int = 1) -> set[str]:
    """The parameters of `fn` but for its first `num_passed`, and those that a partial has bound."""
    fn = fn.original if isinstance(fn, Function) else fn
    if not callable(fn):
        return set()
    found = parameters_of(fn)
    if found and found[0].kind == found[0].VAR_POSITIONAL:
        num_passed = 1
    names = {
        p.name for p in found[num_passed:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)
    }
    while isinstance(fn, functools.partial):
        names |= {*named_arguments(_inner(fn), fn.args), *fn.keywords}
        fn = _inner(fn)
    return {name for name in names if name.isidentifier()}


def _inner(fn: functools.partial) -> Callable[..., PyTree]:
    """What a partial calls. JAX's `Partial` puts a wrapper around another partial."""
    wrapped = getattr(fn.func, "fun", None)
    return wrapped if isinstance(wrapped, functools.partial) else fn.func


def bound(fn: Any, values: dict[str, object], num_passed: int = 1) -> Any:
    """`fn` with those of `values` that it has a name for. They are traced, as in any `Partial`."""
    own = {name: values[name] for name in sorted(names_of(fn, num_passed)) if name in values}
    if not own:
        return fn
    fn = fn.original if isinstance(fn, Function) else fn
    return Partial(_call, Function.of(fn), own)


def _call(fn: Function, values: dict[str, object], *args: object) -> Array | float:
    return _replaced(fn.original, values, args, {})


def _replaced(
    fn: Callable[..., PyTree], values: dict[str, object], args: PyTree, keywords: dict[str, object]
) -> Array | float:
    """Call `fn`, with `values` in place of what partials have bound by position or by name."""
    if not isinstance(fn, functools.partial):
        return fn(*args, **keywords | values)
    given = named_arguments(_inner(fn), fn.args)
    args = (*(values.get(name, value) for name, value in given.items()), *args)
    rest = {name: value for name, value in values.items() if name not in given}
    return _replaced(_inner(fn), rest, args, fn.keywords | keywords)


def target_names(target: UserTarget) -> set[str]:
    if (recipe := getattr(target, "_recipe", None)) is not None:
        return names_of(recipe[1], 0) | set(recipe[3])
    return set().union(*(names_of(fn, _PASSED.get(n, 1)) for n, fn in functions_of(target).items()))


def bound_target(target: Any, values: dict[str, object]) -> Any:
    if not target_names(target) & set(values):
        return target
    if (recipe := getattr(target, "_recipe", None)) is not None:
        build, model, args, keywords = recipe
        own = {name: x for name, x in values.items() if name in target_names(target)}
        args = [own.pop(name, value) for name, value in named_arguments(model, args).items()]
        return build(model, *args, **keywords | own)
    functions = {n: bound(fn, values, _PASSED.get(n, 1)) for n, fn in functions_of(target).items()}
    return functions.get("potential") or type(target)(**functions)


def _moves(kernel: Kernel) -> dict[str, Function]:
    return {name: getattr(kernel, name) for name in _MOVES if hasattr(kernel, name)}


def move_names(method: Method | None) -> set[str]:
    kernels = method.kernel._parts if isinstance(method, ReplicaExchange) else ()
    moves = [pair for kernel in kernels for pair in _moves(kernel).items()]
    return set().union(*(names_of(fn, _PASSED[name]) for name, fn in moves))


def bound_method(method: Method | None, values: dict[str, object]) -> Method | None:
    if not isinstance(method, ReplicaExchange):
        return method
    return dataclasses.replace(
        method, kernel=method.kernel._with_parts(lambda x: _bound_kernel(x, values))
    )


def _bound_kernel(kernel: Any, values: dict[str, object]) -> Any:
    moves = {n: Function.of(bound(fn, values, _PASSED[n])) for n, fn in _moves(kernel).items()}
    return dataclasses.replace(kernel, **moves)
