"""Living with the caller's JAX configuration. Each change here ends with the call that made it."""

import contextlib
import contextvars
import functools
import operator
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.typing import DTypeLike

from jaxtemper._backend.wide import own_view

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")
_STANDARD = ("allow", "standard")
_promotion = contextvars.ContextVar[tuple[Any, Any] | None]("the caller's promotion", default=None)
_devices = contextvars.ContextVar[list[Any] | None]("the caller's devices", default=None)


@contextlib.contextmanager
def holding(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextlib.contextmanager
def _promoting(rank: Any, dtype: DTypeLike) -> Iterator[None]:
    with jax.numpy_rank_promotion(rank), jax.numpy_dtype_promotion(dtype):
        yield


def full_precision() -> contextlib.AbstractContextManager[object]:
    """A GPU or a TPU would otherwise round the factors of a matrix product to 10 bits or fewer."""
    return jax.default_matmul_precision("highest")


def standard_promotion(fn: _F) -> _F:
    """Run `fn` with NumPy's broadcasting and JAX's usual casts, which the package relies on.

    Products are at full precision throughout, since JAX calls a user's rule for a derivative after
    the function itself has returned.
    """

    @functools.wraps(fn)
    def wrapped(*args: object, **kwargs: object) -> Any:
        found = jax.numpy_rank_promotion.value, jax.numpy_dtype_promotion.value
        with full_precision():
            if found == _STANDARD:
                return fn(*args, **kwargs)
            with holding(_promotion, found), _promoting(*_STANDARD):
                return fn(*args, **kwargs)

    return cast(_F, wrapped)


@contextlib.contextmanager
def callers_rules() -> Iterator[None]:
    """For a user's function: strict promotion, where it was asked for, still guards it."""
    found = _promotion.get()
    rules = contextlib.nullcontext() if found is None else _promoting(*found)
    # A -1e300 that stands for -inf overflows to just that in float32.
    with rules, np.errstate(over="ignore"):
        yield


def host_driven(fn: _F) -> _F:
    """For a call that drives compiled programs from the host.

    Such a call places its own arrays, copies them to and fro, and meets NaN on purpose. So it
    takes only the devices from a mesh, and suspends the guards against the rest.
    """

    @functools.wraps(fn)
    def wrapped(*args: object, **kwargs: object) -> Any:
        with contextlib.ExitStack() as stack:
            for context in (jax.debug_nans, jax.debug_infs, jax.disable_jit, jax.debug_key_reuse):
                stack.enter_context(context(False))
            stack.enter_context(jax.transfer_guard("allow"))
            stack.enter_context(np.errstate(all="warn", under="ignore", over="ignore"))
            if not (mesh := jax.sharding.get_abstract_mesh()).empty:
                chosen = jax.sharding.get_mesh().local_devices
                stack.enter_context(holding(_devices, chosen))
                if mesh.size > 1:  # One device needs no mesh of ours, so the caller's can stay.
                    stack.enter_context(jax.set_mesh(None))
                stack.enter_context(jax.default_device(chosen[0]))
            return fn(*args, **kwargs)

    return standard_promotion(cast(_F, wrapped))


def is_on_explicit_mesh(value: object) -> bool:
    """Whether an array has in its type a mesh that is not in force. It would pass that on."""
    is_array = isinstance(value, jax.Array) and not isinstance(value, jax.core.Tracer)
    if not (is_array and jax.sharding.get_abstract_mesh().empty):
        return False
    return jax.sharding.AxisType.Explicit in jax.typeof(value).sharding.mesh.axis_types


def detached(tree: _T) -> _T:
    """The tree, with no array that is tied to the caller's explicit mesh or to its precision."""

    def own(leaf: object) -> object:
        return jax.device_get(leaf) if is_on_explicit_mesh(leaf) else own_view(leaf)

    leaves, structure = jax.tree.flatten(tree)
    new = list(map(own, leaves))
    return tree if all(map(operator.is_, new, leaves)) else jax.tree.unflatten(structure, new)


def chosen_devices() -> list[jax.Device]:
    """This process's devices: those of the caller's mesh, or the default one, or else all."""
    default = jax.default_device.value
    if default is None or isinstance(default, str):
        return jax.local_devices(backend=default)
    return _devices.get() or [default]


def platform() -> str:
    default = jax.default_device.value or jax.default_backend()
    return getattr(default, "platform", default)


def is_on_cpu() -> bool:
    return platform() == "cpu"


def is_accelerated() -> bool:
    """Whether a run takes an accelerator's form of the loop, which a CPU can be asked to run."""
    if (asked := os.environ.get("JAXTEMPER_LOOP", "")) not in ("", "accelerator"):
        raise ValueError(f'JAXTEMPER_LOOP must be "accelerator" or not set, but it is {asked!r}.')
    return bool(asked) or not is_on_cpu()


def host_device() -> jax.Device:
    """A CPU; or the run's own device, if JAX was given none."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return chosen_devices()[0]


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Programs run on the `host_device`, whatever mesh the caller has set."""
    with jax.set_mesh(None), jax.default_device(host_device()):
        yield
