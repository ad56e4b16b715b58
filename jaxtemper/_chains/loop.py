"""The compiled loop that both warm-up and sampling run, on one tile of chains."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxtemper._methods.method import Method
from jaxtemper._result.observables import flattened, observe
from jaxtemper._targets import Info, Model, State, select
from jaxtemper._xla import CPU_OPTIONS, Stream, lanes, reduce_axis, row_indices, take

_REPORTED = (*Info._fields[:6], "weights_error")  # The fields with one entry for each replica.
TOTALS = (*_REPORTED, "is_capped", "round_trips", "fault_rung")
_MOST_PROBES = 64


class Setup(NamedTuple):
    """What all chains share. `observables` is `None` when positions are stored."""

    method: Method
    model: Model
    betas: Any
    observables: Any


class Carry(NamedTuple):
    """Every array has the chains last."""

    key: Array
    state: State
    is_returning: Array  # Which replicas have been hottest since they were last coldest.
    totals: Array  # Sums since the block began, one for each name in TOTALS.
    probes: Array  # The probes as the block began; the sums of their changes, and of the squares.
    draws: dict[str, Any]  # A buffer for the block's draws.


def observed(setup: Setup, held: Any) -> Any:
    """What is kept of one configuration: itself, or the observables as one vector."""
    position = setup.model.shown(held)
    if setup.observables is None:
        return position
    values = [observe(f"Observable {n!r}", fn, position) for n, fn in setup.observables.items()]
    return flattened(values) if values else jnp.zeros(0, setup.model.layout.dtype)


def _draw(setup: Setup, state: State) -> dict[str, Any]:
    label = state.replica if setup.method._is_ordered else state.rung
    kept = lanes(functools.partial(observed, setup))(state.position)
    return {"energy": state.energy, "label": label.astype(jnp.int16), "kept": kept}


def _probes(setup: Setup, state: State) -> Array:
    """The energy and some coordinates of the coldest replica, `(probe, chain)`."""
    leaves = [state.energy, *jax.tree.leaves(state.position)]
    if setup.method._is_ordered or setup.method._is_single:
        leaves = [leaf[..., :1, :] for leaf in leaves]
    else:
        coldest = reduce_axis(jnp.where(state.rung == 0, row_indices(state.rung), 0))[None]
        leaves = [take(leaf, coldest) for leaf in leaves]
    chains, dtype = state.energy.shape[-1], state.energy.dtype
    rows = jnp.concatenate([leaf.reshape(-1, chains).astype(dtype) for leaf in leaves])
    if len(rows) > 1 + _MOST_PROBES:
        rows = rows[np.linspace(0, len(rows) - 1, 1 + _MOST_PROBES).round().astype(np.int32)]
    return jnp.where(jnp.isfinite(rows), rows, 0)


def _fresh_sums(setup: Setup, state: State) -> tuple[Array, Array]:
    # The probes are summed about their first value, so that float32 keeps their variance.
    probes = _probes(setup, state)
    totals = jnp.zeros((len(TOTALS), *state.energy.shape), state.energy.dtype)
    return totals, jnp.stack([probes, 0 * probes, 0 * probes])


def _begin(setup: Setup, start: Any, step: Array, *, length: int) -> Carry:
    key, position, rung = start
    method, stream = setup.method, Stream(key, step)
    state = method._start(stream, setup.model, position, setup.betas, rung)
    draws = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), _draw(setup, state))
    return Carry(key, state, state.rung < 0, *_fresh_sums(setup, state), draws)


def _advance(setup: Setup, carry: Carry, times: Array) -> Carry:
    """Take the steps from `start` to `stop` of a block that began at `origin`."""
    origin, start, stop, thin = times
    method, last = setup.method, len(setup.betas) - 1

    def step(index: Array, loop: Any) -> Any:
        before, is_returning, totals = loop
        state, info = method._step(Stream(carry.key, index), setup.model, before, setup.betas)
        totals = dict(totals)
        if info.is_capped is not None:
            totals["is_capped"] = totals["is_capped"].at[0].add(info.is_capped)
        for name in _REPORTED:
            if getattr(info, name) is not None:
                totals[name] = totals[name] + getattr(info, name)
        if method._is_ordered:
            coldest, hottest = (row_indices(state.rung) == state.replica[k] for k in (0, last))
        else:
            coldest, hottest = state.rung == 0, state.rung == last
            faulty = info.is_invalid | info.is_divergent | info.hit_wall
            totals["fault_rung"] = jnp.where(faulty, before.rung, totals["fault_rung"])
        totals["round_trips"] = totals["round_trips"] + (is_returning & coldest)
        return state, (is_returning | hottest) & ~coldest, totals

    def draw(slot: Array, outer: Any) -> Any:
        loop, first, second, draws = outer
        end = origin + (slot + 1) * thin
        loop = lax.fori_loop(jnp.maximum(start, end - thin), jnp.minimum(stop, end), step, loop)
        # A draw that this call does not finish counts for nothing, and is written again later.
        change = jnp.where(end <= stop, _probes(setup, loop[0]) - probes[0], 0)
        draws = jax.tree.map(
            lambda buffer, new: lax.dynamic_update_index_in_dim(buffer, new, slot, 0),
            draws,
            _draw(setup, loop[0]),
        )
        return loop, first + change, second + change**2, draws

    totals, probes = select(start == origin, _fresh_sums(setup, carry.state), carry[3:5])
    loop = (carry.state, carry.is_returning, dict(zip(TOTALS, totals, strict=True)))
    slots = (start - origin) // thin, (stop - origin + thin - 1) // thin
    loop, first, second, draws = lax.fori_loop(*slots, draw, (loop, *probes[1:], carry.draws))
    totals = jnp.stack([loop[2][name] for name in TOTALS])
    probes = jnp.stack([probes[0], first, second])
    return Carry(carry.key, loop[0], loop[1], totals, probes, draws)


def by_chain(tree: Any) -> Any:
    """The partition that splits every array's last axis over the mesh."""
    return jax.tree.map(lambda x: PartitionSpec(*[None] * (x.ndim - 1), "chain"), tree)


def _spread(
    fn: Callable[..., Any], mesh: Mesh | None, setup: Setup, tiled: Any, shared: Any
) -> Any:
    """Run `fn(setup, tiled, shared)` on each device's share of the chains."""
    if mesh is None:
        return fn(setup, tiled, shared)
    result = tiled if isinstance(tiled, Carry) else jax.eval_shape(fn, setup, tiled, shared)
    specs, out = (PartitionSpec(), by_chain(tiled), PartitionSpec()), by_chain(result)
    mapped = jax.shard_map(fn, mesh=mesh, in_specs=specs, out_specs=out, check_vma=False)
    return mapped(setup, tiled, shared)


@functools.cache
def compiled(platform: str) -> tuple[Callable[..., Carry], Callable[..., Carry]]:
    """`begin` and `advance`. Their `digest` is the fingerprint of the user's functions."""

    def begin(setup: Setup, start: Any, step: Any, mesh: Any, digest: str, length: int) -> Carry:
        return _spread(functools.partial(_begin, length=length), mesh, setup, start, step)

    def advance(setup: Setup, carry: Carry, times: Any, mesh: Any, digest: str) -> Carry:
        return _spread(_advance, mesh, setup, carry, times)

    options = CPU_OPTIONS if platform == "cpu" else None
    return (
        jax.jit(begin, static_argnums=(3, 4, 5), compiler_options=options),
        jax.jit(advance, static_argnums=(3, 4), donate_argnums=1, compiler_options=options),
    )
