"""The step size of each rung, moved after every block."""

import dataclasses
from typing import Self

import numpy as np

from jaxtemper._adapt.adapter import Adapter, Tuning, WarmUpRound, between
from jaxtemper._adapt.guess import Guess
from jaxtemper._adapt.pilot import first_kernel
from jaxtemper._backend import PyTree, part, static
from jaxtemper._chains import Blocks, Steering
from jaxtemper._problem import Problem
from jaxtemper._tempering.method import Method
from jaxtemper.kernels._hmc import Hmc
from jaxtemper.kernels._kernel import UNTUNED_STEP_SIZE, Scaled

# The squared jump grows as (trajectory length)^2 at first. On a Gaussian the exponent is 1.5
# near a quarter period, where the new position and energy forget the old ones.
_TARGET_GROWTH, _BALLISTIC_GROWTH = 1.5, 1.97
_MOST_WALL_HITS = 0.3  # A wall rejects at any accuracy, so it limits the length.
_MOST_DIVERGENT = 0.04
_STUCK, _SATURATED = 0.03, 0.99  # Past these a rate no longer says how far off the step is.
_BOLD_ROUNDS = 3  # The first step may be off by many powers of ten; later the gain is halved.
_ENOUGH_TRIALS = 64  # With fewer moves in a block, the gain falls as their noise rises.
_RANGE = (1e-30, 1e30)  # Inside that of float32.
LONGEST_STEP = 3  # In units of a tuned scale. A leapfrog step is unstable past 2.


@dataclasses.dataclass(frozen=True)
class StepSize(Adapter):
    name = "step_size"

    values: np.ndarray
    is_longest: bool = False  # Every rung goes as far as it can, since some probe is slow.

    @classmethod
    def init(cls, problem: Problem, guess: Guess, tuning: Tuning) -> Self | None:
        kernel = first_kernel(problem.plan)
        if not (isinstance(kernel, Scaled) and kernel.step_size is None):
            return None
        if guess.step_sizes is not None and kernel.scale is None and kernel._has_gradient:
            return cls(guess.step_sizes)
        return cls(np.full(len(guess.betas), UNTUNED_STEP_SIZE))

    def applied(self, method: Method, tuning: Tuning, dtype: np.dtype) -> Method:
        return method._with_kernel(step_size=np.asarray(self.values, dtype))

    def steering(self, tuning: Tuning, round_: WarmUpRound) -> Steering:
        facts = np.array([[round_.number < _BOLD_ROUNDS], [round_.is_last], [self.is_longest]])
        # On a flat rung every step is accepted, and a longer one only loses digits to the wrapping.
        is_bounded = round_.problem.path.periods and getattr(round_.untuned, "scale", None) is None
        most = np.array([LONGEST_STEP if is_bounded else _RANGE[1]], float)
        return _Steering(self.values, most, facts[0], facts[1], facts[2], type(round_.untuned))

    def steered(self, steering: Steering) -> "StepSize":
        return StepSize(np.asarray(steering.step_size, np.float64), self.is_longest)

    def moved(self, where: np.ndarray) -> "StepSize":
        return StepSize(between(self.values, where), self.is_longest)


@part
class _Steering:
    step_size: PyTree
    most: PyTree
    is_bold: PyTree
    is_last: PyTree
    is_longest: PyTree
    kind: PyTree = static()  # The kernel's class.

    def update(self, block: Blocks, num_late: PyTree) -> "_Steering":
        xp, trials = block.totals.__array_namespace__(), block.num_steps * block.totals.shape[-1]
        gain = xp.where(self.is_bold, 1.0, 0.5) * xp.minimum(
            1, 0.2 + (trials / _ENOUGH_TRIALS) ** 0.5
        )
        gain /= 1 + self.is_last * num_late / 2
        change = gain * xp.minimum(*step_signals(block, self.kind, self.is_longest))
        return dataclasses.replace(
            self, step_size=xp.clip(self.step_size * xp.exp(change), _RANGE[0], self.most)
        )


def step_signals(blocks: Blocks, kernel: type[Scaled], is_longest: PyTree) -> tuple[PyTree, PyTree]:
    """The changes in log step size that accuracy allows, and that the trajectory's length does.

    The colder half of the ladder aims at a quarter period, which renews the energy fastest and so
    speeds replicas through. The hotter half, where barriers are crossed, goes as far as it can.
    """
    xp, (size, chains) = blocks.totals.__array_namespace__(), blocks.totals.shape[-2:]
    target, trials = kernel._target_acceptance, xp.reshape(blocks.num_steps * chains, (-1, 1))
    means = Blocks(None, _summed(blocks.totals))

    def mean(name: str) -> PyTree:
        return means.total(name)[..., 0] / trials

    walls = mean("hit_wall") + mean("is_invalid")
    acceptance = xp.minimum(mean("acceptance_rate") / xp.maximum(1 - walls, 1e-9), 1)
    # Linear near the target, so that the noise of few chains does not bias the step size.
    order = 2 if kernel._has_gradient else 0.7
    accuracy = xp.clip((acceptance - target) / (order * (1 - target)), -1, 1)
    accuracy += xp.where(acceptance > _SATURATED, 0.5, 0)
    accuracy = xp.where((acceptance < _STUCK) & (walls < _SATURATED), -2, accuracy)
    # The coldest rung is not to miss a narrow region, whatever the others accept.
    excess = (mean("is_divergent") - _MOST_DIVERGENT) * (np.arange(size) == 0)
    accuracy = xp.where(excess > 0, xp.minimum(accuracy, -xp.minimum(5 * excess, 1)), accuracy)
    length = xp.where(walls > 0, 2 * (_MOST_WALL_HITS - walls), 1)
    if issubclass(kernel, Hmc):
        jump, growth = mean("squared_jump"), mean("jump_growth")
        known = xp.isfinite(growth) & xp.isfinite(jump) & (jump > 0) & is_cold(size)
        growth = xp.where(known, growth, 2) / xp.where(known, jump, 1)
        signal = xp.clip(growth - _TARGET_GROWTH, -0.7, 0.5)
        length = xp.minimum(length, xp.where((growth > _BALLISTIC_GROWTH) | is_longest, 1, signal))
    return accuracy, length


def is_cold(size: int) -> np.ndarray:
    return 2 * np.arange(size) < size


@np.errstate(invalid="ignore")
def _summed(totals: PyTree) -> PyTree:
    return totals.sum(-1, keepdims=True, dtype=float)
