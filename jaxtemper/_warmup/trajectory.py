"""The number of leapfrog steps: more while accuracy, and not length, limits the cold steps."""

import math
from typing import Any

import numpy as np

from jaxtemper._chains import BlockReport, RunInputs, RunPlan
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.step import is_cold, step_signals
from jaxtemper._warmup.window import MOST_CALM_CHANGE, Adapter, Guess
from jaxtemper.kernels._hmc import Hmc

# A step's noise, test and swaps cost about as much as eight cheap forces, and barriers are
# crossed by long trajectories, so fewer never pay on a rugged potential.
_FEWEST, _MOST = 8, 128
# A posterior whose force takes over so many operations for each coordinate is the exception.
_COSTLY, _FEWEST_COSTLY = 200, 2
_FIRST_WINDOW = 2  # Until then the step sizes are still finding their order of magnitude.
_LOG_CHANGE = (-0.5, 0.7)  # In one window, so that the step sizes can follow.


def _fewest(inputs: RunInputs) -> int:
    is_costly = (
        inputs.model.is_posterior and inputs.cost.operations > _COSTLY * inputs.model.layout.size
    )
    return _FEWEST_COSTLY if is_costly else _FEWEST


class Trajectory(Adapter):
    @staticmethod
    def init(plan: RunPlan, stage: Stage, kernel: Any, guess: Guess) -> None:
        if isinstance(kernel, Hmc) and kernel.num_leapfrog_steps is None:
            stage.settings.num_leapfrog_steps = max(3, _fewest(guess.inputs))

    def update(self, block: BlockReport, is_late: bool) -> None:
        if is_late and self.settings.num_leapfrog_steps is not None:
            accuracy, length = step_signals(block, self.kernel)
            self.seen.append(length if self.settings.step_size is None else length - accuracy)

    def final(self) -> bool:
        window, settings, old = self.window, self.settings, self.settings.num_leapfrog_steps
        if old is None or window.is_last or window.number < _FIRST_WINDOW:
            return True
        excess = np.mean(self.seen, 0)
        change = np.clip(1.5 * excess[is_cold(len(excess))].mean(), *_LOG_CHANGE)
        fewest = _fewest(window.chains.inputs)
        settings.num_leapfrog_steps = int(np.clip(round(old * math.exp(change)), fewest, _MOST))
        ratio = settings.num_leapfrog_steps / old
        if settings.step_size is not None and ratio < 1:
            settings.step_size = settings.step_size / ratio**0.5
        return 1.5 * np.log(ratio) < MOST_CALM_CHANGE or window.is_overdue
