"""Tuning a kernel's step sizes, scales and trajectory length, pooled over the chains."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxtemper._state import State
from jaxtemper._targets import Model, rise
from jaxtemper._tuning.block import Block
from jaxtemper.kernels._hmc import Hmc

# A step's noise, test and swaps cost about as much as eight cheap forces, and barriers are
# crossed by long trajectories, so fewer never pay on a rugged potential.
FEWEST_LEAPFROG_STEPS, MOST_LEAPFROG_STEPS = 8, 128
# The squared jump grows as (trajectory length)^2 at first. On a Gaussian the exponent is 1.5
# near a quarter period, where the new position and energy forget the old ones.
_TARGET_GROWTH = 1.5
_MOST_WALL_HITS = 0.3


def step_signals(block: Block, kernel: Any) -> tuple[np.ndarray, np.ndarray]:
    """The changes in log step size that accuracy allows, and that the trajectory's length does.

    The colder half of the ladder aims at a quarter period, which renews the energy fastest and so
    speeds replicas through. The hotter half, where barriers are crossed, goes as far as it can.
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
    accuracy += np.where(acceptance > 0.99, 0.5, 0)
    accuracy = np.where((acceptance < 0.03) & (walls < 0.99), -2, accuracy)
    length = np.where(walls > 0, 2 * (_MOST_WALL_HITS - walls), 1)
    if isinstance(kernel, Hmc):
        jump, growth = mean("squared_jump"), mean("jump_growth")
        known = np.isfinite(growth) & np.isfinite(jump) & (jump > 0) & is_cold(size)
        growth = np.where(known, growth, 2) / np.where(known, jump, 1)
        signal = np.where(growth > 1.97, 1, np.clip(growth - _TARGET_GROWTH, -0.7, 0.5))
        length = np.minimum(length, signal)
    return accuracy, length


def is_cold(size: int) -> np.ndarray:
    return 2 * np.arange(size) < size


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
    pull = np.where(np.isfinite(pull), pull, 0)
    offset = position - position.mean(axis=-1, keepdims=True)
    spread, stiffness = np.sqrt(np.mean(offset**2, axis=-1)).T, pull.std(axis=-1).T + 1e-100
    # At equilibrium position and force have covariance 1. Far more, with the two in step, means
    # that the replicas are still sliding downhill, which inflates the force's variance as much.
    covariance = np.mean(offset * pull, axis=-1).T
    is_sliding = covariance > np.maximum(0.7 * spread * stiffness, 2)
    stiffness = stiffness / np.sqrt(np.where(is_sliding, covariance, 1))
    new = np.minimum(np.minimum(1 / stiffness, np.sqrt(spread / stiffness)), reach * spread)
    # A coordinate that stood still while others moved took steps below the rounding error.
    moved = spread > 1e-14 * np.abs(position[..., 0]).T
    new = np.where(moved, new, old * np.where(moved.any(axis=1, keepdims=True), 30, 1))
    new = np.clip(new, 1e-15, 1e15)

    def stiffest(scale: np.ndarray) -> np.ndarray:
        return np.linalg.norm(scale * np.maximum(stiffness, 0.3 / new), ord=4, axis=1)

    return new, stiffest(old) / stiffest(new)


def scales_from_energies(
    model: Model, mark: str, state: State, betas: np.ndarray, old: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `scales_from_forces`, from second differences of the energy along each axis."""
    dtype, scale = model.layout.dtype, old
    for _ in range(2):
        arguments = (betas.astype(dtype)[:, None], scale.T.astype(dtype)[..., None])
        bends = np.asarray(_second_differences(model, state, *arguments, mark), np.float64)
        # One wall in reach counts as a firm bend, and the mean ignores no stiff mode.
        bend = np.clip(np.nan_to_num(np.abs(bends), nan=3, posinf=3), 0, 1e4).mean(axis=-1).T
        scale = np.clip(scale / np.sqrt(np.maximum(bend, 1e-2)), 1e-15, 1e15)
    return scale, np.sqrt(np.mean((old / scale) ** 2, axis=1))


@functools.partial(jax.jit, static_argnums=4)
def _second_differences(model: Model, state: State, betas: Array, scale: Array, mark: str) -> Any:
    def along(axis: Array) -> Array:
        shift = jnp.where(jnp.arange(len(scale))[:, None, None] == axis, scale, 0)
        ends = (model.evaluate(state, state.position + sign * shift) for sign in (1, -1))
        return sum((rise(end, state, betas) for end in ends), jnp.zeros_like(state.energy))

    return lax.map(along, jnp.arange(len(scale)))


def new_leapfrog_steps(old: int, excess: np.ndarray) -> int:
    """Lengthen the trajectory while accuracy, and not its length, limits the cold step sizes."""
    change = np.clip(1.5 * excess[is_cold(len(excess))].mean(), -0.5, 0.7)
    return int(np.clip(round(old * math.exp(change)), FEWEST_LEAPFROG_STEPS, MOST_LEAPFROG_STEPS))
