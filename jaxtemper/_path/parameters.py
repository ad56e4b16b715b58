"""A ladder's real parameters as one vector for each rung, and the energies as functions of it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._ladders.parameters import num_rungs
from jaxtemper._targets import FamilyModel
from jaxtemper._xla import light_jit, plain_map, value_and_gradient


def _is_real(leaf: Any) -> bool:
    return bool(jnp.issubdtype(leaf.dtype, jnp.floating))


def vectors_of(ladder: Any) -> np.ndarray:
    """`(rung, parameter)`. Integer and Boolean leaves have no gradient, and are left out."""
    size = num_rungs(ladder)
    rows = [leaf.reshape(size, -1) for leaf in jax.tree.leaves(ladder) if _is_real(leaf)]
    return np.concatenate([np.zeros((size, 0)), *rows], axis=1)


def with_vectors(ladder: Any, vectors: Any) -> Any:
    """A ladder, or one rung, with these real parameters."""
    leaves, structure = jax.tree.flatten(ladder)
    rows, first = vectors.size // vectors.shape[-1], 0
    for index, leaf in enumerate(leaves):
        if _is_real(leaf):
            last = first + leaf.size // rows
            leaves[index] = vectors[..., first:last].reshape(leaf.shape).astype(leaf.dtype)
            first = last
    return jax.tree.unflatten(structure, leaves)


def energies(
    model: FamilyModel, vectors: np.ndarray, rungs: np.ndarray, features: Any, digest: str
) -> tuple[np.ndarray, np.ndarray]:
    """u `(row, point)` and its gradient `(row, point, parameter)` in the rung's parameters.

    Row i takes `vectors[i]`, the other parameters of `rungs[i]`, and `features[..., i, :]`.
    """
    given = (vectors.astype(model.layout.dtype), rungs.astype(np.int32), features)
    return jax.tree.map(lambda x: np.asarray(x, np.float64), _energies(model, *given, digest))


@functools.partial(light_jit, static_argnums=4)
def _energies(model: FamilyModel, vectors: Array, rungs: Array, features: Any, digest: str) -> Any:
    def row(vector: Array, rung: Array, features: Any) -> tuple[Array, Array]:
        others = jax.tree.map(lambda leaf: leaf[rung], model.ladder)

        def one(features: Any) -> tuple[Array, Array]:
            energy = lambda vector: model.reduced(features, with_vectors(others, vector))  # noqa: E731
            return value_and_gradient(energy)(vector)

        energy, slope = plain_map(one, 1)(features)
        return energy, slope.T

    features = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -2, 0), features)
    return jax.lax.map(lambda given: row(*given), (vectors, rungs, features))
