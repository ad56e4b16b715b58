"""The compiled loop that both warm-up and sampling run, on one tile of chains."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._chains import gauge, pairs
from jaxtemper._chains.inputs import RunInputs
from jaxtemper._chains.probes import Probes
from jaxtemper._chains.tiles import Spread
from jaxtemper._methods.method import Method
from jaxtemper._result.observables import flattened, observe
from jaxtemper._targets import FamilyModel, Info, Model, State, reported
from jaxtemper._xla import (
    Stream,
    materialize,
    place,
    plain_map,
    reduce_axis,
    row_indices,
    take,
)

# The fields with an entry for each replica.
_REPORTED = (*Info._fields[:6], "weights_error", "num_evaluations")
TOTALS = (*_REPORTED, "is_capped", "round_trips", "fault_rung", "heat", "last_move")


class Setup(NamedTuple):
    """What all chains of a run share. `observables` is `None` when positions are stored."""

    method: Method
    betas: Any
    model: Model
    observables: Any
    probes: Probes
    pair_observables: Any
    lead: Any = None  # In a batch: how many more steps this run has taken than the first.

    def stream(self, key: Array, step: Any) -> Stream:
        return Stream(key, step if self.lead is None else step + self.lead)


class Carry(NamedTuple):
    """Every array has the chains last."""

    key: Array
    state: State
    is_returning: Array  # Which replicas have been hottest since they were last coldest.
    draws: Any = None  # A buffer for the block's draws.
    # One for the coldest and the hottest replica: the coordinates, the energy and the prior's.
    ends: Any = None
    pairs: Any = None  # And one for the draws of pairs of chains.


class Sums(NamedTuple):
    """What adds up over a report. It begins as zeros, and every array has the chains last."""

    totals: Any  # A row for each name in TOTALS. `fault_rung` and `last_move` are no sums.
    # The probes at the first draw; the sum and the norm of their changes since. So float32 keeps
    # their variance, which a sum of squares would also lose in very large or small units.
    probes: Any
    readings: Any = None  # Of the gauge, under an integrator.


Tile = tuple[Carry, Sums]


class Moving(NamedTuple):
    """What a step changes."""

    state: State
    is_returning: Array
    totals: Array


class Kept(NamedTuple):
    """What a draw changes."""

    probes: Array
    buffers: tuple[Any, Any, Any]  # The draws, the ends and the pairs of `Carry`.


class Times(NamedTuple):
    """The steps from `start` to `stop` of a block that began at `origin`."""

    origin: Any
    start: Any
    stop: Any
    thin: Any
    period: Any  # The steps between readings of the gauge.
    first: Any  # The draw that begins the report: 0, or -1 if an earlier block did.
    first_slot: Any  # The range of the draws that these steps work toward.
    end_slot: Any

    @classmethod
    def of(
        cls, origin: int, start: int, stop: int, thin: int, period: int = 1, is_first: bool = True
    ) -> "Times":
        slots = (start - origin) // thin, (stop - origin + thin - 1) // thin
        return cls(origin, start, stop, thin, period, 0 if is_first else -1, *slots)

    def end_of(self, slot: Any) -> Any:
        """The step after which this draw is due."""
        return self.origin + (slot + 1) * self.thin

    @property
    def numbers(self) -> np.ndarray:
        """As one array, which is one transfer to the device."""
        return np.array(self, np.int32)


def values_of(kind: str, functions: dict[str, Any], model: Model, held: Any) -> Array:
    """The values of the user's functions at one configuration, as one vector."""
    position = model.shown(held)
    values = [observe(f"{kind} {name!r}", fn, position) for name, fn in functions.items()]
    return flattened(values) if values else jnp.zeros(0, model.layout.dtype)


def kept_of(model: Model, observables: Any, held: Any) -> Any:
    """What is kept of one configuration: itself, or the observables as one vector."""
    return (
        model.shown(held)
        if observables is None
        else values_of("Observable", observables, model, held)
    )


def draw_of(setup: Setup, state: State) -> dict[str, Any]:
    label = state.replica if setup.method._draws_in_order(setup.model) else state.rung
    kept = setup.model.mapped(functools.partial(kept_of, setup.model, setup.observables))(
        state.position
    )
    energy = reported(state.energy, setup.betas)
    drawn = {"energy": energy, "label": label.astype(jnp.int16), "kept": kept}
    if isinstance(model := setup.model, FamilyModel):
        is_kept = model.target.features is not None or setup.observables is not None
        features = state.features if is_kept else None
        drawn["reduced"] = {"matrix": model.matrix(state.features), "features": features}
    return drawn


