"""Checks on the arguments of the constructors and potentials."""

import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp


def floats(x: jax.Array) -> jax.Array:
    """A configuration in a floating-point type that JAX has enabled, for parameters to follow."""
    return jnp.asarray(x, jnp.result_type(x, float))


def count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, or refuse it."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} is {value!r}. Pass a whole number of at least {minimum}.")
    return int(value)


def finite(name: str, value: Any) -> float:
    """Return `value` as a float, or refuse it."""
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(
            f"{name} is {value!r}. Pass one finite number. To trace a parameter, set it as a "
            "keyword of the system's potential."
        )
    return number


def positive(name: str, value: Any) -> float:
    """Return `value` as a positive float, or refuse it."""
    number = finite(name, value)
    if number <= 0:
        raise ValueError(f"{name} is {value!r}. Pass a number above zero.")
    return number
