"""What a state is: a configuration as users give it, and as it is held."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import PyTreeDef

from jaxtemper._backend import PyTree, classes_in

Position = PyTree  # One configuration, or many with their axes last.


def is_numbers(node: Any) -> bool:
    """Whether this is a list or a plain tuple that stands for an array."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(np.isscalar(item) for item in node):
        return True
    return all(is_numbers(item) and np.shape(item) == np.shape(node[0]) for item in node)


def as_position(position: Position) -> PyTree:
    """Turn every leaf into an array. A list or plain tuple of numbers counts as one leaf."""
    try:
        arrays = jax.tree.map(jnp.asarray, position, is_leaf=is_numbers)
    except (TypeError, ValueError) as error:
        raise TypeError(f"A position must be a pytree of numbers, not {position!r}.") from error
    if not sum(leaf.size for leaf in jax.tree.leaves(arrays)):
        raise ValueError("The position holds no numbers. Pass one configuration.")
    return arrays


@dataclasses.dataclass(frozen=True)
class Space:
    """How a configuration is held: flattened into one float vector, or as the user's pytree."""

    structure: PyTreeDef
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[Any, ...]
    dtype: Any  # Of energies, and of the flat vector.
    is_flat: bool
    classes: tuple[type, ...]  # Only for comparison, in which `structure` leaves some out.

    @classmethod
    def of(
        cls,
        position: Position,
        is_flat: bool,
        leading: int = 0,
        is_typed: bool = False,
        dtype: Any = None,
    ) -> "Space":
        """A flat layout takes whole numbers for reals, unless it `is_typed`."""
        leaves, structure = jax.tree.flatten(position)
        if any(jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in leaves):
            raise TypeError("A position must be real. Hold real and imaginary parts separately.")
        floats = [leaf.dtype for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
        if dtype is None:
            dtype = jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)
        is_cast = [is_flat and (x.dtype in floats or not is_typed) for x in leaves]
        dtypes = tuple(dtype if cast else x.dtype for x, cast in zip(leaves, is_cast, strict=True))
        shapes = tuple(x.shape[leading:] for x in leaves)
        return cls(structure, shapes, dtypes, dtype, is_flat, classes_in(structure))

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def pack(
        self, position: Position, trailing: tuple[int, ...] = (), xp: ModuleType = jnp
    ) -> Array | np.ndarray:
        """The held form of a pytree whose leaves end in the axes `trailing`."""
        if not self.is_flat:
            return position
        rows = [leaf.reshape(-1, *trailing) for leaf in jax.tree.leaves(position) if leaf.size]
        return xp.concatenate([row.astype(self.dtype) for row in rows])

    def unpack(self, held: Position) -> PyTree:
        if not self.is_flat:
            return held
        pairs = zip(jax.tree.leaves(self.split(held)), self.dtypes, strict=True)
        return self.structure.unflatten([x if t == self.dtype else x.astype(t) for x, t in pairs])

    def split(self, rows: Any) -> PyTree:
        """An array that begins with the coordinates, as a pytree like the position."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return self.structure.unflatten(
            rows[start:stop].reshape((*shape, *rows.shape[1:]))
            for start, stop, shape in zip(ends[:-1], ends[1:], self.shapes, strict=True)
        )

    def leaves_of(self, position: Position, demand: str, remedy: str = "") -> list[Array]:
        """The arrays of a configuration. The error for any other shape begins with `demand`."""
        leaves, structure = jax.tree.flatten(as_position(position))
        shapes = tuple(leaf.shape for leaf in leaves)
        if structure != self.structure or shapes != self.shapes:
            raise ValueError(
                f"{demand} the initial position, {self.structure} with shapes {self.shapes}, but "
                f"gave {structure} with {shapes}.{remedy}"
            )
        return leaves

    def adopt(self, position: Position, source: str) -> Position:
        """Check that a user's function gave a configuration, and return its held form."""
        leaves = self.leaves_of(position, f"{source} must return a configuration like")
        pairs = list(zip(leaves, self.dtypes, strict=True))
        for leaf, dtype in pairs:
            if not np.can_cast(leaf.dtype, dtype, "same_kind"):
                raise TypeError(
                    f"{source} returned {leaf.dtype} where the initial position holds {dtype}. "
                    "Give the initial position the type that the moves produce."
                )
        return self.pack(self.structure.unflatten([x.astype(dtype) for x, dtype in pairs]))

    def name(self, index: int) -> str:
        """A coordinate as the user would index it, such as `x['theta'][3]`."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        leaf = int(np.searchsorted(ends, index, side="right")) - 1
        paths = jax.tree.leaves_with_path(self.structure.unflatten(range(len(self.shapes))))
        return entry_name("x", paths[leaf][0], self.shapes[leaf], index - ends[leaf])

    def names(self, indices: np.ndarray) -> str:
        """The first few of some coordinates, for a message."""
        more = f" and {len(indices) - 3:,} more" if len(indices) > 3 else ""
        return ", ".join(map(self.name, indices[:3])) + more

    def rows(self, held: Position, num_axes: int, xp: ModuleType = np) -> Any:
        """Any held form that ends in `num_axes` axes, as one array with a row for each number."""
        leaves = jax.tree.leaves(held)
        ends = leaves[0].shape[leaves[0].ndim - num_axes :]
        return xp.concatenate([x.reshape(-1, *ends).astype(self.dtype) for x in leaves if x.size])

    def from_leaves(self, leaves: Sequence[np.ndarray]) -> Position:
        """The held form, from its leaves."""
        return leaves[0] if self.is_flat else self.structure.unflatten(leaves)

    def from_rows(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `rows`."""
        if self.is_flat:
            return rows.astype(self.dtype)
        leaves = jax.tree.leaves(self.split(rows))
        return self.structure.unflatten(
            [leaf.astype(dtype) for leaf, dtype in zip(leaves, self.dtypes, strict=True)]
        )

    @property
    def is_smooth(self) -> bool:
        """Whether it is one vector of real numbers, which any small step may move."""
        return self.is_flat and all(dtype == self.dtype for dtype in self.dtypes)

    def is_rounded(self, held: Position) -> float:
        """Where a whole number in the flat vector is too large for its type to hold exactly."""
        largest = 2.0 ** (np.finfo(self.dtype).nmant + 1)
        return (abs(held[np.flatnonzero(~self.is_real)]) >= largest).any(axis=0)

    @functools.cached_property
    def lowest(self) -> np.ndarray:
        """For each coordinate, the least value of its type."""
        return self.by_coordinate([_range_of(dtype)[0] for dtype in self.dtypes])

    @functools.cached_property
    def highest(self) -> np.ndarray:
        return self.by_coordinate([_range_of(dtype)[1] for dtype in self.dtypes])

    def holds(self, rows: Any, xp: ModuleType) -> Any:
        """For each of the points `(coordinate, point)`, whether the types hold its numbers."""
        return xp.all((rows >= self.lowest[:, None]) & (rows <= self.highest[:, None]), axis=0)

    def by_coordinate(self, by_leaf: Sequence[Any]) -> np.ndarray:
        return np.repeat(by_leaf, list(map(math.prod, self.shapes)))

    @functools.cached_property
    def is_real(self) -> np.ndarray:
        """For each coordinate, whether it is held as a float."""
        return self.by_coordinate([jnp.issubdtype(dtype, jnp.floating) for dtype in self.dtypes])


def _range_of(dtype: Any) -> tuple[float, float]:
    if jnp.issubdtype(dtype, jnp.integer):
        return float(jnp.iinfo(dtype).min), float(jnp.iinfo(dtype).max)
    return (0.0, 1.0) if dtype == np.bool else (-np.inf, np.inf)


def entry_name(root: str, path: PyTree, shape: tuple[int, ...], index: int) -> str:
    """One number in a pytree that is called `root`."""
    place = ", ".join(map(str, np.unravel_index(index, shape))) if shape else ""
    return root + jax.tree_util.keystr(path) + (f"[{place}]" if place else "")
