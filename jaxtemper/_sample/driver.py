"""One run from start to finish, for every method."""

import dataclasses
from typing import Any

import numpy as np

from jaxtemper._chains import Coordinates, Monitor, RunInputs, RunPlan
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._landscape.widths import widths
from jaxtemper._result.record import Record
from jaxtemper._result.result import Result
from jaxtemper._sample import priors, starts, states
from jaxtemper._sample.collector import Collector, empty_record
from jaxtemper._sample.memory import check_memory
from jaxtemper._sample.precision import check_precision
from jaxtemper._storage import archive
from jaxtemper._storage.checkpoint import Checkpoint
from jaxtemper._warmup.schedule import MOST_STEPS, WarmUp, refuse_if_unstable
from jaxtemper.integrators._langevin import Integrator

_PINNED_WINDOW = 4  # By then a start in a corner has been left, if it ever will be.


class Driver:
    """The steps of a run. `inputs`, `warmup`, `notes`, `record` and `horizon` are its whole state.

    Entering it locks the checkpoint at `path`, if there is one.
    """

    def __init__(
        self, inputs: RunInputs, plan: RunPlan, monitor: Monitor, path: Any, every: int | None
    ) -> None:
        self.inputs, self.plan, self._monitor = inputs, plan, monitor
        self._checkpoint = None if path is None else Checkpoint(path, every, inputs, plan)
        self._terrain = Terrain(inputs.model, inputs.digest, inputs.cost)
        self.warmup: WarmUp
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
        if not self._resume():
            self._start()
        warmup, monitor = self.warmup, self._monitor
        if not warmup.stage.is_done:
            monitor.begin("warm-up", warmup.chains.step, self.plan.num_warmup, has_draws=False)
        while not warmup.stage.is_done:
            warmup.run_window()
            if warmup.stage.window == _PINNED_WINDOW and warmup.stage.settings.scale is not None:
                states.refuse_if_pinned(
                    self._terrain, warmup.chains.state(16), warmup.chains.betas[0]
                )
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
        check_memory(self.inputs, self.plan, len(chains.betas))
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
        record = record.closed(*self._last_checks(), self.plan.num_samples)
        return archive.result_of(record, self.warmup.chains.method)

    def _start(self) -> None:
        """Choose the first ladder, and check and launch the starting positions."""
        inputs, plan, terrain, prior = self.inputs, self.plan, self._terrain, None
        check_memory(
            inputs, plan, plan.num_temperatures or (2 if plan.betas is None else len(plan.betas))
        )
        if inputs.model.can_draw:
            prior, self.notes = priors.try_draws(inputs)
        guess = starts.first_guess(inputs, plan, terrain, prior, lambda: False)
        state, coordinates = terrain.replicas(guess.position), guess.inputs.coordinates
        self._adopt(coordinates, is_plain=False)
        self.warmup.start(guess, state)
        is_sound = starts.agrees_with_vmap(self.warmup.trial(), terrain, guess.scales[0])
        if not is_sound:
            self._adopt(coordinates, is_plain=True)
            self.warmup.start(guess, state)

    def _adopt(self, coordinates: Coordinates | None, is_plain: bool, **others: Any) -> None:
        """Begin anew with what was learned of the target."""
        model = dataclasses.replace(self.inputs.model, is_plain=is_plain)
        self.inputs = dataclasses.replace(
            self.inputs, model=model, coordinates=coordinates, **others
        )
        self.warmup = WarmUp(self.inputs, self.plan, self._terrain, self._monitor.should_stop)

    def _resume(self) -> bool:
        """Go to where the last save left the run; return whether there was one."""
        if self._checkpoint is None or (saved := self._checkpoint.read()) is None:
            return False
        self.notes, self.record = saved["notes"], saved["record"]
        self.horizon = max(self.horizon, saved["horizon"])
        # Other draws, as after an upgrade, will do if they follow the same prior.
        if self._checkpoint.has_other_draws and priors.try_draws(self.inputs)[1] != self.notes:
            raise self._checkpoint.folder.another("its sample_prior drew from another distribution")
        self._adopt(**saved["learned"])
        self._checkpoint.restore(saved, self.warmup)
        if self.record is not None:
            self.record.probe_names = self.inputs.probes()[1]
        return True

    def _offer_save(self, *, is_needed: bool = False) -> None:
        if self._checkpoint is not None:
            self._checkpoint.offer(self.warmup, self.record, self._facts, is_needed=is_needed)

    def _facts(self) -> dict[str, Any]:
        inputs = self.inputs
        learned = {"coordinates": inputs.coordinates, "is_plain": inputs.model.is_plain}
        return {
            "notes": self.notes,
            "horizon": self.horizon,
            "learned": learned | {"probes_observables": inputs.probes_observables},
            "closing": self.record and (*self._last_checks(), self.plan.num_samples),
        }

    def _empty_record(self) -> Record:
        chains, model, notes = self.warmup.chains, self.inputs.model, list(self.notes)
        is_proper = True
        if model.is_posterior and not model.can_draw and chains.betas[-1] == 0:
            inside = states.coldest_points(chains.state(1), model.layout)[:, 0]
            is_proper = priors.is_proper(self.inputs, self._terrain, inside)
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
        return empty_record(chains, self.plan.thin, given=self.plan.given, **facts)

    def _last_checks(self) -> tuple[list[str], float]:
        """The warnings that the present state calls for, and the rounding error of its energies."""
        chains, terrain, scale = self.warmup.chains, self._terrain, self.warmup.stage.settings.scale
        state, beta, layout = chains.state(256), chains.betas[0], terrain.layout
        points, width = states.coldest_points(state, layout), np.zeros(layout.size)
        if scale is not None:
            width = scale[0]
        elif layout.is_smooth:
            found = widths(terrain, points[:, 0], beta, np.arange(layout.size)).width
            width = np.where(np.isnan(found), np.maximum(np.abs(points[:, 0]), 1), found)
        notes, offset = check_precision(terrain, state, points, width, beta)
        if layout.is_smooth:
            notes += states.check_frozen(terrain, state, beta)
        if isinstance(chains.method._kernel, Integrator):
            notes += states.check_stiffness(state, chains.betas, chains.method._kernel)
        return notes, offset
