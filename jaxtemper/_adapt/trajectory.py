"""The number of leapfrog steps: enough to renew the energy, and to carry the slowest motion."""

import dataclasses
import math
from typing import Self

import numpy as np

from jaxtemper._adapt.adapter import MOST_CALM_CHANGE, Adapter, Outcome, Tuning, WarmUpRound
from jaxtemper._adapt.guess import Guess
from jaxtemper._adapt.inertia import lasting_leaps
from jaxtemper._adapt.metric import fit_of
from jaxtemper._adapt.pilot import first_kernel
from jaxtemper._adapt.step import StepSize, is_cold, step_signals
from jaxtemper._backend import is_accelerated
from jaxtemper._chains import Blocks
from jaxtemper._problem import Problem
from jaxtemper._tempering.method import Method
from jaxtemper.kernels._hmc import Hmc

# A step's noise, test and swaps cost about as much as eight cheap forces, and barriers are
# crossed by long trajectories, so fewer never pay on a rugged potential.
_FEWEST, _MOST = 8, 128
# A posterior whose force takes over so many operations for each coordinate is the exception.
_COSTLY, _FEWEST_COSTLY = 200, 2
_FIRST_ROUND = 2  # Until then the step sizes are still finding their order of magnitude.
_LASTING_SHARE = 0.4  # Of the time that inertia lasts. Longer trajectories make swaps too rare.
# The rounds after which a slow probe is looked for, and how slow: in round trips, and in steps.
_LOOKS, _SLOW_TRIPS, _SLOW_STEPS = (6, 7, 8, 9, 10, 12), 1.5, 16
_SECOND_LOOK = 10
_LOG_CHANGE = (-0.5, 0.7)  # In one round, so that the step sizes can follow.


def _fewest(problem: Problem) -> int:
    is_costly = (
        problem.path.has_prior and problem.trace.cost.operations > _COSTLY * problem.space.size
    )
    return _FEWEST_COSTLY if is_costly else _FEWEST


def _usable(count: float) -> int:
    """An accelerator compiles its loop for each count, so it gets only powers of two."""
    return 2 ** round(math.log2(count)) if is_accelerated() else round(count)


@dataclasses.dataclass(frozen=True)
class Trajectory(Adapter):
    name = "trajectory"

    num_leapfrog_steps: int
    # If the ladder is not what holds the slowest probe back: the leapfrog steps that suit that.
    slow_leaps: int = 0

    @classmethod
    def init(cls, problem: Problem, guess: Guess, tuning: Tuning) -> Self | None:
        kernel = first_kernel(problem.plan)
        is_open = isinstance(kernel, Hmc) and kernel.num_leapfrog_steps is None
        return cls(_usable(max(3, _fewest(problem)))) if is_open else None

    def applied(self, method: Method, tuning: Tuning, dtype: np.dtype) -> Method:
        return method._with_kernel(num_leapfrog_steps=np.asarray(self.num_leapfrog_steps, np.int32))

    def final(self, tuning: Tuning, round_: WarmUpRound) -> Outcome:
        if round_.is_last or round_.number < _FIRST_ROUND:
            return Outcome(tuning)
        old, step, is_due = self.num_leapfrog_steps, tuning.get(StepSize), round_.number in _LOOKS
        if self.slow_leaps:  # A look that found no lasting motion is not repeated.
            is_due = self.slow_leaps > _FEWEST and round_.number == _SECOND_LOOK
        if is_due and step is not None and _has_slow_probe(round_):
            return self._following_slowest(tuning, step, round_)
        if self.slow_leaps:
            return Outcome(tuning)
        change = min(max(1.5 * _excess(round_, step is not None), _LOG_CHANGE[0]), _LOG_CHANGE[1])
        new = _usable(min(max(old * math.exp(change), _fewest(round_.problem)), _MOST))
        if step is not None and new < old:
            tuning = tuning.having(StepSize(step.values / (new / old) ** 0.5))
        is_calm = 1.5 * math.log(new / old) < MOST_CALM_CHANGE or round_.schedule.is_overdue
        return Outcome(tuning.having(Trajectory(new)), is_calm)

    def _following_slowest(self, tuning: Tuning, step: StepSize, round_: WarmUpRound) -> Outcome:
        old, steps, is_first = self.num_leapfrog_steps, step.values, not self.slow_leaps
        # The colder steps are short on purpose, until now.
        longest = max(steps[0], steps[len(steps) // 2 :].min()) if is_first else steps[0]
        fit = fit_of(tuning, round_.untuned, round_.problem.space, 0)
        coldest = round_.landscape.at(tuning.betas[0])
        found = math.ceil(
            _LASTING_SHARE * lasting_leaps(round_.problem, coldest, round_.chains, fit, longest)
        )
        # The measure is noisy, so a later one is averaged with the last.
        slow = found if is_first else round(math.sqrt(found * self.slow_leaps))
        new = _usable(np.clip(slow, old if is_first else _fewest(round_.problem), _MOST))
        tuning = tuning.having(Trajectory(new, slow)).having(StepSize(steps, is_longest=True))
        return Outcome(tuning, not is_first and math.log(new / old) < MOST_CALM_CHANGE)


def _excess(round_: WarmUpRound, is_tuned: bool) -> float:
    """How much longer the colder trajectories should be than accuracy lets them."""
    blocks, late = round_.seen.blocks, slice(round_.first_late, None)
    accuracy, length = step_signals(Blocks(blocks.num_steps[late], blocks.totals[late]), Hmc, False)
    return (length - accuracy * is_tuned)[:, is_cold(length.shape[-1])].mean()


def _has_slow_probe(round_: WarmUpRound) -> bool:
    """Whether some probe's memory outlasts a round trip, so that swaps are not its limit."""
    schedule, chains = round_.schedule, round_.chains
    steps = (chains.step - schedule.began) * chains.num_chains
    # Without heat no rung need be a fast one, and then slow motion is what makes trips slow.
    is_heated = chains.num_replicas > 1 and round_.problem.path.is_linear
    trip = steps / max(schedule.round_trips, 1) if is_heated else 0
    draws = schedule.history.size.sum() * chains.num_chains
    return draws / max(schedule.history.effective_size().min(), 1) > max(
        _SLOW_TRIPS * trip, _SLOW_STEPS
    )
