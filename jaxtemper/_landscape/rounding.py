"""How much of the target's value is rounding: noise in its terms, and error in its data."""

import dataclasses
import functools
import warnings
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import DTypeLike

from jaxtemper._backend import calls_python, on_host, primitives_in, widened
from jaxtemper._landscape.evaluator import energies, evaluate
from jaxtemper._landscape.landscape import Landscape, reduced_of
from jaxtemper._targets import State

_NUM_LINES, _LINE_LENGTH = 8, 12
_STEP = 0.01  # In widths. The fourth difference of a smooth function is then 1e-8.


class Discrepancy(NamedTuple):
    """How two evaluations of a target differ over some points."""

    spread: float  # Of the log density, which distorts the distribution.
    offset: float  # Of the energy, which shifts ratios of normalising constants.


def noise(landscape: Landscape, points: np.ndarray, width: np.ndarray) -> float:
    """The noise in the log density, from fourth differences along lines (Moré and Wild 2011)."""
    points = points[:, np.arange(_NUM_LINES) % points.shape[1]]
    direction = np.random.default_rng(0).standard_normal(points.shape) / len(points) ** 0.5
    step = _STEP * width[:, None] * direction
    # On this grid the points of a line are held exactly.
    grid = landscape.spacing(np.abs(points) + _LINE_LENGTH * np.abs(step))
    points, step = (np.round(x / grid) * grid for x in (points, step))
    lines = points[..., None] + step[..., None] * np.arange(_LINE_LENGTH)
    reduced = landscape.reduced(lines.reshape(len(points), -1)).reshape(_NUM_LINES, -1)
    differences = np.diff(reduced[np.isfinite(reduced).all(1)], 4)
    return float(np.median(np.sqrt(np.mean(differences**2, 1) / 70))) if differences.size else 0.0


def against_float64(landscape: Landscape, points: np.ndarray) -> Discrepancy | None:
    """The error of a float32 target; `None` if it cannot be evaluated as it is in float64."""
    points = points.astype(landscape.space.dtype)
    fine = in_float64(landscape, points)
    return fine and _discrepancy(landscape.state(points), fine, landscape.beta)


def in_float64(landscape: Landscape, points: np.ndarray) -> State | None:
    if landscape.space.dtype == np.float64 or calls_python(landscape.evaluator.digest):
        return None
    space = landscape.space
    dtypes = tuple(np.dtype(float) if _is_float(dtype) else dtype for dtype in space.dtypes)
    space = dataclasses.replace(space, dtype=np.dtype(float), dtypes=dtypes)

    def wider(leaf: np.ndarray | float) -> np.ndarray | float:
        # A copy, since JAX remembers the 32-bit form of an array that it has seen.
        return np.array(leaf, float) if _is_float(getattr(leaf, "dtype", int)) else leaf

    path = dataclasses.replace(
        jax.tree.map(wider, landscape.path),
        space=space,
        has_gradient=False,
        lanes_at_once=points.shape[1],
    )
    held = space.from_rows(landscape.wrapped(points)[:, None])
    try:
        with warnings.catch_warnings(), widened(), on_host():
            warnings.simplefilter("ignore")
            arguments = (path, held, landscape.evaluator.digest)
            # Random numbers from a fixed key are other ones in float64.
            if primitives_in(evaluate.trace(*arguments).jaxpr) & {"random_bits", "random_gamma"}:
                return None
            return jax.tree.map(lambda x: np.asarray(x)[0], evaluate(*arguments))
    except Exception:  # Such as a loop whose carry is declared float32.
        return None


def under_jitter(landscape: Landscape, points: np.ndarray, array: np.ndarray) -> float:
    """How much the log density would change if `array` were rounded to float32 anew."""
    path = dataclasses.replace(landscape.path, has_gradient=False)
    held = landscape.space.from_rows(landscape.wrapped(points)[:, None])
    closed, shapes = jax.make_jaxpr(functools.partial(energies, path), return_shape=True)(held)
    array = array.astype(np.float32)
    away = np.where(np.random.default_rng(0).random(array.shape) < 0.5, np.inf, -np.inf)
    other = np.nextafter(array, away.astype(array.dtype))
    is_it = [x.dtype == np.float32 and np.array_equal(x, array) for x in closed.consts]
    if not any(is_it):
        return 0.0
    consts = [other if found else x for found, x in zip(is_it, closed.consts, strict=True)]

    @jax.jit
    def run(consts: list[object]) -> State:
        found = core.jaxpr_as_fun(core.ClosedJaxpr(closed.jaxpr, consts))(*jax.tree.leaves(held))
        return jax.tree.unflatten(jax.tree.structure(shapes), [x[0] for x in found])

    states = (jax.tree.map(np.asarray, run(list(x))) for x in (closed.consts, consts))
    # A rounding error is uniform within half a step.
    return _discrepancy(next(states), next(states), landscape.beta).spread / 12**0.5


def _discrepancy(first: State, second: State, beta: float | np.ndarray) -> Discrepancy:
    reduced = np.stack([reduced_of(first, beta), reduced_of(second, beta)])
    is_finite = np.isfinite(reduced).all(0)
    if not is_finite.any():
        return Discrepancy(0.0, 0.0)
    # Quartiles, because a point at a jump of the target may fall on either side of it.
    lower, upper = np.quantile(np.diff(reduced[:, is_finite], axis=0), [0.25, 0.75])
    offset = np.median(first.energy[is_finite].astype(float) - second.energy[is_finite])
    return Discrepancy(float(upper - lower) / 1.35, float(offset))


def _is_float(dtype: DTypeLike) -> bool:
    return bool(jnp.issubdtype(dtype, jnp.floating))
