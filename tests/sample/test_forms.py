"""Ordinary forms of input, and edges, as a user meets them in `jt.sample`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees
from jax.tree_util import Partial
from wells import BIAS, EVERY_METHOD, LADDER, START, doubt, run, square, well

import jaxtemper as jt

# Ordinary input gives the result of the clean form.


@pytest.mark.slow
@EVERY_METHOD
def test_forms_of_a_ladder(name):
    options = {"num_samples": 200, "num_warmup": 100}
    forms = ([8.0, 4.0, 2.0], (8, 4, 2), np.array([2.0, 4.0, 8.0]), jnp.array([4, 8, 2]))
    results = [doubt(name, betas=betas, **options)[0] for betas in forms]
    for result in results:
        assert result.betas.tolist() == [8, 4, 2]
        np.testing.assert_array_equal(result.draws(), results[0].draws())


def test_ladder_that_rises_from_one_may_be_temperatures():
    result, said = doubt(betas=[1, 2, 4])
    assert "temperatures" in said and result.betas[0] == 4


@pytest.mark.parametrize(("betas", "chains"), [([1.0], 32), ([1.0, 0.5], 1)])
def test_one_rung_two_rungs_and_one_chain(betas, chains):
    result = run(betas=betas, num_chains=chains, num_samples=16_000 // chains)
    assert_agrees(result.expectation(square), 1.0, 0.04)
    assert result.draws().shape == (chains, 16_000 // chains, 2)
    assert f"{len(betas)} rung" in str(result)


@pytest.mark.quick
@pytest.mark.parametrize(
    "form",
    [
        {"key": jax.random.key(0)},
        {"key": jax.random.PRNGKey(0)},
        {"key": np.int64(0)},
        {"start": [1.0, 1.0]},
        {"num_samples": 5e2, "num_chains": np.int64(32)},
    ],
    ids=str,
)
def test_forms_of_key_position_and_count(clean, form):
    np.testing.assert_array_equal(run(**form).draws(), clean.draws())


class Pair(NamedTuple):
    left: float
    right: np.ndarray


CENTRE = np.zeros(3)
POWER = 1


@pytest.mark.slow
def test_pytree_position_with_functions_that_follow_a_changing_global(monkeypatch):
    def potential(x):
        squares = x["a"] ** 2 + x["b"].left ** 2 + jnp.sum((x["b"].right - CENTRE) ** 2)
        return 0.5 * squares[None]  # Shape (1,) counts as a number.

    def observable(x):
        return x["b"].right ** POWER

    start = {"a": 1.0, "b": Pair(0.0, np.zeros((2, 3)))}
    result = run(potential=potential, start=start)
    assert result.draws()["a"].shape == (32, 500)
    assert result.draws()["b"].right.shape == (32, 500, 2, 3)
    assert result.expectation(lambda x: x).stderr["b"].right.shape == (2, 3)
    assert_agrees(result.expectation(observable), 0, 0.03)
    monkeypatch.setitem(globals(), "CENTRE", np.arange(3.0))
    result = run(potential=potential, start=start)
    assert_agrees(result.expectation(observable), np.arange(3), 0.03)
    monkeypatch.setitem(globals(), "POWER", 2)
    assert_agrees(result.expectation(observable), [1, 2, 5], 0.1)


def test_beta_that_differs_from_a_rung_by_rounding(clean):
    for beta in (0.5 + 1e-8, np.float32(0.5) + np.float32(6e-8)):
        np.testing.assert_array_equal(clean.draws(beta), clean.draws(0.5))
        assert clean.expectation(square, beta) == clean.expectation(square, 0.5)
    with pytest.raises(ValueError, match=r"not a rung; the nearest is 0\.5"):
        clean.draws(0.45)


@pytest.mark.slow
@EVERY_METHOD
@pytest.mark.parametrize("offset", [0.0, -2e4])
def test_constant_added_to_the_potential(name, offset):
    result, bias = run(name, well(offset=offset)), BIAS[name]
    assert_agrees(result.expectation(square), 1.0, 0.04, bias=bias)
    assert_agrees(result.heat_capacity(), 1.0, 0.05, bias=2 * bias)
    assert_agrees(result.log_normalizer(0.5), math.log(2) + offset / 2, 0.02, bias=bias)


@EVERY_METHOD
def test_a_constant_past_the_precision_gets_float64(name):
    result = run(name, well(offset=1e7))
    assert result.draws().dtype == np.float64
    assert_agrees(result.heat_capacity(), 1.0, 0.05, bias=2 * BIAS[name])


def test_x64_holds_that_constant(x64):
    result = run(potential=lambda x: 0.5 * jnp.sum(x**2) + 1e9)
    assert result.draws().dtype == np.float64
    assert_agrees(result.heat_capacity(), 1.0, 0.05)


@pytest.mark.parametrize(
    ("centre", "scale"), [((0, 0), (1e-2, 1e2)), ((0, 0), (1e-6, 1e-6)), ((1e3, -1e5), (1, 1e4))]
)
def test_badly_scaled_coordinates(centre, scale):
    result = run(potential=well(centre=centre, scale=scale), start=np.add(centre, scale))
    standard = Partial(lambda c, s, x: ((x - c) / s) ** 2, np.array(centre), np.array(scale))
    assert_agrees(result.expectation(standard), 1.0, 0.04)


@EVERY_METHOD
def test_a_coordinate_too_far_from_zero_gets_float64(name):
    result = run(name, well(centre=(1e8, 0)), [1e8, 0.0])
    assert_agrees(result.expectation(lambda x: (x[0] - 1e8) ** 2), 1.0, 0.04, bias=BIAS[name])


@pytest.mark.slow
def test_a_hundred_rungs_from_a_python_scalar():
    name, betas = "infinite_swap", np.geomspace(1, 0.2, 100)
    result, said = doubt(name, lambda x: x**2 / 2, 1.0, betas=betas, num_chains=16, num_samples=200)
    assert "band" not in said
    for estimator in ("pooled", "eta"):
        found = result.expectation(jnp.square, estimator=estimator)
        assert_agrees(found, 1.0, 0.06, bias=BIAS[name])


# Edges get a right answer.


@EVERY_METHOD
def test_hard_wall(name):
    result = run(name, well(wall=0.0))
    assert result.draws().min(axis=(0, 1))[0] >= 0
    assert not result.diagnostics.num_invalid.any()
    found = result.expectation(lambda x: x[0])
    assert_agrees(found, math.sqrt(2 / math.pi), 0.02, bias=BIAS[name])


@EVERY_METHOD
def test_equal_rungs(name):
    result = run(name, betas=[1, 1, 0.5])
    for estimator in ("pooled", "eta"):
        assert_agrees(result.expectation(square, estimator=estimator), 1, 0.05, bias=BIAS[name])


def test_tied_energies_give_finite_weights_and_gradients():
    def mixture(energies):
        return jt.swap_weights(energies, jnp.array([1.0, 1.0, 0.5])).mixture_potential

    np.testing.assert_allclose(jax.jit(jax.grad(mixture))(jnp.ones(3)), 2.5 / 3, rtol=1e-5)


def test_swaps_move_whole_replicas():
    method, potential = jt.replica_exchange(jt.integrators.baoab(0.1)), well()
    key = jax.random.key(0)
    step = jax.jit(lambda state, index: method.step(key, potential, state, LADDER, index)[0])
    state, orders = jax.jit(lambda: method.init(key, potential, START, LADDER))(), set()
    for index in range(20):
        old, state = state, jax.tree.map(np.asarray, step(state, index))
        orders.add(tuple(state.replica))
        np.testing.assert_allclose(state.energy, 0.5 * np.sum(state.position**2, 1), rtol=1e-5)
        np.testing.assert_allclose(state.gradient, state.position, rtol=1e-5)
        # Taking out the two half kicks leaves the momentum that moved this very replica.
        before, after = np.argsort(old.replica), np.argsort(state.replica)
        half_kick = 0.05 * np.array(LADDER)[before, None]
        x, y = np.asarray(old.position)[before], state.position[after]
        momenta = np.asarray(old.momentum)[before] + state.momentum[after] + half_kick * (y - x)
        np.testing.assert_allclose(y - x, 0.05 * momenta, atol=1e-5)
    assert len(orders) > 2


def test_ladders_keep_their_ends():
    ladder = jt.geometric_ladder(0.7, 0.013, 5)
    assert ladder[0] == 0.7 and ladder[-1] == 0.013
    tuned = run(betas=None, beta_max=0.7, beta_min=0.13, num_temperatures=3).betas
    assert tuned[0] == 0.7 and tuned[-1] == 0.13
