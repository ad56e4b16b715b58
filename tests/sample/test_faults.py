"""Faults get a message with the cause and the remedy."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from wells import BIAS, EVERY_METHOD, LADDER, METHODS, doubt, run, square, well

import jaxtemper as jt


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
        ({"dtype": jnp.float16}, "dtype must be"),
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


@pytest.mark.slow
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
    assert "0 round trips" in said and "Leave num_warmup and num_samples out" in said


def test_chains_that_disagree():
    def start(key):
        return jax.random.rademacher(key, (2,), float)

    said = doubt(potential=well(ridge=400), start=start, num_warmup=200, reference=None)[1]
    assert "chains disagree" in said and "Leave num_warmup and num_samples out" in said


def test_too_short_a_warm_up_is_reported():
    system = jt.systems.many_well()
    options = {"beta_min": 0.1, "num_temperatures": 8, "num_chains": 256, "num_samples": 300}
    result, said = doubted(0, system.potential, system.initial_position, num_warmup=40, **options)
    assert "drift" in said and "Leave num_warmup and num_samples out" in said
    value, stderr = result.expectation(system.observable)
    assert 0.05 < abs(value - system.exact(1.0)) < 1.96 * stderr
    # Five standard errors off, with a drift too slow to show and R-hat just under 1.2.
    options |= {"num_warmup": 600, "num_samples": 440}
    assert "disagree" in doubted(1, system.potential, system.initial_position, **options)[1]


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
