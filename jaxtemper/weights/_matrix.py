"""Exact weights for any matrix of reduced energies, as a family has.

No order of the replicas makes the identity the likeliest permutation, so no rescaling is known that
keeps the terms in range. The sums over subsets are therefore taken in logs.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxtemper._backend import Purpose, Stream, indices, materialize, part, reduce_axis, take
from jaxtemper._targets import Info, Rungs, State
from jaxtemper.swaps._jumps import pick
from jaxtemper.weights._choices import Exact
from jaxtemper.weights._permanent import rows, subset_tables

_NEVER = -1e37


def _log_sum(terms: Array, axis: int) -> Array:
    top = lax.stop_gradient(reduce_axis(terms, lax.max, axis))
    total = reduce_axis(jnp.exp(terms - jnp.expand_dims(top, axis)), axis=axis)
    return materialize(top + jnp.log(total))


def matrix_sums(reduced: Array) -> tuple[Array, Array, list[Array]]:
    """η `(replica, rung, chain)` and the log permanent of exp(-u), for u `(rung, replica, chain)`.

    The third result holds, for each k, the logs of the sums over the ways to give the last k
    replicas each subset of k rungs.
    """
    size, tables = len(reduced), subset_tables(len(reduced))
    # Taking out what rows and columns share keeps the logs small, and so precise.
    by_rung = lax.stop_gradient(reduce_axis(reduced, lax.min, 1))
    by_replica = lax.stop_gradient(reduce_axis(reduced - by_rung[:, None], lax.min))
    logs = materialize(jnp.moveaxis(by_replica - (reduced - by_rung[:, None]), 0, 1))

    def extended(sums: Array, layer: int, replica: int) -> Array:
        padded = jnp.concatenate([sums, jnp.full_like(sums[:1], _NEVER)])
        return rows(padded, tables[layer]) + logs[replica]

    behind = [jnp.zeros_like(logs[0, :1])]
    for layer in range(size):
        behind.append(_log_sum(extended(behind[-1], layer, size - 1 - layer), 1))
    ahead, marginals = behind[0], []
    for layer in range(size):
        terms = extended(ahead, layer, layer)
        # Taking complements reverses the order of the subsets.
        rest = behind[size - 1 - layer][::-1, None] - behind[-1]
        marginals.append(reduce_axis(jnp.exp(jnp.minimum(terms + rest, 0))))
        ahead = _log_sum(terms, 1)
    eta = jnp.stack(marginals)
    total = behind[-1][0] - jnp.sum(by_rung + by_replica, axis=0)
    return eta / reduce_axis(eta, axis=1)[:, None], total, [logs, *behind]


def _drawn(stream: Stream, logs: Array, *behind: Array) -> Array:
    """A permutation from its conditional distribution: each replica in turn takes a free rung."""
    size, tables = len(logs), subset_tables(len(logs))
    uniform = stream.uniform(Purpose.LABEL, indices(size), logs.dtype)
    free, rungs = jnp.zeros_like(logs[0, 0], jnp.int32), []
    for replica, layer in enumerate(reversed(range(size))):
        without = rows(jnp.asarray(tables[layer], jnp.int32), free).T
        sums = jnp.concatenate([behind[layer], jnp.full_like(behind[0], _NEVER)])
        terms = take(sums, without) + logs[replica]
        rungs.append(pick(jnp.exp(terms - terms.max(axis=0)), uniform[replica]))
        free = take(without, rungs[-1][None])[0]
    return jnp.stack(rungs)


@part
class ExactOnMatrix(Exact):
    _has_labels = True

    def _weigh(self, stream: Stream, state: State, rungs: Rungs, time: Array) -> tuple[State, Info]:
        eta, _, tables = matrix_sums(rungs.matrix(rungs.load(state)))
        rung = materialize(_drawn(stream, *lax.stop_gradient(tables)))
        drift_scale = reduce_axis(eta * rungs.betas, axis=1) / rungs.betas[0]
        return state._weighed(rung, drift_scale, eta[:, -1]), Info(eta=eta)
