"""The user's masses."""

from types import ModuleType
from typing import Any

import jax
import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._targets import Space
from jaxtemper.kernels._kernel import positive_leaves


def checked_mass(mass: PyTree) -> np.ndarray | None:
    return positive_leaves("mass", mass, each="coordinate")


def flat_mass(mass: PyTree, space: Space, xp: ModuleType = np) -> Any:
    """One mass for each coordinate, from any form of `mass`."""
    leaves, structure = jax.tree.flatten(mass)
    if jax.tree_util.treedef_is_leaf(structure) and np.shape(mass) in ((), (space.size,)):
        return xp.broadcast_to(mass, (space.size,))
    if structure != space.structure or not all(map(_leads, leaves, space.shapes)):
        raise ValueError(
            f"mass has shape {jax.tree.map(np.shape, mass)}. It must be a number, have shape "
            f"({space.size},), or have the position's structure, {space.structure} with shapes "
            f"{space.shapes} or only their first axes."
        )
    pairs = zip(leaves, space.shapes, strict=True)
    return xp.concatenate([xp.broadcast_to(xp.transpose(x), s[::-1]).T.ravel() for x, s in pairs])


def _leads(leaf: Any, shape: tuple[int, ...]) -> bool:
    pairs = zip(np.shape(leaf), shape, strict=False)
    return np.ndim(leaf) <= len(shape) and all(a in (1, b) for a, b in pairs)
