"""The library's own warning and error classes, and the import of optional extras."""

import contextlib
import contextvars
import importlib
import inspect
import warnings
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any


class TemperingWarning(UserWarning):
    """A result may be wrong. The message gives the cause and what to change."""


class SamplingError(RuntimeError):
    """A run cannot go on. The message gives the cause and what to change."""


_collected = contextvars.ContextVar[list[str] | None]("the library's warnings", default=None)


@contextlib.contextmanager
def collected() -> Iterator[list[str]]:
    """Gather the library's warnings in a list, in place of issuing them."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `TemperingWarning` that points at the first caller outside the package."""
    if (messages := _collected.get()) is not None:
        messages += [message] * (message not in messages)
        return
    package, level = str(Path(__file__).parents[1]), 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, TemperingWarning, stacklevel=level)


@contextlib.contextmanager
def noted(note: str, kinds: Any = Exception) -> Iterator[None]:
    """Add a line to an error of a user's function, which keeps its own type and traceback."""
    try:
        yield
    except kinds as error:
        error.add_note(note)
        raise


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This feature needs {module}, which could not be imported. "
            f'In a clone of jaxtemper, run: pip install ".[{extra}]"'
        ) from error