def _as_drawn(setup: Setup, tree: Any, rung: Array) -> Any:
    if setup.method._is_ordered or not setup.method._draws_in_order(setup.model):
        return tree
    return materialize(place(tree, rung))


def _outcome(info: Info, like: Array) -> Array:
    """A move's acceptance rate, or -1 if it blew up."""
    rate = jnp.ones_like(like) if info.acceptance_rate is None else info.acceptance_rate
    return rate if info.is_divergent is None else jnp.where(info.is_divergent, -1, rate)


def _probes(setup: Setup, state: State, drawn: dict[str, Any]) -> Array:
    """The values `(probe, chain)` of the coldest replica."""
    probes, model = setup.probes, setup.model
    if setup.method._draws_in_order(model) or setup.method._is_single:
        index = None
    else:
        index = reduce_axis(jnp.where(state.rung == 0, row_indices(state.rung), 0))[None]

    def coldest(leaf: Array) -> Array:
        return (leaf if index is None else take(leaf, index))[..., 0, :]

    rows, held = [coldest(drawn["energy"])[None]], jax.tree.map(coldest, state.position)
    if probes.coordinates is not None:
        rows.append(probes.coordinates.values(model.layout.rows(held, 1, jnp)))
    if probes.watched is not None:
        watch = functools.partial(values_of, "The watched", probes.watch, model)
        rows.append(plain_map(watch, 1)(held)[probes.watched])
    if probes.observed is not None:
        rows.append(coldest(drawn["kept"])[probes.observed])
    values = jnp.concatenate([row.astype(state.energy.dtype) for row in rows])
    return jnp.where(
        jnp.abs(values) < min(1e150, float(jnp.finfo(values.dtype).max) / 1e3), values, 0
    )


def _ends(state: State) -> Array:
    prior = 0 * state.rung if state.prior_energy is None else state.prior_energy
    rows = (state.position, state.energy[None], prior.astype(state.energy.dtype)[None])
    return jnp.concatenate([jnp.concatenate([x[:, :1], x[:, -1:]], 1) for x in rows])


def _heat(before: State, after: State, rungs: Any) -> Array:
    """The change in βV that the local move made on each rung. It averages to 0 if that is exact."""
    moved = take(place(rungs.load(after), after.replica), before.replica)
    change = rungs.own(moved) - rungs.own(rungs.load(before))
    return jnp.where(jnp.abs(change) < 1e15, change, 0)


def _prepare(setup: Setup, start: tuple[Array, State], step: Array) -> State:
    return setup.method._prepare(setup.stream(start[0], step), setup.model, start[1], setup.betas)


def stepped(setup: Setup, stream: Stream, moving: Moving) -> Moving:
    """Take one step, and add it to the totals."""
    method, last, before = setup.method, len(setup.betas) - 1, moving.state
    state, info = method._step(stream, setup.model, before, setup.betas)
    totals = dict(zip(TOTALS, moving.totals, strict=True))
    if info.is_capped is not None:
        totals["is_capped"] = totals["is_capped"].at[0].add(info.is_capped)
    for name in _REPORTED:
        if getattr(info, name) is not None:
            totals[name] = totals[name] + getattr(info, name)
    if method._kernel._is_foreign:
        totals["heat"] = totals["heat"] + _heat(before, state, setup.model.rungs(setup.betas))
    if method._is_ordered:
        coldest, hottest = (row_indices(state.rung) == state.replica[k] for k in (0, last))
    else:
        coldest, hottest = state.rung == 0, state.rung == last
        faulty = info.is_invalid | info.is_divergent | info.hit_wall
        totals["fault_rung"] = jnp.where(faulty, before.rung, totals["fault_rung"])
    totals["last_move"] = _outcome(info, state.energy)
    totals["round_trips"] = totals["round_trips"] + (moving.is_returning & coldest)
    is_returning = (moving.is_returning | hottest) & ~coldest
    return Moving(state, is_returning, jnp.stack(list(totals.values())))


def recorded(
    setup: Setup, key: Array, moving: Moving, kept: Kept, times: Times, slot: Array, is_due: Array
) -> Kept:
    """Write the state as the draw `slot` of the block.

    A draw that is not yet due counts for nothing, and is written again later.
    """
    (base, total, norm), (draws, ends, _) = kept
    state, move = _as_drawn(setup, (moving.state, moving.totals[-1]), moving.state.rung)
    drawn = draw_of(setup, state)
    if "stats" in draws:
        drawn["stats"] = {"move": move.astype(jnp.float16), "prior_energy": state.prior_energy}
    values = materialize(_probes(setup, state, drawn))
    base = jnp.where(slot == times.first, values, base)
    change = jnp.where(is_due, values - base, 0)
    paired = None
    if setup.pair_observables:
        stream = setup.stream(key, times.end_of(slot))
        given = (setup.method, setup.model, stream, moving.state, setup.betas)
        paired = pairs.draw(setup.pair_observables, *given)
    buffers = jax.tree.map(
        lambda buffer, new: lax.dynamic_update_index_in_dim(
            buffer, new, slot, 0, allow_negative_indices=False
        ),
        kept.buffers,
        (drawn, None if ends is None else _ends(moving.state), paired),
    )
    return Kept(jnp.stack([base, total + change, jnp.hypot(norm, change)]), buffers)


