"""An integrator's first masses, step and friction, from where the pilot ends."""

import math
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import Chains, safe_share
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._targets import force
from jaxtemper._warmup.fitting import Fit, scale_range
from jaxtemper._warmup.inertia import lasting_leaps
from jaxtemper._warmup.stage import Gait
from jaxtemper.integrators._masses import Mobility, flat_mass

# The leap times the highest frequency. Past 2 it blows up, and rare spots are worse.
_STABLE = 1.25
_NUM_POINTS, _POWERS, _NUDGE = 256, 10, 0.1  # Of the search for that frequency; the last in widths.
_MOVES = (16, 64)  # Fewer would not pay for storing a draw.


def first_gait(method: Any, pilot: Chains, terrain: Terrain, fits: list[Fit]) -> Gait:
    """`fits` are the pilot's metrics. Tuned masses give each coordinate alone the frequency 1."""
    betas, given, layout = pilot.betas, method._kernel.mass, terrain.layout
    widths, extent = np.array([fit.widths for fit in fits]), scale_range(layout.dtype)
    mass = (
        np.clip(widths[0] ** -2 / betas[0], *extent) if given is None else flat_mass(given, layout)
    )
    ratios = (widths[0] / widths).T if terrain.model.is_family else widths[0] / widths[-1]
    hot_mass = np.clip(ratios**2, *extent) if method._can_hold else None
    # How far a unit normal momentum carries each coordinate in unit time, `(coordinate, rung)`.
    speed = np.broadcast_to(1 / np.sqrt(betas[0] * mass)[:, None], widths.T.shape)
    if hot_mass is not None:
        rung, column = np.arange(len(betas))[:, None], betas[:, None]
        speed = speed * Mobility(hot_mass, 1).pace(rung, column, column, np)[..., 0]
    # Between walls there is no curvature, and only the widths limit the step.
    longest = float(np.min(widths.T / speed))
    leap = 1 / max(_highest_frequency(pilot, terrain, longest * speed) / _STABLE, 1) * longest
    step = safe_share(layout.size) * leap
    memory = step * lasting_leaps(pilot, terrain, Fit.diagonal(speed[:, 0]), step)
    moves = 2 * math.ceil(np.clip(memory / leap / 3, *_MOVES) / 2)  # Even, as swaps take turns.
    return Gait(leap, float(memory), mass if given is None else None, hot_mass, moves)


def _highest_frequency(pilot: Chains, terrain: Terrain, scale: np.ndarray) -> float:
    """That of all but the stiffest few replicas, by power iteration in units of `scale`."""
    state = pilot.state(max(8, _NUM_POINTS // len(pilot.betas)))
    state = jax.tree.map(lambda x: x.astype(np.float64), state)
    beta: Any = pilot.betas[:, None]
    scale, shape = scale[..., None], state.position.shape
    direction = np.random.default_rng(pilot.inputs.key).standard_normal(shape)
    with np.errstate(all="ignore"):
        for _ in range(_POWERS):
            direction = direction / np.linalg.norm(direction, axis=0)
            moved = state.position + _NUDGE * scale * np.nan_to_num(direction)
            there = terrain.replicas(terrain.layout.from_rows(moved))
            direction = scale * (force(state, beta) - force(there, beta)) / _NUDGE
        curvature = np.linalg.norm(direction, axis=0)
    return float(np.quantile(np.nan_to_num(curvature, posinf=0), 0.99) ** 0.5)
