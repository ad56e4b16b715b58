"""Coordinates that repeat, as angles and the particles in a periodic box do."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import Purpose, PyTree, Stream, indices, part
from jaxtemper._targets.space import Position, Space, is_numbers

# A function is tried on so many points, moved by so many periods.
NUM_POINTS, MULTIPLES = 64, np.array([*range(13), 60, 360])
MOST_CHANGE = 0.02  # Of a function's own scatter.


@part
class Periods:
    """The cell from `low` to `low + length` of each coordinate. A length of 0 means no period.

    The numbers are traced, so that boxes of many sizes share one program.

    Attributes:
        images: The cells that users see side by side, if any coordinate has more than one. A
            threefold torsion is sampled in a third of a turn, and shown on the whole circle.
    """

    low: Any
    length: Any
    images: Any = None

    def _like(self, rows: Any, xp: ModuleType) -> list[Any]:
        """The low end, the length and its reciprocal, for arrays that begin with coordinates."""
        low, length = (
            xp.reshape(x, x.shape + (1,) * (rows.ndim - x.ndim)).astype(rows.dtype)
            for x in (self.low, self.length)
        )
        return [low, length, 1 / xp.where(length > 0, length, xp.inf)]

    def wrapped(self, rows: Any, xp: ModuleType = np) -> Any:
        """Each point's image in the cell."""
        low, length, inverse = self._like(rows, xp)
        return xp.where(length > 0, rows - length * xp.floor((rows - low) * inverse), rows)

    def gathered(self, rows: np.ndarray) -> np.ndarray:
        """The images of points `(coordinate, ..., point)` that lie nearest their circular mean."""
        _, length, inverse = self._like(rows, np)
        angle = np.angle(np.exp(2j * np.pi * inverse * rows).sum(axis=-1, keepdims=True))
        return rows + nearest(offset := rows - length * angle / (2 * np.pi), length) - offset

    def in_held(self, space: Space, held: Position) -> Position:
        """`wrapped`, for any held form."""
        if space.is_flat:
            return self.wrapped(held, jnp)
        low, length = space.split(self.low), space.split(self.length)
        return jax.tree.map(
            lambda x, *cell: Periods(*cell).wrapped(x, jnp) if x.dtype.kind == "f" else x,
            held,
            low,
            length,
        )

    def on_some_image(self, space: Space, stream: Stream, held: Position) -> Position:
        """Replicas in the cell, each moved to one of the `images` at random."""
        if self.images is None:
            return held
        replicas = jax.tree.leaves(held)[0].shape[-2]
        uniform = stream.uniform(Purpose.IMAGE, indices(space.size, replicas), space.dtype)
        shift = jnp.floor(uniform * self.images[:, None, None]) * self.length[:, None, None]

        def moved(leaf: Array, shift: Array) -> Array:
            return leaf + shift.astype(leaf.dtype)

        return jax.tree.map(moved, held, shift if space.is_flat else space.split(shift))

    @property
    def shown_length(self) -> np.ndarray:
        return self.length * (1 if self.images is None else self.images)

    @property
    def widths(self) -> np.ndarray:
        """The standard deviation of a coordinate that fills its cell, or else infinity."""
        return np.where(self.length > 0, self.length / math.sqrt(12), np.inf)


def nearest(offset: Any, length: Any, xp: ModuleType = np) -> Any:
    """The shortest of the offsets that differ by whole periods."""
    return offset - length * xp.round(offset / xp.where(length > 0, length, xp.inf))


def multiple_for(
    values: Callable[[np.ndarray], np.ndarray], points: np.ndarray, length: np.ndarray
) -> int:
    """The fewest cells over which every function repeats that does so over any few.

    `values` maps points `(coordinate, shift, point)` to `(function, shift, point)`.
    """
    random = np.random.default_rng(0)
    points = points[:, random.integers(points.shape[1], size=NUM_POINTS)]
    # An indicator may be level over many cells, so the small multiples go far too.
    most = np.maximum(3, 60 // np.maximum(MULTIPLES, 1))[:, None]
    turns = random.integers(-most, most + 1, (len(points), len(MULTIPLES), NUM_POINTS))
    shifts = length[:, None, None] * MULTIPLES[:, None] * turns
    found = values(points[:, None] + shifts).astype(np.float64)
    with np.errstate(all="ignore"):
        before = found[:, :1]
        scatter = np.abs(found - found.mean(axis=(1, 2), keepdims=True)).mean(axis=(1, 2))
        scatter += 1e-2 * np.abs(before).mean(axis=(1, 2))
        changes = np.abs(found[:, 1:] - before).mean(axis=2)
        # A function that grows has a vast scatter, but changes no less at any multiple than at 1.
        repeats = (changes <= MOST_CHANGE * scatter[:, None]) & (changes[:, :1] > 10 * changes)
        repeats[:, 0] = changes[:, 0] <= MOST_CHANGE * scatter
    return math.lcm(*MULTIPLES[1 + repeats.argmax(axis=1)].tolist())


def checked_periods(periods: PyTree, space: Space) -> np.ndarray | None:
    """The user's `periods`, with one entry for each coordinate and infinity for none."""
    if periods is None:
        return None
    leaves, structure = jax.tree.flatten(periods, lambda x: x is None or is_numbers(x))
    if jax.tree_util.treedef_is_leaf(structure):
        leaves = leaves * len(space.shapes)
    elif structure != space.structure:
        raise ValueError(
            f"periods must have the position's structure, {space.structure}, with inf where there "
            f"is no period. It has {structure}."
        )
    rows = []
    for leaf, shape in zip(leaves, space.shapes, strict=True):
        try:
            rows.append(np.broadcast_to(np.inf if leaf is None else np.array(leaf, float), shape))
        except (TypeError, ValueError):
            raise ValueError(
                f"periods must hold numbers that broadcast to the position's shapes, "
                f"{space.shapes}, and not {leaf!r}."
            ) from None
    found = np.concatenate([row.ravel() for row in rows])
    if (bad := np.flatnonzero(~(found > 0))).size:
        raise ValueError(
            f"A period is positive, or inf for none, but that of {space.name(bad[0])} is "
            f"{found[bad[0]]}."
        )
    if (bad := np.flatnonzero(np.isfinite(found) & ~space.is_real)).size:
        raise ValueError(
            f"{space.names(bad)} is a whole number, which takes no period. Give it inf in periods, "
            "and let the target be infinite outside its range."
        )
    return found
