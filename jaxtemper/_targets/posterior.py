"""The targets that users pass, and how their functions are called."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._errors import checks
from jaxtemper._errors.faults import noted
from jaxtemper._targets.family import Family
from jaxtemper._xla import Function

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
    "np.float32(f(x)), jax.ShapeDtypeStruct((), np.float32), x)`, with np.float64 under "
    "jax_enable_x64. It has no gradient, so jt.sample then moves by jt.kernels.random_walk()."
)


@jax.tree_util.register_pytree_node_class
class Posterior:
    """A Bayesian model, sampled as prior × likelihood^β from β = 1 down to 0.

    Args:
        log_prior: x -> log p(x), up to a constant; -inf outside a bounded prior.
        log_likelihood: x -> log p(data | x), with its constants if the evidence is wanted.
        sample_prior: key -> x, a draw from the prior. It renews the replica at β = 0 in each step.
        transform: x -> the form in which draws are returned and observables are given x.

    >>> posterior = jt.Posterior(
    ...     lambda x: -0.5 * x**2, lambda x: -2.0 * (x - 1) ** 2, lambda key: jax.random.normal(key)
    ... )
    >>> float(posterior.log_likelihood(0.0))
    -2.0
    """

    # For a posterior made from another library's model: the maker, and the model with its
    # arguments, from which a sweep makes it anew.
    _recipe: Any = None
    _sites: Any = None  # What ArviZ needs of that model.
    _is_normalised = False  # Whether that library vouches for the prior's constant.

    def __init__(
        self,
        log_prior: Callable[[Any], Any],
        log_likelihood: Callable[[Any], Any],
        sample_prior: Callable[[Array], Any] | None = None,
        *,
        transform: Callable[[Any], Any] | None = None,
    ) -> None:
        self.log_prior = _wrapped("log_prior", log_prior, "x -> number")
        self.log_likelihood = _wrapped("log_likelihood", log_likelihood, "x -> number")
        self.sample_prior = self.transform = None
        if sample_prior is not None:
            self.sample_prior = _wrapped("sample_prior", sample_prior, "key -> x")
        if transform is not None:
            self.transform = _wrapped("transform", transform, "x -> pytree")

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.log_prior, self.log_likelihood, self.sample_prior, self.transform), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Posterior":
        new = object.__new__(cls)
        new.log_prior, new.log_likelihood, new.sample_prior, new.transform = children
        return new


def _wrapped(name: str, fn: Any, signature: str) -> Function:
    checks.function(name, fn, signature)
    return Function.of(fn)


def as_target(target: Any) -> Function | Posterior | Family:
    if isinstance(target, Posterior | Family):
        return target
    return _wrapped("The target", target, "V(x), a jt.Posterior or a jt.Family")


def scalar_call(name: str, fn: Callable[[Any], Any], position: Any, dtype: Any) -> Array:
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
