"""Gradients through the dynamics, and the tuner that follows them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import jaxtemper as jt

LINEAR = np.linspace(1, 0.1, 4)


def tilted_well(height, x):
    return height * (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + 0.5 * x[1] ** 2


def averaged_run(method, potential, betas, num_steps):
    """A number that depends on every step of two chains, whose replicas start tied."""
    keys = jax.random.split(jax.random.key(0), 2)
    state = method.init(keys, potential, jnp.array([0.8, 0.1]), betas)
    _, trace = jt.run(
        keys,
        method,
        potential,
        state,
        betas,
        num_steps,
        observe=lambda state, info: info.eta[:, 0] @ (state.position[:, 0] + state.energy),
    )
    return trace.mean()


def swapping(weights):
    def loss(values):
        method = jt.infinite_swap(jt.integrators.baoab(0.05), weights)
        return averaged_run(method, Partial(tilted_well, values[0]), values[1:], 64)

    return loss


def tempering(values, num_steps=64):
    betas, log_weights = jnp.split(values[1:], 2)
    method = jt.simulated_tempering(jt.integrators.euler_maruyama(0.01), log_weights=log_weights)
    return averaged_run(method, Partial(tilted_well, values[0]), betas, num_steps)


@pytest.mark.parametrize(
    ("loss", "point"),
    [
        pytest.param(swapping(jt.weights.exact()), [2, 1, 0.6, 0.3], id="infinite_swap"),
        pytest.param(
            tempering, [2, 1, 0.6, 0.3, 0.2, -0.1, -0.7], id="tempering", marks=pytest.mark.quick
        ),
    ],
)
@pytest.mark.slow
def test_gradients_in_the_potential_ladder_and_weights_match_finite_differences(loss, point, x64):
    both, point = jax.jit(jax.value_and_grad(loss)), np.array(point, float)
    steps = 1e-6 * np.eye(len(point))
    differences = np.array([(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in steps])
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-5)


@pytest.mark.slow
def test_gradients_are_finite_in_float32_with_a_hundred_rungs_and_ties():
    betas = np.geomspace(1, 1e-3, 100)
    betas[50] = betas[49]
    gradient = jax.jit(jax.grad(swapping(jt.weights.banded(1))))(jnp.array([2, *betas]))
    assert gradient.dtype == np.float32
    assert np.isfinite(gradient).all()
    assert np.all(gradient[:4] != 0)


@pytest.mark.slow
def test_the_memory_of_a_gradient_grows_as_the_root_of_the_steps():
    method, betas = jt.simulated_tempering(jt.integrators.euler_maruyama(0.01)), jnp.ones(2)
    key, size = jax.random.key(0), 100_000

    def potential(x):
        return jnp.sum(x**4)

    def memory(num_steps):
        def loss(betas):
            state = method.init(key, potential, jnp.zeros(size), betas)
            last, _ = jt.run(key, method, potential, state, betas, num_steps, observe=lambda *_: ())
            return last.energy.sum()

        return jax.jit(jax.grad(loss)).lower(betas).compile().memory_analysis().temp_size_in_bytes

    short, long = memory(100), memory(10_000)
    assert 100**0.5 * 4 * size < short < long < 10.5 * short


def rippled_well(ripple, x):
    return jnp.sum(x**2 / 2 + ripple * jnp.cos(10 * x))


def tune(ripple=0.0, step_size=0.5, start=3.0, **options):
    return jt.tune_ladder_by_dynamics(
        0,
        Partial(rippled_well, ripple),
        np.full(10, start),
        initial_betas=LINEAR,
        method=jt.infinite_swap(jt.integrators.baoab(step_size)),
        window=64,
        **options,
    )


@pytest.mark.slow
def test_a_linear_ladder_on_the_harmonic_well_becomes_geometric():
    tuned = tune()
    np.testing.assert_allclose(tuned.betas, np.geomspace(1, 0.1, 4), rtol=0.1)
    assert (tuned.betas[0], tuned.betas[-1]) == (1, 0.1)
    assert tuned.history.shape == (100,)
    np.testing.assert_allclose(tuned.ladders[0], LINEAR, rtol=1e-5)
    np.testing.assert_allclose(tuned.overlap, 2 * stats.f.sf(10 ** (1 / 3), 10, 10), atol=0.04)
    assert tuned.gain > 1.5


@pytest.mark.slow
def test_chaos_is_reported():
    with pytest.warns(jt.TemperingWarning, match="window shorter than 64"):
        tune(ripple=1.0, step_size=0.1)


@pytest.mark.slow
def test_an_unstable_step_is_refused():
    with pytest.raises(jt.SamplingError, match=r"step_size=2\.5"):
        tune(step_size=2.5)


def test_faults_name_their_cause():
    with pytest.raises(ValueError, match="initial position"):
        tune(start=np.nan)
    with pytest.raises(ValueError, match="objective must be 'equal_barriers'"):
        tune(objective="round_trips")
    with pytest.raises(TypeError, match="no gradient passes through a jump"):
        jt.tune_ladder_by_dynamics(
            0, jnp.square, 0.0, initial_betas=LINEAR, method=jt.replica_exchange()
        )
