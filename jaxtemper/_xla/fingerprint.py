"""A digest of what a function computes now.

`jax.jit` recognises a function by its identity. In a notebook, a function that reads a global
would keep the old value in silence after the global changed. Passing this digest as a static
argument makes it compile again exactly when that happens.
"""

import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core


def fingerprint(fn: Callable[..., Any], *args: Any) -> tuple[str, Any]:
    """Trace `fn(*args)` afresh; return a digest of it and the shapes of its result."""
    closed, shapes = jax.make_jaxpr(lambda *a: fn(*a), return_shape=True)(*args)
    digest = hashlib.blake2b(digest_size=16)
    _absorb(digest, closed)
    return digest.hexdigest(), shapes


def _absorb(digest: Any, program: Any) -> None:
    jaxpr = getattr(program, "jaxpr", program)
    for constant in getattr(program, "consts", ()):
        _absorb_array(digest, constant)
    numbers = {var: i for i, var in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def absorb_inputs(variables: Any) -> None:
        for var in variables:
            if isinstance(var, core.Literal):
                _absorb_array(digest, var.val)
            else:
                digest.update(b"%d," % numbers[var])

    for eqn in jaxpr.eqns:
        digest.update(eqn.primitive.name.encode())
        absorb_inputs(eqn.invars)
        for value in eqn.params.values():
            for item in value if isinstance(value, tuple) else (value,):
                if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                    _absorb(digest, item)
                elif isinstance(item, int | float | str | tuple | np.dtype | np.generic):
                    digest.update(repr(item).encode())
        for var in eqn.outvars:
            numbers[var] = len(numbers)
    absorb_inputs(jaxpr.outvars)


def _absorb_array(digest: Any, value: Any) -> None:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
