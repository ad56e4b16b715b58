"""A family's ladder: any pytree with a row for each rung."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from jaxtemper._backend import PyTree
from jaxtemper._errors import checks

_EXAMPLE = '{"k": [1.0, 2.0, 4.0]}'


def _is_array(node: Any) -> bool:
    """A list of numbers is an array, and so is a plain tuple of them or a list of such rows."""
    if type(node) not in (list, tuple) or not node:
        return False
    if all(np.isscalar(item) or getattr(item, "shape", None) == () for item in node):
        return True
    return type(node) is list and all(type(item) is list and _is_array(item) for item in node)


def _array(name: str, leaf: object) -> Any:
    if checks.is_traced(leaf):
        return jnp.asarray(leaf)
    try:
        found = np.array(leaf)
    except ValueError:
        raise ValueError(f"The rows of {name} have unequal lengths. Make them alike.") from None
    if found.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {leaf!r}.")
    if np.isnan(found).any():
        raise ValueError(f"{name} holds NaN. Give every parameter a value.")
    return found


def checked_ladder(ladder: PyTree) -> PyTree:
    """The ladder with an array for each leaf, concrete or traced."""
    name = jax.tree_util.keystr
    ladder = jax.tree.map_with_path(
        lambda path, leaf: _array(f"ladder{name(path)}", leaf), ladder, is_leaf=_is_array
    )
    shapes = {name(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(ladder)}
    if not shapes:
        raise ValueError(f"ladder holds no parameters. Pass a pytree such as {_EXAMPLE}.")
    lengths = {shape[:1] for shape in shapes.values()}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        found = ", ".join(f"ladder{path} has shape {x}" for path, x in list(shapes.items())[:8])
        raise ValueError(
            f"Every leaf of the ladder needs the same length, one row for each rung, as in "
            f"{_EXAMPLE}, but {found}. Repeat a parameter that does not change, as with "
            "np.full(num_rungs, value)."
        )
    return ladder


def num_rungs(ladder: PyTree) -> int:
    return len(jax.tree.leaves(ladder)[0])


def rows_of(ladder: PyTree, index: ArrayLike) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], ladder)


def checked_at(at: PyTree, ladder: PyTree) -> tuple[object, tuple[int, ...]]:
    """`at` as a ladder of its own, and the shape of its rungs: `()` if it is just one."""
    structure: PyTreeDef
    leaves, structure = jax.tree.flatten(ladder)
    demand = (
        "at must be one rung's parameters, with the structure and the shapes of "
        f"{jax.tree.map(lambda leaf: leaf[0].tolist(), ladder)!r:.200}, or a ladder of such rungs"
    )
    try:
        rows = [_array("at", row) for row in structure.flatten_up_to(at)]
    except (TypeError, ValueError) as error:
        raise ValueError(f"{demand}, but got {at!r}. {error}") from None
    for shape in ((), rows[0].shape[:1]):
        pairs = list(zip(rows, leaves, strict=True))
        if all(r.shape == (*shape, *x.shape[1:]) for r, x in pairs):
            if shape == (0,):
                break
            rows = [_like(row if shape else row[None], leaf) for row, leaf in pairs]
            return structure.unflatten(rows), shape
    raise ValueError(f"{demand}, but got {at!r}.")


def _like(values: np.ndarray, leaf: np.ndarray) -> np.ndarray:
    """In the ladder's type, unless that would round a fraction to a whole number."""
    with np.errstate(invalid="ignore"):
        cast = values.astype(leaf.dtype)
    return cast if leaf.dtype.kind == "f" or np.array_equal(cast, values) else values


def matching_rung(rung: PyTree, ladder: PyTree, tolerance: float) -> int | None:
    """The first rung of the ladder that has these parameters, up to a share of its gaps."""
    is_same = np.ones(num_rungs(ladder), bool)
    for given, leaf in zip(jax.tree.leaves(rung), jax.tree.leaves(ladder), strict=True):
        rows = leaf.reshape(len(leaf), -1).astype(float)
        with np.errstate(invalid="ignore"):
            gaps = np.abs(np.diff(rows, axis=0, prepend=rows[:1], append=rows[-1:]))
        gaps = np.where(gaps > 0, gaps, np.inf)
        least = np.minimum(gaps[1:], gaps[:-1])
        allowed = tolerance * np.where(least < np.inf, least, 0)
        is_same &= np.isclose(rows, np.ravel(given), 2e-7, allowed).all(axis=1)
    return int(np.argmax(is_same)) if is_same.any() else None


def described(rung: PyTree) -> str:
    """One rung's parameters, for a message."""
    parts = []
    for path, leaf in jax.tree.leaves_with_path(rung):
        numbers = [f"{x:.4g}" for x in np.ravel(leaf)[:3]] + ["..."] * (np.size(leaf) > 3)
        text = f"[{', '.join(numbers)}]" if np.ndim(leaf) else numbers[0]
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        parts.append(f"{name} = {text}" if name and not name.isdigit() else text)
    return ", ".join(parts)
