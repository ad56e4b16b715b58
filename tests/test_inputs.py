"""Ordinary forms of input, edges and faults, as a user meets them in `jt.sample`."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from jax.tree_util import Partial

import jaxtemper as jt

LADDER = [1.0, 0.5, 0.25]
START = np.array([1.0, 1.0])
METHODS = {
    "replica_exchange": {},
    "infinite_swap": {"method": jt.infinite_swap(jt.integrators.baoab(0.1)), "thin": 8},
    "simulated_tempering": {"method": jt.simulated_tempering(jt.integrators.baoab(0.1)), "thin": 8},
    "switching_process": {"method": jt.switching_process(0.01, 2.0), "thin": 32},
}
# Euler-Maruyama widens a unit Gaussian's variance by h/2, and BAOAB by less.
BIAS = {name: 0.0 if name == "replica_exchange" else 0.01 for name in METHODS}
EVERY_METHOD = pytest.mark.parametrize("name", METHODS)


# One family of potentials, so that one compiled program serves each method.
def _well(offset, centre, scale, wall, edge, beyond, ridge, x):
    z = (x - centre) / scale
    energy = 0.5 * jnp.sum(z**2) + offset + ridge * jnp.minimum((z[0] ** 2 - 1) ** 2, 1)
    energy = jnp.where(z[0] < wall, jnp.inf, energy)
    return jnp.where(jnp.abs(z[0]) > edge, beyond, energy)


def well(
    offset=0.0, centre=(0, 0), scale=(1, 1), wall=-np.inf, edge=np.inf, beyond=np.nan, ridge=0
):
    values = (offset, centre, scale, wall, edge, beyond, ridge)
    return Partial(_well, *(np.asarray(value, np.float32) for value in values))


def arguments(name="replica_exchange", **options):
    return {"betas": LADDER, "num_chains": 32, "num_samples": 500, **METHODS[name], **options}


def run(name="replica_exchange", potential=None, start=START, key=0, **options):
    return jt.sample(key, potential or well(), start, **arguments(name, **options))


def doubt(name="replica_exchange", potential=None, start=START, **options):
    return doubted(0, potential or well(), start, **arguments(name, **options))


def square(x):
    return x[0] ** 2


@pytest.fixture(scope="module")
def clean():
    return run()


@pytest.fixture(scope="module")
def _compilations():
    seen = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: seen.append(event) if "backend_compile" in event else None
    )
    return seen


@pytest.fixture
def compilations(_compilations):
    """A list that grows by one whenever XLA compiles."""
    jax.jit(lambda x: x)(np.zeros(1, np.float32))
    assert _compilations, "JAX no longer reports compilation under this name"
    _compilations.clear()
    return _compilations


# Ordinary input gives the result of the clean form.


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
        {"start": [1, 1]},
        {"start": jnp.ones(2, int)},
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


def test_pytree_position_with_functions_that_follow_a_changing_global(monkeypatch):
    def potential(x):
        squares = x["a"] ** 2 + x["b"].left ** 2 + jnp.sum((x["b"].right - CENTRE) ** 2)
        return 0.5 * squares[None]  # Shape (1,) counts as a number.

    def observable(x):
        return x["b"].right ** POWER

    start = {"a": 1, "b": Pair(0.0, np.zeros((2, 3)))}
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


@EVERY_METHOD
@pytest.mark.parametrize("offset", [0.0, -2e4])
def test_constant_added_to_the_potential(name, offset):
    result, bias = run(name, well(offset=offset)), BIAS[name]
    assert_agrees(result.expectation(square), 1.0, 0.04, bias=bias)
    assert_agrees(result.heat_capacity(), 1.0, 0.05, bias=2 * bias)
    assert_agrees(result.log_normalizer(0.5), math.log(2) + offset / 2, 0.02, bias=bias)


@EVERY_METHOD
def test_constant_past_the_precision_names_x64(name):
    assert "jax_enable_x64" in doubt(name, well(offset=1e7), num_warmup=100)[1]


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
def test_coordinate_too_far_from_zero_names_x64(name):
    potential = well(centre=(1e8, 0))
    assert "jax_enable_x64" in doubt(name, potential, start=[1e8, 0.0], num_warmup=200)[1]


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


# Faults get a message with the cause and the remedy.


@EVERY_METHOD
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"betas": []}, "at least one"),
        ({"betas": [1, -0.5]}, "not negative"),
        ({"betas": [1, np.nan]}, "finite"),
        ({"betas": [np.inf, 1]}, "finite"),
        ({"betas": [1, 0]}, "jt.Posterior"),
        ({"betas": None, "beta_min": 0}, "jt.Posterior"),
        ({"betas": None, "beta_min": -1}, "beta_min must be"),
        ({"betas": None, "beta_min": 2}, "above beta_max"),
        ({"betas": None, "beta_min": 0.1, "num_temperatures": 1}, "One rung"),
        ({"beta_min": 0.1}, "not both"),
        ({"num_temperatures": 3}, "not both"),
        ({"betas": None}, "Pass beta_min"),
        ({"num_chains": 0}, "num_chains must be"),
        ({"num_samples": 10.5}, "num_samples must be"),
        ({"num_warmup": -1}, "num_warmup must be"),
        ({"thin": 0}, "thin must be"),
        ({"num_samples": 1e7, "num_chains": 1e5}, "thin=.*observables="),
    ],
)
def test_bad_arguments_are_refused_before_compiling(name, options, message, clean, compilations):
    with pytest.raises(ValueError, match=message):
        run(name, **options)
    assert not compilations


@pytest.mark.quick
@pytest.mark.parametrize("value", [0, -1.0, np.nan])
@pytest.mark.parametrize(
    "build",
    [
        jt.kernels.hmc,
        jt.kernels.mala,
        jt.kernels.random_walk,
        jt.integrators.baoab,
        jt.integrators.euler_maruyama,
        jt.integrators.leimkuhler_matthews,
        jt.swaps.even_odd,
        jt.swaps.jump_process,
        jt.weights.banded,
        jt.weights.hmm,
        lambda value: jt.kernels.hmc(0.1, value),
        lambda value: jt.integrators.baoab(0.1, value),
        lambda value: jt.switching_process(value, 1.0),
        lambda value: jt.switching_process(0.1, value),
        lambda value: jt.simulated_tempering(jt.integrators.baoab(0.1), value),
        lambda value: jt.geometric_ladder(1.0, 0.1, value),
    ],
)
def test_steps_rates_and_counts_must_be_positive(build, value):
    with pytest.raises(ValueError, match="must be a"):
        build(value)


@pytest.mark.quick
@EVERY_METHOD
@pytest.mark.parametrize(
    "potential",
    [
        lambda x: x**2,
        lambda x: np.sum(np.asarray(x) ** 2),
        lambda x: math.exp(x[0]),
        lambda x: x[0] if x[0] > 0 else -x[0],
        lambda x: None,
        lambda x: (x[0], x[1]),
        lambda x: 1j * x[0],
    ],
)
def test_malformed_potential(name, potential):
    with pytest.raises((TypeError, ValueError), match="must take one configuration and return one"):
        run(name, potential)


def test_exact_weights_past_their_size(compilations):
    method = jt.infinite_swap(jt.integrators.baoab(0.1), weights=jt.weights.exact())
    with pytest.raises(ValueError, match="banded"):
        run(method=method, betas=np.geomspace(1, 0.1, 40))
    assert not compilations


@EVERY_METHOD
def test_start_with_no_finite_energy(name):
    for beyond, message in ((np.nan, "NaN or -inf"), (-np.inf, "NaN or -inf"), (np.inf, "wall")):
        with pytest.raises(ValueError, match=f"energy at the initial position.*{message}"):
            run(name, well(edge=0.5, beyond=beyond))


@pytest.mark.parametrize("name", ["replica_exchange", "infinite_swap"])
def test_start_with_nan_gradient(name):
    with pytest.raises(ValueError, match="gradient at the initial position is NaN"):
        run(name, jnp.linalg.norm, np.zeros(2))


@EVERY_METHOD
@pytest.mark.parametrize("beyond", [np.nan, -np.inf])
def test_invalid_energy_on_the_way(name, beyond):
    result, said = doubt(name, well(edge=5.0, beyond=beyond))
    counts = result.diagnostics.num_invalid
    assert f"{counts.sum():,} moves met a NaN or -inf energy" in said
    assert "rung 2 (β = 0.25)" in said
    assert np.abs(result.draws(0.25)[..., 0]).max() <= 5
    assert_agrees(result.expectation(square), 1.0, 0.04, bias=BIAS[name])


@pytest.mark.parametrize("name", list(METHODS)[1:])
def test_step_that_blows_up_names_step_size(name):
    with pytest.raises(jt.SamplingError, match="Lower step_size"):
        run(name, well(scale=(0.01, 1)), np.zeros(2))


@pytest.mark.parametrize(("name", "width"), [("infinite_swap", 0.06), ("switching_process", 0.1)])
def test_stable_step_with_a_large_bias_names_step_size(name, width):
    assert "Lower step_size" in doubt(name, well(scale=(width, 1)), np.zeros(2))[1]


def test_one_chain_that_blows_up_leaves_the_others_untouched():
    method, keys = (
        jt.infinite_swap(jt.integrators.euler_maruyama(0.05)),
        jax.random.split(jax.random.key(0), 4),
    )

    def quartic(x):
        return jnp.sum(x**4)

    @jax.jit
    def step(starts):
        state = jax.vmap(lambda key, x: method.init(key, quartic, x, LADDER))(keys, starts)
        return method.step(keys, quartic, state, LADDER)

    (calm, _), (wild, info) = step(np.zeros((4, 2))), step(np.zeros((4, 2)) + 1e3 * np.eye(4, 1))
    np.testing.assert_array_equal(wild.position[1:], calm.position[1:])
    assert np.isfinite(wild.position).all()
    assert info.is_divergent.any(axis=1).tolist() == [True, False, False, False]


@pytest.mark.parametrize("name", list(METHODS)[:3])
def test_rungs_that_do_not_overlap(name):
    result, said = doubt(name, betas=[1, 0.5, 1e-6], num_warmup=20_000 if BIAS[name] else 300)
    assert "Rungs 1 and 2" in said and "num_temperatures=" in said
    assert not result.diagnostics.is_trustworthy and "Do not trust" in str(result)


def test_hot_rung_that_is_still_spreading():
    # The coldest replica settles at once, and the rungs seem to overlap.
    assert "settled" in doubt("switching_process", betas=[1, 0.5, 1e-6], num_warmup=2000, thin=8)[1]


def test_no_round_trips():
    said = doubt(betas=[1, 1e-6, 1e-12], num_warmup=300)[1]
    assert "0 round trips" in said and "num_samples=" in said


def test_chains_that_disagree():
    def start(key):
        return jax.random.rademacher(key, (2,), float)

    said = doubt(potential=well(ridge=400), start=start, num_warmup=200)[1]
    assert "chains disagree" in said and "num_samples=" in said


def test_too_short_a_warm_up_is_reported_or_harmless():
    system = jt.systems.many_well()
    options = {"beta_min": 0.1, "num_temperatures": 8, "num_chains": 256, "num_samples": 300}
    result, said = doubted(0, system.potential, system.initial_position, num_warmup=40, **options)
    assert "drift" in said and "num_warmup=" in said
    with pytest.warns(jt.TemperingWarning, match="This average drifts"):
        result.expectation(system.observable)
    result, said = doubted(0, system.potential, system.initial_position, num_warmup=300, **options)
    if "drift" not in said:
        assert_agrees(result.expectation(system.observable), system.exact(1.0), 0.005)


@pytest.mark.parametrize("beta", [0.01, 300.0])
def test_expectation_far_outside_the_ladder(clean, beta):
    for ask in (lambda b: clean.expectation(square, b), clean.heat_capacity, clean.log_normalizer):
        with pytest.warns(jt.TemperingWarning, match="far outside.*effective sample size"):
            ask(beta)


@pytest.mark.parametrize("beta", [0, -1, np.nan, []])
def test_beta_that_has_no_distribution(clean, beta):
    with pytest.raises(ValueError, match="beta must be finite and positive"):
        clean.expectation(square, beta)


@EVERY_METHOD
def test_new_key_ladder_and_data_compile_nothing(name, compilations):
    run(name).expectation(square)
    compilations.clear()
    result = run(name, well(centre=(3, 0)), key=1, betas=[2, 1, 0.6])
    assert_agrees(result.expectation(square), 9.5, 0.1, bias=BIAS[name])
    assert not compilations
