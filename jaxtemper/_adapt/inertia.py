"""How long inertia carries the slowest probes, from trajectories that the host drives.

A torsion keeps going through dozens of a bond's vibrations. The jump of the whole position cannot
show that: it stalls when the bonds turn round, or grows for ever if the molecule may drift.
"""

import functools

import numpy as np
from jax import Array

from jaxtemper._adapt.fitting import Fit
from jaxtemper._backend import plain_map, quick_jit
from jaxtemper._chains import Chains
from jaxtemper._landscape.landscape import Evaluation, Landscape
from jaxtemper._problem import Functions, Problem
from jaxtemper._targets import Path, Position
from jaxtemper._targets.observables import values_of
from jaxtemper.kernels._leapfrog import leap

_MOST_LEAPS, _NUM_WALKERS = 320, 64
_NEAR_BEST = 0.5  # In a harmonic well the jump for each step falls to this in 0.6 of a period.
_SLOW_SHARE = 0.25  # Of the probes.


@np.errstate(all="ignore")
def lasting_leaps(
    problem: Problem, landscape: Landscape, chains: Chains, fit: Fit, step: float
) -> int:
    """The leapfrog steps through which the slowest probes' squared jump grows about linearly.

    It is measured on the coldest rung, in this metric. A hot one may be a liquid, where it always
    does.
    """
    points, is_real = chains.first(_NUM_WALKERS).position[:, 0], landscape.space.is_real
    points = points[:, np.arange(_NUM_WALKERS) % points.shape[1]].astype(np.float64)
    random = np.random.default_rng([*problem.key, chains.step])
    probe = functools.partial(probed, problem)

    def evaluate(reals: np.ndarray) -> tuple[Evaluation, np.ndarray]:
        points[is_real] = reals
        there = landscape.evaluate(points, fit.scale)
        return there, -there.gradient[is_real]

    first, (start, push) = probe(points), evaluate(points[is_real])
    variance, drawn = first.var(axis=1), random.standard_normal(push.shape)
    momentum, best, last = drawn + step / 2 * fit.pull(push), 0.0, 1
    for leaps in range(1, _MOST_LEAPS + 1):
        before = momentum
        there, momentum = leap(points[is_real], momentum, step, step, fit, evaluate)
        heating = np.sum(((before + momentum) / 2) ** 2 - drawn**2, 0) / 2
        chance = np.exp(-np.maximum(there.reduced - start.reduced + heating, 0))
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


def probed(problem: Problem, points: np.ndarray) -> np.ndarray:
    """The probes of the position `(probe, point)`, on the host."""
    if problem.coordinates is not None:
        return problem.coordinates.values(points, np)
    rows, path = problem.probes.watched, problem.path
    if rows is None:
        return points[:0]
    held = path.space.from_rows(points)
    return np.asarray(
        _watched(path, problem.measures.watch, held, problem.trace.digest), np.float64
    )[rows]


@functools.partial(quick_jit, static_argnums=3)
def _watched(path: Path, watch: Functions, held: Position, digest: str) -> Array:
    return plain_map(functools.partial(values_of, "The watched", watch, path), 1)(held)