def gauged(setup: Setup, stream: Stream, state: State, readings: Array) -> Array:
    return readings + gauge.reading(setup.method, stream, setup.model, state, setup.betas)


def parts_of(carry: Carry, sums: Sums) -> tuple[Moving, Kept]:
    buffers = (carry.draws, carry.ends, carry.pairs)
    return Moving(carry.state, carry.is_returning, sums.totals), Kept(sums.probes, buffers)


def from_parts(key: Array, moving: Moving, kept: Kept, readings: Array | None) -> Tile:
    carry = Carry(key, moving.state, moving.is_returning, *kept.buffers)
    return carry, Sums(moving.totals, kept.probes, readings)


def _advance(setup: Setup, tile: Tile, numbers: Array) -> Tile:
    """The CPU's form, in which one program takes any number of steps."""
    (carry, sums), times = tile, Times(*numbers)

    def step(index: Array, loop: tuple[Moving, Array | None]) -> tuple[Moving, Array | None]:
        stream = setup.stream(carry.key, index)
        moving, readings = stepped(setup, stream, loop[0]), loop[1]
        if readings is not None:
            read = functools.partial(gauged, setup, stream, moving.state)
            readings = lax.cond(index % times.period == 0, read, lambda x: x, readings)
        return moving, readings

    def draw(slot: Array, outer: Any) -> Any:
        end = times.end_of(slot)
        steps = jnp.maximum(times.start, end - times.thin), jnp.minimum(times.stop, end)
        loop = lax.fori_loop(*steps, step, outer[0])
        return loop, recorded(setup, carry.key, loop[0], outer[1], times, slot, end <= times.stop)

    moving, kept = parts_of(carry, sums)
    start = (moving, sums.readings), kept
    (moving, readings), kept = lax.fori_loop(times.first_slot, times.end_slot, draw, start)
    return from_parts(carry.key, moving, kept, readings)


def on_lanes(fn: Callable[..., Any], spread: Spread, setups: Any, tiled: Any, *rest: Any) -> Any:
    """In a batch a run's setup has `None` for the data that all share, which the second holds."""

    def whole(own: Setup, tiled: Any, shared: Any) -> Any:
        if shared[0] is not None:
            own = jax.tree.map(
                lambda a, b: b if a is None else a, own, shared[0], is_leaf=lambda x: x is None
            )
        return fn(own, tiled, shared[1])

    return spread.apply(whole, setups[0], tiled, (setups[1], rest[0]), *rest[1:])


class Calls:
    """Plays the steps of an ensemble on a CPU."""

    length = 1  # A call may take any number of steps.

    def __init__(self, inputs: RunInputs, spread: Spread, options: dict[str, Any]) -> None:
        self._advance, self._fixed = compiled(options)[1], (spread, inputs.digest)
        self._program: Any = None

    def compile(self, runs: list[Any], setups: Any, tile: Tile) -> None:
        if self._program is None:
            times = Times.of(0, 0, 0, 1).numbers
            self._program = self._advance.lower(setups, *tile, times, *self._fixed).compile()

    def play(self, setups: Any, tile: Tile, times: Times) -> Tile:
        return self._program(setups, *tile, times.numbers)


def compiled(options: dict[str, Any]) -> tuple[Any, Any]:
    """The programs, with these options for the compiler."""
    return _programs(tuple(options.items()))


@functools.cache
def _programs(chosen: tuple[Any, ...]) -> tuple[Any, Any]:
    """`prepare` and `advance`. The `digest` is the fingerprint of the user's functions."""

    def prepare(setups: Any, start: Any, step: Any, spread: Spread, digest: str) -> State:
        return on_lanes(_prepare, spread, setups, start, step)

    def advance(setups: Any, carry: Carry, sums: Sums, times: Any, *static: Any) -> Any:
        return on_lanes(_advance, static[0], setups, (carry, sums), times, (carry, sums))

    options = dict(chosen) or None
    return (
        jax.jit(prepare, static_argnums=(3, 4), compiler_options=options),
        jax.jit(advance, static_argnums=(4, 5), donate_argnums=1, compiler_options=options),
    )
