"""Where the cell of each periodic coordinate lies, and how many such cells users see."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxtemper._backend import plain_map, quick_jit
from jaxtemper._landscape import periods as search
from jaxtemper._landscape.trial import Trial
from jaxtemper._problem import Measures, Problem
from jaxtemper._targets import Path, Periods, Position
from jaxtemper._targets.observables import flattened, observe
from jaxtemper._targets.periods import multiple_for

_MOST_WALLED = 256  # Coordinates whose walls are looked for.
_SLACK = 1e-4  # In periods.


def periods_of(problem: Problem, trial: Trial, draws: np.ndarray | None) -> Periods | None:
    """Those that the user gave, or else those that are found. `draws` are the prior's."""
    if (length := problem.given_periods) is not None:
        low = _given_cells(trial, length)
    elif trial.is_usable:
        length, low = _found_cells(problem, trial)
    if length is None or not np.isfinite(length).any():
        return None
    length, images = np.where(np.isfinite(length), length, 0), np.ones(len(length))
    is_open = np.isnan(low) & (length > 0)  # No walls say where its cell lies.
    if problem.given_periods is None and is_open.any():
        # Other parameters of a family may weigh features that repeat less often than any rung does.
        length = length * _multiple(problem, trial, length, is_open, of_features=True)
        images = np.where(is_open, _folds(problem, length), 1)
        images *= _multiple(problem, trial, length * images, is_open, of_features=False)
    shown = length * images
    low = np.where(
        is_open, -shown / 2 * ~_begins_at_zero(problem, shown, draws), np.nan_to_num(low)
    )
    return Periods(low, length, images if images.max() > 1 else None)


def _found_cells(problem: Problem, trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """The periods, and the lower wall where one lies between walls."""
    (length, walled), low = search.found_periods(trial), np.full(len(trial.unit), np.nan)
    # A move of the user's may rely on the walls.
    if len(walled) <= _MOST_WALLED and not problem.plan.method._kernel._is_users:
        for axis, *walls in zip(walled, *search.walls_of(trial, walled), strict=True):
            if np.isfinite(walls).all() and search.has_seam(trial, axis, *walls):
                length[axis] = search.snapped(walls[1] - walls[0])
                low[axis] = _on_grid(walls[0], length[axis])
    return length, low


def _given_cells(trial: Trial, length: np.ndarray) -> np.ndarray:
    """The low end of each cell that must hold the room between two walls, and else NaN."""
    axes, low = np.flatnonzero(np.isfinite(length)), np.full(len(length), np.nan)
    if trial.is_usable:
        axes = axes[~search.repeating(trial, axes, length[axes])]
        for axis, first, last in zip(axes, *search.walls_of(trial, axes), strict=True):
            if not last - first < (1 + _SLACK) * length[axis]:
                raise ValueError(
                    f"periods gives {trial.landscape.space.name(axis)} the period "
                    f"{length[axis]:.6g}, but the target does not repeat so. Mend the period, wrap "
                    "the coordinate in the target, or make the target infinite outside one cell."
                )
            low[axis] = _on_grid((first + last - length[axis]) / 2, length[axis])
    return low


def _on_grid(low: float, length: float) -> float:
    """Zero or half a period, if that is what a wall lies at up to rounding."""
    halves = round(2 * low / length)
    return halves * length / 2 if abs(2 * low / length - halves) < _SLACK else low


def _folds(problem: Problem, length: np.ndarray) -> np.ndarray:
    """How often each period goes into a turn, in radians or degrees, if it is an angle's."""
    found, shapes = np.ones(len(length)), problem.space.shapes
    is_point = problem.space.by_coordinate([len(x) > 1 and x[-1] in (2, 3) for x in shapes])
    for turn, most in search.TURNS.items():
        for fold in range(2, most + 1):
            # A box of 60 or 90 is likelier than so many angles in degrees.
            found[np.isclose(fold * length, turn, 1e-6) & ~(is_point & (turn == 360))] = fold
    return found


def _begins_at_zero(problem: Problem, length: np.ndarray, draws: np.ndarray | None) -> np.ndarray:
    """Where the prior's draws or the bins of a profile run from 0 to a period."""
    found = np.zeros(len(length), bool)
    if draws is not None:
        found = (draws.min(axis=1) >= 0) & (draws.max(axis=1) > length / 2)
    for edges in (x for each in (problem.profiles or {}).values() for x in each):
        found |= (edges[0] == 0) & np.isclose(edges[-1], length, _SLACK)
    return found


def _multiple(
    problem: Problem, trial: Trial, length: np.ndarray, is_open: np.ndarray, *, of_features: bool
) -> np.ndarray:
    """For each coordinate, the periods that the features or the user's other functions need."""
    path, measures = problem.path, None if of_features else problem.measures
    if path.is_linear if measures is None else not (any(measures) or path.transform):
        return np.ones(len(length))

    def values(points: np.ndarray) -> np.ndarray:
        held = path.space.from_rows(points)
        return np.asarray(_values(path, measures, held, problem.trace.digest))

    return np.where(is_open, multiple_for(values, trial.points, length * is_open), 1)


@functools.partial(quick_jit, static_argnums=3)
def _values(path: Path, measures: Measures | None, held: Position, digest: str) -> Array:
    def columns(held: Position, fixed: Position) -> Array:
        if measures is None:
            return flattened(path.features(held))
        pair = path.shown(held), path.shown(fixed)
        found = [
            observe(name, fn, *pair[:count])
            for functions, count in zip(measures, (1, 1, 2), strict=True)
            for name, fn in (functions or {}).items()
        ]
        return flattened([pair[0], found])

    unshifted = jax.tree.map(lambda x: jnp.broadcast_to(x[..., :1, ::-1], x.shape), held)
    return plain_map(columns)(held, unshifted)
