"""The weights of the averaged dynamics and of simulated tempering."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxtemper._chains import RunPlan
from jaxtemper._result.family.sums import Offsets
from jaxtemper._result.pool import free_energies
from jaxtemper._warmup.pilot import holds_rungs, learns_weights
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import Adapter, Guess, Window
from jaxtemper.weights import hmm
from jaxtemper.weights._choices import Banded, Exact, Weights

_SAFEST_BAND = 6  # Past the widest band that pays: exact sums or HMM.
_TOLERANCE = 1e-4  # In η: a tenth of the error at which a run warns.
_GAIN = 20  # The factor by which one more rung of width cuts the error.
_FIRST_WINDOW = 6  # Replicas that share a start have tied energies, which no band holds.
_FEWEST_STEPS = 20  # A shorter warm-up cannot measure the error.
_MOST_EXACT = 10  # Up to here the exact sum is as cheap as a band that spans half the ladder.


class Band(Adapter):
    """The cheapest weights whose measured truncation error is within tolerance."""

    @staticmethod
    def init(plan: RunPlan, stage: Stage, kernel: Any, guess: Guess) -> None:
        if plan.num_warmup is not None and plan.num_warmup < _FEWEST_STEPS:
            stage.band = _SAFEST_BAND

    @staticmethod
    def applied(method: Any, stage: Stage, size: int) -> Any:
        if not _is_automatic(method):
            return method
        weights: Weights = Banded(stage.band)
        if size <= min(2 * stage.band, _MOST_EXACT):
            weights = Exact()
        elif stage.band == _SAFEST_BAND:
            weights = hmm(100 / float(method.integrator.step_size), num_sweeps=2)
        return dataclasses.replace(method, weights=weights)

    def final(self) -> bool:
        window, stage = self.window, self.window.stage
        is_due = window.number >= _FIRST_WINDOW or window.is_last
        if stage.is_pilot or not (is_due and _is_automatic(window.plan.method)):
            return True
        blocks = window.seen.blocks
        errors = blocks.total("weights_error").mean(axis=(1, 2)) / blocks.num_steps
        old, error = stage.band, functools.reduce(lambda mean, x: x / 2 + mean / 2, errors, 0.0)
        while error > _TOLERANCE and stage.band < _SAFEST_BAND:
            stage.band, error = stage.band + 1, error / _GAIN
        if stage.band != old:
            window.restart = window.chains.state()
        return stage.band == old


class LogWeights(Adapter):
    """Simulated tempering's n_i = 1/Z_i, from the end of the pilot."""

    @staticmethod
    def applied(method: Any, stage: Stage, size: int) -> Any:
        if not learns_weights(method):
            return method
        learned = np.zeros(size) if stage.log_weights is None else stage.log_weights
        return dataclasses.replace(method, log_weights=learned)

    @property
    def _is_due(self) -> bool:
        window = self.window
        return window.is_last and window.stage.is_pilot and learns_weights(window.plan.method)

    def __init__(self, window: Window) -> None:
        super().__init__(window)
        window.wants |= {"reduced"} if self._is_due and window.chains.model.is_family else set()

    def final(self) -> bool:
        window, betas, seen = self.window, self.window.betas, self.window.seen
        if self._is_due and window.chains.model.is_family:
            draws = map(seen.late, (seen.draws["reduced"]["matrix"], seen.draws["label"]))
            window.stage.log_weights = Offsets.around(*draws).log_weights.astype(np.float64)
        elif self._is_due:
            energy = np.sort(window.energy.ravel().astype(np.float64))
            free = free_energies(betas, energy - energy[0], np.ones(len(energy)))
            window.stage.log_weights = free + (betas - betas[0]) * energy[0]
        return True


def _is_automatic(method: Any) -> bool:
    weights = getattr(method, "weights", False)
    return (weights is None and not holds_rungs(method)) or (
        isinstance(weights, Banded) and not weights.width
    )
