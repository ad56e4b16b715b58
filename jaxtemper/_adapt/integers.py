"""How far the integers of a state are stepped on each rung, and among which values redrawn."""

import dataclasses
from typing import Self, cast

import numpy as np

from jaxtemper._adapt.adapter import (
    MOST_CALM_CHANGE,
    Adapter,
    Outcome,
    Tuning,
    WarmUpRound,
    between,
)
from jaxtemper._adapt.guess import Guess
from jaxtemper._chains import Request
from jaxtemper._problem import Problem
from jaxtemper._tempering.method import Method
from jaxtemper._tempering.replica_exchange import ReplicaExchange
from jaxtemper.kernels._integers import IntegerWalk
from jaxtemper.kernels._kernel import Kernel

_SPREADS = 4  # In the longest step.
_LEAST_REACH = 2  # So that the values -1 and 1 are connected.


@dataclasses.dataclass(frozen=True)
class IntegerSteps(Adapter):
    """The settings of an `IntegerWalk`."""

    name = "integers"

    reach: np.ndarray
    extent: np.ndarray

    @classmethod
    def init(cls, problem: Problem, guess: Guess, tuning: Tuning) -> Self | None:
        space = problem.space
        if space.is_real.all() or not any(map(_is_open, problem.plan.method._kernel._parts)):
            return None
        seen = guess.position[0].reshape(space.size, -1)
        seen = seen if guess.prior_draws is None else np.hstack([seen, guess.prior_draws])
        seen, is_boolean = seen[~space.is_real], space.highest[~space.is_real] == 1
        extent = np.where(is_boolean, [[0], [1]], [seen.min(axis=1), seen.max(axis=1)])
        reach = np.maximum(np.abs(extent).max(axis=0), _SPREADS * _LEAST_REACH)
        return cls(np.tile(reach, (len(guess.betas), 1)), extent)

    def applied(self, method: Method, tuning: Tuning, dtype: np.dtype) -> Method:
        tuned = IntegerWalk(self.reach.astype(dtype), self.extent.astype(dtype))
        kernel = method._kernel._with_parts(lambda part: tuned if _is_open(part) else part)
        return dataclasses.replace(cast(ReplicaExchange, method), kernel=kernel)

    def requests(self, tuning: Tuning, round_: WarmUpRound) -> dict[str, Request]:
        return {} if round_.is_last else round_.late_states

    def final(self, tuning: Tuning, round_: WarmUpRound) -> Outcome:
        if round_.is_last:
            return Outcome(tuning)
        # `(block, entry, rung, chain)`.
        seen = (
            round_.seen.answers["states"].position[:, ~round_.problem.space.is_real].astype(float)
        )
        # A spread is not known at once, so a step is shortened only by degrees.
        reach = np.maximum(
            _SPREADS * seen.std(axis=(0, 3)).T, np.maximum(self.reach / 2, _LEAST_REACH)
        )
        low, high = seen.min(axis=(0, 2, 3)), seen.max(axis=(0, 2, 3))
        extent = np.stack([np.minimum(self.extent[0], low), np.maximum(self.extent[1], high)])
        is_calm = np.median(np.log(reach / self.reach).max(axis=1)) < MOST_CALM_CHANGE
        return Outcome(
            tuning.having(IntegerSteps(reach, extent)), is_calm or round_.schedule.is_overdue
        )

    def moved(self, where: np.ndarray) -> "IntegerSteps":
        return IntegerSteps(between(self.reach, where), self.extent)


def _is_open(kernel: Kernel) -> bool:
    return isinstance(kernel, IntegerWalk) and kernel.reach is None
