"""An integrator's first masses, step and friction, from where the pilot ends."""

import math
from typing import cast

import jax
import numpy as np
from jax import Array

from jaxtemper._adapt.adapter import Tuning, WarmUpRound
from jaxtemper._adapt.fitting import Fit, scale_range
from jaxtemper._adapt.inertia import lasting_leaps
from jaxtemper._adapt.metric import fit_of
from jaxtemper._chains import safe_share
from jaxtemper._targets import force
from jaxtemper.integrators._langevin import Integrator
from jaxtemper.integrators._masses import Mobility, flat_mass

# The leap times the highest frequency. Past 2 it blows up, and rare spots are worse.
_STABLE = 1.25
_NUM_POINTS, _POWERS, _NUDGE = 256, 10, 0.1  # Of the search for that frequency; the last in widths.
_MOVES = (16, 64)  # Fewer would not pay for storing a draw.


def first_dynamics(
    tuning: Tuning, pilot: WarmUpRound
) -> tuple[float, float, np.ndarray | None, np.ndarray | None, int]:
    """The first fields of `Dynamics`. Tuned masses give each coordinate alone the frequency 1."""
    problem, betas, method = pilot.problem, tuning.betas, pilot.problem.plan.method
    given = cast(Integrator, method._kernel).mass
    space = problem.space
    extent = scale_range(problem.space.dtype)
    widths = np.array([fit_of(tuning, pilot.untuned, space, k).widths for k in range(len(betas))])
    mass = (
        np.clip(widths[0] ** -2 / betas[0], *extent) if given is None else flat_mass(given, space)
    )
    ratios = widths[0] / widths[-1] if problem.path.is_linear else (widths[0] / widths).T
    hot_mass = np.clip(ratios**2, *extent) if method._can_hold else None
    # How far a unit normal momentum carries each coordinate in unit time, `(coordinate, rung)`.
    speed = np.broadcast_to(1 / np.sqrt(betas[0] * mass)[:, None], widths.T.shape)
    if hot_mass is not None:
        rung, column = np.arange(len(betas))[:, None], betas[:, None]
        speed = speed * Mobility(hot_mass, 1).pace(rung, column, column, np)[..., 0]
    # Between walls there is no curvature, and only the widths limit the step.
    longest = float(np.min(widths.T / speed))
    leap = 1 / max(_highest_frequency(pilot, betas, longest * speed) / _STABLE, 1) * longest
    step, coldest = safe_share(space.size) * leap, pilot.landscape.at(betas[0])
    memory = step * lasting_leaps(problem, coldest, pilot.chains, Fit.diagonal(speed[:, 0]), step)
    moves = 2 * math.ceil(np.clip(memory / leap / 3, *_MOVES) / 2)  # Even, as swaps take turns.
    return leap, float(memory), mass if given is None else None, hot_mass, moves


@np.errstate(all="ignore")
def _highest_frequency(pilot: WarmUpRound, betas: np.ndarray, scale: np.ndarray) -> float:
    """That of all but the stiffest few replicas, by power iteration in units of `scale`."""
    state = jax.tree.map(
        lambda x: x.astype(float), pilot.chains.first(max(8, _NUM_POINTS // len(betas)))
    )
    beta, scale, landscape = cast(Array, betas[:, None]), scale[..., None], pilot.landscape
    direction = np.random.default_rng(pilot.problem.key).standard_normal(state.position.shape)
    for _ in range(_POWERS):
        direction = direction / np.linalg.norm(direction, axis=0)
        moved = state.position + _NUDGE * scale * np.nan_to_num(direction)
        there = landscape.replicas(landscape.space.from_rows(moved))
        direction = scale * (force(state, beta) - force(there, beta)) / _NUDGE
    curvature = np.linalg.norm(direction, axis=0)
    return float(np.quantile(np.nan_to_num(curvature, posinf=0), 0.99) ** 0.5)
