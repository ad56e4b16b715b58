"""Checks of a prior, each against a way to get a wrong evidence in silence."""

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

_NUM_MOVES = 24
_MOST_SHIFT = 5.5  # In standard errors.


def try_draws(problem: Problem) -> tuple[np.ndarray, list[str]]:
    """Return some prior draws `(coordinate, draw)`, and a warning if they do not fit `log_prior`.

    If the draws follow the prior, moves that leave the prior invariant change no average.
    """
    path, digest = problem.path, problem.trace.digest
    count = int(np.clip(2**17 // path.space.size, 1024, 32768))
    held = problem.prior_draws(np.arange(count))
    before = np.asarray(_prior_energy(path, held, digest))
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
    random, moved, now = np.random.default_rng(problem.key), held, before
    if path.space.is_smooth:
        width = _quartiles(held[:, is_inside].astype(np.float64))[1] / len(held) ** 0.5
    for move in range(1, _NUM_MOVES + 1):
        if path.space.is_smooth:
            noise = random.standard_normal(held.shape, np.float32)
            trial, correction = (moved + width * noise).astype(held.dtype), 0.0
        else:
            # Only the user's own move knows which states there are.
            keys = problem.keys(CHECK, move * count + np.arange(count))
            proposed = _propose(path, problem.plan.method._kernel, moved, keys, digest)
            trial, correction = jax.tree.map(np.asarray, proposed)
        new = np.asarray(_prior_energy(path, trial, digest))
        with np.errstate(invalid="ignore"):
            accepted = (now - new + correction > np.log(random.random(count))) & np.isfinite(new)
        moved, now = jax.tree.map(functools.partial(np.where, accepted), (trial, new), (moved, now))
    some = path.space.rows(held, 1)[:, is_inside][:, :256]
    if _shift(_rows((held, before))[:, is_inside], _rows((moved, now))[:, is_inside]) < _MOST_SHIFT:
        return some, []
    own = "" if path.space.is_smooth else ", or the kernel does not keep the prior at β = 0"
    return some, [
        f"The draws of sample_prior do not follow log_prior{own}, so every estimate may be biased. "
        "Look for a wrong parameter, or a missing Jacobian, or leave sample_prior out."
    ]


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
    free = np.flatnonzero(space.is_smooth | (point != np.round(point)))
    if not free.size:
        return True
    unit = np.nan_to_num(widths(landscape.at(0), point, free).reach, nan=1.0)
    some = np.arange(len(free))[:: max(1, len(free) // 512)]
    rays = np.zeros((len(point), len(some) + 1))
    rays[free[some], np.arange(len(some))], rays[free, -1] = unit[some], unit
    rays = np.concatenate([rays, -rays], axis=1)

    def energy(distance: float) -> np.ndarray:
        with np.errstate(over="ignore"):
            held = space.from_rows(point[:, None] + distance * rays)
        return np.asarray(_prior_energy(problem.path, held, problem.trace.digest))

    # Where a flat prior only overflows to NaN, that is no edge to measure from.
    is_overflow = np.isnan(energy(4.0))
    rays[:, is_overflow] = np.sign(rays[:, is_overflow])
    # As many widths out as the type can square.
    farthest = 1e100 if space.dtype == np.float64 else 1e17
    here, near, far = energy(0), energy(farthest / 1e4), energy(farthest)
    # A huge finite penalty, written in place of -inf, is as good as a wall.
    reached = np.isfinite(far) & (near < here + 1e3)
    return not np.any(far[reached] - near[reached] < 1.01 * np.log(1e4))
