"""How work is split over processes, devices and tiles.

A tile fits in a CPU's cache, or its temporary arrays in an accelerator's memory.

The lanes are the chains of one run, on the last axis of every array; or else whole runs, on the
first. What comes back to the host always has a first axis of runs.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxtemper._xla import (
    chosen_devices,
    is_accelerated,
    light_jit,
    num_bytes,
    thread_pool,
    tile_width,
    tiling,
    to_host,
    unstacked,
)

_Array = TypeVar("_Array", np.ndarray, jax.Array)
_THREADED_BYTES = 2**20  # A smaller copy takes less time than waking another thread does.
# An accelerator's arrays are cut down before they cross to the host, if that saves so much. Each
# size is compiled, so they keep at least so many rows and chains.
_CROPPED_BYTES, _FEWEST_ROWS, _FEWEST_CHAINS = 2**20, 8, 256


class Spread(NamedTuple):
    """What a compiled program must know of the tiles."""

    mesh: Mesh | None
    is_by_run: bool

    def specs(self, tree: Any) -> Any:
        """The partition that splits every array's lanes over the mesh."""
        return jax.tree.map(
            lambda x: PartitionSpec(*[None] * (0 if self.is_by_run else x.ndim - 1), "lane"), tree
        )

    def apply(
        self,
        fn: Callable[..., Any],
        own: Any,
        tiled: Any,
        shared: Any,
        like: Any = None,
    ) -> Any:
        """`fn(own, tiled, shared)` on each device's lanes. `own` is one for each run.

        Its result has the structure and the axes of `like`, if that is known.
        """
        if self.is_by_run:
            fn = jax.vmap(fn, (0, 0, None))
        if self.mesh is None:
            return fn(own, tiled, shared)
        first = self.specs(own) if self.is_by_run else PartitionSpec()
        specs = (first, self.specs(tiled), PartitionSpec())
        out = self.specs(jax.eval_shape(fn, own, tiled, shared) if like is None else like)
        mapped = jax.shard_map(fn, mesh=self.mesh, in_specs=specs, out_specs=out, check_vma=False)
        return mapped(own, tiled, shared)


