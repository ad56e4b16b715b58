"""Drawing until an error bar or an effective sample size is reached.

The run is looked at a few times, at lengths that grow at least geometrically, and each leg aims
well past the goal. So a stop seldom rests on an error bar that is small by chance.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtemper._backend import Function, PyTree, processes
from jaxtemper._errors import checks
from jaxtemper._errors.faults import collected
from jaxtemper._estimate.result import Result
from jaxtemper._ladders.betas import spans_evidence
from jaxtemper._problem import Goals, Plan, Problem, Quantity
from jaxtemper._record import Draws, Sums
from jaxtemper._run.clock import Clock, duration
from jaxtemper._run.run import Course

_BUILT_IN = ("log_evidence", "energy")
_FEWEST_DRAWS, _MOST_DRAWS = 128, 2e9
_MARGIN, _GROWTH, _UNSETTLED_GROWTH = 1.3, (1.25, 8), 1.6  # Factors on the number of draws.
_ESS_MARGIN = 1.05  # The least of many noisy sizes errs on the safe side already.
# Without `max_seconds` a run gives up on what would take longer than both of these.
_PATIENT_SECONDS, _PATIENCE = 600, 30  # The second is in units of the time to the first look.
_UNSETTLED_STEPS, _UNSETTLED_WARM_UPS = 32_000, 8  # And on checks that still fail after both.


def checked_goals(
    max_stderr: PyTree, min_ess: Any, observables: PyTree, pair_observables: Any
) -> tuple[Goals | None, Any]:
    """The goals, and the observables with any function added whose sums a goal needs."""
    if max_stderr is None and min_ess is None:
        return None, observables
    min_ess = None if min_ess is None else checks.positive("min_ess", min_ess)
    if max_stderr is not None and not (isinstance(max_stderr, Mapping) and max_stderr):
        raise TypeError(
            'max_stderr must be a dict {quantity: bound}, such as {"energy": 0.01}, but got '
            f"{max_stderr!r}."
        )
    bounds, names = [], [*_BUILT_IN, *(observables or ()), *(pair_observables or ())]
    for quantity, bound in (max_stderr or {}).items():
        if callable(quantity) and observables is not None:
            quantity, observables = _as_observable(quantity, observables)
        elif not (callable(quantity) or quantity in names):
            raise ValueError(
                f"max_stderr names {quantity!r}. A quantity is a function of x, or one of "
                f"{', '.join(map(repr, names))}."
            )
        bounds.append((quantity, checks.positive(f"The bound on {_name(quantity)}", bound)))
    return Goals(tuple(bounds), min_ess), observables


def _as_observable(
    fn: Callable[..., PyTree], observables: Mapping[str, object]
) -> tuple[str, Mapping[str, object]]:
    for name, known in observables.items():
        if known is fn:
            return name, observables
    tried = [getattr(fn, "__name__", ""), *(f"goal_{i}" for i in range(len(observables) + 1))]
    name = next(n for n in tried if n.isidentifier() and n not in (*observables, *_BUILT_IN))
    return name, {**observables, name: fn}


def _name(quantity: Quantity) -> str:
    if isinstance(quantity, str):
        return repr(quantity)
    name = getattr(quantity, "__name__", "")
    return f"the function {name}" if name.isidentifier() else "the function"


def goal_functions(plan: Plan) -> dict[str, Function]:
    """The functions among the quantities, which must be checked before the run."""
    quantities = [] if plan.goals is None else [q for q, _ in plan.goals.max_stderr if callable(q)]
    return {f"{i + 1} in max_stderr": Function.of(fn) for i, fn in enumerate(quantities)}


def with_first_leg(plan: Plan, problem: Problem) -> Plan:
    """The plan whose `num_samples` is the length at which its goals are first looked at."""
    if (goals := plan.goals) is None:
        return plan
    names = [quantity for quantity, _ in goals.max_stderr]
    has_evidence = problem.path.has_prior and spans_evidence(plan.ends or plan.betas)
    if _is_evidence(names, problem.measures.observables) and not has_evidence:
        raise ValueError(
            'max_stderr names "log_evidence", which needs a jt.Posterior and a ladder from β = 1 '
            'down to 0. Use the default ends, or name "energy" or a function.'
        )
    first = np.clip(
        _MARGIN * (goals.min_ess or 0) / plan.num_chains, _FEWEST_DRAWS, 8 * _FEWEST_DRAWS
    )
    return dataclasses.replace(plan, num_samples=_rounded(first, goals, plan.thin))


def _is_evidence(names: list[Quantity], observables: PyTree) -> bool:
    return "log_evidence" in names and "log_evidence" not in (observables or ())


def _rounded(draws: float, goals: Goals, thin: int) -> int:
    return int(min(16 * math.ceil(draws / 16), goals.most_samples or _MOST_DRAWS // thin))


class Standing(NamedTuple):
    """How far a run is from its goals."""

    factor: float  # On its length, to meet them all.
    shortfall: str  # The goal that is furthest off, in words.
    is_settled: bool  # No check of convergence fails.

    @property
    def is_met(self) -> bool:
        return self.factor <= 1 and self.is_settled


def standing(result: Result, goals: Goals) -> Standing:
    record, found, gaps = result._record, result.diagnostics, []
    # The goal's cost follows from the plain error bars, and not from an unsettled run's.
    result = copy.copy(result)
    result._bars = result._bars._replace(is_unsettled=False, is_blind=False)
    if goals.min_ess is not None:
        size = found.effective_sample_size
        words = f"the effective sample size is {size:,.0f}, under min_ess={goals.min_ess:,.0f}"
        gaps.append((goals.min_ess / max(size, 1), words))
    with collected() as doubts:
        for quantity, bound in goals.max_stderr:
            if not _is_evidence([quantity], result._columns_of(Sums)):
                estimate = result.expectation(quantity, goals.beta, at=goals.at)
            elif record.has_proper_prior:
                estimate = result.log_evidence()
            else:
                return Standing(math.inf, "this prior gives no evidence", True)
            error = float(np.max([np.max(leaf) for leaf in jax.tree.leaves(estimate.stderr)]))
            words = f"the standard error of {_name(quantity)} is {error:.2g}, over {bound:.2g}"
            gaps.append((min(error / bound, 1e100) ** 2 if error < math.inf else math.inf, words))
    is_settled = not (doubts or result._passing_alarms)
    return Standing(*max(gaps), is_settled)


def next_leg(course: Course, goals: Goals, result: Result, clock: Clock, room: int) -> Course:
    """The stopping rule: how far to draw after this result, and why, if that is no further.

    `room` is the most draws that memory holds.
    """
    record, began, pace = result._record, clock.spent, course.pace
    now, done = standing(result, goals), record.num_samples
    patience = course.patience or max(_PATIENT_SECONDS, _PATIENCE * clock.spent)
    margin = _MARGIN if goals.max_stderr else _ESS_MARGIN
    growth = max(margin * now.factor, 1 if now.is_settled else _UNSETTLED_GROWTH)
    most_steps = max(
        _UNSETTLED_STEPS, _UNSETTLED_WARM_UPS * (record.num_warmup - record.num_dropped)
    )
    is_far = clock.max_seconds is None and now.factor * done * pace > patience
    # A first estimate of the cost is not believed while the checks fail.
    length = done * np.clip(_UNSETTLED_GROWTH if is_far else growth, *_GROWTH)
    # A longer run must be looked at too, and then analysed for the result.
    analysis, left, spent = 2 * (clock.spent - began) / done, clock.left, clock.spent
    affordable = (left + done * pace) / (pace + analysis)
    if record.get(Draws) is None or done <= 8 * _FEWEST_DRAWS:  # Then a look's cost is fixed.
        affordable = done + (left - done * analysis) / pace
    length, remedy = _rounded(max(min(length, affordable), done), goals, record.thin), None
    if affordable < 1.05 * done:
        remedy = f"The time of max_seconds={clock.max_seconds:g} ran out. Raise it"
    elif length <= done:
        remedy = f"The run reached num_samples={done:,}. Raise it or leave it out"
    elif room < _GROWTH[0] * done and room < length:
        remedy = "More draws would not fit in memory. Keep only sums, with observables="
    elif now.factor == math.inf and done >= _FEWEST_DRAWS:
        remedy = "No number of draws would meet it. Mend the quantity"
    elif is_far and now.is_settled:
        remedy = "That is too long to begin unasked. Allow the time with max_seconds="
    elif clock.max_seconds is None and (
        spent > 2 * patience
        or (record.num_steps + record.num_dropped >= most_steps and not now.is_settled)
    ):
        remedy = "The run gave up. Follow its other warnings, or allow time with max_seconds="
    if remedy is not None and not now.is_met:
        course = course._replace(missed=(*course.missed, _missed(now, done, pace, remedy)))
    # Each process rounds its own error bars, so the first one decides.
    leg = processes.gathered(done if now.is_met or remedy else min(length, room))[0]
    reason = None
    if leg > done and result._convergence.holds_start:
        reason = result._passing_alarms[0].partition(". ")[0]
    return course._replace(
        leg=leg, horizon=max(course.horizon, leg), patience=patience, reason=reason
    )


def _missed(now: Standing, done: int, pace: float, remedy: str) -> str:
    if now.factor <= 1:
        cost = f"about {duration(done * pace)} more would double the run"
        return f"The goal was not met: a check of convergence still fails; {cost}. {remedy}."
    cost, draws = "", done * now.factor
    if now.factor < math.inf:
        least = "about" if now.is_settled else "at least"
        cost = (
            f" The projected cost is {least} {float(f'{draws:.2g}'):,.0f} draws in each chain, or "
            f"{duration((draws - done) * pace)} more."
        )
    return f"The goal was not met: {now.shortfall}.{cost} {remedy}, or loosen the goal."
