"""The compiled programs that are kept. Each holds megabytes, and a hundred maps of memory."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxtemper._backend.pytrees import Function, PyTree

_MOST_KNOWN = 96  # Sets of a user's functions. Past that, all programs are let go.
_Maker = TypeVar("_Maker", bound=Callable[..., Any])
_caches: list[Any] = []
_known: set[str] = set()


def programs(make: _Maker) -> _Maker:
    """`functools.cache`, for a function that makes jitted ones of a user's code."""
    _caches.append(cached := functools.cache(make))
    return cached  # type: ignore[return-value]


def known_as(tree: PyTree, digest: str, results: PyTree) -> PyTree:
    """The tree, with each `Function` in it known by what it computes and not by its identity.

    A notebook's cell that defines the same functions again then compiles nothing. `digest` is their
    fingerprint, and `results` has the form of all that they return.
    """
    if (name := f"{digest} {jax.tree.structure(results)}") not in _known:
        if len(_known) >= _MOST_KNOWN:
            _known.clear()
            for cached in _caches:
                cached.cache_clear()
        _known.add(name)

    def named(path: Any, node: object) -> object:
        return node.named(name + jax.tree_util.keystr(path)) if isinstance(node, Function) else node

    return jax.tree.map_with_path(named, tree, is_leaf=lambda node: isinstance(node, Function))
