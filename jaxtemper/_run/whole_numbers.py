"""Which leaves of a start are discrete, and the moves that they get.

An array keeps its type. A Python `int` may be a count or a lazily written real, so the prior's
draws decide, or else what the target does with it.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import feels_input, primitives_in, quick_jit, traced
from jaxtemper._problem import Plan
from jaxtemper._targets import Position, Target, UserTarget, example_of, is_numbers
from jaxtemper._tempering.method import Method
from jaxtemper._tempering.replica_exchange import ReplicaExchange, replica_exchange
from jaxtemper.kernels import cycle, integer_walk, random_walk
from jaxtemper.kernels._hmc import Hmc, Mala
from jaxtemper.kernels._metropolis import RandomWalk

_COARSE = 4.0  # A second difference of the log density, over steps of 1.
_AS_THEY_ARE = replica_exchange(cycle(random_walk(), integer_walk()))


class _Use(enum.Enum):
    """What a target does with a leaf."""

    INDEX = enum.auto()  # It takes no real there, or only compares it.
    COUNT = enum.auto()  # It takes its factorial, or some other gamma function.
    SMOOTH = enum.auto()
    REAL = enum.auto()  # It takes no integer there.


class Reading(NamedTuple):
    dtypes: list[np.dtype]  # Of the leaves.
    doubts: list[str]


def reading_of(
    target: UserTarget, start: Position, example: Position, plan: Plan, key: np.ndarray
) -> Reading:
    """`example` is the `start` as arrays, or a draw of it."""
    pairs, real = jax.tree.leaves_with_path(example), plan.dtype or jnp.result_type(float)
    dtypes, doubts = [leaf.dtype for _, leaf in pairs], list[str]()
    if plan.method._kernel._keeps_types:
        return Reading(dtypes, doubts)
    if (known := _known_types(target, example, key)) is not None:
        both = zip(dtypes, known, strict=True)
        return Reading([x if _is_whole(x) == _is_whole(y) else y for x, y in both], doubts)
    if callable(start):
        return Reading(dtypes, doubts)
    for place, given in enumerate(jax.tree.leaves(start, is_numbers)):
        if dtypes[place].kind != "i" or dtypes[place].itemsize < 4:  # No accident makes an int8.
            continue
        density, (path, leaf) = _along_leaf(target, example, plan, place), pairs[place]
        use, is_typed = _use_of(density, leaf, real), hasattr(given, "dtype")
        if use == _Use.REAL or (use == _Use.SMOOTH and not is_typed):
            dtypes[place] = real
        is_doubtful = use in (_Use.COUNT, _Use.SMOOTH) and not is_typed
        if is_doubtful or (use == _Use.SMOOTH and _is_coarse(density, leaf, plan)):
            doubts.append(_both_spellings(path, leaf, dtypes[place] == real, is_typed))
    return Reading(dtypes, doubts[:1])


def _is_whole(dtype: np.dtype) -> bool:
    return dtype.kind in "biu"


def _known_types(target: UserTarget, example: Position, key: np.ndarray) -> list[np.dtype] | None:
    """Those of the leaves, if a model or its prior's draws have configurations like the start."""
    known, draw = getattr(target, "_example", None), getattr(target, "sample_prior", None)
    if known is None and isinstance(target, Target) and draw is not None:
        known = example_of(draw, key)
    if len({jax.tree.structure(known), jax.tree.structure(example)}) > 1:
        return None
    return [leaf.dtype for leaf in jax.tree.leaves(known)]


def _along_leaf(
    target: UserTarget, example: Position, plan: Plan, place: int
) -> Callable[[Array], Array]:
    """The reduced energy, as a function of one leaf of any type."""
    leaves, structure = jax.tree.flatten(example)

    def density(leaf: Array) -> Array:
        position = jax.tree.unflatten(structure, [*leaves[:place], leaf, *leaves[place + 1 :]])
        path = _AS_THEY_ARE._path(target, position, 0, plan.ladder, plan.dtype)
        path = dataclasses.replace(path, space=dataclasses.replace(path.space, is_flat=False))
        return path.reduced_energy(position, path.first_rung)

    return density


