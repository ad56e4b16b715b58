"""Rounds of parallel pair swaps: a fixed amount of work that is exact on any ladder."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import Purpose, Stream, materialize
from jaxtemper._targets import Load, Rungs


def partners(size: int, stride: int, parity: int) -> np.ndarray:
    """Each rung's partner at the given distance; a rung without one is its own."""
    rung = np.arange(size, dtype=np.int32)
    other = np.where((rung // stride + parity) % 2, rung - stride, rung + stride)
    return np.where((other >= 0) & (other < size), other, rung)


def neighbours(size: int, parity: Array | int) -> Array:
    return jnp.asarray(neighbour_table(size))[parity % 2]


def distant(size: int, turn: Array, shortest: int) -> Array:
    table = distant_table(size, shortest)
    return jnp.asarray(table)[turn % len(table)]


def neighbour_table(size: int) -> np.ndarray:
    return np.stack([partners(size, 1, 0), partners(size, 1, 1)])


def distant_table(size: int, shortest: int) -> np.ndarray:
    """Partners at strides that double from `shortest`, taken in turn. They mix crowded ladders."""
    strides = [s for s in shortest * 2 ** np.arange(30) if s == shortest or 2 * s <= size]
    return np.stack([partners(size, int(s), parity) for parity in (0, 1) for s in strides])


def swap_round(
    stream: Stream,
    number: Array | int,
    partner: Array,
    rungs: Rungs,
    load: Load,
    *carried: Array,
    chance: Array | float = 1.0,
) -> tuple[Any, ...]:
    """Offer each rung a Metropolis swap with its partner; `carried` moves with the `load`.

    The arrays end in `(rung, chain)`. Both rungs of a pair read the same random number.
    """
    size = len(rungs.betas)
    pair = jnp.minimum(partner, jnp.arange(size, dtype=jnp.int32))
    uniform = stream.uniform(Purpose.SWAP, number * size + pair, rungs.betas.dtype)

    def across(values: Array) -> Array:
        return values.at[..., partner, :].get(mode="promise_in_bounds")

    log_ratio, arriving = rungs.exchanged(load, across)
    swaps = materialize(uniform < chance * jnp.exp(jnp.minimum(log_ratio, 0)))
    new, old = (arriving, *map(across, carried)), (load, *carried)
    return materialize(jax.tree.map(lambda a, b: jnp.where(swaps, a, b), new, old))
