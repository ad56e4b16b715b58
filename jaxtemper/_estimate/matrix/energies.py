"""The energy on stored features, at parameters that the run did not have."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._backend import PyTree, detached, fingerprint, is_same, light_jit, plain_map
from jaxtemper._estimate import stored
from jaxtemper._ladders.parameters import described, rows_of
from jaxtemper._targets import Ladder, Rung, Target

_NO_FAMILY = (
    "Parameters off the ladder need the family's energy, which a saved result does not hold. Open "
    "it with jt.load(path, target=family), or take a rung of result.ladder."
)
_ANOTHER = (
    "The family's energy does not give the values that this run stored, so it is another function, "
    "or data that it reads have changed. Use the family as it was, or run again."
)


class Energies:
    """`features` and `matrix` have the draws first, and end in `(replica, chain)`."""

    def __init__(self, target: Target | None, features: PyTree, matrix: np.ndarray, ladder: Ladder):
        if target is None:
            raise ValueError(_NO_FAMILY)
        with stored.precision_of(features):
            self._target, self._features, self._dtype = detached(target), features, matrix.dtype
        for rung in {0, matrix.shape[1] // 2, matrix.shape[1] - 1}:
            try:
                found = self._on(rows_of(ladder, rung), 1)
            except Exception as error:
                raise ValueError(_ANOTHER) from error
            if not is_same(np.where(found > -np.inf, found, np.inf), matrix[:1, rung], 1.0):
                raise ValueError(_ANOTHER)

    def at(self, rung: Rung) -> np.ndarray:
        """u on every draw."""
        if not np.all((found := self._on(rung)) > -np.inf):
            raise ValueError(
                f"At {described(rung)} the energy is NaN or -inf on some draws. Take parameters at "
                "which the family is defined."
            )
        return found

    def _on(self, rung: Rung, count: int | None = None) -> np.ndarray:
        features = self._features
        per_draw = sum(leaf[0].nbytes for leaf in jax.tree.leaves(features))
        length = stored.block_length(len(jax.tree.leaves(features)[0]), 2**22 // per_draw)
        example = jax.tree.map(lambda leaf: leaf[0, ..., 0, 0], features)
        with stored.precision_of(example):
            energy = functools.partial(type(self._target)._reduced, dtype=self._dtype)
            digest = fingerprint(energy, self._target, example, rung)[0]
        call = functools.partial(_energies, self._target, rung, dtype=self._dtype, digest=digest)
        # One whole block at least, so that the same program serves.
        some = jax.tree.map(lambda leaf: leaf[: count and length], features)
        return stored.in_blocks(call, some, length)[:count]


@functools.partial(light_jit, static_argnames=("dtype", "digest"))
def _energies(
    target: Target, rung: Rung, features: PyTree, *, dtype: np.dtype, digest: str
) -> Array:
    rung = jax.tree.map(jnp.asarray, rung)
    return lax.map(plain_map(lambda x: target._reduced(x, rung, dtype)), features)
