"""The sampling phase: legs of draws, until the length, the goals or the deadline."""

import time
from collections.abc import Callable
from typing import Any

from jaxtemper._chains import Chains, Goals, Monitor, RunPlan, Steps, processes
from jaxtemper._result.record import Record
from jaxtemper._sample import goals
from jaxtemper._sample.collector import Collector
from jaxtemper._sample.memory import most_draws
from jaxtemper._storage import archive
from jaxtemper._storage.checkpoint import Checkpoint
from jaxtemper._warmup.schedule import refuse_if_unstable

_FEWEST_STEPS = 4  # These, and at least one draw, are made however late it is.
_ANALYSIS_SECONDS = 1.5e-7  # About the host's time for each stored replica, once the run is over.


class Drawing:
    """A checkpoint stores the first three attributes.

    Attributes:
        leg: The length that is being drawn up to.
        horizon: The most draws that any call has asked of this run.
        pace: The seconds that a draw takes.
        missed: What this call was asked for and did not reach.
        excuses: Why it is short, which matters only if a check fails.
    """

    def __init__(self, plan: RunPlan, monitor: Monitor, checkpoint: Checkpoint | None) -> None:
        self._plan, self._monitor, self._checkpoint = plan, monitor, checkpoint
        self.leg, self.horizon, self.pace = plan.num_samples, plan.num_samples, 1e-3
        self.missed: list[str] = []
        self.excuses: list[str] = []

    def facts(self) -> dict[str, float | None]:
        leg = None if self._plan.goals is None else self.leg
        return {"horizon": self.horizon, "leg": leg, "pace": self.pace}

    def resume(self, saved: dict[str, Any]) -> None:
        self.horizon, self.pace = max(self.horizon, saved["horizon"]), saved.get("pace", self.pace)
        if self._plan.goals is not None and saved["record"] is not None:
            # A leg that was broken off is finished first, so the run stops where it would have.
            leg = min(saved.get("leg") or self.leg, self._plan.goals.most_samples or 2**31)
            self.leg = max(leg, saved["record"].num_samples)

    def run(
        self, chains: Chains, record: Record, offer_save: Callable[[], None], weigher: Any
    ) -> Steps[Record]:
        """Fill `record`, and return it as a result needs it.

        `offer_save` is not kept: a cycle through it would hold the devices' buffers after the run.
        """
        monitor, plan = self._monitor, self._plan
        self._chains, is_saved = chains, self._checkpoint is not None
        self._collector = collector = Collector(chains, record, plan, weigher, is_saved)
        collector.aim(self.leg, self.horizon)
        if self._checkpoint is not None:
            self._checkpoint.read_draws(record)
        monitor.begin("sampling", chains.step - record.num_warmup, None, has_draws=True)
        yield from self._draw_leg(offer_save)
        if plan.goals is not None:
            yield from self._pursue(plan.goals, offer_save)
        elif not (collector.is_done or monitor.is_interrupted):
            self.leg = record.num_samples
            more = goals.duration((plan.num_samples - record.num_samples) * self.pace)
            (self.missed if plan.has_given_length else self.excuses).append(
                f"max_seconds={monitor.clock.max_seconds:g} ended the run after "
                f"{record.num_samples:,} of {plan.num_samples:,} draws. The rest would take "
                f"about {more}. Raise max_seconds."
            )
        return collector.finished()

    def _pursue(self, wanted: Goals, offer_save: Callable[[], None]) -> Steps[None]:
        monitor, collector = self._monitor, self._collector
        pursuit = goals.Pursuit(wanted, monitor.clock)
        room = most_draws(self._chains.inputs, self._plan, len(collector.record.betas))
        while collector.is_done or not monitor.is_interrupted:
            result = archive.result_of(collector.finished(), None, self._chains.model.target)
            length = pursuit.next_length(result, self.pace, room)
            length = processes.gathered(length or 0)[0]  # Each process rounds its own error bars.
            self.leg = length or collector.record.num_samples
            if not length:
                break
            if monitor.is_interrupted:  # At the very end of a leg. The result will say so.
                break
            self.horizon = max(self.horizon, length)
            collector.aim(length, self.horizon)
            yield from self._draw_leg(offer_save)
        self.missed += pursuit.notes

    def _draw_leg(self, offer_save: Callable[[], None]) -> Steps[None]:
        collector, monitor, checkpoint = self._collector, self._monitor, self._checkpoint
        record, began, first = collector.record, time.monotonic(), collector.record.num_samples
        fewest = -(-_FEWEST_STEPS // record.thin)
        monitor.extend(collector.goal * record.thin)
        while not (collector.is_done or monitor.is_interrupted):
            monitor.is_timed = record.num_samples >= fewest
            stored = 0 if record.energy is None else record.energy.size
            if monitor.is_timed and monitor.clock.left <= _ANALYSIS_SECONDS * stored:
                break
            most = checkpoint.draws_until_due(record) if checkpoint else None
            if not monitor.is_timed and monitor.clock.max_seconds is not None:
                most = fewest - record.num_samples
            blocks = yield from collector.run_block(most)
            if not record.is_adjusted:
                refuse_if_unstable(
                    blocks.num_faults / max(blocks.num_steps.mean(), 20), self._chains.method
                )
            if monitor.is_interrupted:
                break
            if not collector.is_done:
                offer_save()
        if made := record.num_samples - first:
            self.pace = monitor.clock.agreed(time.monotonic() - began + 0.01) / made
