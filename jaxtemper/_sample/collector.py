"""Gathers the blocks of the sampling phase into a `Record`."""

import operator
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import (
    BlockReport,
    Chains,
    Pick,
    Report,
    Request,
    RunPlan,
    Steps,
    empty_gauge,
)
from jaxtemper._result import tally
from jaxtemper._result.batches import Batches
from jaxtemper._result.record import Record
from jaxtemper._sample.streaming import Sampler, Summer, profile_places
from jaxtemper._xla import aligned_empty, is_accelerated

_TRACKED_CHAINS, _TRACKED_DRAWS = 8, 128  # The second is of each report of a streaming run.
_PATH_LENGTH = 2000
# In a report of a streaming run, and of any other. Its sums for each chain are in float32.
_MOST_STEPS, _STORED_STEPS = 2**16, 4096
# A save waits for the end of a report, so that is then kept to some seconds of a CPU's work.
_SAVED_WORK, _ACCELERATION = 2e10, 100
_SUMMED = ("is_invalid", "is_divergent", "hit_wall", "weights_error", "round_trips", "is_capped")


class Collector:
    """Runs the sampling phase report by report. `record` is complete after each.

    Time is cut into batches that suit a run of `horizon` draws, which is at least `num_samples`.
    A resumed record gets room for its stored draws, which the checkpoint then fills.
    """

    def __init__(
        self, chains: Chains, record: Record, plan: RunPlan, weigher: Any, is_saved: bool
    ) -> None:
        self.record, self._chains, self._weigher = record, chains, weigher
        self._store: Any = None
        chains.thin = record.thin
        self._has_paths = plan.keeps_sample or is_saved  # Else no one could plot them.
        inputs, self._is_streaming = chains.inputs, chains.inputs.observables is not None
        sources = ["draws"] * self._is_streaming + ["pairs"] * bool(inputs.pair_observables)
        self._summers = {source: Summer(record, inputs, source) for source in sources}
        self._sampler = (
            Sampler.of(record, inputs, plan.keeps_sample) if self._is_streaming else None
        )
        self._most_batches = max(16, 2 * tally.num_spans(chains.num_chains))
        steps = _MOST_STEPS if self._is_streaming else _STORED_STEPS
        if is_saved and self._is_streaming:
            replicas = chains.num_replicas * chains.num_chains * (inputs.batch or (1,))[0]
            work = replicas * inputs.work * int(chains.method._kernel._evaluations)
            most = _SAVED_WORK * (_ACCELERATION if is_accelerated() else 1)
            steps = 2 ** int(np.log2(np.clip(most / work, 16, _MOST_STEPS)))
        # The device counts the draws in 32 bits.
        self._most_draws = max(
            1, min(steps // record.thin, 2**30 // chains.num_replicas // chains.num_chains)
        )

    def aim(self, num_samples: int, horizon: int) -> None:
        """Make room for this many draws, and join batches until they suit the `horizon`."""
        chains, record, old, self.goal = self._chains, self.record, self._store, num_samples
        if not self._is_streaming:
            ends = (chains.num_replicas, chains.num_chains)
            self._store = jax.tree.map(
                lambda x: aligned_empty((num_samples, *x.shape, *ends), x.dtype),
                chains.inputs.draw_shapes,
            )
            if old is not None:
                done = record.num_samples
                jax.tree.map(lambda new, x: np.copyto(new[:done], x[:done]), self._store, old)
            self._show_draws()
        self._batch = tally.span_length(horizon, self._most_batches)
        while len(record.batches) > 1 and record.batches.size[0] < self._batch:
            record.batches = record.batches.halved()
        for part in (*self._summers.values(), *[self._sampler] * bool(self._sampler)):
            part.aim(horizon)  # type: ignore[union-attr]

    @property
    def is_done(self) -> bool:
        return self.record.num_samples >= self.goal

    @property
    def _steps_past_draw(self) -> int:
        """An interrupt may leave the chains between two draws."""
        record = self.record
        return self._chains.step - record.num_warmup - record.num_samples * record.thin

    def run_block(self, most_draws: int | None) -> Steps[BlockReport]:
        record, chains, done = self.record, self._chains, self.record.num_samples
        length, batches = self._batch, (self._batch - done % self._batch, self._batch)
        if self._is_streaming:
            length = min(summer.span for summer in self._summers.values())
            length = min(length, self._weigher.most_draws if self._weigher else length)
        count = min(
            self._most_draws, most_draws or self.goal, self.goal - done, length - done % length
        )
        count = 1 if self._steps_past_draw else count
        into = jax.tree.map(lambda x: x[done : done + count], self._store)
        picks, forms = self._picks(done, length), {n: x.form for n, x in self._summers.items()}
        thin = record.thin - self._steps_past_draw
        report: Report = yield Request(chains, count, batches, thin, into, picks, forms).call(
            1e6 + done
        )
        blocks = report.blocks
        self._add_totals(blocks)
        if record.num_evaluations is not None:
            record.num_evaluations += chains.evaluations(blocks)
        for batch, made in enumerate(blocks.num_draws):
            if blocks.readings is not None:
                gauge = record.gauge or empty_gauge(chains)
                record.gauge = gauge.added(blocks.readings[batch], record.num_samples)
            record.num_samples += int(made)
        if record.num_samples > done:
            self._add_draws(report, picks, done)
        return blocks

    def _picks(self, done: int, length: int) -> dict[str, Pick]:
        if not self._is_streaming:
            return {}
        tracked, stride = self.record.occupancy.shape[0], -(-length // _TRACKED_DRAWS)
        picks = {"tracked": Pick(-done % stride, stride, None, ("label",), _TRACKED_DRAWS, tracked)}
        picks |= {"path": Pick(0, 1, None, ("label",), _PATH_LENGTH, 1)} if self._has_paths else {}
        picks |= {"sample": self._sampler.pick(done)} if self._sampler else {}
        return picks | ({"ends": self._weigher.pick(done, length)} if self._weigher else {})

    def _add_draws(self, report: Report, picks: dict[str, Pick], done: int) -> None:
        record, blocks, count = self.record, report.blocks, self.record.num_samples - done
        probes = Batches(1.0 * blocks.num_draws, blocks.mean, blocks.squares)
        probes = probes[: np.count_nonzero(blocks.num_draws)]
        record.batches = record.batches.extended(probes, into_last=done % self._batch > 0)
        for source, summer in self._summers.items():
            summer.add(report.tables[source], done)
        if not self._is_streaming:
            label = self._store["label"][done : done + count, :, :_TRACKED_CHAINS]
            self._add_paths(label, label)
            self._show_draws()
            if self._weigher is not None:
                self._weigher.add_every(record, report.ends, done)
            return
        picked = {
            name: jax.tree.map(operator.itemgetter(slice(pick.count(count))), report.picked[name])
            for name, pick in picks.items()
        }
        label = picked["tracked"]["label"]
        self._add_paths(picked["path"]["label"] if self._has_paths else label[:0], label)
        if self._sampler:
            self._sampler.add(picked["sample"])
        if self._weigher:
            self._weigher.add_picked(record, picked["ends"]["ends"], picks["ends"], done)

    def finished(self) -> Record:
        """The record as a result needs it."""
        return self.record.at_step(self._chains.step)

    def _show_draws(self) -> None:
        record = self.record
        so_far = jax.tree.map(lambda x: x[: record.num_samples], self._store)
        record.energy, record.label = so_far["energy"], so_far["label"]
        record.position, record.reduced = so_far["kept"], so_far.get("reduced")
        record.stats = so_far.get("stats")

    def _add_totals(self, blocks: BlockReport) -> None:
        totals, size = self.record.totals, len(self.record.betas)
        if self.record.heat is not None:
            heat = blocks.total("heat").astype(np.float64)
            self.record.heat = self.record.heat + [np.sum(heat**n, axis=(0, 2)) for n in range(3)]
        for name in totals:
            values = blocks.total(name)
            if self._chains.method._is_ordered:
                totals[name] = totals[name] + values.sum(axis=(0, 2), dtype=np.float64)
            else:
                rung = blocks.total("fault_rung").astype(int)
                totals[name] = totals[name] + np.bincount(rung.ravel(), values.ravel(), size)

    def _add_paths(self, path: np.ndarray, label: np.ndarray) -> None:
        """The labels of every draw in the first chain, and of some in the first few."""
        record = self.record
        _, replicas, size = record.occupancy.shape
        slot, chain = np.ogrid[:replicas, : label.shape[-1]]
        replica, rung = (label, slot) if record.is_ordered else (slot, label)
        cell = (chain * replicas + replica) * size + rung
        counts = np.bincount(cell.ravel(), minlength=record.occupancy.size)
        record.occupancy = record.occupancy + counts.reshape(record.occupancy.shape)
        if len(record.paths) < _PATH_LENGTH:
            first = path[: _PATH_LENGTH - len(record.paths), :, 0]
            rungs = np.argsort(first, axis=1) if record.is_ordered else first
            record.paths = np.concatenate([record.paths, rungs.astype(np.int16)])


def empty_record(chains: Chains, thin: int, **facts: Any) -> Record:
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
        probe_names=inputs.probes[1],
        pair_observables=inputs.pair_columns,
        profiles=profile_places(inputs, "draws"),
        pair_profiles=profile_places(inputs, "pairs"),
        heat=np.zeros((3, size)) if method._kernel._is_foreign else None,
        ladder=getattr(inputs.model, "ladder", None),
        **facts,
    )
