"""The host's one look at a round: whether the run goes on, and with what."""

import dataclasses
import time
from typing import NamedTuple, cast

import numpy as np

from jaxtemper._adapt import Dynamics, Metric, Schedule, WarmUpRound
from jaxtemper._adapt.pilot import has_pilot, have_parted
from jaxtemper._adapt.schedule import LONGEST_BLOCK, MOST_STEPS
from jaxtemper._backend import processes
from jaxtemper._checks import states
from jaxtemper._checks.convergence import Convergence, Limits
from jaxtemper._errors.faults import SamplingError
from jaxtemper._estimate.result import Result
from jaxtemper._record import Record
from jaxtemper._run import doubling, goals
from jaxtemper._run.clock import duration
from jaxtemper._run.closing import PRECISION_ROUND, judge_precision, result_of
from jaxtemper._run.memory import most_draws
from jaxtemper._run.monitor import Monitor
from jaxtemper._run.planning import analysis_seconds, has_fewest, next_blocks
from jaxtemper._run.run import Course, Played, Run, Session
from jaxtemper._statistics.batches import Batches
from jaxtemper._storage import archive
from jaxtemper._tempering.method import Method
from jaxtemper.integrators._langevin import Integrator

_FEWEST_ROUNDS = 6  # The ladder's size is not judged before.
_LONG_RUN = 14  # In rounds. A drift just below notice still biases, so it needs one more look.
_STEPS_PER_RUNG = 7
_HOPELESS_STEPS = 2000  # With no round trip by then, waiting is no cure, and the run will warn.
_FAIR_TRIAL = 4000  # In steps. Only then may warm-up find that its cap would not do.
_FORGIVEN_ROUNDS = 3  # An integrator may blow up while it leaves a bad start.
_PINNED_ROUND = 4  # By then a start in a corner has been left, if it ever will be.
_MOST_FAULTS = 0.05  # Past this share of undone steps, no average is worth having.


class Verdict(NamedTuple):
    schedule: Schedule
    course: Course
    ends_stage: bool = False  # Of warm-up.
    is_late: bool = False  # Warm-up has had its share of the time.
    is_settled: bool = False  # The run has all the draws that it will get.
    drops: bool = False  # Its draws so far hold the start.
    step_factor: float = 1.0
    result: Result | None = None


def judge(run: Run, session: Session) -> Verdict:
    if run.record is not None:
        return _of_draws(run, run.record, session.monitor)
    if (played := run.played) is None or played.warm_up is None:
        return Verdict(run.schedule, run.course)
    if not played.is_whole:
        return Verdict(run.schedule, run.course, is_late=True)
    verdict, clock = _of_warm_up(run, played, played.warm_up), session.monitor.clock
    if clock.max_seconds is None or verdict.schedule.is_done:
        return verdict
    # The next round may be twice as long as this one.
    steps = (
        LONGEST_BLOCK
        if verdict.ends_stage
        else sum(next_blocks(run.but(schedule=verdict.schedule))[0])
    )
    pace = clock.agreed(played.seconds + 0.01) / sum(played.warm_up.lengths)
    return verdict._replace(is_late=clock.left - pace * steps < clock.kept_for_draws)


def _of_warm_up(run: Run, played: Played, round_: WarmUpRound) -> Verdict:
    old, chains, plan = run.schedule, run.chains, run.problem.plan
    if old.copied_at is not None:
        # Chains that never forget whose copies they are are stuck, and the run will warn of it.
        is_done = have_parted(played.blocks.mean[-1]) or chains.step >= 2 * old.copied_at
        return Verdict(
            dataclasses.replace(old, is_done=is_done, history=Batches.empty()), run.course
        )
    new = dataclasses.replace(
        old, number=old.number + 1, calm_rounds=(old.calm_rounds + 1) * played.is_calm
    )
    is_fixed = not round_.method._kernel._is_exact and run.tuning.get(Dynamics) is None
    if is_fixed and new.number > _FORGIVEN_ROUNDS:
        _refuse_if_unstable(played.blocks.num_faults / np.mean(round_.lengths), round_.method)
    if new.number == PRECISION_ROUND and old.began == 0:
        judge_precision(run)
    if (
        new.number == _PINNED_ROUND
        and (metric := run.tuning.get(Metric))
        and metric.scale is not None
    ):
        causes = run.problem.trace.slips
        states.refuse_if_pinned(run.landscape.at(run.tuning.betas[0]), chains.first(16), causes)
    if round_.is_last:
        is_capped = old.is_capped or (old.limit(plan) is None and not old.is_closing)
        return Verdict(dataclasses.replace(new, is_capped=is_capped), run.course, ends_stage=True)
    course = run.course
    if old.limit(plan) is None or old.is_pilot:
        limits, step = Limits.of_warm_up(chains.num_chains), chains.step
        # The draws' own length must not matter, or a longer run would not extend a shorter one.
        test = Convergence(new.history, new.round_trips, limits, plan.num_chains, step, step)
        reason = _reason_to_go_on(run, new, test)
        count = 0 if reason else old.settled_rounds + 1
        is_settled = count >= 2 + (new.number > _LONG_RUN) - run.tuning.is_one_well
        is_hopeless = bool(reason) and step > _FAIR_TRIAL and test.would_linger(MOST_STEPS)
        new = dataclasses.replace(
            new,
            settled_rounds=count,
            is_closing=is_settled or is_hopeless,
            is_capped=old.is_capped or is_hopeless,
        )
        course = course._replace(reason=reason)
    return Verdict(new, course)


