"""An integrator's step: as long as is stable, and then short enough for the run's error bars.

Warm-up is shorter than the run, so it cannot see a bias as small as the run's error bar. It gauges
the bias at a long step, where that is larger, and scales the step down by the law of the bias.
"""

from typing import Any

import numpy as np

from jaxtemper._chains import BlockReport, empty_gauge
from jaxtemper._warmup.ladder import spread
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import Adapter
from jaxtemper.integrators._langevin import Baoab
from jaxtemper.integrators._masses import Mobility

_DAMPING = 4.5  # The friction, times the time for which inertia lasts.
_RETREAT, _MOST_WALL_HITS = 0.85, 0.05
_FIRST_GAUGED = 2  # In windows. Until then the momenta and the hot rungs settle.
_BANDS = 3  # Of neighbouring rungs, which are biased alike, so that their readings are pooled.
_CLEAR = 3.0  # In standard errors of a reading.
_STEEP = 8.0  # A bias of so many error bars may not follow the law, and is gauged again.
_MOST_SLACK = 4.0  # A bias that outlasts this is none of the step's, and the run will warn of it.
_POWER = 2.25  # The bias goes as the leap squared, and a shorter one also widens the error bars.
_LEAST_FACTOR = 0.15
_AIM = 1.0  # The bias, in error bars.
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

    def update(self, block: BlockReport, is_late: bool) -> None:
        chains, gait = self.window.chains, self.window.stage.gait
        if gait is None:
            return
        totals, moves = block.totals, int(self.kernel._evaluations)
        hits = (totals["hit_wall"] + totals["is_invalid"] / moves).mean(axis=1) / block.num_steps
        if totals["is_divergent"].any() or hits.max() > _MOST_WALL_HITS + 2 / chains.num_chains:
            gait.leap *= _RETREAT  # The readings so far then overstate the bias, which is safe.
        elif self.window.number >= _FIRST_GAUGED:
            since = chains.step - self.window.stage.began
            gait.gauge = (gait.gauge or empty_gauge(chains)).added(block.readings, since)
        rung = block.draws["label"][: block.num_draws]
        if chains.method._draws_in_order(chains.model):
            rung = np.broadcast_to(np.arange(len(chains.betas))[:, None], rung.shape)
        self.seen.append((block.num_steps, rung, block.draws["energy"][: block.num_draws]))

    def final(self) -> bool:
        window, gait = self.window, self.window.stage.gait
        if gait is None:
            return True
        if not window.is_last:
            gait.precision = self._precision()
        bias, noise = self._in_error_bars()
        if window.is_last:
            likely = np.hypot(bias, noise / 2).max() if bias.size else _STEEP
            self._shorten(np.clip((_AIM / max(likely, 1e-9)) ** (1 / _POWER), _LEAST_FACTOR, 1))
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
        steps, rungs, energies = zip(*self.seen, strict=True)
        rung, energy = np.concatenate(rungs), np.concatenate(energies).astype(np.float64)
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
