"""Chains in motion: those of one run, or of many runs of one kind."""

import functools
import math
import time
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtemper._chains import gauge, loop
from jaxtemper._chains.stretches import Stretches, step_bytes
from jaxtemper._chains.tiles import Tiles
from jaxtemper._result.batches import MOST_CHAINS
from jaxtemper._result.bias import Gauge
from jaxtemper._xla import calls_python, loop_options

_SECONDS_PER_CALL = 0.3
_BRIEF_WORK = 1e6  # Operations. They take less time than waking another thread does.
_BUFFER_BYTES = 2**24, 2**28  # On a CPU, and on each accelerator.
_LONGEST_BLOCK = 8  # As a power of two.


class BlockReport(NamedTuple):
    """What a stretch of steps showed. Arrays begin with the axis of runs, and end in the chains."""

    num_draws: Any
    num_steps: Any
    num_readings: Any
    totals: np.ndarray  # Sums of `Info` over the steps, `(name, replica, chain)`.
    mean: np.ndarray  # Of each probe, and the `squares` about it.
    squares: np.ndarray
    readings: Any = None  # Of the gauge, `(column, rung, chain)`.

    def total(self, name: str) -> np.ndarray:
        return self.totals[..., loop.TOTALS.index(name), :, :]

    @classmethod
    def by_run(cls, reports: list["BlockReport"]) -> list["BlockReport"]:
        """For each run its part of these reports, with an axis of them in place of that of runs."""
        fields = list(zip(*reports, strict=True))
        counts = list(map(np.array, fields[:3]))
        arrays = (np.stack(x, axis=1) for x in fields[3:] if x[0] is not None)
        return [cls(*counts, *own) for own in zip(*arrays, strict=True)]

    @property
    def num_faults(self) -> float:
        """The mean number of a replica's steps that blew up or met an invalid energy."""
        return (self.total("is_divergent") + self.total("is_invalid")).mean()


