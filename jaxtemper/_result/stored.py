"""Work on stored draws: a user's function on all of them, η, and unweighted draws."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxtemper._errors.faults import warn
from jaxtemper._result.alarms import MOST_WEIGHTS_ERROR
from jaxtemper._result.observables import column_numbers, flattened, observe
from jaxtemper._result.pool import exponents, normalised
from jaxtemper._result.record import Record
from jaxtemper._xla import (
    Function,
    digest_of,
    lanes,
    lanes_agree,
    light_jit,
    off_mesh,
    plain_map,
    stray_indices,
    traced,
)
from jaxtemper.weights._choices import MOST_EXACT, WIDEST_BAND, Banded, Exact, Weights
from jaxtemper.weights._matrix import matrix_sums

_BYTES_AT_ONCE = 2**28
_FEWEST_EFFECTIVE = 10
_MOST_ON_MATRIX = 8


def precision_of(arrays: Any) -> Any:
    """Draws in 64 bits are worked on in 64 bits, wherever they were loaded."""
    is_wide = any(leaf.dtype.itemsize == 8 for leaf in jax.tree.leaves(arrays))
    return jax.enable_x64(True) if is_wide else contextlib.nullcontext()


def columns(record: Record, fn: Callable[[Any], Any]) -> tuple[Any, Iterator[np.ndarray]]:
    """The column numbers of `fn`'s result, and each column as `(draw, replica, chain)`."""
    function = off_mesh(Function.of(fn))
    example = jax.tree.map(lambda leaf: leaf[0, ..., 0, 0], record.position)
    with precision_of(example):
        program, shapes = traced(functools.partial(observe, "An observable"), function, example)
        digest = digest_of(program)
        some = jax.tree.map(lambda leaf: leaf[-1, ..., :2, :4], record.position)
        is_plain = not lanes_agree(Partial(_vector, function), some, digest)
    if slip := next(stray_indices(program), None):
        warn(slip)
    total = sum(leaf.size for leaf in jax.tree.leaves(shapes))
    assert record.energy is not None
    width = int(np.clip(_BYTES_AT_ONCE // record.energy.nbytes, 1, total))
    per_draw = sum(leaf[0].nbytes for leaf in jax.tree.leaves(record.position))

    def each() -> Iterator[np.ndarray]:
        for first in range(0, total, width):
            start = min(first, total - width)
            call = functools.partial(
                _columns, function, start, width=width, digest=digest, is_plain=is_plain
            )
            values = in_blocks(call, record.position, 2**24 // per_draw)
            yield from np.moveaxis(values, 1, 0)[first - start :]

    return column_numbers(shapes), each()


def _vector(fn: Function, position: Any) -> Array:
    return flattened(observe("An observable", fn, position))


@functools.partial(light_jit, static_argnames=("width", "digest", "is_plain"))
def _columns(
    fn: Function, start: Any, position: Any, *, width: int, digest: str, is_plain: bool
) -> Array:
    every = (plain_map if is_plain else lanes)(functools.partial(_vector, fn))
    return lax.map(lambda x: lax.dynamic_slice_in_dim(every(x), start, width), position)


def block_length(total: int, most: int) -> int:
    """Often a power of two, so that runs of many lengths share a few programs."""
    return int(np.clip(most, 1, 2 ** int(np.log2(min(total, 128)))))


def in_blocks(fn: Callable[[Any], Array], arrays: Any, length: int) -> np.ndarray:
    """Apply `fn` to blocks of draws that all have one length, so that it compiles once."""
    total = len(jax.tree.leaves(arrays)[0])
    length, result = block_length(total, length), None
    for first in range(0, total, length):
        block = slice(min(first, total - length), first + length)
        with precision_of(arrays):
            values = np.asarray(fn(jax.tree.map(lambda leaf, block=block: leaf[block], arrays)))
        result = np.empty((total, *values.shape[1:]), values.dtype) if result is None else result
        result[block] = values
    assert result is not None
    return result


def eta_column(record: Record, rung: int) -> np.ndarray:
    """η_jk for one rung k, `(draw, replica, chain)`."""
    assert record.energy is not None
    size = len(record.betas)
    if record.reduced is not None:
        return _family_eta(record, rung)
    if record.log_weights is not None:
        logs = exponents(record.betas, record.energy.ravel().astype(np.float64))
        return normalised(logs + record.log_weights, 1)[0][:, rung].reshape(record.energy.shape)
    energy, label, order = record.energy, record.label, None
    if record.is_ordered:
        label = np.broadcast_to(np.arange(size, dtype=np.int16)[:, None], energy.shape)
        if size > 8:
            # Tied energies are ranked by place, and a band must not depend on the rungs held.
            label = order = np.random.default_rng(0).permuted(label, axis=1)
            energy = np.take_along_axis(energy, order, axis=1)
    betas = record.betas.astype(energy.dtype)
    for weights in _choices(size, record.has_labels):
        call = functools.partial(_eta_column, weights, betas, rung, record.has_labels)
        found = in_blocks(call, (energy, label), 2**20 // energy[0].size)
        eta, error = found[:, :-1], found[:, -1].mean()
        if record.has_labels or error < MOST_WEIGHTS_ERROR:
            break
    else:
        warn(
            f"No band is wide enough for this ladder: η is off by about {error:.1g}. "
            "Use the pooled estimator, or run with jt.weights.hmm or fewer rungs."
        )
    return eta if order is None else np.take_along_axis(eta, np.argsort(order, axis=1), axis=1)


def _family_eta(record: Record, rung: int) -> np.ndarray:
    matrix = record.reduced["matrix"]
    if record.log_weights is not None:
        return normalised(record.log_weights[:, None, None] - matrix, 1)[0][:, rung]
    if matrix.shape[1] > _MOST_ON_MATRIX:  # The rung that a replica holds is a draw from η.
        return np.zeros(matrix[:, 0].shape) + (np.arange(matrix.shape[1]) == rung)[:, None]
    return in_blocks(functools.partial(_matrix_eta, rung), matrix, 2**20 // matrix[0].size)


@jax.jit
def _matrix_eta(rung: Any, matrix: Array) -> Array:
    return lax.map(lambda x: matrix_sums(jnp.minimum(x, 1e30))[0][:, rung], matrix)


def _choices(size: int, has_labels: bool) -> list[Weights]:
    """The weights to try, cheapest first."""
    if size <= (8 if has_labels else 10):
        return [Exact()]
    if has_labels:
        return [Banded(3)]
    return [Banded(5), Exact() if size <= MOST_EXACT else Banded(WIDEST_BAND)]


@jax.jit
def _eta_column(weights: Weights, betas: Array, rung: Any, has_labels: Any, draws: Any) -> Array:
    """η for each replica, and in one more row the mean truncation error."""

    def column(draw: tuple[Array, Array]) -> Array:
        energy, label = draw
        sums, width = weights._sums(energy, betas[:, None]), weights._width(len(betas))
        eta = sums.eta[:, rung]
        if width is not None:
            # Averaging over the band only when the permutation lies in it is exact for any width.
            outside = has_labels & jnp.any(jnp.abs(label - sums.rank) > width, axis=0)
            eta = jnp.where(outside, label == rung, eta)
        return jnp.concatenate([eta, sums.error.mean(axis=0, keepdims=True)])

    return lax.map(column, draws)


def draws_at(record: Record, rung: int, arrays: Any) -> Any:
    """Unweighted draws of stored arrays, `(chain, draw, ...)`. Any random choice repeats."""
    chain, draw = np.ogrid[: record.num_chains, : record.num_samples]
    random = np.random.default_rng(0)
    replica: Any = rung
    if record.log_weights is not None:
        # One replica serves all rungs. Resampling each chain by itself would give as many draws to
        # one that never came near this rung as to any other.
        eta = eta_column(record, rung)[:, 0].T.ravel()
        if not eta.sum() ** 2 > _FEWEST_EFFECTIVE * (eta @ eta) or eta.sum() < 1:
            raise ValueError(
                f"The chains spent too little time at {record.rung_name(rung)} to give draws "
                "there. Run for longer, and let warm-up learn the weights of the rungs."
            )
        shape = (record.num_chains, max(1, record.num_samples // len(record.betas)))
        marks = (np.arange(np.prod(shape)) + random.random()) / np.prod(shape) * eta.sum()
        chosen = np.minimum(np.searchsorted(np.cumsum(eta), marks), len(eta) - 1)
        chain, draw = np.divmod(chosen.reshape(shape), record.num_samples)
        replica = 0
    elif not record.has_labels:
        running = np.cumsum(eta_column(record, rung), axis=1)
        marks = random.random(running[:, :1].shape) * running[:, -1:]
        replica = np.argmax(running > marks, axis=1).T
    elif not record.is_ordered:
        replica = np.argmax(record.label == rung, axis=1).T
    place = (draw, replica, chain)
    return jax.tree.map(lambda x: np.moveaxis(x, (-2, -1), (1, 2))[place], arrays)
