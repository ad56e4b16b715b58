"""The target at any points, through plain `vmap`, in one compiled program."""

import copy
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtemper._chains import processes
from jaxtemper._targets import Model, State
from jaxtemper._xla import calls_python, light_jit, to_host

_MOST_AT_ONCE, _NUMBERS_AT_ONCE = 128, 2**18
_OPERATIONS_AT_ONCE = 2**21  # Beside which the cost of the call itself is small.
MOST_WITH_GRADIENT = 200  # Coordinates. With more, a second program costs less than idle forces.
_DIFFERENCE = 0.5  # In widths. So wide a difference sees past rounding and small jumps.


class Slopes(NamedTuple):
    """Minus the log density, +inf where that is not finite; its gradient; and the energy."""

    height: np.ndarray
    slope: np.ndarray
    energy: np.ndarray


class Terrain:
    """Points are columns of an array `(coordinate, point)`, in float64 on the host.

    `cost` is the number of operations in an evaluation.
    """

    def __init__(self, model: Model, digest: str, cost: float = 1.0) -> None:
        # On one axis, which is the quickest to trace.
        self.model = dataclasses.replace(model, is_plain=True, lanes_at_once=_MOST_AT_ONCE)
        self.layout = model.layout
        self.digest, self.eps = digest, float(np.finfo(model.layout.dtype).eps)
        most = (
            8
            if calls_python(digest)
            else np.clip(_OPERATIONS_AT_ONCE / max(cost, 1), 32, _MOST_AT_ONCE)
        )
        self.batch = 2 ** int(np.log2(np.clip(_NUMBERS_AT_ONCE // self.layout.size, 8, most)))
        self._count, self._rung = [0], 0
        self.visited: list[np.ndarray] | None = None  # If a list, it gets the points of `state`.

    def on_rung(self, rung: int) -> "Terrain":
        """A family is evaluated on its first rung, and by this copy on another."""
        other = copy.copy(self)
        other._placed, other._rung = self._placed, rung
        return other

    def of_model(self, model: Model) -> "Terrain":
        """The terrain of a model with the same shapes and functions."""
        other = Terrain(model, self.digest)
        other.batch, other._count = self.batch, self._count
        return other

    def widened(self, batch: int) -> "Terrain":
        """A copy that takes so many points in a call, by a program of its own."""
        other = self.on_rung(self._rung)
        other.batch = batch
        return other

    def take_count(self) -> int:
        """The evaluations since this was last asked, in the process that makes the choices."""
        count, self._count[0] = self._count[0], 0
        return processes.gathered(count)[0]

    @functools.cached_property
    def _placed(self) -> tuple[Model, Model]:
        """The model with its data on the device, without and with its gradient."""
        model = jax.device_put(self.model)
        return dataclasses.replace(model, has_gradient=False), model

    def state(self, points: np.ndarray, *, with_gradient: bool = False) -> State:
        """The energies at `points`; every array of the state ends in the axis of points."""
        if self.visited is not None:
            self.visited.append(np.array(points))
        with np.errstate(over="ignore", invalid="ignore"):
            return self._evaluated(self.layout.from_rows(points), with_gradient)

    def replicas(self, position: Any, rung: Any = None) -> State:
        """The state of held positions that end in `(replica, chain)`, without the rungs.

        In a family they hold `rung`, or else are in rung order.
        """
        shape = jax.tree.leaves(position)[0].shape[-2:]
        rung = np.broadcast_to(np.arange(shape[0])[:, None] if rung is None else rung, shape)
        is_one = all(x.strides[-2:] == (0, 0) for x in jax.tree.leaves(position))
        if is_one and not self.model.is_family:
            found = self._evaluated(jax.tree.map(lambda x: x[..., 0, :1], position), True)
            found = jax.tree.map(
                lambda x: np.broadcast_to(x[..., None], x.shape[:-1] + shape), found
            )
        else:
            held = jax.tree.map(lambda x: x.reshape(*x.shape[:-2], np.prod(shape)), position)
            found = jax.tree.map(
                lambda x: x.reshape(x.shape[:-1] + shape), self._evaluated(held, True, rung.ravel())
            )
        return found._replace(position=position)

    def _evaluated(self, held: Any, with_gradient: bool, rung: Any = None) -> State:
        model = self._placed[with_gradient or self.layout.size <= MOST_WITH_GRADIENT]
        count, parts = jax.tree.leaves(held)[0].shape[-1], list[jax.Array]()
        if model.is_family:
            rung = np.broadcast_to(self._rung if rung is None else rung, count).astype(np.int32)
        leaves, structure = jax.tree.flatten((held, rung if model.is_family else None))
        for first in range(0, count, self.batch):
            some = np.minimum(np.arange(first, first + self.batch), count - 1)
            points, rungs = jax.tree.unflatten(structure, [x[..., None, some] for x in leaves])
            state = evaluate(model, points, self.digest, rungs)
            state = state if with_gradient else state._replace(gradient=None, prior_gradient=None)
            found, form = jax.tree.flatten(state)
            parts += found
            self._count[0] += self.batch
        arrays, each = to_host(parts), len(found)
        joined = (np.concatenate(arrays[i::each], -1)[..., 0, :count] for i in range(each))
        return jax.tree.unflatten(form, joined)

    def height(self, points: np.ndarray, beta: float) -> np.ndarray:
        """Minus the log density at `beta`. Where that is not finite it is +inf."""
        return height(self.state(points), beta)

    def slopes(self, points: np.ndarray, beta: float, width: np.ndarray) -> Slopes:
        """A target with no gradient gets central differences, over about `width` on each axis."""
        state = self.state(points, with_gradient=True)
        if state.gradient is not None:
            return Slopes(height(state, beta), slope(state, beta), state.energy)
        return Slopes(height(state, beta), self.differences(points, beta, width), state.energy)

    def differences(self, points: np.ndarray, beta: float, width: np.ndarray) -> np.ndarray:
        (size, count), found = points.shape, np.zeros(points.shape)
        step = np.where(self.layout.is_real, _DIFFERENCE * width, 0)
        for axes in np.array_split(np.arange(size), -(-size * points.size // _NUMBERS_AT_ONCE)):
            if axes.size:
                both = np.tile(np.repeat(axes, count), 2)
                shift = np.repeat([1, -1], len(both) // 2) * step[both]
                ends = self.height(shifted(np.tile(points, 2 * len(axes)), both, shift), beta)
                with np.errstate(all="ignore"):
                    found[axes] = np.subtract(*ends.reshape(2, -1, count)) / (2 * step[axes, None])
        return np.where(np.abs(found) < 1e150, found, 0)

    def spacing(self, points: np.ndarray) -> np.ndarray:
        """The distance to the next number that the positions' type holds."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.spacing(np.abs(points).astype(self.layout.dtype)).astype(np.float64)


def height(state: State, beta: float) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        total = beta * state.energy.astype(np.float64) if beta else np.zeros(state.energy.shape)
        total = total if state.prior_energy is None else total + state.prior_energy
    return np.where(np.abs(total) < 1e100, total, np.inf)


def slope(state: State, beta: Any) -> np.ndarray:
    """The gradient of the height. Where that is not finite it is zero."""
    with np.errstate(over="ignore", invalid="ignore"):
        total = np.where(beta == 0, 0, beta * state.gradient.astype(np.float64))
        total = total if state.prior_gradient is None else total + state.prior_gradient
    return np.where(np.abs(total) < 1e150, total, 0).astype(np.float64, copy=False)


def shifted(points: np.ndarray, axes: Any, distances: Any) -> np.ndarray:
    """Copies of one point, or as many points, each moved along its own axis."""
    moved = np.array(np.broadcast_to(points.reshape(len(points), -1), (len(points), len(axes))))
    moved[axes, np.arange(len(axes))] += distances
    return moved


def energies(model: Model, held: Any, digest: str = "", rung: Any = None) -> State:
    state = model.evaluate(State(None, rung=rung), held, stored=False)
    return state._replace(position=None, rung=None)


evaluate = light_jit(energies, static_argnums=2)
