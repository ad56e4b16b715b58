"""Many chains, split over processes, devices and cache-sized tiles."""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtemper._chains import gauge, loop
from jaxtemper._chains.inputs import RunInputs
from jaxtemper._methods.method import Method
from jaxtemper._result.batches import MOST_CHAINS, Batches
from jaxtemper._result.bias import Gauge
from jaxtemper._targets import State
from jaxtemper._xla import calls_python, chosen_devices, loop_options, thread_pool, tiling

_SECONDS_PER_CALL = 0.3
_BRIEF_WORK = 1e6  # Operations. They take less time than waking another thread does.
_BUFFER_BYTES = 2**25
MOST_ENDS = 256  # The chains whose coldest and hottest replica a block reports.


class BlockReport(NamedTuple):
    """What a stretch of steps showed. All arrays end in `(replica, chain)`."""

    num_draws: int
    num_steps: int
    totals: dict[str, np.ndarray]  # Sums of `Info` over the steps.
    draws: dict[str, Any]  # `energy`, `label`, `kept`, `reduced`. The first `num_draws` rows count.
    probes: Batches
    num_evaluations: int
    ends: Any = None  # `(draw, row, 2, chain)`, for the first chains; see `Carry`.
    readings: Any = None  # Of the gauge, `(column, rung, chain)`.

    @property
    def num_faults(self) -> float:
        """The mean number of a replica's steps that blew up or met an invalid energy."""
        return (self.totals["is_divergent"] + self.totals["is_invalid"]).mean()


