"""The permanent of exp(-β_k V_j) and its marginals, by sums of positive terms.

Replicas are sorted upward in energy and rungs run coldest first, so the likeliest permutation is
the identity. Rows and columns are rescaled until the diagonal is 1 and no entry exceeds it. A
matrix is held by its diagonals: `band[i, w + d]` belongs to replica i and rung i + d.
"""

import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._fusion import fold


def shifted(values: Array, by: int) -> Array:
    """`values[i + by]` down the first axis, with the end rows repeated."""
    return rows(values, np.clip(np.arange(len(values)) + by, 0, len(values) - 1))


def rows(values: Array, index: Any, axis: int = 0) -> Array:
    return values.at[(slice(None),) * axis + (index,)].get(mode="promise_in_bounds")


def costs(energy: Array, betas: Array, width: int) -> Array:
    """Minus the log of the rescaled matrix, `(replica, 2 width + 1, chain)`.

    Moving replica i across the gap between rungs m and m + 1 costs the gap in β times the
    distance from V_i to the midpoint of V_m and V_(m+1). Only differences of energies enter.
    """
    size = len(energy)
    offsets = np.arange(-width, width + 1)
    total = jnp.zeros_like(energy)[:, None]
    for distance in range(1, width + 1):
        near, far = (
            np.clip(np.arange(size)[:, None] + np.sign(offsets) * d, 0, size - 1)
            for d in (distance - 1, distance)
        )
        far = np.where(np.abs(offsets) >= distance, far, near)
        middle = (rows(energy, near) - energy[:, None]) + (rows(energy, far) - energy[:, None])
        total = total + (rows(betas, near) - rows(betas, far)) / 2 * middle
    return total


def matrix(energy: Array, betas: Array, width: int) -> Array:
    rung = np.arange(len(energy))[:, None] + np.arange(-width, width + 1)
    inside = (rung >= 0) & (rung < len(energy))
    return jnp.where(inside[..., None], jnp.exp(-costs(energy, betas, width)), 0)


def dense(band: Array) -> Array:
    """Spread diagonals into a square matrix `(replica, rung, chain)`."""
    size, width = len(band), band.shape[1] // 2
    column = np.arange(size) - np.arange(size)[:, None] + width
    inside = (column >= 0) & (column <= 2 * width)
    return jnp.where(inside[..., None], band[np.arange(size)[:, None], column * inside], 0)


def subset_sums(energy: Array, betas: Array) -> tuple[Array, Array]:
    """Return η `(replica, rung, chain)` and the log permanent, in O(N 2^N) operations."""
    size = len(energy)
    entries = dense(matrix(energy, betas, size - 1))
    tables = _subset_tables(size)

    def extend(sums: Array, layer: int) -> Array:
        """For each subset of `layer + 1` rungs and each rung, the sum without that rung."""
        return rows(jnp.concatenate([sums, jnp.zeros_like(sums[:1])]), tables[layer])

    # behind[k] sums over the ways to give the last k replicas each subset of k rungs.
    behind = [jnp.ones_like(energy[:1])]
    for layer in range(size - 1):
        behind.append(fold(extend(behind[-1], layer) * entries[size - 1 - layer], axis=1))
    ahead, marginals = behind[0], []
    for layer in range(size):
        terms = extend(ahead, layer) * entries[layer]
        # Taking complements reverses the order of the subsets.
        marginals.append(fold(terms * behind[size - 1 - layer][::-1, None]))
        ahead = fold(terms, axis=1)
    eta = jnp.stack(marginals)
    return eta / fold(eta, axis=1)[:, None], jnp.log(ahead[0])


@functools.lru_cache(maxsize=4)
def _subset_tables(size: int) -> list[np.ndarray]:
    masks = np.arange(2**size, dtype=np.int32)
    members = np.bitwise_count(masks)
    layers = [masks[members == k] for k in range(size + 1)]
    place = np.empty_like(masks)
    for layer in layers:
        place[layer] = np.arange(len(layer))
    bits = 1 << np.arange(size, dtype=np.int32)
    return [
        np.where(larger[:, None] & bits, place[larger[:, None] ^ bits], len(smaller))
        for smaller, larger in itertools.pairwise(layers)
    ]


