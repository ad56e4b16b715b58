"""One run from start to finish, for every method."""

import functools
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import Monitor, RunInputs, RunPlan
from jaxtemper._result.record import Record
from jaxtemper._result.result import Result
from jaxtemper._sample import priors
from jaxtemper._sample.collector import Collector, empty_record
from jaxtemper._sample.memory import check_memory
from jaxtemper._sample.states import check_precision, check_start, check_stiffness
from jaxtemper._storage import archive
from jaxtemper._storage.checkpoint import Checkpoint
from jaxtemper._warmup import ladder
from jaxtemper._warmup.pilot import first_shape
from jaxtemper._warmup.schedule import MOST_STEPS, WarmUp, refuse_if_unstable
from jaxtemper.integrators._langevin import Integrator

_MOST_ATTEMPTS = 100  # To draw a start of finite energy.
_UNKNOWN_OFFSET = 1e-3  # The β at which a prior that cannot be drawn from is first taken to rule.


class Driver:
    """The steps of a run. `warmup`, `notes`, `record` and `horizon` are its whole state.

    Entering it locks the checkpoint at `path`, if there is one.
    """

    def __init__(
        self, inputs: RunInputs, plan: RunPlan, monitor: Monitor, path: Any, every: int | None
    ) -> None:
        self.inputs, self.plan, self._monitor = inputs, plan, monitor
        self._checkpoint = None if path is None else Checkpoint(path, every, inputs, plan)
        self.warmup = WarmUp(inputs, plan, monitor.should_stop)
        self.notes: list[str] = []
        self.record: Record | None = None
        self.horizon = plan.num_samples  # The most draws that any call has asked of this run.

    def __enter__(self) -> "Driver":
        if self._checkpoint is not None:
            self._checkpoint.folder.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        if self._checkpoint is not None:
            self._checkpoint.folder.__exit__()

    def warm_up(self) -> None:
        """Start or resume the chains, and tune until they have settled."""
        warmup, monitor = self.warmup, self._monitor
        if not self._resume():
            self._start()
        if not warmup.stage.is_done:
            monitor.begin("warm-up", warmup.chains.step, self.plan.num_warmup, has_draws=False)
        while not warmup.stage.is_done:
            warmup.run_window()
            self._offer_save()

    def draw(self) -> None:
        """Draw until there is enough, or the user interrupts."""
        chains, monitor, checkpoint = self.warmup.chains, self._monitor, self._checkpoint
        if self.record is None:
            if self.inputs.observables is None:
                # So that saved draws with no state beside them can only mean damage.
                self._offer_save(is_needed=True)
            self.record = self._empty_record()
        record, goal = self.record, self.plan.num_samples
        self._collector = collector = Collector(chains, record, goal, self.horizon)
        if checkpoint is not None:
            checkpoint.read_draws(record)
        done = chains.step - record.num_warmup
        monitor.begin("sampling", done, goal * record.thin, has_draws=True)
        is_over = collector.is_done
        while not is_over:
            block = collector.run_block(checkpoint.draws_until_due(record) if checkpoint else None)
            if not record.is_adjusted:
                refuse_if_unstable(block.num_faults / max(block.num_steps, 20), chains.method)
            is_over = collector.is_done or monitor.is_interrupted
            self._offer_save(is_needed=is_over)

    def build_result(self) -> Result:
        record = self._collector.finished()
        if record.num_samples == 0:
            raise KeyboardInterrupt
        record.notes = record.notes + self._last_notes(record)
        return archive.result_of(record, self.warmup.chains.method)

    def _start(self) -> None:
        """Choose the first ladder, and check and launch the starting positions."""
        inputs, plan = self.inputs, self.plan
        size = plan.num_temperatures or (2 if plan.betas is None else len(plan.betas))
        check_memory(inputs, plan.method, size, plan.num_chains, plan.num_samples)
        offset = _UNKNOWN_OFFSET
        if inputs.model.can_draw:
            energy, self.notes = priors.try_draws(inputs)
            offset = ladder.prior_offset(energy, 1.0)
        betas = ladder.first_ladder(plan, offset, inputs.model.layout.size)
        check_memory(inputs, plan.method, len(betas), plan.num_chains, plan.num_samples)
        shape = first_shape(plan, len(betas))
        position = inputs.starts(*shape)
        for attempt in range(1, _MOST_ATTEMPTS):
            self.warmup.start(betas, position)
            is_outside = check_start(self.warmup.chains.state())
            if not is_outside.any():
                return
            if not callable(inputs.initial_position):
                break
            choose = functools.partial(np.where, is_outside)
            position = jax.tree.map(choose, inputs.starts(*shape, attempt), position)
        raise ValueError(
            "The energy at the initial position is infinite: it lies in a wall, outside the prior "
            "or where the likelihood is zero, or two atoms share a spot. Start where it is finite."
        )

    def _resume(self) -> bool:
        """Go to where the last save left the run; return whether there was one."""
        if self._checkpoint is None or (saved := self._checkpoint.read()) is None:
            return False
        self.notes, self.record = saved["notes"], saved["record"]
        self.horizon = max(self.horizon, saved["horizon"])
        self._checkpoint.restore(saved, self.warmup)
        return True

    def _offer_save(self, *, is_needed: bool = False) -> None:
        if self._checkpoint is not None:
            facts = {"notes": self.notes, "horizon": self.horizon}
            self._checkpoint.offer(self.warmup, self.record, facts, is_needed=is_needed)

    def _empty_record(self) -> Record:
        chains, model, notes = self.warmup.chains, self.inputs.model, list(self.notes)
        is_proper = True
        if model.is_posterior and not model.can_draw and chains.betas[-1] == 0:
            inside = jax.tree.map(lambda x: x[..., 0, 0], chains.state(1).position)
            is_proper = priors.is_proper(self.inputs, inside)
        if not is_proper:
            notes.append(
                "The prior does not fall off in some direction, so it cannot be normalised and "
                "the rung at β = 0 has no distribution. Make it proper (log_prior must be -inf "
                "outside any bounds), or pass a beta_min above 0."
            )
        if self.warmup.stage.is_capped:
            notes.append(
                f"Warm-up had not settled at its cap of {MOST_STEPS:,} steps. Set num_warmup to "
                f"{4 * MOST_STEPS:,} or more."
            )
        is_adjusted = not isinstance(chains.method._kernel, Integrator)
        facts = {"notes": notes, "has_proper_prior": is_proper, "is_adjusted": is_adjusted}
        return empty_record(chains, self.plan.thin, **facts)

    def _last_notes(self, record: Record) -> list[str]:
        chains = self.warmup.chains
        state = chains.state(256)
        notes = check_precision(state, chains.betas, self.warmup.stage.settings.scale)
        if not record.is_adjusted:
            notes += check_stiffness(state, chains.betas, chains.method._kernel)
        if not self._collector.is_done:
            notes.append(
                f"The run was interrupted after {record.num_samples:,} of "
                f"{self.plan.num_samples:,} draws. The result holds those."
            )
        return notes
