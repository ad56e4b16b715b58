"""A family of distributions, one for each value of some parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._errors import checks
from jaxtemper._ladders.parameters import checked_ladder
from jaxtemper._xla import Function


@jax.tree_util.register_pytree_node_class
class Family:
    """Distributions exp(-energy(features(x), rung)), sampled on a `ladder=` of rungs.

    Args:
        energy: `(features, rung) -> number`: the reduced energy, in units of kT. `rung` is one
            row of the ladder. It is evaluated for many rungs, so it should be cheap.
        features: `x -> pytree`: the costly part, evaluated once for each replica and force.
            Without it, `energy` gets `x` itself.

    >>> family = jt.Family(lambda square, k: k * square / 2, features=lambda x: jnp.sum(x**2))
    >>> result = jt.sample(0, family, jnp.zeros(2), ladder=[1.0, 2.0, 4.0])
    >>> round(result.log_normalizer(at=3.0).value, 1)  # -log 3
    -1.1
    """

    def __init__(
        self, energy: Callable[[Any, Any], Any], features: Callable[[Any], Any] | None = None
    ) -> None:
        checks.function("energy", energy, "(features, rung) -> number")
        if features is not None:
            checks.function("features", features, "x -> pytree")
        self.energy = Function.of(energy)
        self.features = None if features is None else Function.of(features)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.energy, self.features), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "Family":
        new = object.__new__(cls)
        new.energy, new.features = children
        return new


def ladder_for(target: Any, ladder: Any, others: list[str]) -> Any:
    """A family's checked ladder, or `None`. `others` are the temperatures' arguments, if given."""
    if ladder is not None and others:
        raise ValueError(
            f"Pass either ladder, the rungs of a jt.Family, or {' and '.join(others)} for a ladder "
            "of temperatures; not both. A family's temperature is one of its parameters."
        )
    if isinstance(target, Family) and ladder is None:
        raise ValueError(
            "A jt.Family needs ladder=, a pytree of its parameters with one row for each rung"
            + (f", in place of {' and '.join(others)}." if others else ".")
        )
    if ladder is not None and not isinstance(target, Family):
        raise TypeError(
            "ladder= needs a jt.Family(energy, features) as the target. For a potential or a "
            "jt.Posterior, pass inverse temperatures as betas."
        )
    return None if ladder is None else checked_ladder(ladder)


def features_of(family: Family, position: Any) -> Any:
    """The features of one configuration, as a pytree of arrays."""
    if family.features is None:
        return position
    try:
        found = family.features(position)
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "features must take one configuration and be computed with jax.numpy (not NumPy or "
            "math, and with jnp.where in place of `if`). JAX could not trace it."
        ) from error
    leaves = jax.tree.leaves(found)
    is_numeric = all(isinstance(x, Array | np.ndarray | np.generic | int | float) for x in leaves)
    if not (leaves and is_numeric) or any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(
            f"features must return a pytree of real arrays, but it returned {found!r}. Hold real "
            "and imaginary parts separately."
        )
    return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), found)
