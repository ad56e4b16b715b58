"""Each coordinate's scale on each rung: a diagonal metric, pooled over the chains."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._chains import BlockReport, Ensemble, RunPlan
from jaxtemper._targets import Model, State, rise
from jaxtemper._warmup.stage import Stage
from jaxtemper._warmup.window import MOST_CALM_CHANGE, Adapter
from jaxtemper.kernels._kernel import Scaled

_MOST_GROWTH = 1e15  # Over the width at the start.
_BOLD_WINDOWS, _BOLD_REACH, _REACH = 4, 30, 3  # Chains from one start spread fast only at first.
_LONGEST_STEP = 3  # In units of the scale. A leapfrog step is unstable past 2.
_IN_STEP = 0.7  # The correlation of position and force in a coordinate that slides downhill.
_ROUNDING = 1e-14  # A relative spread below this is that of the mean's own rounding.
_BENDS = (1e-2, 1e4)  # A second difference outside these says only which way the scale is off.


class Metric(Adapter):
    @staticmethod
    def init(plan: RunPlan, stage: Stage, kernel: Any, widths: np.ndarray) -> None:
        if isinstance(kernel, Scaled) and kernel.step_size is None and kernel.scale is None:
            stage.settings.scale, stage.most_scale = widths, _MOST_GROWTH * widths.max(axis=0)

    def update(self, block: BlockReport, is_late: bool) -> None:
        if is_late and self.settings.scale is not None and not self.window.is_last:
            # A second difference costs two energies for each coordinate, so it gets few chains.
            self.seen.append(self.window.chains.state(64 if self.kernel._has_gradient else 8))

    def final(self) -> bool:
        window, settings, old = self.window, self.settings, self.settings.scale
        if not self.seen:
            return True
        if self.kernel._has_gradient:
            reach = _BOLD_REACH if window.number < _BOLD_WINDOWS else _REACH
            settings.scale, factor = scales_from_forces(self.seen, window.betas, old, reach)
        else:
            state = jax.tree.map(lambda *x: np.concatenate(x, -1), *(self.seen * 2)[-2:])
            settings.scale, factor = scales_from_energies(window.chains, state, old)
        least, most = _range(window.chains.model.layout.dtype)
        settings.scale = np.clip(settings.scale, least, np.minimum(window.stage.most_scale, most))
        settings.step_size = np.minimum(settings.step_size * factor, _LONGEST_STEP)
        change = np.median(np.ptp(np.log(settings.scale / old), axis=1)) / 2
        return change < MOST_CALM_CHANGE or window.is_overdue


def _range(dtype: Any) -> tuple[float, float]:
    """The scales whose reciprocals fit in `dtype`, and whose squares fit in float64."""
    return (1e-120, 1e120) if dtype == np.float64 else (1e-35, 1e35)


def scales_from_forces(
    states: list[State], betas: np.ndarray, old: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """New scales `(rung, coordinate)`, and the factor on each step size that goes with them.

    The variance of the force is the mean curvature, which knows only the width of the modes and
    not their distance. The variance of the position only ever lowers a scale: for a flat
    direction, and for one that has yet to spread out, where it limits the growth to `reach`.
    """
    position = np.concatenate([s.position for s in states], axis=-1).astype(np.float64)
    pull = np.concatenate([s.gradient for s in states], axis=-1) * betas[:, None]
    if states[0].prior_gradient is not None:
        pull = pull + np.concatenate([s.prior_gradient for s in states], axis=-1)
    pull = np.where(np.abs(pull) < 1e150, pull, 0)
    offset = position - position.mean(axis=-1, keepdims=True)
    spread, stiffness = np.sqrt(np.mean(offset**2, axis=-1)).T, pull.std(axis=-1).T + 1e-30 / old
    # At equilibrium position and force have covariance 1. Far more, with the two in step, means
    # that the replicas are still sliding downhill, which inflates the force's variance as much.
    covariance = np.mean(offset * pull, axis=-1).T
    is_sliding = covariance > np.maximum(_IN_STEP * spread * stiffness, 2)
    stiffness = stiffness / np.sqrt(np.where(is_sliding, covariance, 1))
    new = np.minimum(np.minimum(1 / stiffness, np.sqrt(spread / stiffness)), reach * spread)
    # A coordinate that stood still while others moved took steps below the rounding error.
    moved = spread > _ROUNDING * np.abs(position[..., 0]).T
    new = np.where(moved, new, old * np.where(moved.any(axis=1, keepdims=True), _BOLD_REACH, 1))

    def stiffest(scale: np.ndarray) -> np.ndarray:
        return np.linalg.norm(scale * np.maximum(stiffness, 0.3 / new), ord=4, axis=1)

    return new, stiffest(old) / stiffest(new)


def scales_from_energies(
    chains: Ensemble, state: State, old: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `scales_from_forces`, from second differences of the energy along each axis."""
    model, digest, scale = chains.inputs.model, chains.inputs.digest, old
    dtype = model.layout.dtype
    for _ in range(2):
        arguments = (chains.betas.astype(dtype)[:, None], scale.T.astype(dtype)[..., None])
        bends = np.asarray(_second_differences(model, state, *arguments, digest), np.float64)
        # One wall in reach counts as a firm bend, and the mean ignores no stiff mode.
        bend = np.clip(np.nan_to_num(np.abs(bends), nan=3, posinf=3), 0, _BENDS[1]).mean(axis=-1).T
        scale = np.clip(scale / np.sqrt(np.maximum(bend, _BENDS[0])), *_range(dtype))
    return scale, np.sqrt(np.mean((old / scale) ** 2, axis=1))


@functools.partial(jax.jit, static_argnums=4)
def _second_differences(model: Model, state: State, betas: Array, scale: Array, digest: str) -> Any:
    def along(axis: Array) -> Array:
        shift = jnp.where(jnp.arange(len(scale))[:, None, None] == axis, scale, 0)
        ends = (model.evaluate(state, state.position + sign * shift) for sign in (1, -1))
        return sum((rise(end, state, betas) for end in ends), jnp.zeros_like(state.energy))

    return lax.map(along, jnp.arange(len(scale)))
