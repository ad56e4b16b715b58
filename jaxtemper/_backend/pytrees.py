"""Immutable pytrees: the parts that methods are made of, and users' functions."""

import dataclasses
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxtemper._backend.settings import callers_rules, full_precision
from jaxtemper._backend.wide import with_own_arrays

PyTree = Any  # Nested containers of arrays, which Python's types cannot describe.
_T = TypeVar("_T")
_Key = TypeVar("_Key", bound=Hashable)


def static(default: Any = dataclasses.MISSING) -> Any:
    """A field that shapes the compiled program. Every other field is traced."""
    return dataclasses.field(default=default, metadata={"static": True})


@dataclass_transform(frozen_default=True)
def part(cls: type[_T]) -> type[_T]:
    """Make a class a frozen dataclass and a pytree, printed as the call that builds it."""
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    cls.__repr__ = _describe  # type: ignore[method-assign,assignment]
    _register(cls)
    return cls


def _register(cls: Any) -> None:
    # Under `register_dataclass`, two classes with as many fields have equal structures, and
    # `jax.jit` may run the program of one for the other.
    fields = dataclasses.fields(cls)
    fixed = [field.name for field in fields if field.metadata.get("static")]
    traced = [field.name for field in fields if field.name not in fixed]
    keys = [jax.tree_util.GetAttrKey(name) for name in traced]

    def flatten(node: object) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, x) for x in traced], tuple(getattr(node, x) for x in fixed)

    def flatten_with_keys(node: object) -> tuple[list[Any], tuple[Any, ...]]:
        children, settings = flatten(node)
        return list(zip(keys, children, strict=True)), settings

    def unflatten(settings: PyTree, children: PyTree) -> Any:
        return cls(**dict(zip(fixed + traced, (*settings, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)


def classes_in(structure: PyTreeDef) -> tuple[type, ...]:
    """Of a structure's nodes. JAX ignores a registered dataclass's when it compares structures."""
    if (node := structure.node_data()) is None:
        return ()
    return (node[0], *(cls for child in structure.children() for cls in classes_in(child)))


def _describe(self: Any) -> str:
    shown = []
    for field in (f for f in dataclasses.fields(self) if f.name[0] != "_"):
        value = getattr(self, field.name)
        if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
            shown.append(f"{field.name}=" + ("[...]" if value.ndim else f"{value.item():.4g}"))
        elif value is not None and not callable(value) and value != field.default:
            shown.append(f"{field.name}={value!r}")
    return f"{getattr(self, '_name', type(self).__name__)}({', '.join(shown)})"


class _StaticLeaf:
    """A leaf that is no array, compared by value where it can be and else by identity."""

    def __init__(self, value: object) -> None:
        self.value = value
        try:
            self.identity: Any = (hash(value), type(value), value)
        except TypeError:
            self.identity = id(value)

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _StaticLeaf) and self.identity == other.identity


def _is_data(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


@dataclasses.dataclass(frozen=True)
class _Form:
    """All of a callable but its data. Two forms with one `identity` share their programs."""

    structure: PyTreeDef = dataclasses.field(compare=False)
    held: tuple[_StaticLeaf | None, ...] = dataclasses.field(compare=False)
    identity: Hashable


@part
class Function:
    """Any callable as a pytree. The numbers inside a `Partial` or a module are its leaves."""

    _data: list[object]
    _form: _Form = static()

    @classmethod
    def of(cls, fn: Any, is_data: Callable[[Any], bool] = _is_data) -> "Function":
        if isinstance(fn, Function):
            return fn
        leaves, structure = jax.tree.flatten(fn)
        held = tuple(None if is_data(leaf) else _StaticLeaf(leaf) for leaf in leaves)
        if any(np.ma.is_masked(leaf) for leaf in leaves):
            raise ValueError(
                "A function's data hold masked values, which JAX would take as they lie under the "
                "mask. Drop them, or pass the filled array and its mask apart."
            )
        form = _Form(structure, held, (structure, held, classes_in(structure)))
        return cls([leaf for leaf in leaves if is_data(leaf)], form)

    def named(self, name: str) -> "Function":
        return Function(self._data, dataclasses.replace(self._form, identity=name))

    @property
    def original(self) -> Any:
        structure, held, data = self._form.structure, self._form.held, iter(self._data)
        return jax.tree.unflatten(structure, [next(data) if h is None else h.value for h in held])

    def __call__(self, *args: object) -> Any:
        with callers_rules(), full_precision():
            return with_own_arrays(self.original)(*args)


def shapes_of(tree: PyTree) -> PyTree:
    """Equal for two trees that one compiled program can take."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = tuple((x.shape, x.dtype) if hasattr(x, "dtype") else type(x) for x in leaves)
    return structure, classes_in(structure), kinds


def unstacked(tree: PyTree, count: int) -> list[PyTree]:
    """One tree for each of so many places on the first axis."""
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, [x[i] for x in leaves]) for i in range(count)]


def num_bytes(tree: PyTree) -> int:
    """Of the arrays in a tree, or of those that its shapes stand for."""
    return sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(tree) if hasattr(x, "dtype"))


def stacked(trees: Sequence[_T]) -> _T:
    """The inverse of `unstacked`."""
    columns = zip(*map(jax.tree.leaves, trees), strict=True)
    return jax.tree.unflatten(jax.tree.structure(trees[0]), map(np.array, columns))


def groups_of(keys: Iterable[_Key]) -> dict[_Key, list[int]]:
    """The places at which each key stands, so that like things can go through one call."""
    found: dict[_Key, list[int]] = {}
    for place, key in enumerate(keys):
        found.setdefault(key, []).append(place)
    return found


def restructured(tree: PyTree, like: PyTree) -> PyTree:
    """The leaves of plain containers, in the order in which they were put in, shaped as `like`."""

    def leaves(node: PyTree) -> list[PyTree]:
        if not isinstance(node, dict | list | tuple):
            return [] if node is None else [node]
        return [
            x
            for child in (node.values() if isinstance(node, dict) else node)
            for x in leaves(child)
        ]

    return jax.tree.unflatten(jax.tree.structure(like), leaves(tree))
