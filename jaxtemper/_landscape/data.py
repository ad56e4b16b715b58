"""The arrays that a user's function reads, under the names that the user gave them."""

import contextlib
import functools
import inspect
import types
from collections.abc import Iterator

import jax
import numpy as np

from jaxtemper._backend import LIBRARIES, Function
from jaxtemper._targets import UserTarget, call_with, functions_of, named_arguments

_DEEPEST, _MOST_OBJECTS = 10, 2000


def named_arrays(target: UserTarget) -> dict[str, np.ndarray]:
    """What is bound by a `Partial`, closed over, read as a global or held by an object."""
    functions = sorted(functions_of(target).items())
    parts = [fn for name, fn in functions if name not in ("sample_prior", "transform")]
    found: dict[str, np.ndarray] = {}
    for name, value in _walk("", parts, {}, 0):
        with contextlib.suppress(
            RuntimeError, TypeError
        ):  # It was deleted, or lies on other hosts.
            found.setdefault(name, np.asarray(value))
    return found


def _walk(
    name: str, value: object, seen: dict[int, object], depth: int
) -> Iterator[tuple[str, object]]:
    if isinstance(value, np.ndarray | jax.Array):
        if value.size > 1 and getattr(value.dtype, "kind", "") in ("f", "i", "u"):
            yield name, value
    elif depth < _DEEPEST and len(seen) < _MOST_OBJECTS and id(value) not in seen:
        seen[id(value)] = value  # Kept alive, so that no later object has its address.
        for inner_name, inner in _members(name, value):
            yield from _walk(inner_name, inner, seen, depth + 1)


def _members(name: str, value: object) -> Iterator[tuple[str, object]]:
    if isinstance(value, Function):
        yield name, value.original
    elif isinstance(value, functools.partial):
        is_whole = value.func == call_with
        func, args, keywords = value.args if is_whole else (value.func, value.args, value.keywords)
        yield from (named_arguments(func, args) | keywords).items()
        yield name, func
    elif isinstance(value, types.MethodType):
        yield from (("self", value.__self__), (name, value.__func__))
    elif hasattr(value, "__wrapped__") and callable(value):
        yield name, value.__wrapped__
    elif isinstance(value, types.FunctionType):
        if (value.__module__ or "").split(".")[0] not in LIBRARIES:
            with contextlib.suppress(ValueError):
                scope = inspect.getclosurevars(value)
                yield from {**scope.globals, **scope.nonlocals}.items()
            yield from ((p.name, p.default) for p in inspect.signature(value).parameters.values())
    elif isinstance(value, dict):
        yield from ((f"{name}[{key!r}]", item) for key, item in list(value.items())[:100])
    elif isinstance(value, list | tuple):
        yield from ((f"{name}[{i}]", item) for i, item in enumerate(value[:100]))
    elif not isinstance(value, type | types.ModuleType):
        yield from ((f"{name}.{key}", item) for key, item in getattr(value, "__dict__", {}).items())


def rounding_share(array: np.ndarray) -> float:
    """The largest error from holding `array` in 32 bits, as a share of the spread of its values."""
    exact, rough = _both(array)
    spread = np.std(exact) if exact.size > 1 else 0
    return float(np.abs(rough - exact).max() / spread) if spread > 0 else 0.0


def what_rounding_did(name: str, array: np.ndarray) -> str:
    exact, rough = _both(array)
    if array.dtype == np.float32:
        return (
            f"Rounding to float32 left the array `{name}` of shape {array.shape} in steps of "
            f"{np.spacing(np.abs(array).max()):.2g}, where its spread is {np.std(exact):.2g}."
        )
    return (
        f"Rounding the {array.dtype} array `{name}` of shape {array.shape} to 32 bits moved its "
        f"values by up to {np.abs(rough - exact).max():.2g}, where their spread is "
        f"{np.std(exact):.2g}, and left {len(np.unique(rough)):,} distinct ones of "
        f"{len(np.unique(exact)):,}."
    )


def is_coarse(array: np.ndarray) -> bool:
    """Whether float32 data span few of their type's steps, and use the last bit, as if rounded."""
    if array.dtype != np.float32 or array.size < 2 or not np.isfinite(array).all():
        return False
    spread, step = np.std(array, dtype=float), np.spacing(np.abs(array).max())
    return bool(0 < spread < 3000 * float(step) and (array.ravel().view(np.int32) % 2).any())


def _both(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values of ordinary size, as they are and as a float32 program meets them."""
    array = array.ravel()[:: 1 + array.size // 2**20]
    array = array[np.abs(array.astype(float)) < 1e38]
    narrow = array.astype(f"{array.dtype.kind}4") if array.dtype.itemsize == 8 else array
    return array.astype(float), narrow.astype(np.float32).astype(float)
