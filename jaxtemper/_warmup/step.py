"""The step size of each rung, moved after every block."""

from typing import Any

import numpy as np

from jaxtemper._chains import BlockReport, RunPlan
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import Adapter, Guess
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

    def update(self, block: BlockReport, is_late: bool) -> None:
        window, settings = self.window, self.settings
        if settings.step_size is None:
            return
        trials = block.num_steps * window.chains.num_chains
        gain = 1.0 if window.number < _BOLD_WINDOWS else 0.5
        gain *= min(1, 0.2 + (trials / _ENOUGH_TRIALS) ** 0.5)
        gain /= 1 + window.is_last * len(window.late_energies) / 2
        change = gain * np.minimum(*step_signals(block, self.kernel, window.stage))
        settings.step_size = np.clip(settings.step_size * np.exp(change), *_RANGE)


def step_signals(block: BlockReport, kernel: Any, stage: Stage) -> tuple[np.ndarray, np.ndarray]:
    """The changes in log step size that accuracy allows, and that the trajectory's length does.

    The colder half of the ladder aims at a quarter period, which renews the energy fastest and so
    speeds replicas through. The hotter half, where barriers are crossed, goes as far as it can.
    So do all rungs where a probe is far slower than the round trips.
    """
    totals, target = block.totals, kernel._target_acceptance
    size, chains = totals["acceptance_rate"].shape

    def mean(name: str) -> np.ndarray:
        return totals[name].sum(-1, dtype=np.float64) / (block.num_steps * chains)

    walls = mean("hit_wall") + mean("is_invalid")
    acceptance = np.minimum(mean("acceptance_rate") / np.maximum(1 - walls, 1e-9), 1)
    # Linear near the target, so that the noise of few chains does not bias the step size.
    order = 2 if kernel._has_gradient else 0.7
    accuracy = np.clip((acceptance - target) / (order * (1 - target)), -1, 1)
    accuracy += np.where(acceptance > _SATURATED, 0.5, 0)
    accuracy = np.where((acceptance < _STUCK) & (walls < _SATURATED), -2, accuracy)
    length = np.where(walls > 0, 2 * (_MOST_WALL_HITS - walls), 1)
    if isinstance(kernel, Hmc) and not stage.slow_leaps:
        jump, growth = mean("squared_jump"), mean("jump_growth")
        known = np.isfinite(growth) & np.isfinite(jump) & (jump > 0) & is_cold(size)
        growth = np.where(known, growth, 2) / np.where(known, jump, 1)
        signal = np.clip(growth - _TARGET_GROWTH, -0.7, 0.5)
        length = np.minimum(length, np.where(growth > _BALLISTIC_GROWTH, 1, signal))
    return accuracy, length


def is_cold(size: int) -> np.ndarray:
    return 2 * np.arange(size) < size
