"""The target at any points, through plain `vmap`, in one compiled program."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtemper._targets import Model, State
from jaxtemper._xla import calls_python, quick_jit

_NUMBERS_AT_ONCE = 2**18
MOST_WITH_GRADIENT = 200  # Coordinates. With more, a second program costs less than idle forces.


class Terrain:
    """Points are columns of an array `(coordinate, point)`, in float64 on the host."""

    def __init__(self, model: Model, digest: str) -> None:
        self.model, self.layout = dataclasses.replace(model, is_plain=True), model.layout
        self.digest, self.eps = digest, float(np.finfo(model.layout.dtype).eps)
        most = 8 if calls_python(digest) else 128
        self.batch = int(np.clip(_NUMBERS_AT_ONCE // self.layout.size, 8, most))

    def state(self, points: np.ndarray, *, with_gradient: bool = False) -> State:
        """The energies at `points`; every array of the state ends in the axis of points."""
        is_wanted = with_gradient or self.layout.size <= MOST_WITH_GRADIENT
        model = dataclasses.replace(self.model, has_gradient=self.model.has_gradient and is_wanted)
        count, parts = points.shape[1], []
        for first in range(0, count, self.batch):
            some = points[:, first : first + self.batch]
            some = np.pad(some, ((0, 0), (0, self.batch - some.shape[1])), mode="edge")
            with np.errstate(over="ignore", invalid="ignore"):
                state = evaluate(model, self.layout.from_rows(some[:, None]), self.digest)
            parts.append(
                state if with_gradient else state._replace(gradient=None, prior_gradient=None)
            )
        return jax.tree.map(lambda *x: np.concatenate(x, -1)[..., 0, :count], *parts)

    def height(self, points: np.ndarray, beta: float) -> np.ndarray:
        """Minus the log density at `beta`. Where that is not finite it is +inf."""
        return height(self.state(points), beta)

    def spacing(self, points: np.ndarray) -> np.ndarray:
        """The distance to the next number that the positions' type holds."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.spacing(np.abs(points).astype(self.layout.dtype)).astype(np.float64)


def height(state: State, beta: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        total = beta * state.energy.astype(np.float64) if beta else np.zeros(state.energy.shape)
        total = total if state.prior_energy is None else total + state.prior_energy
    return np.where(np.abs(total) < 1e100, total, np.inf)


def shifted(points: np.ndarray, axes: Any, distances: Any) -> np.ndarray:
    """Copies of one point, or as many points, each moved along its own axis."""
    moved = np.array(np.broadcast_to(points.reshape(len(points), -1), (len(points), len(axes))))
    moved[axes, np.arange(len(axes))] += distances
    return moved


def energies(model: Model, held: Any, digest: str = "") -> State:
    return model.evaluate(State(None), held, stored=False)._replace(position=None)


evaluate = quick_jit(energies, static_argnums=2)
