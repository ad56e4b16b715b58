"""A ladder's real parameters as one vector for each rung, and the energies as functions of it."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxtemper._backend import PyTree, light_jit, plain_map, value_and_gradient
from jaxtemper._ladders.parameters import num_rungs
from jaxtemper._targets import FamilyPath, Ladder, is_real


def vectors_of(ladder: Ladder) -> np.ndarray:
    """`(rung, parameter)`. Integer and Boolean leaves have no gradient, and are left out."""
    size = num_rungs(ladder)
    rows = [leaf.reshape(size, -1) for leaf in jax.tree.leaves(ladder) if is_real(leaf)]
    return np.concatenate([np.zeros((size, 0)), *rows], axis=1)


def with_vectors(ladder: Ladder, vectors: Array) -> Ladder:
    """A ladder, or one rung, with these real parameters."""
    leaves, structure = jax.tree.flatten(ladder)
    rows, first = vectors.size // vectors.shape[-1], 0
    for index, leaf in enumerate(leaves):
        if is_real(leaf):
            last = first + leaf.size // rows
            leaves[index] = vectors[..., first:last].reshape(leaf.shape).astype(leaf.dtype)
            first = last
    return jax.tree.unflatten(structure, leaves)


def energies(path: Any, vectors: np.ndarray, features: PyTree, digest: str, has_score: bool) -> Any:
    """u `(rung, point)` with these real parameters; and ∂u/∂θ `(rung, parameter, point)`."""
    found = _energies(path, vectors.astype(path.space.dtype), features, digest, has_score)
    return jax.tree.map(lambda x: np.asarray(x, np.float64), found)


@functools.partial(light_jit, static_argnums=(3, 4))
def _energies(
    path: FamilyPath, vectors: Array, features: PyTree, digest: str, has_score: bool
) -> Any:
    def row(given: tuple[Array, object]) -> Any:
        def one(features: PyTree) -> Any:
            def energy(vector: Array) -> Array:
                return path.reduced(features, with_vectors(given[1], vector))

            return (value_and_gradient(energy) if has_score else energy)(given[0])

        return plain_map(one, 1)(features)

    return jax.lax.map(row, (vectors, path.ladder))
