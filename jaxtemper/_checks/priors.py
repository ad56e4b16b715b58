"""Checks of a prior, each against a way to get a wrong evidence in silence."""

import dataclasses
import functools

import jax
import numpy as np
from jax import Array

from jaxtemper._backend import PyTree, light_jit, plain_map
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._landscape.widths import widths
from jaxtemper._problem import CHECK, Problem
from jaxtemper._targets import Path, Position
from jaxtemper.kernels._kernel import Kernel

_NUM_MOVES, _FARTHEST_WHOLE = 24, 1e7
_LEAST_WHOLE_STEP = 0.3  # One entry in ten then changes.
_MOST_SHIFT = 5.5  # In standard errors.


def drawn(problem: Problem) -> tuple[Position, np.ndarray]:
    """Many draws of the prior in their held form, and its energies there."""
    path = problem.path
    count = int(np.clip(2**17 // path.space.size, 1024, 32768))
    held = problem.prior_draws(np.arange(count))
    before = prior_energies(problem, held)
    is_inside = np.isfinite(before)
    if path.space.is_smooth and (fixed := np.flatnonzero((held == held[:, :1]).all(1))).size:
        raise ValueError(
            f"Every draw of sample_prior has the same {path.space.names(fixed)}. A parameter "
            "that a prior of zero width fixes would block every move. Take it out of the position."
        )
    if is_inside.mean() < 0.99:
        rounding = getattr(path.target, "_rounding", None)
        raise ValueError(
            rounding
            or "sample_prior gave draws where log_prior is -inf or NaN. The two must describe the "
            "same distribution, in the same coordinates."
        )
    return jax.tree.map(lambda x: x[..., is_inside], (held, before))


def doubts(problem: Problem, held: Position, before: np.ndarray) -> list[str]:
    """A warning if what was `drawn` does not fit `log_prior`.

    If the draws follow the prior, moves that leave the prior invariant change no average.
    """
    path, space, count = problem.path, problem.space, len(before)
    # Only the user's own move knows which discrete states there are.
    is_users = not space.is_smooth and problem.plan.method._kernel._is_users
    if not is_users:
        held = _wrapped(path, held)
        width = _quartiles(held.astype(np.float64))[1] / len(held) ** 0.5
        width = np.where(space.is_real[:, None], width, np.maximum(width, _LEAST_WHOLE_STEP))
    random, moved, now = np.random.default_rng(problem.key), held, before
    for move in range(1, _NUM_MOVES + 1):
        if not is_users:
            step = width * random.standard_normal(held.shape, np.float32)
            step[~space.is_real] = np.round(step[~space.is_real])
            trial = _wrapped(path, (moved + step).astype(held.dtype))
            correction = np.where(space.holds(trial, np), 0, -np.inf)
        else:
            keys = problem.keys(CHECK, move * count + np.arange(count))
            proposed = _propose(
                path, problem.plan.method._kernel, moved, keys, problem.trace.digest
            )
            trial, correction = jax.tree.map(np.asarray, proposed)
        new = prior_energies(problem, trial)
        with np.errstate(invalid="ignore"):
            accepted = (now - new + correction > np.log(random.random(count))) & np.isfinite(new)
        moved, now = jax.tree.map(functools.partial(np.where, accepted), (trial, new), (moved, now))
    if _shift(_rows((held, before)), _rows((moved, now))) < _MOST_SHIFT:
        return []
    own = ", or the kernel does not keep the prior at β = 0" * is_users
    return [
        f"The draws of sample_prior do not follow log_prior{own}, so every estimate may be biased. "
        "Look for a wrong parameter, or a missing Jacobian, or leave sample_prior out."
    ]


def _wrapped(path: Path, rows: np.ndarray) -> np.ndarray:
    return rows if path.periods is None else path.periods.wrapped(rows)


def prior_energies(problem: Problem, held: Position) -> np.ndarray:
    """At points along one axis, which need no wrapping. The likelihood is not called."""
    path = dataclasses.replace(problem.path, periods=None, fence=None)
    return np.asarray(_prior_energy(path, held, problem.trace.digest))


def _rows(tree: PyTree) -> np.ndarray:
    leaves = [x.reshape(-1, x.shape[-1]) for x in jax.tree.leaves(tree)]
    return np.concatenate(leaves, dtype=np.float64)


def _quartiles(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's median and interquartile range."""
    lower, centre, upper = np.quantile(rows, [0.25, 0.5, 0.75], axis=1)[..., None]
    return centre, upper - lower


def _shift(before: np.ndarray, after: np.ndarray) -> float:
    """The largest change in the place or the width of a row, in standard errors."""
    centre, width = _quartiles(np.concatenate([before, after], axis=1))
    # Bounded, because a prior need have no moments.
    old, new = (np.tanh((x - centre) / np.where(width > 0, 2 * width, 1)) for x in (before, after))
    change = np.concatenate([new - old, new**2 - old**2])
    return float(np.max(np.abs(change.sum(1)) / np.sqrt((change**2).sum(1) + 1e-6)))


@functools.partial(light_jit, static_argnums=4)
def _propose(path: Path, kernel: Kernel, held: Position, keys: Array, digest: str) -> PyTree:
    """The user's move at β = 0, and the log of the factor in its acceptance rate."""

    return jax.vmap(functools.partial(kernel._at_prior, path), -1, -1)(held, keys)


@functools.partial(light_jit, static_argnums=2)
def _prior_energy(path: Path, held: Position, digest: str) -> Array:
    return plain_map(path.prior_energy, 1)(held)


def is_proper(problem: Problem, landscape: Landscape, point: np.ndarray) -> bool:
    """Whether the prior falls faster than 1/distance along rays from `point`.

    Under a user's own move, whole numbers are taken for discrete states and stay as they are.
    """
    space = problem.path.space
    is_free = space.is_smooth | (point != np.round(point))
    if not problem.plan.method._kernel._is_users:
        is_free = space.highest > 1
    free = np.flatnonzero(is_free & np.isinf(landscape.periods_along(np.arange(space.size))))
    if not free.size:
        return True
    is_real, unit = space.is_real[free], np.ones(len(free))
    unit[is_real] = np.nan_to_num(widths(landscape.at(0), point, free[is_real]).reach, nan=1.0)
    some = np.arange(len(free))[:: max(1, len(free) // 512)]
    rays = np.zeros((len(point), len(some) + 1))
    rays[free[some], np.arange(len(some))], rays[free, -1] = unit[some], unit
    rays = np.concatenate([rays, -rays], axis=1)
    # As many widths out as the type can square.
    farthest = 1e100 if space.dtype == np.float64 else 1e17

    def energy(distance: float) -> np.ndarray:
        # Whole numbers go as far, in proportion, as their type holds them.
        reach = np.where(space.is_real, distance, np.ceil(distance / farthest * _FARTHEST_WHOLE))
        with np.errstate(over="ignore"):
            points = point[:, None] + reach[:, None] * rays
            found = prior_energies(problem, space.from_rows(points))
        return np.where(space.holds(points, np), found, np.inf)

    # Where a flat prior only overflows to NaN, that is no edge to measure from.
    is_overflow = np.isnan(energy(4.0))
    rays[:, is_overflow] = np.sign(rays[:, is_overflow])
    here, near, far = energy(0), energy(farthest / 1e4), energy(farthest)
    # A huge finite penalty, written in place of -inf, is as good as a wall.
    reached = np.isfinite(far) & (near < here + 1e3)
    return not np.any(far[reached] - near[reached] < 1.01 * np.log(1e4))
