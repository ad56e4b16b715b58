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

from jaxtemper._chains import loop
from jaxtemper._chains.inputs import RunInputs
from jaxtemper._methods.method import Method
from jaxtemper._result.batches import MOST_CHAINS, Batches
from jaxtemper._targets import State
from jaxtemper._xla import calls_python, chosen_devices, thread_pool, tiling

_SECONDS_PER_CALL = 0.3
_BUFFER_BYTES = 2**25


class BlockReport(NamedTuple):
    """What a stretch of steps showed. All arrays end in `(replica, chain)`."""

    num_draws: int
    num_steps: int
    totals: dict[str, np.ndarray]  # Sums of `Info` over the steps.
    draws: dict[str, Any]  # `energy`, `label` and `kept`; the first `num_draws` rows count.
    probes: Batches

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
        position: The held form of every replica, ending in `(replica, chain)`.
        rung: The rung of each replica, `(replica, chain)`.
        step: The index of the next step.
        should_stop: Asked after every compiled call, with the steps that it took.
    """

    def __init__(
        self,
        inputs: RunInputs,
        method: Method,
        betas: np.ndarray,
        position: Any,
        rung: np.ndarray,
        step: int,
        should_stop: Callable[[int], bool],
    ) -> None:
        self.step = step
        self.inputs, self.model, self.num_chains = inputs, inputs.model, rung.shape[-1]
        self._should_stop, self._pace = should_stop, 1
        devices = chosen_devices()
        self._mesh = Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None
        self._share = math.ceil(self.num_chains / jax.process_count())
        numbers = len(rung) * self.model.layout.size
        self._num_tiles, self._width, self._workers = tiling(self._share, devices, numbers)
        if calls_python(inputs.digest):
            self._workers = 1  # The user's Python need not be safe on two threads.
        self._device = devices[0]
        everywhere = (
            devices[0] if self._mesh is None else NamedSharding(self._mesh, PartitionSpec())
        )
        shared = (inputs.model, inputs.observables, inputs.probes()[0])
        self._shared = jax.device_put(shared, everywhere)
        self.retune(method, betas)
        begin, self._advance = loop.compiled(devices[0].platform)
        self._program: Any = None
        per_draw = inputs.bytes_per_replica * rung.size
        self.capacity = 2 ** int(np.clip(math.log2(_BUFFER_BYTES / per_draw), 0, 8))
        start = (inputs.chain_keys(self.num_chains), position, rung.astype(np.int32))
        self._tiles = [
            begin(self._setup, tile, np.int32(step), self._mesh, self.inputs.digest, self.capacity)
            for tile in self._split(start)
        ]

    def retune(self, method: Any, betas: np.ndarray) -> None:
        """Go on with a method and a ladder of the same shapes. Here β takes the device's form."""
        self.method, self.betas, (model, *others) = method, betas, self._shared
        column = betas.astype(self.model.layout.dtype)[:, None]
        self._setup = loop.Setup(method, model, column, *others)

    def advance(self, num_draws: int, thin: int, into: Any = None) -> BlockReport:
        """Make up to `capacity` draws, `thin` steps apart; fewer if asked to stop.

        The draws are written to the arrays `into`, or to new ones. Calls are kept short by the
        clock, which changes no result: a step's random numbers depend on its index alone.
        """
        origin, end = self.step, self.step + num_draws * thin
        while self.step < end:
            count, began = min(self._pace, end - self.step), time.perf_counter()
            times = np.array([origin, self.step, self.step + count, thin], np.int32)
            if self._program is None:
                # Compiled on the caller's thread, since JAX keeps its settings for each.
                fixed = (self._mesh, self.inputs.digest)
                self._program = self._advance.lower(
                    self._setup, self._tiles[0], times, *fixed
                ).compile()
            self._each_tile(functools.partial(self._run_tile, times))
            affordable = count * _SECONDS_PER_CALL / (time.perf_counter() - began)
            self._pace = int(np.clip(affordable, 1, 8 * max(count, self._pace / 8)))
            self.step += count
            if self._should_stop(count):
                break
        made = (self.step - origin) // thin
        sums, probed = self._join([(tile.totals, tile.probes) for tile in self._tiles])
        totals = dict(zip(loop.TOTALS, sums, strict=True))
        draws = self._join([tile.draws for tile in self._tiles], into, made)
        base, first, norm = probed[:, None, :, :MOST_CHAINS].astype(np.float64)
        mean = first / max(made, 1)
        probes = Batches(np.full(1, 1.0 * made), base + mean, np.maximum(norm**2 - first * mean, 0))
        return BlockReport(made, self.step - origin, totals, draws, probes)

    def state(self, num_chains: int | None = None) -> State:
        """The state of the first chains, or of all."""
        if num_chains is not None and num_chains <= self._width and jax.process_count() == 1:
            count, state = min(num_chains, self.num_chains), self._tiles[0].state
            return jax.tree.map(lambda x: np.array(np.asarray(x)[..., :count]), state)
        state = self._join([tile.state for tile in self._tiles])
        return jax.tree.map(lambda x: x[..., :num_chains], state)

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

    def _run_tile(self, times: np.ndarray, index: int) -> None:
        tile = self._program(self._setup, self._tiles[index], times)
        tile.is_returning.block_until_ready()
        self._tiles[index] = tile

    def _each_tile(self, job: Callable[[int], None]) -> None:
        if self._workers == 1:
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
        mesh, specs = self._mesh, loop.by_chain(tree)
        sharding = (
            self._device if mesh is None else jax.tree.map(lambda s: NamedSharding(mesh, s), specs)
        )
        # Not `take`, which would copy the whole of a strided array for each tile.
        return [
            jax.device_put(jax.tree.map(lambda x, c=c: x[..., c], tree), sharding)
            for c in np.minimum(chains, self.num_chains - 1)
        ]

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