class Ensemble:
    """Chains in motion.

    Args:
        inputs: The target and the key.
        method: A method whose settings are all given.
        betas: The ladder.
        state: Every replica's position, energies, gradients and rung, ending in `(replica, chain)`.
        step: The index of the next step.
        should_stop: Asked after every compiled call, with the steps that it took.
        room: The number of chains that the tiles are cut for, if there will be more later. The
            same program then serves both.
        keeps_ends: Whether blocks report the coldest and the hottest replica as they are held.
    """

    def __init__(
        self,
        inputs: RunInputs,
        method: Method,
        betas: np.ndarray,
        state: State,
        step: int,
        should_stop: Callable[[int], bool],
        room: int = 0,
        keeps_ends: bool = False,
    ) -> None:
        self.step, rung = step, state.rung.astype(np.int32)
        self.inputs, self.model, self.num_chains = inputs, inputs.model, rung.shape[-1]
        self._should_stop, self._pace, self.keeps_ends = should_stop, 1, keeps_ends
        devices = chosen_devices()
        self._mesh = Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None
        self._share = math.ceil(self.num_chains / jax.process_count())
        numbers = len(rung) * self.model.layout.size
        room = max(room, self.num_chains)
        _, self._width, workers = tiling(math.ceil(room / jax.process_count()), devices, numbers)
        self._num_tiles = math.ceil(self._share / self._width)
        self._workers = min(workers, self._num_tiles)
        if calls_python(inputs.digest):
            self._workers = 1  # The user's Python need not be safe on two threads.
        self._device = devices[0]
        if not jax.sharding.get_abstract_mesh().empty:  # The caller's, which has this one device.
            self._device = NamedSharding(jax.sharding.get_mesh(), PartitionSpec())
        everywhere = (
            self._device if self._mesh is None else NamedSharding(self._mesh, PartitionSpec())
        )
        shared = (inputs.model, inputs.observables, inputs.probes()[0])
        self._shared = jax.device_put(shared, everywhere)
        self.retune(method, betas)
        self._work = room * len(rung) * inputs.work
        options = loop_options(inputs.cost, self._work, workers, is_brief=inputs.is_brief)
        prepare, self._advance = loop.compiled(options if devices[0].platform == "cpu" else {})
        self._program: Any = None
        per_draw = inputs.bytes_per_replica * len(rung) * room
        per_draw = max(per_draw, keeps_ends * 8 * self.model.layout.size * room)
        self.capacity = 2 ** int(np.clip(math.log2(_BUFFER_BYTES / per_draw), 0, 8))
        replica = np.broadcast_to(np.arange(len(rung), dtype=np.int32)[:, None], rung.shape)
        # What another method carried is left behind.
        state = State(
            state.position, state.energy, rung, replica, *state[4:7], features=state.features
        )
        draws, sums = self._empty(len(rung))
        ends, layout = None, self.model.layout
        if keeps_ends:
            ends = np.zeros((self.capacity, layout.size + 2, 2, self._width), layout.dtype)
        self._tiles = []
        for start in self._split((inputs.chain_keys(self.num_chains), state)):
            state = prepare(self._setup, start, np.int32(step), self._mesh)
            rest = self._placed((np.zeros(state.rung.shape, bool), draws, ends))
            self._tiles.append(loop.Carry(start[0], state, *rest))
        self._no_sums = self._placed(sums)
        self._sums = [self._no_sums] * self._num_tiles

    def _empty(self, replicas: int) -> tuple[dict[str, Any], loop.Sums]:
        """A tile's buffer for draws, and its sums."""
        inputs, ends, dtype = self.inputs, (replicas, self._width), self.model.layout.dtype
        draws = jax.tree.map(
            lambda x: np.zeros((self.capacity, *x.shape, *ends), x.dtype), inputs.draw_shapes
        )
        probes = np.zeros((3, len(inputs.probes()[1]), self._width), dtype)
        is_exact = self.method._kernel._is_exact
        readings = (
            None if is_exact else np.zeros((Gauge.COLUMNS, len(self.betas), self._width), dtype)
        )
        return draws, loop.Sums(np.zeros((len(loop.TOTALS), *ends), dtype), probes, readings)

    def retune(self, method: Any, betas: np.ndarray) -> None:
        """Go on with a method and a ladder of the same shapes. Here β takes the device's form."""
        self.method, self.betas, (model, *others) = method, betas, self._shared
        column = betas.astype(self.model.layout.dtype)[:, None]
        self._setup = loop.Setup(method, model, column, *others)

    def compile(self) -> None:
        """On the caller's thread, since JAX keeps its settings for each."""
        if self._program is None:
            arguments = (self._setup, self._tiles[0], self._no_sums, loop.times_of(0, 0, 0, 1))
            self._program = self._advance.lower(
                *arguments, self._mesh, self.inputs.digest
            ).compile()

    def advance(
        self, num_draws: int, thin: int, into: Any = None, *, is_tuning: bool = False
    ) -> BlockReport:
        """Make up to `capacity` draws, `thin` steps apart; fewer if asked to stop.

        The draws are written to the arrays `into`, or to new ones. Calls are kept short by the
        clock, which changes no result: a step's random numbers depend on its index alone.
        """
        self.compile()
        origin, end = self.step, self.step + num_draws * thin
        self._sums = [self._no_sums] * self._num_tiles
        period = gauge.period(self.method, is_tuning=is_tuning)
        while self.step < end:
            count, began = min(self._pace, end - self.step), time.perf_counter()
            times = loop.times_of(origin, self.step, self.step + count, thin, period)
            is_brief = count * self._work * self.method._kernel._evaluations < _BRIEF_WORK
            self._each_tile(functools.partial(self._run_tile, times), is_brief)
            affordable = count * _SECONDS_PER_CALL / (time.perf_counter() - began)
            self._pace = int(np.clip(affordable, 1, 8 * max(count, self._pace / 8)))
            self.step += count
            if self._should_stop(count):
                break
        made = (self.step - origin) // thin
        sums, probed, readings = self._join(self._sums)
        totals = dict(zip(loop.TOTALS, sums, strict=True))
        draws = self._join([tile.draws for tile in self._tiles], into, made)
        base, first, norm = probed[:, None, :, :MOST_CHAINS].astype(np.float64)
        mean = first / max(made, 1)
        probes = Batches(np.full(1, 1.0 * made), base + mean, np.maximum(norm**2 - first * mean, 0))
        steps, replicas = self.step - origin, len(totals["heat"])
        each = self.method._evaluations(self.model, replicas)
        count = steps * self.num_chains * each + int(totals["num_evaluations"].sum(dtype=float))
        if readings is not None:
            taken = (self.step - 1) // period - (origin - 1) // period
            count += taken * self.num_chains * replicas * (gauge.NUM_LEAPS + self.model.is_family)
        ends = self._first([tile.ends for tile in self._tiles], MOST_ENDS, made)
        return BlockReport(made, steps, totals, draws, probes, count, ends, readings)

    def state(self, num_chains: int | None = None) -> State:
        """The state of the first chains, or of all."""
        return self._first([tile.state for tile in self._tiles], num_chains or self.num_chains)

    def _first(self, tiles: list[Any], num_chains: int, rows: int | None = None) -> Any:
        """As `_join`, but it reads only the tiles that hold the first chains, where it can."""
        count = min(num_chains, self.num_chains)
        if jax.process_count() > 1 or count > MOST_ENDS:
            return jax.tree.map(lambda x: x[:rows][..., :count], self._join(tiles))
        return jax.tree.map(
            lambda *parts: np.concatenate([np.asarray(x)[:rows] for x in parts], -1)[..., :count],
            *tiles[: -(-count // self._width)],
        )

    def export(self) -> list[np.ndarray]:
        """Everything that the next step depends on."""
        return jax.tree.leaves(self._join([(t.state, t.is_returning) for t in self._tiles]))

    def restore(self, leaves: list[np.ndarray]) -> None:
        """The inverse of `export`."""
        first = self._tiles[0]
        saved = jax.tree.unflatten(jax.tree.structure((first.state, first.is_returning)), leaves)
        self._tiles = [
            tile._replace(state=state, is_returning=is_returning)
            for tile, (state, is_returning) in zip(self._tiles, self._split(saved), strict=True)
        ]

    def _run_tile(self, times: Any, index: int) -> None:
        tile, sums = self._program(self._setup, self._tiles[index], self._sums[index], times)
        tile.is_returning.block_until_ready()
        self._tiles[index], self._sums[index] = tile, sums

    def _each_tile(self, job: Callable[[int], None], is_brief: bool = False) -> None:
        if self._workers == 1 or is_brief:
            for index in range(self._num_tiles):
                job(index)
            return
        # These settings still act when a compiled program is called.
        is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

        def work(first: int) -> None:
            with (
                jax.enable_x64(is_x64),
                jax.transfer_guard("allow"),
                jax.debug_nans(False),
                jax.debug_infs(False),
            ):
                for index in range(first, self._num_tiles, self._workers):
                    job(index)

        others = [thread_pool().submit(work, first) for first in range(1, self._workers)]
        work(0)
        for other in others:
            other.result()

    def _split(self, tree: Any) -> list[Any]:
        """This process's chains in tiles. The last chain is repeated to fill them."""
        first = jax.process_index() * self._share
        chains = first + np.arange(self._num_tiles * self._width).reshape(self._num_tiles, -1)
        # Not `take`, which would copy the whole of a strided array for each tile.
        return [
            self._placed(jax.tree.map(lambda x, c=c: x[..., c], tree))
            for c in np.minimum(chains, self.num_chains - 1)
        ]

    def _placed(self, tile: Any) -> Any:
        """A copy on the devices, which a call may overwrite."""
        where: Any = self._device
        if self._mesh is not None:
            where = jax.tree.map(functools.partial(NamedSharding, self._mesh), loop.by_chain(tile))
        return jax.device_put(tile, where, may_alias=False)

    def _join(self, tiles: list[Any], into: Any = None, count: int | None = None) -> Any:
        """Copy the first `count` rows of every chain in every process to the host."""
        is_alone, local, share = jax.process_count() == 1, into, self._share
        if into is None or not is_alone:
            local = jax.tree.map(lambda x: np.empty((*x.shape[:-1], share), x.dtype), tiles[0])
        targets = jax.tree.leaves(local)

        def copy(index: int) -> None:
            chains = slice(index * self._width, (index + 1) * self._width)
            for target, source in zip(targets, jax.tree.leaves(tiles[index]), strict=True):
                part = target[:count][..., chains]
                part[...] = np.asarray(source)[:count][..., : part.shape[-1]]

        if sum(target[:count].nbytes for target in targets) > 2**20:
            self._each_tile(copy)
        else:
            for index in range(self._num_tiles):
                copy(index)
        if is_alone:
            return local
        whole = jax.tree.map(
            lambda parts: np.concatenate(parts, axis=-1)[..., : self.num_chains],
            multihost_utils.process_allgather(local),
        )
        if into is None:
            return whole
        jax.tree.map(lambda target, source: np.copyto(target[:count], source[:count]), into, whole)
        return into


def empty_gauge(chains: Ensemble) -> Gauge:
    """For the readings of these chains, which run an integrator."""
    integrator, units = chains.method._kernel, gauge.units(chains.betas, np)
    return Gauge.empty(units, float(integrator.step_size), integrator._order, chains.num_chains)
