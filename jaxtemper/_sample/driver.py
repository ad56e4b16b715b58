"""One run from start to finish, for every method."""

import contextlib
import dataclasses
import time
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import (
    Call,
    Coordinates,
    Ensemble,
    Monitor,
    RunInputs,
    RunPlan,
    Steps,
    meeting,
    processes,
)
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._landscape.widths import widths
from jaxtemper._result import periods
from jaxtemper._result.record import Record
from jaxtemper._result.result import Result
from jaxtemper._sample import goals, islands, priors, states
from jaxtemper._sample.collector import empty_record
from jaxtemper._sample.drawing import Drawing
from jaxtemper._sample.memory import check_memory
from jaxtemper._sample.neighbours import Neighbours
from jaxtemper._sample.precision import check_precision
from jaxtemper._sample.sizes import with_chains
from jaxtemper._sample.weigher import Weigher, empty_weighing
from jaxtemper._storage import archive
from jaxtemper._storage.checkpoint import Checkpoint, saved_chains
from jaxtemper._storage.identity import held_position
from jaxtemper._warmup.blocks import OutOfTime
from jaxtemper._warmup.metric import fit_of
from jaxtemper._warmup.schedule import MOST_STEPS, WarmUp
from jaxtemper._warmup.window import Guess
from jaxtemper._xla import one_blas_thread

_WARM_UP_SHARE = 0.7  # Of the time that is left once the run has been compiled.
_PINNED_WINDOW = 4  # By then a start in a corner has been left, if it ever will be.


