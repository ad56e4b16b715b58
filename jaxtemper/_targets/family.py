"""A family of distributions, one for each value of some parameters."""

from collections.abc import Callable

import jax
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxtemper._backend import Function, PyTree
from jaxtemper._errors import checks
from jaxtemper._targets.calls import scalar_call
from jaxtemper._targets.family_path import FamilyPath
from jaxtemper._targets.path import Path, Rung, Target
from jaxtemper._targets.space import Position


@jax.tree_util.register_pytree_node_class
class Family(Target):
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
        self,
        energy: Callable[[PyTree, PyTree], ArrayLike],
        features: Callable[[Position], PyTree] | None = None,
    ) -> None:
        checks.function("energy", energy, "(features, rung) -> number")
        if features is not None:
            checks.function("features", features, "x -> pytree")
        self.energy = Function.of(energy)
        self.features = None if features is None else Function.of(features)

    @property
    def _path_type(self) -> type[Path]:
        return FamilyPath

    def _reduced(self, features: PyTree, rung: Rung, dtype: DTypeLike) -> Array:
        return scalar_call("energy", lambda x: self.energy(x, rung), features, dtype)

    def tree_flatten(self) -> tuple[tuple[object, ...], None]:
        return (self.energy, self.features), None

    @classmethod
    def tree_unflatten(cls, _: None, children: PyTree) -> "Family":
        new = object.__new__(cls)
        new.energy, new.features = children
        return new
