"""How long inertia carries the slowest probes, from trajectories that the host drives.

A torsion keeps going through dozens of a bond's vibrations. The jump of the whole position cannot
show that: it stalls when the bonds turn round, or grows for ever if the molecule may drift.
"""

import functools
from typing import Any

import numpy as np

from jaxtemper._chains import Chains, RunInputs, values_of
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._targets import Model
from jaxtemper._warmup.fitting import Fit
from jaxtemper._xla import plain_map, quick_jit

_MOST_LEAPS, _NUM_WALKERS = 320, 64
_NEAR_BEST = 0.5  # In a harmonic well the jump for each step falls to this in 0.6 of a period.
_SLOW_SHARE = 0.25  # Of the probes.


@np.errstate(all="ignore")
def lasting_leaps(chains: Chains, terrain: Terrain, fit: Fit, step: float) -> int:
    """The leapfrog steps through which the slowest probes' squared jump grows about linearly.

    It is measured on the coldest rung, in this metric. A hot one may be a liquid, where it always
    does.
    """
    points, is_real = chains.state(_NUM_WALKERS).position[:, 0], terrain.layout.is_real
    points = points[:, np.arange(_NUM_WALKERS) % points.shape[1]].astype(np.float64)
    random, beta = np.random.default_rng([*chains.inputs.key, chains.step]), chains.betas[0]
    probe = functools.partial(_probed, chains.inputs)
    first, start = probe(points), terrain.slopes(points, beta, fit.scale)
    variance, drawn = first.var(axis=1), random.standard_normal(points[is_real].shape)
    momentum, best, last = drawn - step / 2 * fit.pull(start.slope[is_real]), 0.0, 1
    for leaps in range(1, _MOST_LEAPS + 1):
        points[is_real] += step * fit.push(momentum)
        there = terrain.slopes(points, beta, fit.scale)
        kick = step * fit.pull(there.slope[is_real])
        error = there.height - start.height + np.sum((momentum - kick / 2) ** 2 - drawn**2, 0) / 2
        momentum, chance = momentum - kick, np.exp(-np.maximum(error, 0))
        squares = np.nan_to_num(chance * (probe(points) - first) ** 2, posinf=0)
        jumps = np.sort(squares.mean(axis=1) / variance)
        jumps = jumps[(jumps > 0) & (jumps < np.inf)]
        if jumps.size:
            rate = np.exp(np.log(jumps[: 1 + int(_SLOW_SHARE * len(jumps))]).mean()) / leaps
            best = max(best, rate)
            last = leaps if rate >= _NEAR_BEST * best else last
        if leaps > 1.25 * last + 8:  # A dip may be the turning of faster motions, or noise.
            break
    return last


def _probed(inputs: RunInputs, points: np.ndarray) -> np.ndarray:
    if inputs.coordinates is not None:
        return inputs.coordinates.values(points, np)
    rows, model = inputs.probes[0].watched, inputs.model
    if rows is None:
        return points[:0]
    held = model.layout.from_rows(points)
    return np.asarray(_watched(model, inputs.watch, held, inputs.digest), np.float64)[rows]


@functools.partial(quick_jit, static_argnums=3)
def _watched(model: Model, watch: Any, held: Any, digest: str) -> Any:
    return plain_map(functools.partial(values_of, "The watched", watch, model), 1)(held)
