"""Draws of two independent chains at one rung.

Two copies of a system are one system, whose energy is the sum of theirs. So a pair's draws have the
form of any other's, and the same sums and estimators serve them.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxtemper._methods.method import Method
from jaxtemper._result.observables import flattened, observe
from jaxtemper._targets import FamilyModel, Model, State, reported
from jaxtemper._xla import Stream, materialize, take


def pair_values(functions: dict[str, Any], model: Model, first: Any, second: Any) -> dict[str, Any]:
    """The user's functions of two held configurations."""
    x, y = model.shown(first), model.shown(second)
    return {name: observe(f"Pair observable {name!r}", fn, x, y) for name, fn in functions.items()}


def pair_vector(functions: dict[str, Any], model: Model, both: Any) -> Array:
    return flattened(pair_values(functions, model, *both))


def draw(
    functions: Any, method: Method, model: Model, stream: Stream, state: State, betas: Array
) -> dict[str, Any]:
    """Of chains 0 and 1, 2 and 3, and so on. The `label` is -1 where their rungs differ."""
    rung, state = state.rung, State(state.position, state.energy, features=state.features)
    if not (method._is_ordered or method._is_single):
        state = take(state, method._holders(stream, state._replace(rung=rung), betas))
    count = rung.shape[-1] // 2 * 2

    def halves(tree: Any) -> list[Any]:
        return [materialize(jax.tree.map(lambda x, i=i: x[..., i:count:2], tree)) for i in (0, 1)]

    kept = model.mapped(functools.partial(pair_vector, functions, model))(halves(state.position))
    energy, (label, other) = sum(halves(reported(state.energy, betas))), halves(rung)
    label = jnp.where(label == other, label, -1) if method._is_single else 0 * label
    drawn = {"energy": energy, "label": label.astype(jnp.int16), "kept": kept}
    if isinstance(model, FamilyModel):
        drawn["reduced"] = {"matrix": sum(halves(model.matrix(state.features)))}
    return drawn
