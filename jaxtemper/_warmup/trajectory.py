"""The number of leapfrog steps: enough to renew the energy, and to carry the slowest motion."""

import math
from typing import Any

import numpy as np

from jaxtemper._chains import BlockReport, RunInputs, RunPlan, Steps, stacked
from jaxtemper._warmup.inertia import lasting_leaps
from jaxtemper._warmup.metric import fits_of
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.step import is_cold, step_signals
from jaxtemper._warmup.window import MOST_CALM_CHANGE, Adapter, Guess
from jaxtemper._xla import is_accelerated
from jaxtemper.kernels._hmc import Hmc

# A step's noise, test and swaps cost about as much as eight cheap forces, and barriers are
# crossed by long trajectories, so fewer never pay on a rugged potential.
_FEWEST, _MOST = 8, 128
# A posterior whose force takes over so many operations for each coordinate is the exception.
_COSTLY, _FEWEST_COSTLY = 200, 2
_FIRST_WINDOW = 2  # Until then the step sizes are still finding their order of magnitude.
_LASTING_SHARE = 0.4  # Of the time that inertia lasts. Longer trajectories make swaps too rare.
# The windows after which a slow probe is looked for, and how slow: in round trips, and in steps.
_LOOKS, _SLOW_TRIPS, _SLOW_STEPS = (6, 7, 8, 9, 10, 12), 1.5, 16
_SECOND_LOOK = 10
_LOG_CHANGE = (-0.5, 0.7)  # In one window, so that the step sizes can follow.


def _fewest(inputs: RunInputs) -> int:
    is_costly = (
        inputs.model.is_posterior and inputs.cost.operations > _COSTLY * inputs.model.layout.size
    )
    return _FEWEST_COSTLY if is_costly else _FEWEST


def _usable(count: float) -> int:
    """An accelerator compiles its loop for each count, so it gets only powers of two."""
    return 2 ** round(math.log2(count)) if is_accelerated() else round(count)


def _excess(steps: np.ndarray, totals: np.ndarray, is_tuned: bool) -> tuple[np.ndarray]:
    """For each run, how much longer its colder trajectories should be than accuracy lets them."""
    blocks = BlockReport(0, steps.ravel(), 0, np.concatenate(totals), np.zeros(0), np.zeros(0))
    accuracy, length = step_signals(blocks, Hmc(), False)
    excess = (length - accuracy * is_tuned).reshape(*steps.shape, -1)
    return (excess[..., is_cold(excess.shape[-1])].mean(axis=(1, 2)),)


class Trajectory(Adapter):
    @staticmethod
    def init(plan: RunPlan, stage: Stage, kernel: Any, guess: Guess) -> None:
        if isinstance(kernel, Hmc) and kernel.num_leapfrog_steps is None:
            stage.settings.num_leapfrog_steps = _usable(max(3, _fewest(guess.inputs)))

    def measure(self) -> Steps[None]:
        if self.settings.num_leapfrog_steps is not None:
            blocks, late = self.window.seen.blocks, slice(self.window.seen.first_late, None)
            (self._excess,) = yield from stacked(
                _excess,
                blocks.num_steps[late],
                blocks.totals[late],
                is_tuned=self.settings.step_size is not None,
            )

    def final(self) -> bool:
        window, settings, old = self.window, self.settings, self.settings.num_leapfrog_steps
        if old is None or window.is_last or window.number < _FIRST_WINDOW:
            return True
        stage = window.stage
        is_due = window.number in _LOOKS
        if stage.slow_leaps:  # A look that found no lasting motion is not repeated.
            is_due = stage.slow_leaps > _FEWEST and window.number == _SECOND_LOOK
        if is_due and settings.step_size is not None and self._has_slow_probe():
            return self._follow_slowest()
        if stage.slow_leaps:
            return True
        change = min(max(1.5 * self._excess, _LOG_CHANGE[0]), _LOG_CHANGE[1])
        fewest = _fewest(window.chains.inputs)
        settings.num_leapfrog_steps = _usable(min(max(old * math.exp(change), fewest), _MOST))
        ratio = settings.num_leapfrog_steps / old
        if settings.step_size is not None and ratio < 1:
            settings.step_size = settings.step_size / ratio**0.5
        return 1.5 * np.log(ratio) < MOST_CALM_CHANGE or window.is_overdue

    def _has_slow_probe(self) -> bool:
        """Whether some probe's memory outlasts a round trip, so that swaps are not its limit."""
        stage, chains = self.window.stage, self.window.chains
        steps = (chains.step - stage.began) * chains.num_chains
        # No rung of a family need be a fast one, and then slow motion is what makes trips slow.
        is_heated = len(chains.betas) > 1 and not chains.model.is_family
        trip = steps / max(stage.round_trips, 1) if is_heated else 0
        draws = stage.history.size.sum() * chains.num_chains
        memory = draws / max(stage.history.effective_size().min(), 1)
        return memory > max(_SLOW_TRIPS * trip, _SLOW_STEPS)

    def _follow_slowest(self) -> bool:
        window, settings, old = self.window, self.settings, self.settings.num_leapfrog_steps
        steps, is_first = settings.step_size, not window.stage.slow_leaps
        # The colder steps are short on purpose, until now.
        step = max(steps[0], steps[len(steps) // 2 :].min()) if is_first else steps[0]
        chains, stage = window.chains, window.stage
        fit = next(fits_of(stage, window.untuned, chains.inputs, len(steps)))
        found = math.ceil(_LASTING_SHARE * lasting_leaps(chains, window.terrain, fit, step))
        # The measure is noisy, so a later one is averaged with the last.
        stage.slow_leaps = found if is_first else round(math.sqrt(found * stage.slow_leaps))
        new = _usable(np.clip(stage.slow_leaps, old if is_first else _fewest(chains.inputs), _MOST))
        settings.num_leapfrog_steps = new
        return not is_first and np.log(new / old) < MOST_CALM_CHANGE
