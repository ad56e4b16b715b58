"""Gathers the blocks of the sampling phase into a `Record`."""

from typing import Any

import jax
import numpy as np

from jaxtemper._chains import BlockReport, Ensemble, empty_gauge
from jaxtemper._result import tally
from jaxtemper._result.batches import Batches
from jaxtemper._result.family.sums import Offsets, Sample
from jaxtemper._result.record import Record
from jaxtemper._sample.memory import table_shape
from jaxtemper._xla import aligned_empty

_TRACKED_CHAINS = 8
_PATH_LENGTH = 2000
_MOST_STEPS = 4096  # In a block. Its sums are in float32, and a save waits for its end.
_SUMMED = ("is_invalid", "is_divergent", "hit_wall", "weights_error", "round_trips", "is_capped")


class Collector:
    """Runs the sampling phase block by block. `record` is complete after every block.

    Time is cut into batches that suit a run of `horizon` draws, which is at least `num_samples`.
    A resumed record gets room for its stored draws, which the checkpoint then fills.
    """

    def __init__(
        self, chains: Ensemble, record: Record, num_samples: int, horizon: int, weigher: Any = None
    ) -> None:
        self.record, self._chains, self._weigher = record, chains, weigher
        self._store: Any = None
        inputs = chains.inputs
        if inputs.observables is not None and record.table is None:
            record.table = np.zeros(table_shape(inputs, chains.num_chains, len(chains.betas)))
            if record.ladder is None:
                energy = chains.state(256).energy
                record.grid = tally.Grid.around(energy, chains.betas, is_final=False)
        self._most_batches = max(16, 2 * tally.num_spans(chains.num_chains))
        self.aim(num_samples, horizon)

    def aim(self, num_samples: int, horizon: int) -> None:
        """Make room for this many draws."""
        chains, old, self.goal = self._chains, self._store, num_samples
        if chains.inputs.observables is None:
            ends = (chains.method._num_replicas(len(chains.betas)), chains.num_chains)
            self._store = jax.tree.map(
                lambda x: aligned_empty((num_samples, *x.shape, *ends), x.dtype),
                chains.inputs.draw_shapes,
            )
            if old is not None:
                done = self.record.num_samples
                jax.tree.map(lambda new, x: np.copyto(new[:done], x[:done]), self._store, old)
            self._show_draws()
        self._coarsen(horizon)

    @property
    def is_done(self) -> bool:
        return self.record.num_samples >= self.goal

    def _coarsen(self, horizon: int) -> None:
        """Join batches and spans of time until they have the lengths that `horizon` calls for."""
        record, spans = self.record, tally.num_spans(self.record.num_chains)
        self._batch = tally.span_length(horizon, self._most_batches)
        self._span = tally.span_length(horizon, spans)
        while len(record.batches) > 1 and record.batches.size[0] < self._batch:
            record.batches = record.batches.halved()
        if record.table is not None and record.num_samples:
            filled = np.asarray(record.table)[..., 0].sum(axis=(1, 2))
            per_draw = filled.sum() / record.num_samples
            # Lengths are powers of two, and a family's counts are sums of rounded shares.
            while filled[1] and filled[0] < 0.75 * self._span * per_draw:
                record.table = tally.halved(np.asarray(record.table))
                filled = tally.halved(filled)

    @property
    def _steps_past_draw(self) -> int:
        """An interrupt may leave the chains between two draws."""
        record = self.record
        return self._chains.step - record.num_warmup - record.num_samples * record.thin

    def run_block(self, most_draws: int | None) -> BlockReport:
        record, chains, done = self.record, self._chains, self.record.num_samples
        count = min(
            chains.capacity,
            max(1, _MOST_STEPS // record.thin),
            most_draws or self.goal,
            self.goal - done,
            self._batch - done % self._batch,
        )
        count = 1 if self._steps_past_draw else count
        into = jax.tree.map(lambda x: x[done : done + count], self._store)
        block = chains.advance(count, record.thin - self._steps_past_draw, into)
        self._add_totals(block)
        if record.num_evaluations is not None:
            record.num_evaluations += block.num_evaluations
        if block.readings is not None:
            record.gauge = (record.gauge or empty_gauge(chains)).added(block.readings, done)
        if block.num_draws == 0:
            return block
        if self._weigher is not None:
            self._weigher(record, block, done)
        record.num_samples += block.num_draws
        record.batches = record.batches.extended(block.probes, into_last=done % self._batch > 0)
        self._add_paths(block.draws["label"][: block.num_draws, :, :_TRACKED_CHAINS])
        if self._store is None and record.ladder is not None:
            self._add_shares(block, done)
        elif self._store is None:
            draws = (block.num_draws, block.draws["energy"], block.draws["kept"])
            record.table = tally.add_draws(record.table, record.grid, done // self._span, *draws)  # type: ignore[assignment]
        else:
            self._show_draws()
        return block

    def _add_shares(self, block: BlockReport, done: int) -> None:
        record, draws = self.record, jax.tree.map(lambda x: x[: block.num_draws], block.draws)
        matrix, label = draws["reduced"]["matrix"], draws["label"]
        assert record.table is not None
        if record.grid is None:
            record.grid = Offsets.around(matrix[:1], label[:1], record.log_weights)
        sums = record.grid.summed(matrix, label, draws["kept"])
        record.table[done // self._span] += sums.reshape(record.table.shape[1:])
        record.sample = (record.sample or Sample()).added(draws, done)

    def finished(self) -> Record:
        """The record as a result needs it."""
        return self.record.at_step(self._chains.step)

    def _show_draws(self) -> None:
        record = self.record
        so_far = jax.tree.map(lambda x: x[: record.num_samples], self._store)
        record.energy, record.label = so_far["energy"], so_far["label"]
        record.position, record.reduced = so_far["kept"], so_far.get("reduced")

    def _add_totals(self, block: BlockReport) -> None:
        totals, size = self.record.totals, len(self.record.betas)
        if self.record.heat is not None:
            heat = block.totals["heat"].astype(np.float64)
            self.record.heat = self.record.heat + [np.sum(heat**n, axis=-1) for n in range(3)]
        for name in totals:
            values = block.totals[name].astype(np.float64)
            if self._chains.method._is_ordered and len(values) == size:
                totals[name] = totals[name] + values.sum(-1)
            else:
                rung = block.totals["fault_rung"][: len(values)].astype(int)
                totals[name] = totals[name] + np.bincount(rung.ravel(), values.ravel(), size)

    def _add_paths(self, label: np.ndarray) -> None:
        record = self.record
        _, replicas, size = record.occupancy.shape
        slot, chain = np.ogrid[:replicas, : label.shape[-1]]
        replica, rung = (label, slot) if record.is_ordered else (slot, label)
        cell = (chain * replicas + replica) * size + rung
        counts = np.bincount(cell.ravel(), minlength=record.occupancy.size)
        record.occupancy = record.occupancy + counts.reshape(record.occupancy.shape)
        if len(record.paths) < _PATH_LENGTH:
            first = label[: _PATH_LENGTH - len(record.paths), :, 0]
            rungs = np.argsort(first, axis=1) if record.is_ordered else first
            record.paths = np.concatenate([record.paths, rungs.astype(np.int16)])


def empty_record(chains: Ensemble, thin: int, **facts: Any) -> Record:
    inputs, method, size = chains.inputs, chains.method, len(chains.betas)
    replicas = method._num_replicas(size)
    names = _SUMMED + ("acceptance_rate",) * method._kernel._has_acceptance
    weights = getattr(method, "log_weights", None)
    return Record(
        betas=chains.betas,
        description=repr(method),
        num_chains=chains.num_chains,
        num_samples=0,
        num_warmup=chains.step,
        thin=thin,
        is_posterior=inputs.model.is_posterior,
        is_ordered=method._draws_in_order(inputs.model),
        has_labels=method._has_labels,
        log_weights=None if weights is None else np.asarray(weights, np.float64),
        totals={name: np.zeros(size) for name in names},
        batches=Batches.empty(),
        occupancy=np.zeros((min(chains.num_chains, _TRACKED_CHAINS), replicas, size), np.int64),
        paths=np.zeros((0, replicas), np.int16),
        observables=inputs.columns,
        probe_names=inputs.probes()[1],
        heat=np.zeros((3, size)) if method._kernel._is_foreign else None,
        ladder=getattr(inputs.model, "ladder", None),
        **facts,
    )
