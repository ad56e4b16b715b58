"""Float64 for one call, in a process that works in float32.

JAX remembers the converted form of a NumPy array for as long as any traced program holds it, and
whatever the precision. So a function that reads such an array would here get its 32-bit form, and
the caller's own programs would later get the 64-bit one. A new view of the array is another key.
"""

import contextlib
import contextvars
import copy
import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

LIBRARIES = ("jax", "jaxtemper", "numpy", "numpyro", "scipy")  # Their globals are not the user's.
_DEEPEST, _MOST_OBJECTS = 16, 5000
_is_widened = contextvars.ContextVar("whether float64 is on for this call alone", default=False)


@contextlib.contextmanager
def widened(is_wanted: bool = True) -> Iterator[None]:
    if not is_wanted or jax.dtypes.canonicalize_dtype(float) == np.float64:
        yield
        return
    token = _is_widened.set(True)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _is_widened.reset(token)


def own_view(value: Any) -> Any:
    """While `widened`, a new view of a NumPy array of 64 bits. Anything else stays."""
    is_wide = isinstance(value, np.ndarray) and value.itemsize >= 8 and value.dtype.kind in "iufc"
    return value.view() if is_wide and _is_widened.get() else value


def with_own_arrays(fn: Any) -> Any:
    """While `widened`, a copy of `fn` that reads new views of its 64-bit arrays."""
    return _copied(fn, {}, 0) if _is_widened.get() else fn


def _copied(value: Any, seen: dict[int, tuple[object, object]], depth: int) -> Any:
    """The value itself, if it leads to no such array."""
    if isinstance(value, np.ndarray):
        return own_view(value)
    is_opaque = isinstance(value, jax.Array | type | types.ModuleType | str | int | float | None)
    if is_opaque or depth > _DEEPEST or len(seen) > _MOST_OBJECTS:
        return value
    if id(value) not in seen:
        seen[id(value)] = value, value  # It is kept alive, so that no later object has its address.
        parts = _parts(value)
        new = {name: _copied(part, seen, depth + 1) for name, part in parts.items()}
        if any(new[name] is not part for name, part in parts.items()):
            seen[id(value)] = value, _rebuilt(value, new)
    return seen[id(value)][1]


def _is_jitted(value: object) -> bool:
    return isinstance(value, jax.stages.Wrapped) and hasattr(value, "__wrapped__")


def _parts(value: Any) -> dict[Any, Any]:
    if isinstance(value, types.FunctionType):
        with contextlib.suppress(ValueError):  # A cell is still empty.
            scope = inspect.getclosurevars(value)
            is_users = (value.__globals__.get("__name__") or "").split(".")[0] not in LIBRARIES
            names = _names(value.__code__) & value.__globals__.keys() if is_users else ()
            own = {0: value.__defaults__, 1: value.__kwdefaults__, 2: dict(scope.nonlocals)}
            return own | {name: value.__globals__[name] for name in names}
        return {}
    if isinstance(value, types.MethodType):
        return dict(enumerate((value.__func__, value.__self__)))
    if isinstance(value, functools.partial):
        return dict(enumerate((value.func, value.args, value.keywords)))
    if _is_jitted(value):
        return {0: value.__wrapped__}
    if isinstance(value, dict | list | tuple):
        return dict(value if isinstance(value, dict) else enumerate(value))
    return dict(getattr(value, "__dict__", {}))


def _names(code: types.CodeType) -> set[str]:
    """Those that it reads, or that a function inside it does."""
    inner = (x for x in code.co_consts if isinstance(x, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _rebuilt(value: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(value, types.FunctionType):
        defaults, keywords, cells = (parts.pop(number) for number in range(3))
        closure = tuple(types.CellType(cells[name]) for name in value.__code__.co_freevars)
        new = types.FunctionType(value.__code__, value.__globals__ | parts, None, defaults, closure)
        new.__kwdefaults__ = keywords
        return new
    if isinstance(value, types.MethodType):
        return types.MethodType(*parts.values())
    if isinstance(value, functools.partial):
        return type(value)(parts[0], *parts[1], **parts[2])
    if _is_jitted(value):  # Its own cache holds the old traces, and the caller is traced anyway.
        return parts[0]
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(parts.values())
    new = copy.copy(value)
    (new if isinstance(new, dict) else vars(new)).update(parts)
    return new
