"""How a user's density is called, and what is said of one that is malformed."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxtemper._backend import Function, PyTree
from jaxtemper._errors import checks
from jaxtemper._errors.faults import noted
from jaxtemper._targets.space import Position

_CONTRACT = (
    "must take {} and return one real number, computed with jax.numpy "
    "(not NumPy or math, and with jnp.where in place of `if`)"
)
_BINDING = (
    "Bind any other argument with jax.tree_util.Partial. A NumPyro model goes through "
    "jt.from_numpyro(model, *data)."
)
_CALLBACK = (
    "To keep a function f that is written in NumPy, pass `lambda x: jax.pure_callback(lambda x: "
    "np.float32(f(x)), jax.ShapeDtypeStruct((), np.float32), x)`, or with np.float64 and "
    "dtype=jnp.float64. It has no gradient, so jt.sample then moves by jt.kernels.random_walk()."
)


def wrapped(name: str, fn: object, signature: str) -> Function:
    checks.function(name, fn, signature)
    return Function.of(fn)


def scalar_call(
    name: str, fn: Callable[[Position], PyTree], position: Position, dtype: DTypeLike
) -> Array:
    """Call a potential or a log density, and say what it must be if it is not that."""
    contract = _CONTRACT.format(
        "the features and a rung" if name == "energy" else "one configuration"
    )
    try:
        with noted(f"{name} {contract}. {_BINDING}", (TypeError, AssertionError)):
            value = fn(position)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"{name} {contract}. JAX could not trace it. {_CALLBACK}") from error
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
        raise TypeError(f"{name} {contract}, but it returned a {type(value).__name__}.")
    if jnp.size(value) != 1 or jnp.iscomplexobj(value):
        raise ValueError(
            f"{name} {contract}, but it returned {jnp.result_type(value)} of shape "
            f"{jnp.shape(value)}. Sum over its terms."
        )
    with np.errstate(over="ignore"):
        return jnp.reshape(jnp.asarray(value), ()).astype(dtype)
