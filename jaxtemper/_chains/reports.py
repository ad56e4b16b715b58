"""A stretch of draws, and what of it the host gets to see.

A run that stores its draws gets one block of them. A streaming run gets its sums and a few evenly
spaced draws, which have one size however many blocks lay behind them.
"""

import collections
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._chains import summing
from jaxtemper._chains.chains import Chains
from jaxtemper._chains.ensemble import BlockReport, Ensemble
from jaxtemper._chains.tiles import Spread
from jaxtemper._chains.together import Call
from jaxtemper._xla import indices, light_jit, num_bytes, part, scatter_jit, static, unstacked

MOST_ENDS = 256  # The chains whose coldest and hottest replica the host looks at.
_TABLE_BYTES = 2**24  # Threads share a table, and take turns, where their own would need more.
_WIDER = 256  # How many more terms an accelerator scatters at once.
_FIRST_CHAINS = 256  # Their first draw sets the form of the sums.


@part
class Pick:
    """`rows` draws of the first chains: the stretch's draw `first`, and each `stride`-th after."""

    first: Any
    stride: Any
    columns: Any  # Of what is kept, if not all.
    fields: tuple[str, ...] = static()  # Of a draw, or "ends".
    rows: int = static()
    chains: int = static()

    def count(self, num_draws: int) -> int:
        return min(self.rows, max(0, -((self.first - num_draws) // self.stride)))

    def source(self, buffers: dict[str, Any]) -> dict[str, Any]:
        found = jax.tree.map(lambda x: x[..., : self.chains], {n: buffers[n] for n in self.fields})
        return found if self.columns is None else found | {"kept": found["kept"][:, self.columns]}


class Request(NamedTuple):
    """One run's wish. With others it may get fewer draws than it asks for."""

    chains: Chains
    num_draws: int
    batches: tuple[int, int]  # The draws that the probes' present batch lacks, and in each other.
    thin: int
    into: Any  # Arrays for the draws, if they are stored.
    picks: dict[str, Pick]
    # For "draws" and "pairs", if they are summed. Given a way to the first draw, it returns the
    # device's form of the sums, the profiles and the number of values.
    forms: dict[str, Any]

    def call(self, rank: float) -> Call:
        sizes = tuple((name, pick.rows, pick.chains) for name, pick in self.picks.items())
        return Call(_serve, (self.chains.kind, self.batches, self.thin, sizes), self, rank)


class Report(NamedTuple):
    blocks: BlockReport  # With a first axis of the probes' batches.
    picked: dict[str, Any]
    tables: dict[str, list[summing.Tables]]
    ends: Any = None  # Of every stored draw, `(draw, row, 2, chain)`; see `Carry`.


def _serve(requests: list[Request]) -> list[Report]:
    ensemble, first = Ensemble.of([request.chains for request in requests]), requests[0]
    count = min(request.num_draws for request in requests)
    parts: list[Any] = [_Summed(ensemble, name, requests) for name in first.forms]
    parts += [_Picked(ensemble, requests)] if first.picks else []

    def after_block(done: int, size: int) -> None:
        for each in parts:
            each.add(made + done, size)

    count, ends = count if first.into is None else min(count, ensemble.capacity), None
    made, length, blocks = 0, first.batches[0], list[BlockReport]()
    while made < count and not (blocks and ensemble.is_stopped):
        blocks.append(ensemble.advance(min(length, count - made), first.thin, after_block))
        made, length = made + blocks[-1].num_draws, first.batches[1]
    if not made:
        return [Report(own, {}, {}) for own in BlockReport.by_run(blocks)]
    if first.into is not None:
        ensemble.read(lambda carry: carry.draws, None, made, first.into)
        ends = ensemble.read(lambda carry: carry.ends, MOST_ENDS, made)
    found = [each.fetched() for each in parts]
    return [
        Report(
            own,
            found[-1][index] if first.picks else {},
            {name: tables[index] for name, tables in zip(first.forms, found, strict=False)},
            None if ends is None else ends[index],
        )
        for index, own in enumerate(BlockReport.by_run(blocks))
    ]


class _Summed:
    """The tables of the buffer `name`. The ensemble keeps them for its next report."""

    def __init__(self, ensemble: Ensemble, name: str, requests: list[Request]) -> None:
        self._ensemble, self._name, self._requests = ensemble, name, requests
        # For each table: the draws that are staged, and the foldings so far.
        self._filled: dict[int, tuple[int, int]] = collections.defaultdict(lambda: (0, 0))

    def _begin(self) -> "_Device":
        ensemble, tiles, is_by_run = (
            self._ensemble,
            self._ensemble.tiles,
            self._ensemble.tiles.spread.is_by_run,
        )
        first = functools.cache(lambda: ensemble.read(_energies, _FIRST_CHAINS, 1))

        def own_part(index: int) -> Any:
            return jax.tree.map(lambda x: x[index], first())

        forms = [
            x.forms[self._name](functools.partial(own_part, i))
            for i, x in enumerate(self._requests)
        ]
        own, (form, _, width) = ensemble.stack([x[:2] for x in forms]), forms[0]
        own = tiles.split(own) if is_by_run else [tiles.everywhere(own)] * tiles.num_tiles
        buffer, devices = self._buffer(0), 1 if is_by_run else tiles.num_devices
        rows, replicas, chains = buffer["energy"].shape[-3:]
        numbers = buffer["energy"].size // rows // tiles.num_devices * (2 + width)
        pace = summing.Pace.of(
            rows,
            replicas * chains // devices,
            -(-numbers // _WIDER) if tiles.is_accelerated else numbers,
        )
        dtype = jnp.result_type(buffer["kept"], buffer["energy"])
        shapes = summing.table_shapes(form, width, dtype, pace, replicas, devices)
        count = np.clip(_TABLE_BYTES // num_bytes(shapes), 1, tiles.workers)
        tables = [tiles.zeros(shapes) for _ in range(tiles.num_tiles if is_by_run else count)]
        groups = list(map(tiles.placed, self._groups(form.groups)))
        given = (buffer, groups[0], np.zeros(3, np.int32), (pace.length, tiles.is_accelerated))
        stage = _staged.lower(own[0], tables[0], *given, tiles.spread).compile()
        fold = _folded.lower(own[0], tables[0], np.True_, tiles.spread).compile()
        return _Device(stage, fold, own, tables, groups, pace.room)

    def _groups(self, count: int) -> np.ndarray:
        """That of each chain or pair in each tile, or -1 for one that only fills the tile."""
        chains, width = self._ensemble.tiles.lanes, self._ensemble.chains_in_tile
        if self._ensemble.tiles.spread.is_by_run:
            chains = np.broadcast_to(np.arange(width), (*chains.shape, width))
        chains = chains[..., 1::2] // 2 if self._name == "pairs" else chains
        return np.where(chains < 0, -1, chains % count).astype(np.int32)

    def _buffer(self, tile: int) -> dict[str, Any]:
        buffer = dict(getattr(self._ensemble.carries[tile], self._name))
        if "reduced" in buffer:
            buffer["reduced"] = {"matrix": buffer["reduced"]["matrix"]}
        return buffer

    def add(self, done: int, count: int) -> None:
        if self._name not in self._ensemble.kept:
            self._ensemble.kept[self._name] = self._begin()
        self._device = device = self._ensemble.kept[self._name]
        tables, tiles = device.tables, self._ensemble.tiles

        def job(table: int) -> None:
            for tile in range(table, tiles.num_tiles, len(tables)):
                if self._filled[table][0] + count > device.room:
                    self._fold(table)
                before, folds = self._filled[table]
                given = (
                    self._buffer(tile),
                    device.groups[tile],
                    np.array([count, before, folds], np.int32),
                )
                tables[table] = device.stage(device.own[tile], tables[table], *given)
                self._filled[table] = before + count, folds
            tables[table].unit.block_until_ready()

        tiles.each(job, len(tables))

    def _fold(self, table: int) -> None:
        device, folds = self._device, self._filled[table][1]
        device.tables[table] = device.fold(
            device.own[table], device.tables[table], np.bool_(not folds)
        )
        self._filled[table] = 0, folds + 1

    def fetched(self) -> list[list[summing.Tables]]:
        for table in range(len(self._device.tables)):
            self._fold(table)
        return self._ensemble.tiles.by_device(
            [x._replace(staged=None) for x in self._device.tables]
        )


class _Device(NamedTuple):
    stage: Any
    fold: Any
    own: list[Any]  # For each tile: the form of the sums, and the profiles.
    tables: list[summing.Tables]
    groups: list[Array]
    room: int


def _energies(carry: Any) -> Any:
    """With the labels and any matrix. They are those of single chains, for pairs too."""
    return carry.draws["energy"], carry.draws["label"], carry.draws.get("reduced", {}).get("matrix")


@functools.partial(scatter_jit, static_argnums=(5, 6), donate_argnums=1)
def _staged(
    own: Any,
    tables: Any,
    draws: Any,
    group: Array,
    block: Array,
    form: tuple[int, bool],
    spread: Spread,
) -> Any:
    stage = functools.partial(summing.staged, *form)
    return spread.apply(stage, own, (tables, draws, group), block, tables)


@functools.partial(light_jit, static_argnums=3, donate_argnums=1)
def _folded(own: Any, tables: Any, is_first: Array, spread: Spread) -> Any:
    return spread.apply(summing.folded, own, tables, is_first, tables)


class _Picked:
    """The few draws that are kept as they are."""

    def __init__(self, ensemble: Ensemble, requests: list[Request]) -> None:
        self._ensemble, tiles = ensemble, ensemble.tiles
        self._picks = picks = [request.picks for request in requests]
        own, count = ensemble.stack(picks), tiles.holding(max(x.chains for x in picks[0].values()))
        self._own = tiles.cut(own) if tiles.spread.is_by_run else [own] * count
        if (kind := jax.tree.structure(picks[0])) not in ensemble.kept:
            shapes = _empty.eval_shape(self._own[0], self._buffers(0), tiles.spread)  # type: ignore[attr-defined]
            zeros = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
            ensemble.kept[kind] = [tiles.placed(zeros) for _ in range(count)]
        self._rows = ensemble.kept[kind]

    def _buffers(self, tile: int) -> dict[str, Any]:
        self._ensemble.compile()
        carry = self._ensemble.carries[tile]
        return carry.draws | {"ends": carry.ends}

    def add(self, done: int, count: int) -> None:
        block, spread = (np.int32(done), np.int32(count)), self._ensemble.tiles.spread
        for tile, rows in enumerate(self._rows):
            self._rows[tile] = _picked(self._own[tile], rows, self._buffers(tile), block, spread)
        jax.block_until_ready(self._rows)

    def fetched(self) -> list[dict[str, Any]]:
        join, picks = self._ensemble.tiles.join, self._picks[0]
        found = {
            n: join([rows[n] for rows in self._rows], pick.chains) for n, pick in picks.items()
        }
        return unstacked(found, len(self._picks))


@functools.partial(jax.jit, static_argnums=2)
def _empty(picks: dict[str, Pick], buffers: Any, spread: Spread) -> Any:
    def rows(picks: dict[str, Pick], buffers: Any, _: None) -> Any:
        return {name: _taken(pick, buffers, 0)[0] for name, pick in picks.items()}

    return spread.apply(rows, picks, buffers, None)


@functools.partial(light_jit, static_argnums=4, donate_argnums=1)
def _picked(picks: dict[str, Pick], rows: Any, buffers: Any, block: Any, spread: Spread) -> Any:
    def updated(picks: dict[str, Pick], tiled: Any, block: Any) -> Any:
        def one(pick: Pick, old: Any) -> Any:
            new, place = _taken(pick, tiled[1], block[0])
            is_here = (place >= 0) & (place < block[1])
            return jax.tree.map(
                lambda a, b: jnp.where(is_here.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old
            )

        return {name: one(pick, tiled[0][name]) for name, pick in picks.items()}

    return spread.apply(updated, picks, (rows, buffers), block, rows)


def _taken(pick: Pick, buffers: Any, done: Any) -> tuple[Any, Array]:
    place = pick.first + pick.stride * indices(pick.rows) - done
    return jax.tree.map(lambda x: x.at[place].get(mode="clip"), pick.source(buffers)), place
