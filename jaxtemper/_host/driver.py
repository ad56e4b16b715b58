"""One run from start to finish, for every method."""

import dataclasses
import functools
import math
from typing import Protocol

import jax
import numpy as np

from jaxtemper._host import priors
from jaxtemper._host.collector import Collector, check_memory, empty_record
from jaxtemper._host.ensemble import Ensemble
from jaxtemper._host.monitor import Monitor
from jaxtemper._host.problem import Problem, check_precision, check_start
from jaxtemper._host.request import Request
from jaxtemper._result.record import Record
from jaxtemper._result.result import Result
from jaxtemper._state import State
from jaxtemper._tuning import spacing
from jaxtemper._tuning.warmup import MOST_STEPS, Plan, WarmUp, refuse_if_unstable
from jaxtemper.integrators._langevin import Integrator

_MOST_ATTEMPTS = 100


class Saver(Protocol):
    def offer(self, *, is_needed: bool = False) -> None: ...

    def draws_until_due(self, record: Record) -> int | None: ...


class Driver:
    """`warmup`, `notes`, `record` and `horizon` are the whole state of a run between two saves."""

    def __init__(self, problem: Problem, request: Request, monitor: Monitor) -> None:
        self.problem, self.request, self._monitor = problem, request, monitor
        moves_rungs = request.ends is not None and request.ends[0] > request.ends[1]
        plan = Plan(
            request.method,
            request.num_chains,
            request.num_warmup,
            moves_rungs,
            moves_rungs and request.num_temperatures is None,
            problem.mark,
        )
        launch = functools.partial(Ensemble, problem, should_stop=monitor.should_stop)
        self.warmup = WarmUp(plan, launch)
        self.notes: list[str] = []
        self.record: Record | None = None
        self.horizon = request.num_samples  # The most draws that any call has asked of this run.

    def start(self) -> None:
        """Choose the first ladder, and check and launch the starting positions."""
        problem, request, plan = self.problem, self.request, self.warmup.plan
        layout, betas = problem.model.layout, request.betas
        size = request.num_temperatures or (2 if betas is None else len(betas))
        self.check_memory(size)
        offset = 1e-3
        if problem.model.can_draw:
            energy, self.notes = priors.try_draws(problem)
            offset = spacing.prior_offset(energy, 1.0)
        if betas is None:
            assert request.ends is not None
            betas = spacing.first_ladder(
                request.ends, request.num_temperatures, offset, layout.size, plan.gap
            )
            self.check_memory(len(betas))
        shape: tuple[int, int] = (request.method._num_replicas(len(betas)), request.num_chains)
        shape = (len(betas), plan.pilot_chains) if plan.has_pilot else shape
        position = problem.starts(*shape)
        for attempt in range(1, _MOST_ATTEMPTS):
            self.warmup.start(betas, position, layout.size, layout.dtype)
            is_outside = check_start(self.warmup.chains.state())
            if not is_outside.any():
                return
            if not callable(problem.initial_position):
                break
            choose = functools.partial(np.where, is_outside)
            position = jax.tree.map(choose, problem.starts(*shape, attempt), position)
        raise ValueError(
            "The energy at the initial position is infinite: it lies in a wall, outside the prior "
            "or where the likelihood is zero, or two atoms share a spot. Start where it is finite."
        )

    def check_memory(self, size: int) -> None:
        request = self.request
        replicas = request.method._num_replicas(size)
        check_memory(self.problem, replicas, size, request.num_chains, request.num_samples)

    def run(self, saver: Saver | None = None) -> Result:
        """Go on to the end. `saver` gets an offer wherever a resume could begin."""
        warmup, request, monitor = self.warmup, self.request, self._monitor
        if not warmup.stage.is_done:
            monitor.begin("warm-up", warmup.chains.step, request.num_warmup, has_draws=False)
        while not warmup.stage.is_done:
            warmup.run_window()
            if saver is not None:
                saver.offer()
        if self.record is None:
            if saver is not None and self.problem.observables is None:
                # So that saved draws with no state beside them can only mean damage.
                saver.offer(is_needed=True)
            self.record = self._empty_record()
        chains, record = warmup.chains, self.record
        collector = Collector(self.problem, chains, record, request.num_samples, self.horizon)
        total = request.num_samples * record.thin
        monitor.begin("sampling", chains.step - record.num_warmup, total, has_draws=True)
        is_over = collector.is_done
        while not is_over:
            block = collector.run_block(None if saver is None else saver.draws_until_due(record))
            if not record.is_adjusted:
                faults = block.totals["is_divergent"] + block.totals["is_invalid"]
                refuse_if_unstable(faults.mean() / max(block.num_steps, 20), chains.method)
            is_over = collector.is_done or monitor.is_interrupted
            if saver is not None:
                saver.offer(is_needed=is_over)
        if record.num_samples == 0:
            raise KeyboardInterrupt
        notes = record.notes + self._last_notes(record, collector.is_done)
        return Result(dataclasses.replace(collector.finished(), notes=notes), chains.method)

    def _empty_record(self) -> Record:
        chains, model, notes = self.warmup.chains, self.problem.model, list(self.notes)
        is_proper = True
        if model.is_posterior and not model.can_draw and chains.betas[-1] == 0:
            inside = jax.tree.map(lambda x: x[..., 0, 0], chains.state(1).position)
            is_proper = priors.is_proper(self.problem, inside)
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
        return empty_record(self.problem, chains, self.request.thin, **facts)

    def _last_notes(self, record: Record, is_done: bool) -> list[str]:
        chains = self.warmup.chains
        state = chains.state(256)
        notes = check_precision(state, chains.betas, self.warmup.stage.settings.scale)
        if not record.is_adjusted:
            notes += _check_stiffness(state, chains.betas, chains.method._kernel)
        if not is_done:
            notes.append(
                f"The run was interrupted after {record.num_samples:,} of "
                f"{self.request.num_samples:,} draws. The result holds those."
            )
        return notes


def _check_stiffness(state: State, betas: np.ndarray, integrator: Integrator) -> list[str]:
    """Warn of a stable step that is still too long. A force's variance is the mean curvature."""
    beta = betas[:, None] if state.drift_scale is None else betas[0] * state.drift_scale
    pull = beta * state.gradient + (0 if state.prior_gradient is None else state.prior_gradient)
    coldest = np.take_along_axis(pull, state.rung.argmin(axis=0)[None, None], axis=1)[:, 0]
    coldest = coldest[:, state.rung.min(axis=0) <= state.rung.min()]
    # The largest of many noisy means overstates; this factor takes the noise back out.
    noise = math.log(20 * len(coldest)) / coldest.shape[1]
    curvature = np.mean(coldest**2, axis=1).max() / betas[0] / (1 + 2 * noise**0.5 + 2 * noise)
    excess = float(integrator._stiffness(curvature)) / integrator._stiffness_limit
    if excess <= 1:
        return []
    return [
        f"step_size={float(integrator.step_size):.4g} is long beside the potential's fastest "
        "motion, so the time-step bias may reach 10% or more. Lower step_size, and compare."
    ]
