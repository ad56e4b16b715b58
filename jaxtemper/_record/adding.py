"""The request that adds a round's draws to a table, on the devices."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import (
    Parcel,
    PyTree,
    Sharding,
    collect,
    light_jit,
    num_bytes,
    unstacked,
    wide_jit,
)
from jaxtemper._chains import Ensemble, Reader
from jaxtemper._record import summing
from jaxtemper._record.summing import Pace, device_form, table_shapes
from jaxtemper._record.tables import Table

_TABLE_BYTES = 2**24  # Threads share a table, and take turns, where their own would need more.
_WIDER = 256  # How many more terms an accelerator scatters at once.
_FIRST_CHAINS = 256  # Their first draw sets the form of a table.


class Adding(NamedTuple):
    """The answer is the table, and the devices' sums of this round."""

    observer: str
    copies: int  # The chains in one of its draws.
    # It gets a way to the first draw of single chains: their energy, label and matrix.
    table: Callable[[Callable[[], PyTree]], Table]
    profiles: list[tuple[np.ndarray, list[np.ndarray]]]  # Some columns, and their bins' edges.

    @property
    def kind(self) -> Hashable:
        return self.observer

    def reader(self, ensemble: Ensemble, requests: Sequence["Adding"]) -> Reader:
        return _Adder(ensemble, requests)


class _Adder:
    def __init__(self, ensemble: Ensemble, requests: Sequence[Adding]) -> None:
        self._ensemble, self._requests, self._tables = ensemble, requests, list[Table]()

    def _buffer(self, tile: int, observer: str) -> dict[str, PyTree]:
        found = self._ensemble.carries[tile].buffers[observer]
        matrix = found["reduced"] and found["reduced"]["matrix"]
        return {name: found[name] for name in ("energy", "label", "kept")} | {"matrix": matrix}

    def _begin(self) -> None:
        ensemble, tiles, name = self._ensemble, self._ensemble.tiles, self._requests[0].observer

        @functools.cache
        def firsts() -> list[PyTree]:
            draws = [
                self._buffer(tile, "draws") | {"kept": None} for tile in range(tiles.num_tiles)
            ]
            return unstacked(
                collect(tiles.send(draws, _FIRST_CHAINS, range(1))), len(self._requests)
            )

        for index, request in enumerate(self._requests):
            self._tables.append(request.table(lambda index=index: firsts()[index]))  # type: ignore[misc]
        buffer, is_by_run = self._buffer(0, name), tiles.sharding.is_by_run
        self._forms = [device_form(table, buffer["energy"].dtype) for table in self._tables]
        own = ensemble.stack(
            [(x, y.profiles) for x, y in zip(self._forms, self._requests, strict=True)]
        )
        self._own = tiles.split(own) if is_by_run else [tiles.everywhere(own)] * tiles.num_tiles
        width, devices = self._tables[0].extent.shape[1], 1 if is_by_run else tiles.num_devices
        rows, replicas, chains = buffer["energy"].shape[-3:]
        numbers = buffer["energy"].size // rows // tiles.num_devices * (2 + width)
        numbers = -(-numbers // _WIDER) if tiles.is_accelerated else numbers
        self._pace = pace = Pace.of(rows, replicas * chains // devices, numbers)
        dtype = jnp.result_type(buffer["kept"], buffer["energy"])
        shapes = table_shapes(self._forms[0], width, dtype, pace, replicas, devices)
        count = np.clip(_TABLE_BYTES // num_bytes(shapes), 1, tiles.workers)
        self._partials = [
            tiles.zeros(shapes) for _ in range(tiles.num_tiles if is_by_run else count)
        ]
        # For each: the draws that are staged, and the foldings so far.
        self._filled = [(0, 0)] * len(self._partials)
        self._groups = list(map(tiles.placed, self._grouped(self._requests[0].copies)))
        given = (
            buffer,
            self._groups[0],
            np.zeros(3, np.int32),
            (pace.length, tiles.is_accelerated),
        )
        self._stage = _staged.lower(
            self._own[0], self._partials[0], *given, tiles.sharding
        ).compile()
        self._fold = _folded.lower(
            self._own[0], self._partials[0], np.True_, tiles.sharding
        ).compile()

    def _grouped(self, copies: int) -> np.ndarray:
        """The group of every `copies` chains in each tile, or -1 if they only fill the tile."""
        chains, width = self._ensemble.tiles.lanes, self._ensemble.chains_in_tile
        if self._ensemble.tiles.sharding.is_by_run:
            chains = np.broadcast_to(np.arange(width), (*chains.shape, width))
        chains = chains[..., copies - 1 :: copies] // copies
        return np.where(chains < 0, -1, chains % self._forms[0].groups).astype(np.int32)

    def update(self, done: int, count: int) -> None:
        if not self._tables:
            self._begin()
        partials, tiles, name = self._partials, self._ensemble.tiles, self._requests[0].observer

        def job(index: int) -> None:
            for tile in range(index, tiles.num_tiles, len(partials)):
                if self._filled[index][0] + count > self._pace.room:
                    self._fold_in(index)
                before, folds = self._filled[index]
                given = (
                    self._buffer(tile, name),
                    self._groups[tile],
                    np.array([count, before, folds], np.int32),
                )
                partials[index] = self._stage(self._own[tile], partials[index], *given)
                self._filled[index] = before + count, folds
            if not tiles.is_accelerated:
                partials[index].unit.block_until_ready()

        tiles.each(job, len(partials))

    def _fold_in(self, index: int) -> None:
        folds = self._filled[index][1]
        self._partials[index] = self._fold(
            self._own[index], self._partials[index], np.bool_(not folds)
        )
        self._filled[index] = 0, folds + 1

    def parcels(self) -> Parcel | None:
        if not self._tables:
            return None
        for index in range(len(self._partials)):
            self._fold_in(index)
        return self._ensemble.tiles.send_by_device(
            [x._replace(staged=None) for x in self._partials]
        )

    def answers(self, collected: PyTree) -> list[PyTree]:
        if collected is None:
            return [None] * len(self._requests)
        return list(zip(self._tables, self._forms, collected, strict=True))


@functools.partial(wide_jit, static_argnums=(5, 6), donate_argnums=1)
def _staged(
    own: PyTree,
    partials: PyTree,
    draws: PyTree,
    group: Array,
    block: Array,
    form: tuple[int, bool],
    sharding: Sharding,
) -> PyTree:
    stage = functools.partial(summing.staged, *form)
    return sharding.apply(stage, own, (partials, draws, group), block, partials)


@functools.partial(light_jit, static_argnums=3, donate_argnums=1)
def _folded(own: PyTree, partials: PyTree, is_first: Array, sharding: Sharding) -> PyTree:
    return sharding.apply(summing.folded, own, partials, is_first, partials)
