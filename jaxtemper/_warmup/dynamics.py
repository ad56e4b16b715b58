"""An integrator's step: as long as is stable, and then short enough for the run's error bars.

Warm-up is shorter than the run, so it cannot see a bias as small as the run's error bar. It gauges
the bias at a long step, where that is larger, and scales the step down by the law of the bias.
"""

from typing import Any

import numpy as np

from jaxtemper._chains import BlockReport, empty_gauge
from jaxtemper._warmup.ladder import spread
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import Adapter, Steering, Window
from jaxtemper.integrators._langevin import Baoab
from jaxtemper.integrators._masses import Mobility

_DAMPING = 4.5  # The friction, times the time for which inertia lasts.
_RETREAT, _MOST_WALL_HITS = 0.85, 0.05
_FIRST_GAUGED = 2  # In windows. Until then the momenta and the hot rungs settle.
_BANDS = 3  # Of neighbouring rungs, which are biased alike, so that their readings are pooled.
_CLEAR = 3.0  # In standard errors of a reading.
_STEEP = 8.0  # A bias of so many error bars may not follow the law, and is gauged again.
_MOST_SLACK = 4.0  # A bias that outlasts this is none of the step's, and the run will warn of it.
_LEAST_FACTOR = 0.15
_AIM = 0.7  # The bias, in error bars. A 95% interval then holds the truth nine times in ten.
_FEWEST_CHAINS = 8
_USUAL_DRAWS = 64 * 2000  # Taken for a run with a goal, whose length is not known.


class Dynamics(Adapter):
    @staticmethod
    def applied(method: Any, stage: Stage, size: int) -> Any:
        if (gait := stage.gait) is None:
            return method
        integrator = method._kernel
        values = {"step_size": np.asarray(integrator._step_of(gait.leap))}
        if isinstance(integrator, Baoab) and integrator.friction is None:
            values["friction"] = np.asarray(_DAMPING / gait.memory)
        if gait.mass is not None:
            values["mass"] = gait.mass
        if gait.hot_mass is not None:
            return method._with_kernel(
                **values,
                _mobility=Mobility(gait.hot_mass, np.int32(gait.num_moves), np.asarray(gait.slack)),
            )
        return method._with_kernel(**values)

    @staticmethod
    def steering(windows: list[Window]) -> Steering | None:
        return None if windows[0].stage.gait is None else _Retreat(windows)

    def final(self) -> bool:
        window, gait, chains = self.window, self.window.stage.gait, self.window.chains
        if gait is None:
            return True
        blocks = window.seen.blocks
        since = (
            chains.step - window.stage.began - blocks.num_steps.sum() + blocks.num_steps.cumsum()
        )
        is_read = ~_is_too_long(blocks, self.kernel._evaluations) & (window.number >= _FIRST_GAUGED)
        for block in np.flatnonzero(is_read):
            gauge = gait.gauge or empty_gauge(chains)
            gait.gauge = gauge.added(blocks.readings[block], int(since[block]))
        if not window.is_last:
            gait.precision = self._precision()
        bias, noise = self._in_error_bars()
        if window.is_last:
            # A reading is often no larger than its noise, and one that is low by chance is costly.
            likely = np.hypot(bias, noise).max() if bias.size else _STEEP
            self._shorten(np.clip(np.sqrt(_AIM / max(likely, 1e-9)), _LEAST_FACTOR, 1))
        clear = np.max(bias - _CLEAR * noise, initial=0)
        if clear > _STEEP and gait.slack < _MOST_SLACK and not window.is_last:
            self._shorten(max(np.sqrt(_STEEP / 2 / clear), 0.5))
        return gait.gauge is not None or window.number < _FIRST_GAUGED

    def _in_error_bars(self) -> tuple[np.ndarray, np.ndarray]:
        """The size of the bias, and its noise, in each band of rungs that has enough readings."""
        gait, size = self.window.stage.gait, len(self.window.betas)
        if gait is None or gait.gauge is None or gait.precision is None:
            return np.zeros(0), np.zeros(0)
        rung, bands = np.arange(size)[:, None], min(_BANDS, size)
        # The hottest rung is the furthest from harmonic, and its bias may stand alone.
        mixes = np.hstack([rung * bands // size == np.arange(bands), rung == size - 1])
        bias, noise = gait.gauge.tilt(gait.precision[:, None] * mixes / mixes.sum(axis=0))[:2]
        return np.abs(bias[noise < np.inf]), noise[noise < np.inf]

    def _shorten(self, factor: float) -> None:
        gait = self.window.stage.gait
        assert gait is not None
        gait.leap, gait.slack = float(gait.leap * factor), float(gait.slack / factor)
        gait.gauge = None

    def _precision(self) -> np.ndarray:
        """For each rung, Var(V) over the standard error that the run will give its mean energy."""
        plan, chains = self.window.plan, self.window.chains
        steps, draws = self.window.seen.blocks.num_steps, self.window.seen.draws
        rung, energy = draws["label"], draws["energy"].astype(np.float64)
        if chains.method._draws_in_order(chains.model):
            rung = np.broadcast_to(np.arange(len(chains.betas))[:, None], rung.shape)
        planned = plan.num_chains * plan.num_samples
        planned = plan.thin * (planned if plan.goals is None else max(planned, _USUAL_DRAWS))
        found = np.zeros(len(chains.betas))
        for k in np.flatnonzero(chains.betas):
            is_held = (rung == k) & np.isfinite(energy)
            if (width := spread(energy[is_held])) > 0:
                # A far tail would hide the bias of the bulk.
                centred = np.clip((energy - np.median(energy[is_held])) / width, -4, 4)
                mean, variance = centred[is_held].mean(), centred[is_held].var()
                parts = np.where(is_held, centred - mean, 0).sum(axis=1)
                # Few chains cannot show the correlation in time, and none is the careful guess.
                parts = parts.sum(axis=0) if chains.num_chains >= _FEWEST_CHAINS else parts
                error = np.sqrt(np.sum(parts**2)) / is_held.sum()
                error = max(error, np.sqrt(variance / is_held.sum()) / 2)
                found[k] = width * variance / error
        return found * np.sqrt(planned / sum(steps) / chains.num_chains)


def _is_too_long(blocks: BlockReport, moves: Any) -> np.ndarray:
    """For each run or block that is reported, whether a step blew up or met walls too often."""
    hits = blocks.total("hit_wall") + blocks.total("is_invalid") / np.reshape(moves, (-1, 1, 1))
    hits = hits.mean(axis=-1).max(axis=-1) / blocks.num_steps
    most = _MOST_WALL_HITS + 2 / blocks.totals.shape[-1]
    return blocks.total("is_divergent").any(axis=(-2, -1)) | (hits > most)


class _Retreat:
    """Shortens a step that is too long. The readings so far then overstate the bias, safely."""

    def __init__(self, windows: list[Window]) -> None:
        self._gaits: list[Any] = [window.stage.gait for window in windows]
        self._leaps = np.array([gait.leap for gait in self._gaits])
        kernels: list[Any] = [window.chains.method._kernel for window in windows]
        self._step_of, self._moves = kernels[0]._step_of, [x._evaluations for x in kernels]

    def update(self, block: BlockReport, num_late: int) -> np.ndarray:
        self._leaps *= np.where(_is_too_long(block, self._moves), _RETREAT, 1)
        return self._step_of(self._leaps)

    def close(self) -> None:
        for gait, leap in zip(self._gaits, self._leaps, strict=True):
            gait.leap = float(leap)