class Tiles:
    """Tiles of one width for `count` lanes. The last lane is repeated to fill them.

    Args:
        count: The lanes of all processes.
        room: The number of lanes that the width is chosen for, so that one program serves any.
        numbers: The coordinates of all replicas in a chain.
        step_bytes: Returns the size of the temporary arrays in a step of one chain.
        chains: The chains in a lane, if that is a run.
        multiple: What divides the lanes on a device.
    """

    def __init__(
        self,
        count: int,
        room: int,
        numbers: int,
        step_bytes: Callable[[], int],
        chains: int | None = None,
        multiple: int = 1,
    ) -> None:
        devices, processes = chosen_devices(), jax.process_count()
        self.count, self.is_accelerated = count, is_accelerated()
        self.num_devices = len(devices)
        mesh = Mesh(np.array(devices), ("lane",)) if len(devices) > 1 else None
        self.spread = Spread(mesh, chains is not None)
        self._share = multiple * math.ceil(count / processes / multiple)
        room = math.ceil(room / processes)
        if self.is_accelerated:
            width, self.most_workers = tile_width(room, devices, step_bytes() * (chains or 1)), 1
        else:
            _, width, self.most_workers = tiling(room, devices, numbers, chains)
        self.width = width + -width % (multiple * len(devices))
        self.num_tiles = math.ceil(self._share / self.width)
        self.workers = min(self.most_workers, self.num_tiles)
        self._device = devices[0]
        if not jax.sharding.get_abstract_mesh().empty:  # The caller's, which has this one device.
            self._device = NamedSharding(jax.sharding.get_mesh(), PartitionSpec())

    @functools.cached_property
    def lanes(self) -> np.ndarray:
        """The number of each lane `(tile, lane)` in this process, or -1 where it only fills."""
        own = np.arange(self.num_tiles * self.width).reshape(self.num_tiles, -1)
        every = jax.process_index() * self._share + own
        return np.where((own < self._share) & (every < self.count), every, -1)

    def holding(self, num_chains: int) -> int:
        """The number of tiles in which the first chains of every run lie."""
        is_by_run = self.spread.is_by_run
        return min(self.num_tiles, self.num_tiles if is_by_run else -(-num_chains // self.width))

    def cut(self, tree: Any) -> list[Any]:
        """Arrays with all lanes, as tiles on the host."""
        # Not `take`, which would copy the whole of a strided array for each tile.
        places = [lanes if self.spread.is_by_run else (..., lanes) for lanes in self.lanes]
        return [jax.tree.map(lambda x, at=at: x[at], tree) for at in places]

    def split(self, tree: Any) -> list[Any]:
        return list(map(self.placed, self.cut(tree)))

    def placed(self, tile: Any) -> Any:
        """A copy on the devices, which a call may overwrite."""
        where: Any = self._device
        if (mesh := self.spread.mesh) is not None:
            where = jax.tree.map(functools.partial(NamedSharding, mesh), self.spread.specs(tile))
        return jax.device_put(tile, where, may_alias=False)

    def everywhere(self, tree: Any) -> Any:
        mesh = self.spread.mesh
        where = self._device if mesh is None else NamedSharding(mesh, PartitionSpec())
        return jax.device_put(tree, where)

    def zeros(self, shapes: Any) -> Any:
        """A tile of arrays that have these shapes for one run, or in its whole last axis."""
        first = (self.width,) * self.spread.is_by_run
        return self.placed(jax.tree.map(lambda x: np.zeros(first + x.shape, x.dtype), shapes))

    def each(self, job: Callable[[int], None], count: int, is_brief: bool = False) -> None:
        """Call `job` with each index below `count`, on the workers' threads."""
        workers = 1 if is_brief else min(self.workers, count)
        if workers == 1:
            for index in range(count):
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
                for index in range(first, count, workers):
                    job(index)

        others = [thread_pool().submit(work, first) for first in range(1, workers)]
        try:
            work(0)
        finally:
            for other in others:
                other.result()

    def join(
        self, tiles: list[Any], chains: int | None = None, rows: int | None = None, into: Any = None
    ) -> Any:
        """Copy the first `rows` of the first `chains` of every run, in every process, to the host.

        One run's may be written `into` arrays that have no axis of runs.
        """
        if self.spread.is_by_run:
            parts = zip(*(self._read(tile, rows, chains) for tile in tiles), strict=True)
            leaves = (np.concatenate(x)[: self._share] for x in parts)
            local = jax.tree.unflatten(jax.tree.structure(tiles[0]), leaves)
            return jax.tree.map(lambda x: x[: self.count], _gathered(local, 0))
        count = min(self.count, chains or self.count)
        local = self._first_chains(tiles, min(count, self._share), rows, into)
        whole = jax.tree.map(lambda x: x[..., :count], _gathered(local, -1))
        if into is not None and jax.process_count() > 1:
            jax.tree.map(lambda target, source: np.copyto(target[:rows], source), into, whole)
        return jax.tree.map(lambda x: x[None], whole)

    def _first_chains(self, tiles: list[Any], count: int, rows: int | None, into: Any) -> Any:
        local = into
        if into is None or jax.process_count() > 1:
            local = jax.tree.map(lambda x: np.empty((*x.shape[:-1], count), x.dtype), tiles[0])
        local = local if rows is None else jax.tree.map(lambda x: x[:rows], local)
        targets = jax.tree.leaves(local)

        def copy(index: int) -> None:
            chains = slice(index * self.width, (index + 1) * self.width)
            found = self._read(tiles[index], rows, count - chains.start)
            for target, source in zip(targets, found, strict=True):
                target[..., chains] = source

        self.each(copy, self.holding(count), sum(x.nbytes for x in targets) < _THREADED_BYTES)
        return local

    def by_device(self, tiles: list[Any]) -> list[list[Any]]:
        """For each run, every device's copy of arrays, which lie side by side in the last axis."""
        if self.spread.is_by_run:
            return [[own] for own in unstacked(self.join(tiles), self.count)]
        structure = jax.tree.structure(tiles[0])
        found, count = list[Any](), self.num_devices * jax.process_count()
        for tile in tiles:
            whole = _gathered(to_host(jax.tree.leaves(tile)), -1)
            found += zip(*(np.split(x, count, axis=-1) for x in whole), strict=True)
        return [[jax.tree.unflatten(structure, leaves) for leaves in found]]

    def _read(self, tile: Any, rows: int | None, chains: int | None) -> list[np.ndarray]:
        """The first rows and chains of a tile's arrays. A CPU's are read with no copy."""
        arrays, axis = jax.tree.leaves(tile), int(self.spread.is_by_run)
        if self.is_accelerated:
            kept = _rounded_up(rows, _FEWEST_ROWS), _rounded_up(chains, _FEWEST_CHAINS)
            shapes = [np.broadcast_to(x.dtype.type(), x.shape) for x in arrays]
            if num_bytes(arrays) - num_bytes(_corner(shapes, axis, *kept)) > _CROPPED_BYTES:
                arrays = _cropped(arrays, axis, *kept)
        return _corner(to_host(arrays), axis, rows, chains)


def _corner(arrays: list[_Array], axis: int, rows: int | None, chains: int | None) -> list[_Array]:
    first: tuple[slice, ...] = (*[slice(None)] * axis, slice(rows)) if rows else ()
    return list(map(operator.itemgetter((*first, ..., slice(chains))), arrays))


_cropped = light_jit(_corner, static_argnums=(1, 2, 3))


def _rounded_up(count: int | None, least: int) -> int | None:
    return count and max(least, 1 << int(count - 1).bit_length())


def _gathered(tree: Any, axis: int) -> Any:
    """Every process's arrays, joined along an axis."""
    if jax.process_count() == 1:
        return tree
    return jax.tree.map(lambda x: np.concatenate(x, axis), multihost_utils.process_allgather(tree))
