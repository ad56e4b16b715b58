"""Checks of single arguments. A traced value passes, since it has no value to check yet."""

import inspect
from collections.abc import Collection
from typing import Any

import jax
import numpy as np


def is_traced(value: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number, which may be written as `1e4`."""
    try:
        whole = not isinstance(value, bool | str) and np.ndim(value) == 0 and int(value) == value
    except (TypeError, ValueError, OverflowError):
        whole = False
    if not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, but got {value!r}.")
    return int(value)


def positive(
    name: str, value: object, *, infinite: bool = False, ndim: int = 0, each: str = "rung"
) -> Any:
    """Return a positive float, or an array of them with up to `ndim` axes."""
    if is_traced(value):
        return value
    try:
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.asarray(np.nan)
    fine = (array > 0) & (infinite | np.isfinite(array))
    if array.ndim > ndim or array.size == 0 or not fine.all():
        kind = "positive" if infinite else "positive, finite"
        form = f"a {kind} number" + (f", or one for each {each}" if ndim else "")
        raise ValueError(f"{name} must be {form}, but got {value!r}.")
    return array if array.ndim else float(array)


def choice(name: str, value: object, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")
    return value


def instance(name: str, value: object, kind: type, example: str) -> None:
    if inspect.isfunction(value) and str(value.__module__).startswith("jaxtemper."):
        raise TypeError(
            f"{name} must be something like {example}, but got the function {value.__name__} "
            f"itself. Call it, as {value.__name__}(...)."
        )
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be something like {example}, but got {value!r}.")


def function(name: str, value: object, signature: str) -> None:
    if not callable(value):
        raise TypeError(f"{name} must be a function {signature}, but got {value!r}.")
