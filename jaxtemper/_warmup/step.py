"""The step size of each rung, moved after every block."""

from typing import Any

import numpy as np

from jaxtemper._chains import BlockReport, RunPlan
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import Adapter, Guess, Steering, Window
from jaxtemper.kernels._hmc import Hmc
from jaxtemper.kernels._kernel import UNTUNED_STEP_SIZE, Scaled

# The squared jump grows as (trajectory length)^2 at first. On a Gaussian the exponent is 1.5
# near a quarter period, where the new position and energy forget the old ones.
_TARGET_GROWTH, _BALLISTIC_GROWTH = 1.5, 1.97
_MOST_WALL_HITS = 0.3  # A wall rejects at any accuracy, so it limits the length.
_STUCK, _SATURATED = 0.03, 0.99  # Past these a rate no longer says how far off the step is.
_BOLD_WINDOWS = 3  # The first step may be off by many powers of ten; later the gain is halved.
_ENOUGH_TRIALS = 64  # With fewer moves in a block, the gain falls as their noise rises.
_RANGE = (1e-30, 1e30)  # Inside that of float32.


class Step(Adapter):
    @staticmethod
    def init(plan: RunPlan, stage: Stage, kernel: Any, guess: Guess) -> None:
        if isinstance(kernel, Scaled) and kernel.step_size is None:
            stage.settings.step_size = np.full(len(guess.betas), UNTUNED_STEP_SIZE)
            if guess.step_sizes is not None and kernel.scale is None and kernel._has_gradient:
                stage.settings.step_size = guess.step_sizes

    @staticmethod
    def steering(windows: list[Window]) -> Steering | None:
        return None if windows[0].stage.settings.step_size is None else _Steering(windows)


class _Steering:
    def __init__(self, windows: list[Window]) -> None:
        self._stages, self._kernel = (
            [w.stage for w in windows],
            windows[0].chains.method._kernel._lead,
        )
        self._steps = np.array([stage.settings.step_size for stage in self._stages])
        facts = [(w.number < _BOLD_WINDOWS, w.is_last, w.stage.slow_leaps > 0) for w in windows]
        self._is_bold, self._is_last, self._is_slow = np.transpose(facts)[..., None]

    def update(self, block: BlockReport, num_late: int) -> np.ndarray:
        trials = block.num_steps * block.totals.shape[-1]
        gain = np.where(self._is_bold, 1.0, 0.5) * min(1, 0.2 + (trials / _ENOUGH_TRIALS) ** 0.5)
        gain /= 1 + self._is_last * num_late / 2
        change = gain * np.minimum(*step_signals(block, self._kernel, self._is_slow))
        self._steps = np.clip(self._steps * np.exp(change), *_RANGE)
        return self._steps

    def close(self) -> None:
        for stage, steps in zip(self._stages, self._steps, strict=True):
            stage.settings.step_size = steps


def step_signals(blocks: BlockReport, kernel: Any, is_slow: Any) -> tuple[np.ndarray, np.ndarray]:
    """The changes in log step size that accuracy allows, and that the trajectory's length does.

    The colder half of the ladder aims at a quarter period, which renews the energy fastest and so
    speeds replicas through. The hotter half, where barriers are crossed, goes as far as it can.
    So do all rungs if a probe `is_slow`, far slower than the round trips. The result has a row for
    each run or each block that is reported.
    """
    target, (size, chains) = kernel._target_acceptance, blocks.totals.shape[-2:]
    trials = np.reshape(blocks.num_steps * chains, (-1, 1))

    def mean(name: str) -> np.ndarray:
        return blocks.total(name).sum(-1, dtype=np.float64) / trials

    walls = mean("hit_wall") + mean("is_invalid")
    acceptance = np.minimum(mean("acceptance_rate") / np.maximum(1 - walls, 1e-9), 1)
    # Linear near the target, so that the noise of few chains does not bias the step size.
    order = 2 if kernel._has_gradient else 0.7
    accuracy = np.clip((acceptance - target) / (order * (1 - target)), -1, 1)
    accuracy += np.where(acceptance > _SATURATED, 0.5, 0)
    accuracy = np.where((acceptance < _STUCK) & (walls < _SATURATED), -2, accuracy)
    length = np.where(walls > 0, 2 * (_MOST_WALL_HITS - walls), 1)
    if isinstance(kernel, Hmc):
        jump, growth = mean("squared_jump"), mean("jump_growth")
        known = np.isfinite(growth) & np.isfinite(jump) & (jump > 0) & is_cold(size)
        growth = np.where(known, growth, 2) / np.where(known, jump, 1)
        signal = np.clip(growth - _TARGET_GROWTH, -0.7, 0.5)
        length = np.minimum(length, np.where((growth > _BALLISTIC_GROWTH) | is_slow, 1, signal))
    return accuracy, length


def is_cold(size: int) -> np.ndarray:
    return 2 * np.arange(size) < size
