"""Many chains, split over processes, devices and cache-sized tiles."""

import functools
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtemper._host import chunk
from jaxtemper._host.problem import Problem
from jaxtemper._methods.method import Method
from jaxtemper._result.batches import MOST_CHAINS, Batches
from jaxtemper._state import State
from jaxtemper._tuning.block import Block

_SECONDS_PER_CALL = 0.3
_BUFFER_BYTES = 2**25


class Ensemble:
    """Chains in motion. `method` and `betas` may be replaced by others of the same shape.

    Args:
        problem: The target and the key.
        method: A method whose settings are all given.
        betas: The ladder.
        position: The held form of every replica, ending in `(replica, chain)`.
        rung: The rung of each replica, `(replica, chain)`.
        step: The index of the next step.
        should_stop: Asked after every compiled call, with the steps that it took.
    """

    def __init__(
        self,
        problem: Problem,
        method: Method,
        betas: np.ndarray,
        position: Any,
        rung: np.ndarray,
        step: int,
        should_stop: Callable[[int], bool],
    ) -> None:
        self.method, self.betas = method, betas
        self.step = self._first_step = step
        self.model, self.num_chains = problem.model, rung.shape[-1]
        self._mark, self._should_stop, self._pace = problem.mark, should_stop, 1
        devices = jax.local_devices()
        self._mesh = Mesh(np.array(devices), ("chain",)) if len(devices) > 1 else None
        self._share = math.ceil(self.num_chains / jax.process_count())
        self._num_tiles, self._width, self._workers = _tiling(
            self._share, devices, len(rung) * self.model.layout.size
        )
        everywhere = None if self._mesh is None else NamedSharding(self._mesh, PartitionSpec())
        self._shared = jax.device_put((problem.model, problem.observables), everywhere)
        begin, self._advance = chunk.compiled(devices[0].platform)
        per_draw = problem.bytes_per_replica * rung.size
        self.capacity = 2 ** int(np.clip(math.log2(_BUFFER_BYTES / per_draw), 0, 8))
        start = (problem.chain_keys(self.num_chains), position, rung.astype(np.int32))
        self._tiles = [
            begin(self._setup(), tile, np.int32(step), self._mesh, self._mark, self.capacity)
            for tile in self._split(start)
        ]

    def advance(self, num_draws: int, thin: int, into: Any = None) -> Block:
        """Make up to `capacity` draws, `thin` steps apart; fewer if asked to stop.

        The draws are written to the arrays `into`, or to new ones. Calls are kept short by the
        clock, which changes no result: a step's random numbers depend on its index alone.
        """
        origin, end, setup = self.step, self.step + num_draws * thin, self._setup()
        while self.step < end:
            count, began = min(self._pace, end - self.step), time.perf_counter()
            times = np.array([origin, self.step, self.step + count, thin], np.int32)
            self._each_tile(functools.partial(self._run_tile, setup, times))
            affordable = count * _SECONDS_PER_CALL / (time.perf_counter() - began)
            self._pace = int(np.clip(affordable, 1, 8 * max(count, self._pace / 8)))
            self.step += count
            if self._should_stop(count):
                break
        made = (self.step - origin) // thin
        sums, probed = self._join([(tile.totals, tile.probes) for tile in self._tiles])
        totals = dict(zip(chunk.TOTALS, sums, strict=True))
        draws = self._join([tile.draws for tile in self._tiles], into, made)
        origin_, first, second = probed[:, None, :, :MOST_CHAINS].astype(np.float64)
        mean = first / max(made, 1)
        probes = Batches(
            np.array([float(made)]), origin_ + mean, np.maximum(second - first * mean, 0)
        )
        return Block(made, self.step - origin, totals, draws, probes)

    def state(self, num_chains: int | None = None) -> State:
        """The state of the first chains, or of all."""
        if num_chains is not None and num_chains <= self._width and jax.process_count() == 1:
            count = min(num_chains, self.num_chains)
            return jax.tree.map(
                lambda x: np.array(np.asarray(x)[..., :count]), self._tiles[0].state
            )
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

    def _setup(self) -> chunk.Setup:
        betas = self.betas.astype(self.model.layout.dtype)[:, None]
        return chunk.Setup(self.method, self._shared[0], betas, self._shared[1])

    def _run_tile(self, setup: chunk.Setup, times: np.ndarray, index: int) -> None:
        self._tiles[index] = self._advance(setup, self._tiles[index], times, self._mesh, self._mark)
        self._tiles[index].is_returning.block_until_ready()

    def _each_tile(self, job: Callable[[int], None]) -> None:
        # The first call compiles, and more threads would only repeat that work.
        if self._workers == 1 or self.step == self._first_step:
            for index in range(self._num_tiles):
                job(index)
            return
        # JAX keeps `with jax.enable_x64(...)` per thread, and the workers must follow the caller.
        is_x64 = jax.dtypes.canonicalize_dtype(float) == np.float64

        def work(first: int) -> None:
            with jax.enable_x64(is_x64):
                for index in range(first, self._num_tiles, self._workers):
                    job(index)

        others = [_threads().submit(work, first) for first in range(1, self._workers)]
        work(0)
        for other in others:
            other.result()

    def _split(self, tree: Any) -> list[Any]:
        """This process's chains in tiles. The last chain is repeated to fill them."""
        first = jax.process_index() * self._share
        chains = first + np.arange(self._num_tiles * self._width).reshape(self._num_tiles, -1)
        sharding = None
        if self._mesh is not None:
            sharding = jax.tree.map(
                functools.partial(NamedSharding, self._mesh), chunk.by_chain(tree)
            )
        return [
            jax.device_put(jax.tree.map(lambda x, c=c: x.take(c, -1, mode="clip"), tree), sharding)
            for c in chains
        ]

    def _join(self, tiles: list[Any], into: Any = None, count: int | None = None) -> Any:
        """Copy the first `count` rows of every chain in every process to the host."""
        is_alone = jax.process_count() == 1
        local = into
        if into is None or not is_alone:
            local = jax.tree.map(
                lambda x: np.empty((*x.shape[:-1], self._share), x.dtype), tiles[0]
            )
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


def _num_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(_num_cores(), thread_name_prefix="jaxtemper")


def _tiling(chains: int, devices: list[Any], numbers_per_chain: int) -> tuple[int, int, int]:
    """The number of tiles, the chains in each over all devices, and the threads that run them."""
    each = math.ceil(chains / len(devices))
    if devices[0].platform != "cpu":
        return 1, each * len(devices), 1
    workers = max(1, min(_num_cores(), each // 16)) if len(devices) == 1 else 1
    # A tile should fill the vector loops, and beyond that stay in the cache.
    wanted = int(np.clip(2**13 // numbers_per_chain, 32, 512))
    tiles = workers * max(1, round(each / wanted / workers))
    width = math.ceil(each / tiles)
    width = width if width < 16 else 8 * math.ceil(width / 8)
    tiles = math.ceil(each / width)
    return tiles, width * len(devices), min(workers, tiles)