class Ensemble:
    """The `Chains` of these runs on the devices. They own it, and it only refers to them."""

    @classmethod
    def of(cls, runs: list[Any]) -> "Ensemble":
        """The ensemble of just these runs, with their present settings."""
        home = runs[0].home
        is_theirs = home is not None and len(home._runs) == len(runs)
        if is_theirs and all(run.home is home and run.place == i for i, run in enumerate(runs)):
            home._retune()
            return home
        new = [run for run in runs if run.home is None and run.held[1] is None]
        if 0 < len(new) < len(runs):
            cls(new)
        return cls(runs)

    def __init__(self, runs: list[Any]) -> None:
        for home in {run.home for run in runs} - {None}:
            home._dissolve()
        self._runs, first = list(map(weakref.ref, runs)), runs[0]
        self.inputs = inputs = first.inputs
        self.tiles = tiles = _tiles(first, len(runs))
        if calls_python(inputs.digest):
            tiles.workers = 1  # The user's Python need not be safe on two threads.
        replicas = first.num_replicas * first.room * (inputs.batch.size if inputs.batch else 1)
        self._work = first.num_replicas * first.room * len(runs) * inputs.work
        options = loop_options(
            inputs.cost, replicas * inputs.work, tiles.most_workers, is_brief=inputs.is_brief
        )
        self._loop: Stretches | loop.Calls
        if tiles.is_accelerated:
            lane = first.num_replicas * (first.num_chains if tiles.spread.is_by_run else 1)
            work = inputs.work * lane * tiles.width / tiles.num_devices
            self._loop = Stretches(inputs, tiles.spread, options, work)
        else:
            self._loop = loop.Calls(inputs, tiles.spread, options)
        ends = first.keeps_ends * 8 * first.model.layout.size / first.num_replicas
        each = max(inputs.bytes_per_replica + inputs.bytes_per_pair / 2, ends)
        room = _BUFFER_BYTES[1] * tiles.num_devices if tiles.is_accelerated else _BUFFER_BYTES[0]
        self.capacity = 2 ** int(np.clip(math.log2(room / each / replicas), 0, _LONGEST_BLOCK))
        self._no_sums: Any = None
        self._pace, self.is_stopped = 1, False
        self._on_host: Any = None  # A batch's state, until its next step.
        self._fixed: Any = None  # The parts of the setups that warm-up does not change.
        self._own: list[Any]
        self._common: Any
        self.kept: dict[Any, Any] = {}  # What others hold on the devices for these tiles.
        self._retune()
        keys, (state, is_returning) = self.stack([(run.keys, run.held) for run in runs])
        is_new = is_returning is None
        is_returning = np.zeros(state.rung.shape, bool) if is_new else is_returning
        self.carries = [loop.Carry(*x) for x in tiles.split((keys, state, is_returning))]
        prepare = loop.compiled(options)[0]
        for index, carry in enumerate(self.carries * is_new):
            given = (carry.key, carry.state), np.int32(first.step)
            state = prepare(self._setups(index), *given, tiles.spread, inputs.digest)
            self.carries[index] = carry._replace(state=state)
        for place, run in enumerate(runs):
            run.home, run.place, run.held = self, place, None

    @property
    def runs(self) -> list[Any]:
        return [reference() for reference in self._runs]

    def stack(self, trees: list[Any]) -> Any:
        """One tree for each run, in the form that the tiles are cut from."""
        if not self.tiles.spread.is_by_run:
            return trees[0]
        flat = [jax.tree.leaves(tree) for tree in trees]
        return jax.tree.unflatten(
            jax.tree.structure(trees[0]), map(np.array, zip(*flat, strict=True))
        )

    def _dissolve(self) -> None:
        for place, run in enumerate(self.runs):
            if run is not None and run.home is self:
                run.held, run.home = self.held(place), None

    def held(self, place: int, num_chains: int | None = None) -> Any:
        """One run's state, and which of its replicas are on their way back."""
        parts = [(carry.state, carry.is_returning) for carry in self.carries]
        if not self.tiles.spread.is_by_run:
            return jax.tree.map(lambda x: x[0], self.tiles.join(parts, num_chains))
        self._on_host = self._on_host or jax.tree.flatten(self.tiles.join(parts))
        leaves, structure = self._on_host
        return jax.tree.unflatten(structure, [x[place, ..., :num_chains] for x in leaves])

    def _retune(self) -> None:
        """Take up the runs' settings. The target's data stay on the devices."""
        runs, tiles, self._is_compiled = self.runs, self.tiles, False
        if not tiles.spread.is_by_run:
            setup = runs[0].setup
            self._fixed = self._fixed or tiles.everywhere(setup[2:6])
            self._own = [loop.Setup(*setup[:2], *self._fixed)] * tiles.num_tiles
            self._common = None
            return
        if self._fixed is None:
            own, common = self.inputs.batch.stacked([run.setup[2:6] for run in runs])
            self._fixed = tiles.split(own), tiles.everywhere(common)
        own, common = self.inputs.batch.stacked([run.method for run in runs])
        betas = np.array([run.betas for run in runs], self.inputs.model.layout.dtype)[..., None]
        lead = np.array([run.step - runs[0].step for run in runs], np.int32)
        pairs = zip(tiles.cut((own, betas, lead)), self._fixed[0], strict=True)
        self._own = [loop.Setup._make([*moving[:2], *fixed, moving[2]]) for moving, fixed in pairs]
        self._common = loop.Setup(common, None, *self._fixed[1])

    def _setups(self, tile: int) -> tuple[Any, Any]:
        return self._own[tile], self._common

    def steer(self, step_size: np.ndarray) -> None:
        """Give each run's kernel this step size, until their own settings are next taken up."""
        kind = np.result_type(self._own[0].method._kernel._lead.step_size)
        step_size, is_by_run = step_size.astype(kind), self.tiles.spread.is_by_run
        steps = step_size[self.tiles.lanes] if is_by_run else step_size[:1]
        own = [
            setup._replace(method=setup.method._with_kernel(step_size=np.asarray(step)))
            for setup, step in zip(self._own, steps, strict=False)
        ]
        self._own = own if is_by_run else own * self.tiles.num_tiles

    def compile(self) -> None:
        """On the caller's thread, since JAX keeps its settings for each."""
        if self._no_sums is None:
            *buffers, sums = self._shapes()
            for index, carry in enumerate(self.carries):
                self.carries[index] = loop.Carry(*carry[:3], *self.tiles.zeros(buffers))
            self._no_sums = self.tiles.zeros(sums)
        if not self._is_compiled:
            self._loop.compile(self.runs, self._setups(0), (self.carries[0], self._no_sums))
            self._is_compiled = True

    @property
    def chains_in_tile(self) -> int:
        """Of one run."""
        return self.runs[0].num_chains if self.tiles.spread.is_by_run else self.tiles.width

    def _shapes(self) -> tuple[Any, ...]:
        """Those of a tile's three buffers, and of its sums."""
        inputs, run, width = self.inputs, self.runs[0], self.chains_in_tile
        layout, replicas = inputs.model.layout, run.num_replicas

        def floats(*shape: int) -> Any:
            return jax.ShapeDtypeStruct((*shape, width), layout.dtype)

        def buffer(shapes: Any, width: int) -> Any:
            return jax.tree.map(
                lambda x: jax.ShapeDtypeStruct((self.capacity, *x.shape, replicas, width), x.dtype),
                shapes,
            )

        readings = None if run.method._kernel._is_exact else floats(Gauge.COLUMNS, len(run.betas))
        return (
            buffer(inputs.draw_shapes, width),
            floats(self.capacity, layout.size + 2, 2) if run.keeps_ends else None,
            buffer(inputs.pair_shapes, width // 2),
            loop.Sums(
                floats(len(loop.TOTALS), replicas), floats(3, len(inputs.probes[1])), readings
            ),
        )

    def advance(
        self,
        num_draws: int,
        thin: int,
        after_block: Callable[[int, int], None] | None = None,
        *,
        is_tuning: bool = False,
    ) -> BlockReport:
        """Make draws, `thin` steps apart; fewer if asked to stop.

        A block fills the buffers with up to `capacity` draws. Then `after_block` gets the number of
        draws before it and in it. Calls are kept short by the clock, which changes no result: a
        step's random numbers depend on its index alone.
        """
        self.compile()
        runs, self._on_host = self.runs, None
        self._sums = [self._no_sums] * self.tiles.num_tiles
        period = gauge.period(runs[0].method, is_tuning=is_tuning)
        began, made, self.is_stopped = runs[0].step, 0, False
        while made < num_draws and not self.is_stopped:
            origin, count = runs[0].step, min(self.capacity, num_draws - made)
            self.is_stopped = self._block(runs, count * thin, thin, period, is_first=not made)
            count = (runs[0].step - origin) // thin
            if count and after_block is not None:
                after_block(made, count)
            made += count
        totals, probed, readings = self.tiles.join(self._sums)
        base, first, norm = np.moveaxis(probed[..., :MOST_CHAINS].astype(np.float64), 1, 0)
        mean, now = first / max(made, 1), runs[0].step
        taken = 0 if readings is None else (now - 1) // period - (began - 1) // period
        squares = np.maximum(norm**2 - first * mean, 0)
        return BlockReport(made, now - began, taken, totals, base + mean, squares, readings)

    def _block(self, runs: list[Any], steps: int, thin: int, period: int, is_first: bool) -> bool:
        """Return whether it was asked to stop."""
        first, origin = runs[0], runs[0].step
        while first.step < origin + steps:
            pace = self._pace + -self._pace % self._loop.length
            count, began = min(pace, origin + steps - first.step), time.perf_counter()
            times = loop.Times.of(origin, first.step, first.step + count, thin, period, is_first)
            is_brief = count * self._work * first.method._kernel._evaluations < _BRIEF_WORK
            self.tiles.each(functools.partial(self._run_tile, times), len(self.carries), is_brief)
            affordable = count * _SECONDS_PER_CALL / (time.perf_counter() - began)
            self._pace = int(np.clip(affordable, 1, 8 * max(count, self._pace / 8)))
            for run in runs:
                run.step += count
            if first.should_stop(count):
                return True
        return False

    def _run_tile(self, times: loop.Times, index: int) -> None:
        tile = self.carries[index], self._sums[index]
        carry, sums = self._loop.play(self._setups(index), tile, times)
        carry.is_returning.block_until_ready()
        self.carries[index], self._sums[index] = carry, sums

    def read(self, part: Callable[[loop.Carry], Any], *how: Any) -> Any:
        """A part of what the tiles carry, on the host. The rest is as in `Tiles.join`."""
        return self.tiles.join(list(map(part, self.carries)), *how)


def _tiles(run: Any, count: int) -> Tiles:
    inputs, numbers = run.inputs, run.num_replicas * run.model.layout.size
    size = functools.partial(step_bytes, run)
    if inputs.batch is not None:
        return Tiles(count, inputs.batch.size, numbers, size, run.num_chains)
    # The two chains of a pair lie on one device.
    return Tiles(
        run.num_chains, run.room, numbers, size, multiple=1 + bool(inputs.pair_observables)
    )
