"""A digest of what a function computes now.

`jax.jit` recognises a function by its identity. In a notebook, a function that reads a global
would keep the old value in silence after the global changed. Passing this digest as a static
argument makes it compile again exactly when that happens.
"""

import enum
import hashlib
import itertools
import re
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxtemper._backend.pytrees import PyTree
from jaxtemper._backend.settings import is_on_explicit_mesh

_CALLS_PYTHON = "+python"
_serial = itertools.count()
# An address may be used again once its function is gone, so each callback gets a number.
_callbacks: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def fingerprint(fn: Callable[..., PyTree], *args: object) -> tuple[str, object]:
    """Trace `fn(*args)` afresh; return a digest of it and the shapes of its result.

    A custom derivative counts only where `fn` takes that derivative.
    """
    closed, shapes = traced(fn, *args)
    return digest_of(closed), shapes


def traced(fn: Callable[..., PyTree], *args: object) -> tuple[Any, Any]:
    """The program of `fn(*args)` as it is now, and the shapes of its result."""
    # The wrapper is new each time, so JAX cannot answer from a trace with stale globals.
    return jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*args)


def digest_of(*programs: object) -> str:
    digest = hashlib.blake2b(digest_size=16)
    has_callback = _absorb_setting(digest, programs)
    return digest.hexdigest() + _CALLS_PYTHON * has_callback


def calls_python(digest: str) -> bool:
    """Whether the function with this digest calls back to Python while it runs."""
    return digest.endswith(_CALLS_PYTHON)


def _absorb(digest: hashlib.blake2b, program: core.Jaxpr | core.ClosedJaxpr) -> bool:
    """Add a program to the digest, and return whether it holds a callback."""
    jaxpr, has_callback = getattr(program, "jaxpr", program), False
    for constant in getattr(program, "consts", ()):
        _absorb_array(digest, constant)
    numbers = {var: i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def absorb_inputs(variables: PyTree) -> None:
        for var in variables:
            if isinstance(var, core.Literal):
                _absorb_array(digest, var.val)
            else:
                digest.update(b"%d," % numbers[var])

    for eqn in jaxpr.eqns:
        digest.update(eqn.primitive.name.encode())
        absorb_inputs(eqn.invars)
        for name, value in eqn.params.items():
            if name == "callback":
                value, has_callback = _number(value), True
            has_callback |= _absorb_setting(digest, value)
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    absorb_inputs(jaxpr.outvars)
    return has_callback


def _absorb_setting(digest: hashlib.blake2b, value: object) -> bool:
    digest.update(b";")
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _absorb(digest, value)
    if isinstance(value, tuple | list):
        return any([_absorb_setting(digest, item) for item in (len(value), *value)])
    if isinstance(value, np.ndarray | jax.Array):
        _absorb_array(digest, value)
    elif isinstance(value, int | float | complex | str | bytes | enum.Enum | np.dtype | np.generic):
        digest.update(repr(value).encode())
    elif not (callable(value) or hasattr(value, "call_wrapped")):  # A rule counts where it is used.
        digest.update(re.sub("0x[0-9a-f]+", "", repr(value)).encode())
    return False


def _number(callback: Any) -> int:
    try:
        return _callbacks.setdefault(getattr(callback, "callback_func", callback), next(_serial))
    except TypeError:  # A ufunc takes no weak reference.
        return next(_serial)


def _absorb_array(digest: hashlib.blake2b, value: Any) -> None:
    if is_on_explicit_mesh(value):
        raise ValueError(
            f"A function closes over an array of shape {value.shape} on a mesh with explicit axes, "
            "which JAX cannot share among chains. Make it a NumPy array, pass it through "
            "jax.tree_util.Partial, or give the mesh axes of type Auto."
        )
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