class Driver:
    """The steps of a run. `inputs`, `warmup`, `notes`, `record` and `drawing` are its whole state.

    Entering it locks the checkpoint at `path`, if there is one. The points of a sweep share
    their `neighbours`.
    """

    def __init__(
        self,
        inputs: RunInputs,
        plan: RunPlan,
        monitor: Monitor,
        path: Any,
        every: int | None,
        neighbours: Neighbours | None = None,
    ) -> None:
        saved = saved_chains(path) if plan.chooses_chains and path is not None else None
        plan = goals.with_first_leg(with_chains(plan, inputs, saved), inputs)
        self.inputs, self.plan, self._monitor = inputs, plan, monitor
        self._checkpoint = None if path is None else Checkpoint(path, every, inputs, plan)
        self.terrain = Terrain(inputs.model, inputs.digest, inputs.cost.operations)
        self._neighbours = neighbours or Neighbours(is_alone=True)
        self.warmup: WarmUp
        self.notes: list[str] = []
        self.record: Record | None = None
        self.drawing = Drawing(plan, monitor, self._checkpoint)

    def __enter__(self) -> "Driver":
        with contextlib.ExitStack() as stack:
            if self.inputs.batch is None:  # A batch has one limit for all.
                stack.enter_context(one_blas_thread(self.inputs.model.layout.size))
            if self._checkpoint is not None:
                stack.enter_context(self._checkpoint.folder)
            self._entered = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._entered.close()

    def warm_up(self) -> Steps[None]:
        """Start or resume the chains, and tune until they have settled or the time is up."""
        self._monitor.is_timed = False
        given = self.inputs
        if not self._resume():
            self._start()
        elif self._neighbours.is_replayed:
            self._survey(given)
            self.terrain.take_count()
        warmup, monitor, clock = self.warmup, self._monitor, self._monitor.clock
        yield meeting()
        yield Call(_compile, warmup.chains.kind, warmup.chains)
        clock.take_share()
        if not warmup.stage.is_done:
            monitor.begin("warm-up", warmup.chains.step, self.plan.num_warmup, has_draws=False)
        kept, pace, monitor.is_timed = (1 - _WARM_UP_SHARE) * clock.left, 0.0, True
        while not warmup.stage.is_done:
            if clock.max_seconds and pace and clock.left - pace * warmup.next_steps < kept:
                self._offer_save(is_needed=True)
                return self._cut_short()
            began, steps = time.monotonic(), warmup.next_steps
            try:
                yield from warmup.run_window()
            except OutOfTime:
                return self._cut_short()
            pace = clock.agreed(time.monotonic() - began + 0.01) / steps if clock.max_seconds else 0
            if warmup.stage.window == _PINNED_WINDOW and warmup.stage.settings.scale is not None:
                state, causes = warmup.chains.state(16), [*given.slips, *given.suspicions]
                states.refuse_if_pinned(self.terrain, state, warmup.chains.betas[0], causes)
            warmup.stage.count(self.terrain.take_count())
            self._offer_save()

    def _cut_short(self) -> None:
        """Draw with what there is. Those draws are not saved, so a later call ends the warm-up."""
        self.warmup.cut_short()
        self.drawing.missed = [
            f"max_seconds={self._monitor.clock.max_seconds:g} ended warm-up after "
            f"{self.warmup.chains.step:,} steps, before it had settled, so the estimates may be "
            "biased. Raise max_seconds."
        ]

    def draw(self) -> Steps[None]:
        """Draw until there is enough, the time is up, or the user interrupts."""
        yield meeting()
        if self.record is None:
            if self.inputs.observables is None:
                # So that saved draws with no state beside them can only mean damage.
                self._offer_save(is_needed=True)
            self.record = self._empty_record()
        check_memory(self.inputs, self.plan, len(self.record.betas))
        chains = self.warmup.chains
        weigher = Weigher(self.warmup, self.plan, self.terrain) if chains.keeps_ends else None
        self._drawn = yield from self.drawing.run(chains, self.record, self._offer_save, weigher)
        self._offer_save(is_needed=True)

    def build_result(self) -> Result:
        if self._drawn.num_samples == 0:
            raise KeyboardInterrupt
        record, method = self._drawn.closed(*self._closing()), self.warmup.chains.method
        result = archive.result_of(record, method, self.inputs.model.target)
        excuses = [*self.inputs.suspicions, *self.drawing.excuses]
        if excuses and result.diagnostics.warnings:
            record = dataclasses.replace(record, notes=excuses + record.notes)
            return archive.result_of(record, method, self.inputs.model.target)
        return result

    def _closing(self) -> tuple[list[str], float, int]:
        notes, offset = self._last_checks()
        return [*self.inputs.slips, *notes, *self.drawing.missed], offset, self.drawing.leg

    def _survey(self, inputs: RunInputs) -> tuple[Guess, list[str]]:
        """Choose the first ladder and the starting positions, and check them."""
        plan, is_late = self.plan, self._monitor.clock.is_late_here
        check_memory(
            inputs, plan, plan.num_temperatures or (2 if plan.betas is None else len(plan.betas))
        )

        def survey() -> tuple[Guess, Coordinates | None, list[str]]:
            prior, notes = priors.try_draws(inputs) if inputs.model.can_draw else (None, [])
            guess, more = self._neighbours.guess(inputs, plan, self.terrain, prior, is_late)
            # Only arrays can go to another process, and not the user's functions or classes.
            bare = guess._replace(inputs=None, position=jax.tree.leaves(guess.position))  # type: ignore[arg-type]
            return bare, guess.inputs.coordinates, notes + more

        guess, coordinates, notes = processes.from_first(survey)
        inputs = dataclasses.replace(inputs, coordinates=coordinates)
        return guess._replace(inputs=inputs, position=held_position(inputs, guess.position)), notes

    def _start(self) -> None:
        (guess, self.notes), terrain = self._survey(self.inputs), self.terrain
        state, coordinates = terrain.replicas(guess.position), guess.inputs.coordinates
        count = terrain.take_count()
        self._adopt(coordinates, is_plain=False)
        self.warmup.start(guess, state)
        if not self._neighbours.agrees_with_vmap(self.warmup, terrain, guess.scales[0]):
            self._adopt(coordinates, is_plain=True)
            self.warmup.start(guess, state)
        self.warmup.stage.count(count)

    def _adopt(self, coordinates: Coordinates | None, is_plain: bool, **others: Any) -> None:
        """Begin anew with what was learned of the target."""
        model = dataclasses.replace(self.inputs.model, is_plain=is_plain)
        self.inputs = dataclasses.replace(
            self.inputs, model=model, coordinates=coordinates, **others
        )
        self.warmup = WarmUp(self.inputs, self.plan, self.terrain, self._monitor.should_stop)

    def _resume(self) -> bool:
        """Go to where the last save left the run; return whether there was one."""
        if self._checkpoint is None or (saved := self._checkpoint.read()) is None:
            return False
        self.notes, self.record = saved["notes"], saved["record"]
        self.drawing.resume(saved)
        # Other draws, as after an upgrade, will do if they follow the same prior.
        if self._checkpoint.has_other_draws and priors.try_draws(self.inputs)[1] != self.notes:
            raise self._checkpoint.folder.another("its sample_prior drew from another distribution")
        self._adopt(**saved["learned"])
        self._checkpoint.restore(saved, self.warmup)
        if self.record is not None:
            self.record.probe_names = self.inputs.probes[1]
        return True

    def _offer_save(self, *, is_needed: bool = False) -> None:
        if self._checkpoint is not None and not self.warmup.stage.is_cut_short:
            self._checkpoint.offer(self.warmup, self.record, self._facts, is_needed=is_needed)

    def _facts(self) -> dict[str, Any]:
        inputs = self.inputs
        learned = {"coordinates": inputs.coordinates, "is_plain": inputs.model.is_plain}
        return {
            "notes": self.notes,
            **self.drawing.facts(),
            "learned": learned
            | {name: getattr(inputs, name) for name in ("probes_observables", "keeps_stats")},
            "closing": self.record and self._closing(),
        }

    def _empty_record(self) -> Record:
        chains, model, notes = self.warmup.chains, self.inputs.model, list(self.notes)
        is_proper = True
        if model.is_posterior and not model.can_draw and chains.betas[-1] == 0:
            inside = states.coldest_points(chains.state(1), model.layout)[:, 0]
            is_proper = priors.is_proper(self.inputs, self.terrain, inside)
            if is_proper and model.layout.is_smooth:
                state = chains.state(256)
                hot = state.position[:, state.rung == len(chains.betas) - 1]
                notes += filter(None, [islands.lost_mode(self.terrain, hot)])
        if not is_proper:
            notes.append(
                "The prior does not fall off in some direction, so it cannot be normalised and "
                "the rung at β = 0 has no distribution. Make it proper (log_prior must be -inf "
                "outside any bounds), or pass a beta_min above 0."
            )
        if self.warmup.stage.is_capped:
            notes.append(
                f"Warm-up had not settled at its cap of {MOST_STEPS:,} steps. Set num_warmup to "
                f"{4 * MOST_STEPS:,} or more. Or, if some coordinate is free to wander, name the "
                "quantities that matter in watch=."
            )
        return empty_record(
            chains,
            self.plan.thin,
            given=self.plan.given,
            notes=notes,
            has_proper_prior=is_proper,
            periods=_periods(self.inputs),
            weighing=empty_weighing(self.warmup),
            is_adjusted=chains.method._kernel._is_exact,
            num_evaluations=self.warmup.stage.num_evaluations,
        )

    def _last_checks(self) -> tuple[list[str], float]:
        """The warnings that the present state calls for, and the rounding error of its energies."""
        chains, terrain, scale = self.warmup.chains, self.terrain, self.warmup.stage.settings.scale
        state, beta, layout = chains.state(256), chains.betas[0], terrain.layout
        points, width = states.coldest_points(state, layout), np.zeros(layout.size)
        if scale is not None:
            real = layout.is_real
            width[real] = fit_of(self.warmup.stage, scale[0, real], 0, real).widths
        elif layout.is_smooth:
            found = widths(terrain, points[:, 0], beta, np.arange(layout.size)).width
            width = np.where(np.isnan(found), np.maximum(np.abs(points[:, 0]), 1), found)
        notes, offset = check_precision(terrain, state, points, width, beta)
        if layout.is_smooth:
            notes += states.check_frozen(terrain, state, beta)
        notes += states.check_unmoved(self.inputs, chains.method._kernel, state)
        if self.record is not None and self.record.periods is not None:
            position = layout.unpack(layout.from_rows(points))
            for name, fn in (self.inputs.observables or {}).items():
                notes += filter(None, [periods.doubt(self.record, fn, repr(name), position)])
        return notes, offset


def _periods(inputs: RunInputs) -> dict[str, np.ndarray] | None:
    """A transform's draws are in other coordinates."""
    is_transformed = inputs.model.is_posterior and inputs.model.target.transform is not None
    return None if is_transformed or inputs.coordinates is None else inputs.coordinates.periods


def _compile(runs: list[Any]) -> list[Any]:
    Ensemble.of(runs).compile()
    return runs