def band_sums(energy: Array, betas: Array, width: int) -> tuple[Array, Array, Array]:
    """Sum over the permutations that move no replica more than `width` rungs.

    Returns the diagonals of η, the log permanent, and each row's estimated error. Replica by
    replica, the only memory is which `width` of the `2 width` nearby rungs are taken.
    """
    entries = matrix(energy, betas, width)
    source, offset, allowed, before, after, counted = _band_tables(width)

    def extend(sums: Array, row: Array) -> tuple[Array, Array]:
        terms = [
            jnp.where(allowed[:, k, None], rows(sums, source[:, k]) * rows(row, offset[:, k]), 0)
            for k in range(width + 1)
        ]
        # State 0 holds the identity, whose weight is 1, so it makes a safe normaliser.
        return functools.reduce(lax.add, terms) / sums[0], sums

    # The backward pass is the forward pass of the mirrored problem, so one loop runs both.
    both = jnp.concatenate([entries, entries[::-1, ::-1]], axis=-1)
    start = jnp.zeros_like(both[0, :1]) + (np.arange(len(source)) == 0)[:, None]
    last, history = lax.scan(extend, start, both)
    chains = energy.shape[-1]
    ahead, behind = history[..., :chains], history[::-1, :, chains:]
    paths = jnp.where(counted[..., None], rows(ahead, before, 1) * rows(behind, after, 1), 0)
    eta = entries * fold(paths, axis=2)
    eta = eta / fold(eta, axis=1)[:, None]
    log_permanent = jnp.sum(jnp.log(ahead[:, 0]), axis=0) + jnp.log(last[0, :chains])
    return eta, log_permanent, _band_error(eta, energy, betas)


def _band_error(eta: Array, energy: Array, betas: Array) -> Array:
    """The weight on each edge of the band, times the factor for one rung more."""
    size, width = len(eta), eta.shape[1] // 2
    error = jnp.zeros_like(energy)
    for sign, edge in ((-1, eta[:, 0]), (1, eta[:, -1])):
        near, far = sign * width, sign * (width + 1)
        middle = (shifted(energy, near) - energy) + (shifted(energy, far) - energy)
        factor = jnp.exp((shifted(betas, far) - shifted(betas, near)) / 2 * middle)
        beyond = np.arange(size)[:, None] + far
        error += jnp.where((beyond >= 0) & (beyond < size), edge * factor, 0)
    # On a crowded ladder the weight beyond the edge falls slowly, and adds up to several terms.
    return jnp.minimum(error * (1 + 4 * (2 * width + 1) * error), 1)


@functools.cache
def _band_tables(width: int) -> tuple[np.ndarray, ...]:
    """The moves between states, by the state they lead to and by the diagonal they use."""
    span = 2 * width
    masks = [mask for mask in range(2**span) if mask.bit_count() == width]
    place = {mask: i for i, mask in enumerate(masks)}
    arriving: list[list[tuple[int, int]]] = [[] for _ in masks]
    using: list[list[tuple[int, int]]] = [[] for _ in range(span + 1)]
    for mask, offset in itertools.product(masks, range(span + 1)):
        taken = mask | 1 << offset
        # The coldest rung in reach must now be taken, since no later replica can get to it.
        if taken != mask and taken & 1:
            mirrored = int(f"{taken >> 1:0{span}b}"[::-1], 2) ^ (2**span - 1)
            arriving[place[taken >> 1]].append((place[mask], offset))
            using[offset].append((place[mask], place[mirrored]))
    return (*_padded(arriving), *_padded(using))


def _padded(lists: list[list[tuple[int, int]]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    longest = max(map(len, lists))
    table = np.array([row + [(0, 0)] * (longest - len(row)) for row in lists], dtype=np.int32)
    return table[..., 0], table[..., 1], np.arange(longest) < np.array([[len(r)] for r in lists])
