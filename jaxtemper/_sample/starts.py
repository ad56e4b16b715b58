"""Where the chains start, and what is learned of the target there."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxtemper._chains import (
    CHECK,
    Chains,
    Coordinates,
    Ensemble,
    RunInputs,
    RunPlan,
    kept_of,
    pair_vector,
)
from jaxtemper._ladders.parameters import described, rows_of
from jaxtemper._landscape.data import named_arrays
from jaxtemper._landscape.symmetries import invariant_coordinates
from jaxtemper._landscape.terrain import Terrain, evaluate, height
from jaxtemper._landscape.widths import Widths, first_scales, widths
from jaxtemper._methods.replica_exchange import replica_exchange
from jaxtemper._sample import priors
from jaxtemper._sample.memory import check_memory
from jaxtemper._targets import Layout, State, is_invalid
from jaxtemper._warmup import ladder, scout
from jaxtemper._warmup.metric import most_rank
from jaxtemper._warmup.pilot import first_shape, has_pilot
from jaxtemper._warmup.stage import between, in_proportion
from jaxtemper._warmup.window import Guess
from jaxtemper._xla import is_same, lanes_agree

_MOST_ATTEMPTS = 100  # To draw a start of finite energy.
_NUM_TRIED = 8  # Chains.
UNKNOWN_OFFSET = 1e-3  # The β at which a prior that cannot be drawn from is first taken to rule.


def first_guess(
    inputs: RunInputs,
    plan: RunPlan,
    terrain: Terrain,
    prior: np.ndarray | None,
    is_late: Callable[[], bool],
    like: Guess | None = None,
) -> Guess:
    """The first ladder, and the chains' positions and metrics on it.

    `prior` holds draws of it. The probes and the widths may be taken from a run that is `like` it.
    """
    layout, offset = terrain.layout, UNKNOWN_OFFSET
    if prior is not None:
        drawn = terrain.state(prior)
        offset = ladder.prior_offset(drawn.energy, 1.0)
    betas = ladder.first_ladder(plan, offset, layout.size)
    check_memory(inputs, plan, len(betas))
    is_scouted = scout.is_wanted(plan, terrain)
    shape = (1, scout.num_walkers(terrain)) if is_scouted else first_shape(plan, len(betas))
    position, point = _positions(inputs, terrain, betas[0], shape)
    state = terrain.replicas(position)
    if plan.ladder is not None and not (is_finite := np.isfinite(state.energy).all(axis=1)).all():
        raise _unreachable(plan, int(np.argmin(is_finite)))
    check_gradients(state, layout)
    if like is None:
        inputs, scales = surroundings(inputs, terrain, point, betas)
    else:
        inputs, scales = (
            dataclasses.replace(inputs, coordinates=like.inputs.coordinates),
            like.scales,
        )
    # Toward a prior that cannot be normalised there is no end to walk to.
    is_endless = betas[-1] == 0 and prior is None and layout.is_smooth
    is_endless = is_endless and not priors.is_proper(inputs, terrain, point)
    if not is_scouted:
        hottest = layout.rows(position, 2)[:, -1]
        scales = scales if plan.ladder is None else _on_each_rung(terrain, point, scales)
        return Guess(inputs, betas, position, scales, is_endless=is_endless, walkers=hottest)
    kernel = (replica_exchange() if has_pilot(plan) else plan.method)._kernel._lead
    rank, points = most_rank(kernel, inputs), position[:, 0].astype(np.float64)
    if prior is not None:
        # Every other walker starts from the prior, wherever the user's start lies.
        usable = prior[:, np.isfinite(height(drawn, betas[0]))][:, : shape[1] // 2]
        points[:, 1::2][:, : usable.shape[1]] = usable
    walkers = scout.Scout(terrain, points, scales[0], rank, inputs.key, is_late)
    if plan.ladder is not None:
        if len(stations := walkers.on_rungs(len(betas))) < len(betas):
            raise _unreachable(plan, len(stations))
        where, shape = np.arange(len(betas), dtype=float), first_shape(plan, len(betas))
        every = np.stack([station.points for station in stations], -1).reshape(layout.size, -1)
        return _from_stations(inputs, stations, betas, where, shape)._replace(walkers=every)
    stations = walkers.stations(betas[0], betas[0 if is_endless else -1], prior, offset)
    where = np.zeros(len(betas))
    is_one_well = walkers.is_one_well and usable.shape[1] == shape[1] // 2
    if not is_endless:
        betas, where = ladder.scouted_ladder(plan, stations, is_one_well)
    check_memory(inputs, plan, len(betas))
    guess = _from_stations(inputs, stations, betas, where, first_shape(plan, len(betas)))
    return guess._replace(
        is_one_well=is_one_well, is_endless=is_endless, walkers=stations[-1].points
    )


def _unreachable(plan: RunPlan, rung: int) -> ValueError:
    return ValueError(
        f"On rung {rung} ({described(rows_of(plan.ladder, rung))}) the energy is infinite or NaN "
        "at the initial position, and no way in from the rung before it was found. Check those "
        "parameters, make neighbouring rungs overlap, or start where every rung is finite."
    )


def surroundings(
    inputs: RunInputs, terrain: Terrain, point: np.ndarray, betas: np.ndarray
) -> tuple[RunInputs, np.ndarray]:
    """The inputs with their probes, and the widths `(rung, coordinate)` at `point`."""
    layout, coordinates = terrain.layout, None
    axes = np.flatnonzero(layout.is_real)
    found = np.full((2, layout.size), np.nan)
    found[:, axes] = widths(terrain, point, betas[0], axes)
    hot = found[0].copy()
    if layout.is_flat and inputs.model.is_posterior and betas[-1] < betas[0]:
        hot[axes] = widths(terrain, point, betas[-1], axes).width
    if inputs.watch is None:
        # A prior that can be normalised leaves no direction free.
        if betas[-1] == 0 or not axes.size:
            coordinates = Coordinates.plain(layout.size)
        else:
            coordinates = invariant_coordinates(terrain, point, betas[0], Widths(*found))
    return dataclasses.replace(inputs, coordinates=coordinates), first_scales(found[0], hot, betas)


def _on_each_rung(terrain: Terrain, point: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """A family's widths, where they can be measured."""
    axes, scales = np.flatnonzero(terrain.layout.is_real), scales.copy()
    for rung in range(1, len(scales) * terrain.layout.is_flat):
        found = widths(terrain.on_rung(rung), point, 1.0, axes).width
        scales[rung, axes] = np.where(np.isnan(found), scales[rung - 1, axes], found)
    return scales


