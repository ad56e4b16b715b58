"""The metric of a kernel: a scale for each coordinate, and a frame that undoes correlations.

A move in whitened coordinates z is the move scale · F z in the position. F is symmetric, and each
rung has its own. Any F leaves a kernel exact.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxtemper._backend import materialize, part, reduce_axis

METRICS = ("auto", "diagonal", "dense", "low_rank")
_MOST_UNROLLED = 12  # Coordinates. With more, a matrix product is faster than a fused sum.


@part
class Dense:
    """F and its inverse, `(rung, coordinate, coordinate)`."""

    _name = "dense"
    factor: Any
    inverse: Any

    @classmethod
    def of(cls, basis: np.ndarray, stretch: np.ndarray, dtype: DTypeLike) -> "Dense":
        def matrix(values: np.ndarray) -> np.ndarray:
            change = (basis * (values - 1)[:, None]) @ basis.swapaxes(1, 2)
            # Exactly symmetric, or the leapfrog steps would not conserve the energy.
            return (np.eye(basis.shape[1]) + (change + change.swapaxes(1, 2)) / 2).astype(dtype)

        return cls(matrix(stretch), matrix(1 / stretch))

    def times(self, vector: Array, *, inverted: bool = False) -> Array:
        return product(self.inverse if inverted else self.factor, vector)


@part
class LowRank:
    """F = 1 + basis (stretch - 1) basisᵀ, with orthonormal columns `(rung, coordinate, rank)`."""

    _name = "low_rank"
    basis: Any
    stretch: Array | np.ndarray

    @classmethod
    def of(cls, basis: np.ndarray, stretch: np.ndarray, dtype: DTypeLike) -> "LowRank":
        return cls(basis.astype(dtype), stretch.astype(dtype))

    def times(self, vector: Array, *, inverted: bool = False) -> Array:
        stretch = jnp.asarray(self.stretch, vector.dtype).T[..., None]
        along = product(jnp.swapaxes(self.basis, 1, 2), vector)
        return vector + product(self.basis, ((1 / stretch if inverted else stretch) - 1) * along)


def product(matrix: Array, vector: Array) -> Array:
    """Each rung's matrix times its vectors, `(coordinate, rung, chain)`."""
    matrix, vector = jnp.asarray(matrix, vector.dtype), materialize(vector)
    if len(vector) <= _MOST_UNROLLED:
        return reduce_axis(jnp.transpose(matrix, (2, 1, 0))[..., None] * vector[:, None])
    return jnp.einsum("rij,jrc->irc", matrix, vector, precision=lax.Precision.HIGHEST)


class Metric(NamedTuple):
    """`scale` is `(coordinate, rung, 1)`. With no frame the metric is diagonal."""

    scale: Array
    frame: Dense | LowRank | None

    def push(self, velocity: Array) -> Array:
        """The change in position that a whitened one stands for."""
        return self.scale * (velocity if self.frame is None else self.frame.times(velocity))

    def pull(self, force: Array) -> Array:
        """A force in whitened coordinates: the transpose of `push`."""
        force = self.scale * force
        return force if self.frame is None else self.frame.times(force)

    def measure(self, shift: Array) -> Array:
        """The inverse of `push`."""
        shift = shift * jnp.where(self.scale > 0, 1 / self.scale, 0)
        return shift if self.frame is None else self.frame.times(shift, inverted=True)
