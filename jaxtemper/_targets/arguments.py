"""The names of the parameters of a user's function."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array

from jaxtemper._backend import PyTree


def parameters_of(fn: Any) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(fn).parameters.values())
    except (TypeError, ValueError):
        return []


def named_arguments(fn: Callable[..., PyTree], args: Sequence[object]) -> dict[str, object]:
    """The first positional arguments of `fn`, by name and in order."""
    found = parameters_of(fn)
    names = [p.name for p in found if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return {names[i] if i < len(names) else f"args[{i}]": arg for i, arg in enumerate(args)}


def call_with(
    fn: Callable[..., PyTree], args: Sequence[object], keywords: dict[str, Array]
) -> Array | float | None:
    """For a `Partial` whose function is itself a pytree."""
    return fn(*args, **keywords)