def _reason_to_go_on(run: Run, schedule: Schedule, test: Convergence) -> str | None:
    if schedule.number < _FEWEST_ROUNDS or not schedule.calm_rounds:
        return "The settings still move"
    plan, chains, size = run.problem.plan, run.chains, len(run.tuning.betas)
    if schedule.is_pilot or not has_pilot(plan):  # After a pilot the modes are weighed already.
        has_mixed = size == 1 or test.has_circulated
        # With no modes to weigh, the rungs need only settle.
        has_mixed |= run.tuning.is_one_well and chains.step >= _STEPS_PER_RUNG * size
        if not (has_mixed or (chains.step > _HOPELESS_STEPS and schedule.round_trips == 0)):
            return "The replicas have made too few round trips"
    if (
        schedule.is_pilot or not has_pilot(plan) or run.method._kernel._is_exact
    ) and not test.chains_agree:
        return "The chains disagree"
    if not test.is_stationary:
        return f"The averages drift, most of all {run.problem.probe_names[test.drift[1]]}"
    if (probe := test.lingering_probe) is not None:
        return f"The chains still remember their start in {run.problem.probe_names[probe]}"
    return None


def _of_draws(run: Run, record: Record, monitor: Monitor) -> Verdict:
    course, plan, clock, done = run.course, run.problem.plan, monitor.clock, record.num_samples
    if run.played is not None and not run.method._kernel._is_exact:
        blocks = run.played.blocks
        _refuse_if_unstable(blocks.num_faults / max(blocks.num_steps.mean(), 20), run.method)
    is_short = done < course.leg
    if is_short and not monitor.is_interrupted:
        is_stopped = run.played is not None and not run.played.is_whole
        if not (is_stopped or (has_fewest(record) and clock.left <= analysis_seconds(record))):
            return Verdict(run.schedule, course)
    if made := done - course.began[1]:
        course = course._replace(
            pace=clock.agreed(time.monotonic() - course.began[0] + 0.01) / made
        )
    if is_short and monitor.is_interrupted:
        return Verdict(run.schedule, course, is_settled=True)
    if plan.goals is not None:
        room = most_draws(run.problem, len(record.betas))
        result = archive.result_of(record, None, run.problem.path.target)
        course = goals.next_leg(course, plan.goals, result, clock, room)
        is_settled = course.leg == done or monitor.is_interrupted
        drops = not is_settled and _may_drop(record, course)
        return Verdict(run.schedule, course, is_settled=is_settled, drops=drops)
    may_redraw = plan.num_warmup is None and not (run.schedule.is_capped or run.uncut)
    if (plan.doubles or may_redraw) and not is_short and record.is_unsettled is not None:
        result = result_of(run.but(course=course))
        course = (doubling.next_leg if plan.doubles else doubling.redrawn)(
            run, course, result, clock
        )
        if _may_drop(record, course) and not monitor.is_interrupted:
            factor = processes.from_first(lambda: doubling.step_factor(run, result))
            return Verdict(run.schedule, course, drops=True, step_factor=factor)
        own = None if course.is_unsettled else result
        return Verdict(run.schedule, course, is_settled=True, result=own)
    if is_short:
        note = (
            f"max_seconds={clock.max_seconds:g} ended the run after {done:,} of "
            f"{plan.num_samples:,} draws. The rest would take about "
            f"{duration((plan.num_samples - done) * course.pace)}. Raise max_seconds."
        )
        course = (
            course._replace(leg=done, missed=(*course.missed, note))
            if plan.has_given_length
            else course._replace(leg=done, explanations=(note,))
        )
    return Verdict(run.schedule, course, is_settled=True)


def _may_drop(record: Record, course: Course) -> bool:
    """Of several processes, the first decides."""
    is_wanted = course.reason is not None and record.is_unsettled is not None
    return bool(processes.gathered(is_wanted)[0])


def _refuse_if_unstable(share: float, method: Method) -> None:
    """Stop a run in which `share` of an integrator's steps fail."""
    if share > _MOST_FAULTS:
        raise SamplingError(
            f"{share:.0%} of the steps blew up or met a NaN energy or gradient: step_size="
            f"{float(cast(Integrator, method._kernel).step_size):.4g} is too large for this "
            "potential, or for this start. Lower step_size, or use the default method, which tunes "
            "its own."
        )
