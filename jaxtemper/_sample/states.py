"""Checks of the chains' state, at the start and at the end of a run."""

import math
from typing import Any

import numpy as np

from jaxtemper._targets import State
from jaxtemper.integrators._langevin import Integrator


def check_start(state: State) -> np.ndarray:
    """Refuse a start that is not a number; return which replicas have no probability."""
    is_outside = state.energy == np.inf
    energies = [state.energy] + ([] if state.prior_energy is None else [state.prior_energy])
    if not all(np.all(energy > -np.inf) for energy in energies):
        raise ValueError(
            "The energy at the initial position is NaN or -inf, as when two atoms share a spot or "
            "a log has a negative argument. Start where the target is finite."
        )
    for gradient in (state.gradient, state.prior_gradient):
        if gradient is not None and not np.all(np.isfinite(gradient).all(axis=0) | is_outside):
            raise ValueError(
                "The gradient at the initial position is NaN or infinite, as that of a norm or a "
                "square root is at zero. Move the start a little, or use jt.kernels.random_walk()."
            )
    return is_outside


def check_precision(state: State, betas: np.ndarray, scale: Any) -> list[str]:
    """Warn where rounding is no longer small beside the differences that matter."""
    blur = betas[0] * float(np.spacing(np.abs(state.energy.min())))
    if state.prior_energy is not None:
        blur = max(blur, float(np.spacing(np.median(np.abs(state.prior_energy[0])))))
    remedy = 'or call jax.config.update("jax_enable_x64", True) and start from float64.'
    notes = []
    if blur > 0.02:
        notes.append(
            f"The energies are so large that {state.energy.dtype} rounds βV by {blur:.1g}, which "
            f"distorts the distribution. Subtract a constant from the potential, {remedy}"
        )
    if scale is None and state.gradient is None:
        return notes
    coldest = state.position[:, 0]
    width = np.inf if scale is None else scale[0]
    if coldest.shape[-1] >= 16:
        # Rounding can also spoil the tuned scale, and an integrator has none.
        width = np.minimum(width, coldest.std(axis=-1, dtype=np.float64))
    if np.any((np.median(np.spacing(np.abs(coldest)), -1) > 0.2 * width) & coldest.any(axis=-1)):
        notes.append(
            f"A coordinate varies by little more than {state.energy.dtype} can resolve at its "
            f"distance from zero. Shift it toward zero, {remedy}"
        )
    return notes


def check_stiffness(state: State, betas: np.ndarray, integrator: Integrator) -> list[str]:
    """Warn of a stable step that is still too long. A force's variance is the mean curvature."""
    beta = betas[:, None] if state.drift_scale is None else betas[0] * state.drift_scale
    pull = beta * state.gradient + (0 if state.prior_gradient is None else state.prior_gradient)
    coldest = np.take_along_axis(pull, state.rung.argmin(axis=0)[None, None], axis=1)[:, 0]
    coldest = coldest[:, state.rung.min(axis=0) <= state.rung.min()]
    # The largest of many noisy means overstates; this factor takes the noise back out.
    noise = math.log(20 * len(coldest)) / coldest.shape[1]
    curvature = np.mean(coldest**2, axis=1).max() / betas[0] / (1 + 2 * noise**0.5 + 2 * noise)
    excess = float(integrator._stiffness(curvature)) / integrator._stiffness_limit
    if excess <= 1:
        return []
    return [
        f"step_size={float(integrator.step_size):.4g} is long beside the potential's fastest "
        "motion, so the time-step bias may reach 10% or more. Lower step_size, and compare."
    ]
