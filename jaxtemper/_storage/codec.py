"""Nested data as JSON and named arrays. Reading it imports nothing and runs nothing."""

import collections
import functools
import math
import pathlib
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import PyTree


class StorageError(ValueError):
    """A file or a checkpoint cannot be used."""


def check_format(header: PyTree, name: str, known: tuple[int, ...], path: pathlib.Path) -> None:
    """Refuse a header that does not belong to a known version of the format `name`."""
    found = header.get("format") if isinstance(header, dict) else None
    if found != name:
        what = f"a {found}" if str(found).startswith("jaxtemper ") else "something else"
        raise StorageError(f"{path} is not a {name}: it holds {what}. Pass another path.")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise StorageError(f"{path} is damaged: its version is {version!r}. Restore a copy.")
    if version > (newest := max(known)):
        raise StorageError(
            f"{path} has a newer format, version {version}, and this release reads up to version "
            f"{newest}. Upgrade jaxtemper."
        )
    if version not in known:
        raise StorageError(
            f"{path} has the format {version}, which no release has written. Open it with the "
            "commit of jaxtemper that wrote it."
        )


def encode(value: PyTree) -> tuple[PyTree, dict[str, np.ndarray]]:
    """Return a tree for JSON, and the arrays that it refers to, each named for its place."""
    arrays: dict[str, np.ndarray] = {}

    def node(x: PyTree, place: str) -> PyTree:
        def inner(key: object, item: PyTree) -> PyTree:
            return node(item, f"{place}/{re.sub('[^A-Za-z0-9_-]', '_', str(key)) or '_'}")

        if isinstance(x, np.ndarray | np.generic | jax.Array):
            name = place[1:]
            return _array_node(x, f"{name}.{len(arrays)}" if name in arrays else name, arrays)
        if isinstance(x, float) and not math.isfinite(x):
            return {"float": repr(x)}
        if x is None or isinstance(x, bool | int | float | str):
            return x
        if isinstance(x, tuple) and hasattr(x, "_fields"):
            fields = {name: inner(name, getattr(x, name)) for name in x._fields}
            return {"namedtuple": type(x).__name__, "fields": fields}
        if type(x) in (list, tuple):
            items = [inner(*pair) for pair in enumerate(x)]
            return items if type(x) is list else {"tuple": items}
        pairs = x.items() if isinstance(x, dict) else _children(x)
        return {"dict": [[node(_plain_key(key), ""), inner(key, item)] for key, item in pairs]}

    return node(value, ""), arrays


def decode(tree: PyTree, arrays: Mapping[str, np.ndarray]) -> PyTree:
    """The inverse of `encode`. What a released format wrote as a class becomes a dict."""
    if isinstance(tree, list):
        return [decode(item, arrays) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return _array_value(tree, arrays)
    if "float" in tree:
        return float(tree["float"])
    if "tuple" in tree:
        return tuple(decode(tree["tuple"], arrays))
    if "dict" in tree:
        return dict(decode(tree["dict"], arrays))
    fields = {name: decode(item, arrays) for name, item in tree["fields"].items()}
    if "namedtuple" in tree:
        return _named_tuple(tree["namedtuple"], tuple(fields))(*fields.values())
    return fields


@functools.cache
def _named_tuple(name: str, fields: tuple[str, ...]) -> type:
    # One class for each form, so that two loaded results have the same tree structure.
    return collections.namedtuple(name if name.isidentifier() else "Tuple", fields, rename=True)


def _children(x: object) -> list[tuple[object, object]]:
    """The children of any other pytree node, under the keys of their paths."""
    pairs, _ = jax.tree_util.tree_flatten_with_path(x, is_leaf=lambda child: child is not x)
    if pairs and not pairs[0][0]:
        raise TypeError(f"A {type(x).__name__} cannot be stored: it is no array and no pytree.")
    return [(jax.tree_util.keystr(path, simple=True), child) for path, child in pairs]


def _plain_key(key: Any) -> Any:
    if isinstance(key, np.generic):
        return key.item()
    if isinstance(key, tuple):
        return tuple(map(_plain_key, key))
    return key if key is None or isinstance(key, int | float | str) else str(key)


def _array_node(
    x: np.ndarray | np.generic | Array, name: str, arrays: dict[str, np.ndarray]
) -> dict[str, object]:
    array = np.asarray(x)
    node: dict[str, PyTree] = {"array": None, "dtype": array.dtype.name, "shape": list(array.shape)}
    if isinstance(x, np.generic):
        node["scalar"] = True
    if array.size == 0:
        return node
    if not array.flags.c_contiguous:
        # NumPy sums in memory order, so a resumed run has the same bits only in the same order.
        node["axes"] = np.argsort([-abs(s) for s in array.strides], kind="stable").tolist()
        array = np.ascontiguousarray(array.transpose(node["axes"]))
    if jnp.dtype(array.dtype.name).isbuiltin != 1:
        array = array.view(f"u{array.itemsize}")  # Such as bfloat16, which NumPy's files lack.
    arrays[name] = array
    return node | {"array": name}


def _array_value(node: dict[str, PyTree], arrays: Mapping[str, np.ndarray]) -> PyTree:
    dtype = jnp.dtype(node["dtype"])
    if node["array"] is None:
        return np.zeros(node["shape"], dtype)
    array = np.asarray(arrays[str(node["array"])])
    # A release also wrote the bits of any array that had been through pickle.
    array = array.view(dtype) if array.dtype == f"u{dtype.itemsize}" else array
    if "axes" in node:
        array = array.transpose(np.argsort(node["axes"]))
    if (array.dtype.name, list(array.shape)) != (dtype.name, node["shape"]):
        raise ValueError(f"array {node['array']} is not the {dtype}{node['shape']} that was saved")
    return array[()] if node.get("scalar") else array