def _from_stations(
    inputs: RunInputs,
    stations: list[scout.Station],
    betas: np.ndarray,
    where: np.ndarray,
    shape: tuple[int, int],
) -> Guess:
    """Each rung starts from the station nearest to its fractional index in `where`."""
    # Only the hottest rung may take the last station's walkers, which may have no likelihood.
    last = np.where(betas == stations[-1].beta, len(stations) - 1, max(len(stations) - 2, 0))
    nearest = np.minimum(where.round().astype(int), last)
    # A chain's replicas come from different walkers, so that it is not all in one mode.
    count, random = stations[0].points.shape[1], np.random.default_rng(inputs.key)
    walkers = [np.resize(random.permutation(count), shape[1]) for _ in range(shape[0])]
    position = np.stack(
        [stations[k].points[:, w] for k, w in zip(nearest, walkers, strict=False)], 1
    )
    sizes = in_proportion(np.array([station.fit.scale for station in stations]), where)
    fits = [stations[round(k)].fit._replace(scale=x) for k, x in zip(where, sizes, strict=True)]
    scales, steps = (
        between(np.array([getattr(station, name) for station in stations]), where)
        for name in ("scale", "step_size")
    )
    return Guess(inputs, betas, position, scales, fits, steps)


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
    arrays = named_arrays(terrain.model.target)
    if gaps := [name for name, array in arrays.items() if np.isnan(array).any()]:
        return ValueError(
            f"The energy at the initial position is not finite, and the array {gaps[0]} holds NaN. "
            "Drop the missing data, or fill them in and mask them (in NumPyro, with obs_mask). If "
            "the target ignores them, start where it is finite."
        )
    if not is_invalid(state)[0]:
        return ValueError(
            "The energy at the initial position is infinite: it lies in a wall, outside the prior "
            "or where the likelihood is zero, or two atoms share a spot. Start where it is finite."
        )
    if terrain.layout.is_flat and terrain.layout.is_rounded(point):
        return ValueError(
            f"A cycle holds whole numbers as {terrain.layout.dtype}, and the initial position has "
            "one that is too large for that. Subtract an offset from it, or turn on jax_enable_x64."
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


def agrees_with_vmap(trial: Chains, terrain: Terrain, scale: np.ndarray) -> bool:
    """Whether the loop, through `lanes`, finds the plain energies, gradients, moves and values.

    The chains of `trial` take a few steps for this.
    """
    inputs, beta, before = trial.inputs, trial.betas[0], trial.state(_NUM_TRIED)
    Ensemble.of([trial]).advance(1, 2)
    state = trial.state(_NUM_TRIED)
    rung = state.rung if inputs.model.is_family else None
    if np.isin(state.energy, before.energy).all():
        # No move was taken, so none was put to the test.
        held = before.position
        if terrain.layout.is_smooth:
            noise = np.random.default_rng(0).standard_normal(held.shape)
            held = (held + 0.1 * scale[:, None, None] * noise).astype(held.dtype)
        state = jax.tree.map(np.asarray, evaluate(inputs.model, held, inputs.digest, rung))
        state = state._replace(position=held)
    model, some = inputs.model, jax.tree.map(lambda x: x[..., :2, :4], state.position)
    has_more = inputs.observables or (model.is_posterior and model.target.transform)
    if has_more and not lanes_agree(
        Partial(kept_of, model, inputs.observables), some, inputs.digest
    ):
        return False
    pair = Partial(pair_vector, inputs.pair_observables, model)
    others = jax.tree.map(lambda x: x[..., ::-1], some)
    if inputs.pair_observables and not lanes_agree(pair, [some, others], inputs.digest):
        return False
    shape = state.energy[:2, :4].shape
    keys = inputs.keys(CHECK, np.arange(np.prod(shape)).reshape(shape))
    moves = [kernel for kernel in trial.method._kernel._parts if kernel._is_users]
    if moves and not lanes_agree(Partial(_moved, moves, model), [some, keys], inputs.digest):
        return False
    plain = jax.tree.map(
        lambda x: x.reshape(*x.shape[:-2], -1),
        terrain.replicas(state.position, rung)._replace(position=None),
    )
    if model.is_family and not trial.method._is_ordered:  # Its force may be an average.
        plain = plain._replace(gradient=None)
    floors = {"energy": 1 / beta, "gradient": 1 / (beta * scale[:, None])}
    floors |= {"prior_energy": 1.0, "prior_gradient": 1 / scale[:, None]}
    return all(
        is_same(getattr(state, name).reshape(expected.shape), expected, floor)
        for name, floor in floors.items()
        if (expected := getattr(plain, name)) is not None
    )


def _moved(kernels: list[Any], model: Any, given: Any) -> Any:
    return [kernel._user_calls(model, *given) for kernel in kernels]
