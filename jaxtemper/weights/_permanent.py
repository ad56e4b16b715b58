"""The permanent of exp(-β_k V_j) and its marginals, by sums of positive terms.

Replicas are sorted upward in energy and rungs run coldest first, so the likeliest permutation is
the identity. Rows and columns are rescaled until the diagonal is 1 and no entry exceeds it. A
matrix is held by its diagonals: entry i of diagonal d belongs to replica i and rung i + d.
"""

import functools
import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxtemper._backend import materialize, reduce_axis

_WIDEST_UNROLLED = 4


def shifted(values: Array, width: int) -> dict[int, Array]:
    """`values[i + d]` for each |d| up to `width`, with the end rows repeated."""
    size = len(values)
    padded = materialize(rows(values, np.arange(-width, size + width).clip(0, size - 1)))
    return {d: padded[width + d : width + d + size] for d in range(-width, width + 1)}


def rows(values: Array, index: ArrayLike, axis: int = 0) -> Array:
    return values.at[(slice(None),) * axis + (index,)].get(mode="promise_in_bounds")


def crossings(energy: Array, betas: Array, width: int) -> dict[int, Array]:
    """What each replica pays in log weight to go from |d| - 1 to |d| rungs away.

    Crossing the gap between rungs m and m + 1 costs replica i the gap in β times the distance
    from V_i to the midpoint of V_m and V_(m+1). Only differences of energies enter.
    """
    energies, nearby, index = shifted(energy, width), shifted(betas, width), np.arange(len(energy))
    found = {}
    for far in (*range(1, width + 1), *range(-1, -width - 1, -1)):
        near = far - np.sign(far)
        middle = (energies[near] - energy) + (energies[far] - energy)
        inside = (index + far >= 0) & (index + far < len(energy))
        found[far] = jnp.where(inside[:, None], (nearby[near] - nearby[far]) / 2 * middle, jnp.inf)
    return found


def diagonals(crossing: dict[int, Array], like: Array, width: int) -> list[Array]:
    """The rescaled matrix, from diagonal -`width` to `width`."""
    cost = {0: jnp.zeros_like(like)}
    for far in sorted(crossing, key=abs):
        cost[far] = cost[far - np.sign(far)] + crossing[far]
    return [jnp.exp(-cost[d]) for d in range(-width, width + 1)]


def dense(diagonals: list[Array]) -> Array:
    """Spread diagonals into a square matrix `(replica, rung, chain)`."""
    band = jnp.stack(diagonals, axis=1)
    size, width = len(band), band.shape[1] // 2
    column = np.arange(size) - np.arange(size)[:, None] + width
    inside = (column >= 0) & (column <= 2 * width)
    return jnp.where(inside[..., None], band[np.arange(size)[:, None], column * inside], 0)


def subset_sums(energy: Array, betas: Array) -> tuple[Array, Array]:
    """Return η `(replica, rung, chain)` and the log permanent, in O(N 2^N) operations."""
    size = len(energy)
    entries = materialize(dense(diagonals(crossings(energy, betas, size - 1), energy, size - 1)))
    tables = subset_tables(size)

    def extend(sums: Array, layer: int) -> Array:
        """For each subset of `layer + 1` rungs and each rung, the sum without that rung."""
        return rows(jnp.concatenate([sums, jnp.zeros_like(sums[:1])]), tables[layer])

    # behind[k] sums over the ways to give the last k replicas each subset of k rungs.
    behind = [jnp.ones_like(energy[:1])]
    for layer in range(size - 1):
        behind.append(reduce_axis(extend(behind[-1], layer) * entries[size - 1 - layer], axis=1))
    ahead, marginals = behind[0], []
    for layer in range(size):
        terms = extend(ahead, layer) * entries[layer]
        # Taking complements reverses the order of the subsets.
        marginals.append(reduce_axis(terms * behind[size - 1 - layer][::-1, None]))
        ahead = reduce_axis(terms, axis=1)
    eta = jnp.stack(marginals)
    return eta / reduce_axis(eta, axis=1)[:, None], jnp.log(ahead[0])


@functools.lru_cache(maxsize=4)
def subset_tables(size: int) -> list[np.ndarray]:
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


def band_sums(energy: Array, betas: Array, width: int) -> tuple[list[Array], Array, Array]:
    """Sum over the permutations that move no replica more than `width` rungs.

    Returns the diagonals of η, the log permanent, and each row's estimated error. Replica by
    replica, the only memory is which `width` of the `2 width` nearby rungs are taken.
    """
    crossing, chains = crossings(energy, betas, width + 1), energy.shape[-1]
    entries = materialize(diagonals(crossing, energy, width))
    source, offset, using = _band_tables(width)

    def extend(sums: Array, row: Array) -> tuple[Array, Array]:
        terms = [rows(sums, source[:, k]) * rows(row, offset[:, k]) for k in range(width + 1)]
        # State 0 holds the identity, whose weight is 1, so it makes a safe normaliser.
        return functools.reduce(lax.add, terms) * (1 / sums[0]), sums

    # The backward pass is the forward pass of the mirrored problem, so one loop runs both.
    pairs = zip(entries, entries[::-1], strict=True)
    both = [jnp.concatenate([ahead, behind[::-1]], axis=-1) for ahead, behind in pairs]
    start = jnp.zeros_like(both[0][:1]) + (np.arange(len(source)) == 0)[:, None]
    last, history = lax.scan(extend, start, jnp.stack([*both, jnp.zeros_like(both[0])], axis=1))
    ahead, behind = history[..., :chains], history[::-1, :, chains:]

    def summed(ahead: Array, behind: Array) -> list[Array]:
        return [jnp.sum(rows(ahead, s, 1) * rows(behind, t, 1), axis=1) for s, t in using]

    def unrolled(ahead: Array, behind: Array) -> list[Array]:
        left, right = jnp.unstack(ahead, axis=1), jnp.unstack(behind, axis=1)
        terms = ([left[s] * right[t] for s, t in zip(*ends, strict=True)] for ends in using)
        return [functools.reduce(lax.add, each) for each in terms]

    on_cpu = unrolled if width <= _WIDEST_UNROLLED else summed
    paths = lax.platform_dependent(ahead, behind, cpu=on_cpu, default=summed)
    eta = materialize([entry * path for entry, path in zip(entries, paths, strict=True)])
    inverse = materialize(1 / sum(eta))
    eta = [diagonal * inverse for diagonal in eta]
    log_permanent = jnp.sum(jnp.log(ahead[:, 0]), axis=0) + jnp.log(last[0, :chains])
    # The weight on each edge of the band, times the factor for going one rung further. On a
    # crowded ladder that falls slowly, and adds up over several rungs.
    beyond = eta[0] * jnp.exp(-crossing[-width - 1]) + eta[-1] * jnp.exp(-crossing[width + 1])
    return eta, log_permanent, jnp.minimum(beyond * (1 + 4 * (2 * width + 1) * beyond), 1)


@functools.cache
def _band_tables(width: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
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
    # A state with fewer ways in is padded with moves along an extra diagonal of zeros.
    table = np.array([row + [(0, span + 1)] * (width + 1 - len(row)) for row in arriving], np.int32)
    return table[..., 0], table[..., 1], [np.array(row, np.int32).T for row in using]
