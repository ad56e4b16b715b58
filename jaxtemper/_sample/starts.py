"""Where the chains start, and what is learned of the target there."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxtemper._chains import Coordinates, RunInputs, kept_of
from jaxtemper._landscape.symmetries import invariant_coordinates
from jaxtemper._landscape.terrain import Terrain, height
from jaxtemper._landscape.widths import Widths, first_scales, widths
from jaxtemper._targets import Layout, State, is_invalid
from jaxtemper._xla import is_same, lanes_agree

_MOST_ATTEMPTS = 100  # To draw a start of finite energy.


class Start(NamedTuple):
    position: Any  # The held form, ending in `(replica, chain)`.
    point: np.ndarray  # The most probable of them, as one vector.
    scales: np.ndarray  # `(rung, coordinate)`.
    coordinates: Coordinates | None


def find_start(
    inputs: RunInputs, terrain: Terrain, betas: np.ndarray, shape: tuple[int, int]
) -> Start:
    position, point = _positions(inputs, terrain, betas[0], shape)
    layout, coordinates = terrain.layout, None
    axes = np.flatnonzero(layout.is_real)
    found = np.full((2, layout.size), np.nan)
    found[:, axes] = widths(terrain, point, betas[0], axes)
    hot = found[0]
    if layout.is_flat and inputs.model.is_posterior and betas[-1] < betas[0]:
        hot = widths(terrain, point, betas[-1], axes).width
    if inputs.watch is None:
        # A prior that can be normalised leaves no direction free.
        if betas[-1] == 0 or not axes.size:
            coordinates = Coordinates.plain(layout.size)
        else:
            coordinates = invariant_coordinates(terrain, point, betas[0], Widths(*found))
    return Start(position, point, first_scales(found[0], hot, betas), coordinates)


def _positions(
    inputs: RunInputs, terrain: Terrain, beta: float, shape: tuple[int, int]
) -> tuple[Any, np.ndarray]:
    layout, position = terrain.layout, inputs.starts(*shape)
    if not callable(inputs.initial_position):
        point = layout.rows(jax.tree.map(lambda x: x[..., 0, 0], position), 0).astype(float)
        state = terrain.state(point[:, None])
        if state.energy[0] < np.inf and not is_invalid(state)[0]:
            return position, point
        if is_invalid(state)[0] or not inputs.model.can_draw:
            raise _refusal(terrain, point, state)
        inputs = dataclasses.replace(inputs, initial_position=inputs.model.target.sample_prior)
        position = inputs.starts(*shape)
    is_bad, heights = np.ones(shape, bool), np.full(shape, np.inf)
    for attempt in range(1, _MOST_ATTEMPTS + 1):
        rows = layout.rows(position, 2)[:, is_bad].astype(float)
        state = terrain.state(rows)
        heights[is_bad] = height(state, beta)
        is_bad[is_bad] = is_invalid(state) | (state.energy == np.inf)
        if not is_bad.any() or attempt == _MOST_ATTEMPTS:
            break
        choose = functools.partial(np.where, is_bad)
        position = jax.tree.map(choose, inputs.starts(*shape, attempt), position)
    good, source = np.flatnonzero(~is_bad), np.arange(is_bad.size)
    if not good.size:
        raise _refusal(terrain, rows[:, 0], state)
    # Where few draws are possible, the others start from copies of them.
    source[is_bad.ravel()] = np.resize(good, is_bad.sum())
    position = jax.tree.map(
        lambda x: x.reshape(*x.shape[:-2], -1)[..., source].reshape(x.shape), position
    )
    best = np.unravel_index(good[np.argmin(heights.ravel()[good])], shape)
    return position, layout.rows(jax.tree.map(lambda x: x[(..., *best)], position), 0).astype(float)


def _refusal(terrain: Terrain, point: np.ndarray, state: State) -> ValueError:
    if not is_invalid(state)[0]:
        return ValueError(
            "The energy at the initial position is infinite: it lies in a wall, outside the prior "
            "or where the likelihood is zero, or two atoms share a spot. Start where it is finite."
        )
    broken = _broken_gradients(terrain.state(point[:, None], with_gradient=True)).any(-1)
    culprit = f" Look at {terrain.layout.names(np.flatnonzero(broken))}." if broken.any() else ""
    return ValueError(
        "The energy at the initial position is NaN or -inf, as when two atoms share a spot, a log "
        f"has a negative argument or a width is zero.{culprit} Start where the target is finite."
    )


def _broken_gradients(state: State) -> Any:
    gradients = [x for x in (state.gradient, state.prior_gradient) if x is not None]
    return ~np.isfinite(gradients).all(0) if gradients else np.zeros((1, *state.energy.shape), bool)


def check_gradients(state: State, layout: Layout) -> None:
    """Refuse replicas that no force could move."""
    if (broken := np.flatnonzero(_broken_gradients(state).any(axis=(1, 2)))).size:
        raise ValueError(
            f"The gradient at the initial position is NaN or infinite in {layout.names(broken)}, "
            "as that of a norm or a square root is at zero. Move the start a little, or pass "
            "method=jt.replica_exchange(jt.kernels.random_walk())."
        )


def scattered(start: Start, layout: Layout) -> Any:
    """The start with every replica in a place of its own, on which to compare fast and plain."""
    if not layout.is_flat:
        return start.position
    noise = np.random.default_rng(0).standard_normal((*start.position.shape[:-1], 61), np.float32)
    noise = noise[..., np.arange(start.position.shape[-1]) % 61]
    return start.position + (0.1 * start.scales[0]).astype(layout.dtype)[:, None, None] * noise


def agrees_with_vmap(
    inputs: RunInputs, terrain: Terrain, state: State, beta: float, scale: np.ndarray
) -> bool:
    """Whether `lanes` gave `state` the plain energies and gradients, and keeps the plain values."""
    model, some = inputs.model, jax.tree.map(lambda x: x[..., :2, :4], state.position)
    has_more = inputs.observables or (model.is_posterior and model.target.transform)
    if has_more and not lanes_agree(
        Partial(kept_of, model, inputs.observables), some, inputs.digest
    ):
        return False
    rows = terrain.layout.rows(state.position, 2)
    plain = terrain.state(rows.reshape(len(rows), -1).astype(float), with_gradient=True)
    floors = {"energy": 1 / beta, "gradient": 1 / (beta * scale[:, None])}
    floors |= {"prior_energy": 1.0, "prior_gradient": 1 / scale[:, None]}
    return all(
        is_same(getattr(state, name).reshape(expected.shape), expected, floor)
        for name, floor in floors.items()
        if (expected := getattr(plain, name)) is not None
    )