def _use_of(density: Callable[[Array], Array], leaf: np.ndarray, real: np.dtype) -> _Use:
    def trace(fn: Callable[[Array], Any], at: np.ndarray) -> Any:
        try:
            return traced(fn, at)[0]
        except Exception:  # A fault that is not one of types is raised when the run traces it.
            return None

    if trace(density, as_real := leaf.astype(real)) is None:
        return _Use.INDEX
    if trace(density, leaf) is None:
        return _Use.REAL
    slope = trace(lambda tangent: jax.jvp(density, (as_real,), (tangent,))[1], as_real)
    if slope is None:
        return _Use.SMOOTH
    if not feels_input(slope):
        return _Use.INDEX
    return _Use.COUNT if "digamma" in primitives_in(slope) else _Use.SMOOTH


def _is_coarse(density: Callable[[Array], Array], leaf: np.ndarray, plan: Plan) -> bool:
    """Whether a smooth target changes so much from one integer to the next that few would count."""
    steps = np.eye(min(leaf.size, 4), leaf.size, dtype=leaf.dtype).reshape(-1, *leaf.shape)
    energy = quick_jit(jax.vmap(density))(leaf + np.concatenate([-steps, 0 * steps, steps]))
    with np.errstate(invalid="ignore"):
        bend = np.abs(np.diff(np.reshape(energy, (3, -1)), 2, axis=0)) * plan.coldest
    return bool(np.any((bend > _COARSE) & (bend < 1e6)))


def _both_spellings(path: Any, leaf: np.ndarray, is_real: bool, is_typed: bool) -> str:
    given = leaf.tolist() if leaf.size <= 3 else "values"
    real = repr(float(leaf)) if leaf.ndim == 0 else f"jnp.array({given}, float)"
    whole = f"jnp.{'int16' if is_typed else 'int32'}({given})"
    return (
        f"The start has whole numbers in x{jax.tree_util.keystr(path)}, which may be meant as "
        f"reals or as integers. They are taken for {'reals' if is_real else 'integers'}. Say "
        f"which: write {real} for a real (a float), or {whole} for an integer."
    )


def retyped(example: Position, dtypes: list[np.dtype]) -> Position:
    pairs, structure = jax.tree.flatten_with_path(example)
    for (path, leaf), dtype in zip(pairs, dtypes, strict=True):
        if _is_whole(dtype) and not np.array_equal(leaf.astype(dtype), leaf):
            raise ValueError(
                f"The prior gives x{jax.tree_util.keystr(path)} values of the type {dtype}, but "
                f"the start has {leaf} there. Start from whole numbers, or draw floats."
            )
    return jax.tree.unflatten(
        structure, [x.astype(t) for (_, x), t in zip(pairs, dtypes, strict=True)]
    )


def with_integer_moves(method: Method, example: Position) -> Method:
    """The method, with moves for any discrete leaves that it would leave alone."""
    pairs = [(path, x) for path, x in jax.tree.leaves_with_path(example) if x.size]
    whole = [(path, x.dtype) for path, x in pairs if _is_whole(x.dtype)]
    if not whole or method._kernel._keeps_types:
        return method
    can_join = all(isinstance(x, Hmc | Mala | RandomWalk) for x in method._kernel._parts)
    if not (isinstance(method, ReplicaExchange) and can_join):
        raise TypeError(
            f"The start holds {whole[0][1]} in x{jax.tree_util.keystr(whole[0][0])}, but "
            f"{method!r} moves only reals. If it is an integer or a Boolean, leave method out, or "
            "use replica_exchange with hmc, mala or random_walk. If not, start from floats."
        )
    others = [method.kernel] * (len(whole) < len(pairs))
    kernel = cycle(*others, integer_walk()) if others else integer_walk()
    return dataclasses.replace(method, kernel=kernel)
