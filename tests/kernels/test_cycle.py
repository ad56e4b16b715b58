"""`kernels.cycle`, on a state of spins and real numbers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from agreement import assert_agrees
from scipy import stats

import jaxtemper as jt

START = {"on": np.array(True), "s": np.ones(2, np.int8), "u": np.zeros(2, np.float32)}


def potential(x, field=0.4):
    """Each spin shifts its oscillator, which leaves the spins' own distribution as it is."""
    assert (x["s"].dtype, x["on"].dtype) == (jnp.int8, bool)
    return 0.5 * jnp.sum((x["u"] - 0.5 * x["s"]) ** 2) - field * jnp.sum(x["s"]) + x["on"]


def flip(key, x):
    chosen = jax.random.bernoulli(key, 0.4, (3,))
    return x | {"s": jnp.where(chosen[:2], -x["s"], x["s"]), "on": x["on"] ^ chosen[2]}, 0.0


METHOD = jt.replica_exchange(jt.kernels.cycle(jt.kernels.hmc(), jt.kernels.metropolis(flip)))
OPTIONS = {"betas": [1.0, 0.5], "method": METHOD, "num_chains": 16, "num_samples": 1000}


@pytest.mark.quick
def test_hmc_and_a_spin_flip_sample_a_mixed_state(tmp_path):
    result = jt.sample(0, potential, START, **OPTIONS)
    assert jax.tree.map(lambda x: x.dtype, result.draws()) == jax.tree.map(lambda x: x.dtype, START)
    assert set(np.unique(result.draws()["s"])) == {-1, 1}
    found = result.expectation(lambda x: jnp.array([x["s"][0], x["u"][1], x["on"]]))
    assert_agrees(found, [np.tanh(0.4), 0.5 * np.tanh(0.4), 1 / (1 + np.e)], 0.03)
    np.testing.assert_allclose(result.method.kernel.kernels[0].scale[0, 3:], 1, rtol=0.3)
    with cases.quietly():
        jt.sample(0, potential, START, checkpoint=tmp_path, **OPTIONS | {"num_samples": 8})
    resumed = jt.sample(0, potential, START, checkpoint=tmp_path, **OPTIONS)
    np.testing.assert_array_equal(resumed.draws()["u"], result.draws()["u"])


@pytest.mark.slow
def test_the_evidence_of_a_choice_of_variables():
    design, y = np.array([[1.0, 0.5], [0.0, 1.0], [1.0, -1.0]]), np.array([1.5, 0.2, 1.0])

    def switch(key, x):
        return x | {"in": x["in"] ^ jax.random.bernoulli(key, 0.5, (2,))}, 0.0

    def draw(key):
        first, second = jax.random.split(key)
        return {"b": jax.random.normal(first, (2,)), "in": jax.random.bernoulli(second, 0.5, (2,))}

    posterior = jt.Posterior(
        lambda x: -0.5 * jnp.sum(x["b"] ** 2),
        lambda x: jnp.sum(jax.scipy.stats.norm.logpdf(y, design @ (x["b"] * x["in"]), 0.5)),
        draw,
    )
    models = np.array(list(itertools.product([0, 1], repeat=2)))
    each = [
        stats.multivariate_normal.pdf(y, cov=(design * m) @ design.T + np.eye(3) / 4)
        for m in models
    ]
    kernel = jt.kernels.cycle(jt.kernels.metropolis(switch), jt.kernels.hmc(metric="dense"))
    result = jt.sample(0, posterior, draw, method=jt.replica_exchange(kernel), num_samples=500)
    assert_agrees(result.log_evidence(), np.log(np.mean(each)), 0.02)
    assert_agrees(result.expectation(lambda x: x["in"]), np.average(models, 0, each), 0.01)


def test_a_second_open_kernel_takes_the_first_one_s_metric():
    kernel = jt.kernels.cycle(jt.kernels.random_walk(), jt.kernels.cycle(jt.kernels.mala()))
    result = cases.ridge_run(method=jt.replica_exchange(kernel), num_samples=500)
    walk, mala = result.method.kernel.kernels
    assert walk.metric == mala.metric == "dense" and np.array_equal(walk.scale, mala.scale)
    assert_agrees(result.expectation("energy"), 1, 0.02)


@pytest.mark.slow
def test_an_axis_reaches_inside_a_cycle():
    def heat_bath(key, x, beta, field):
        up = jax.random.bernoulli(key, jax.nn.sigmoid(beta * (2 * field + x["u"])))
        return x | {"s": jnp.where(up, 1, -1).astype(jnp.int8), "on": jnp.zeros((), bool)}

    kernel = jt.kernels.cycle(jt.kernels.mala(0.5), jt.kernels.custom(heat_bath))
    options = OPTIONS | {
        "method": jt.replica_exchange(kernel),
        "observables": {"s": lambda x: x["s"][0]},
        "watch": {"u": lambda x: x["u"]},  # "on" stays as it is on purpose.
    }
    grid = {"field": [0.2, 1.0], "step_size": [1.2]}
    table = jt.sweep(0, potential, START | {"on": np.array(False)}, grid=grid, **options)
    assert_agrees(jt.Estimate(table["s"][:, 0], table["s_stderr"][:, 0]), np.tanh([0.2, 1.0]), 0.02)


@pytest.mark.quick
def test_what_a_cycle_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="at least one kernel"):
        jt.kernels.cycle()
    with pytest.raises(TypeError, match="Each argument of cycle"):
        jt.kernels.cycle([jt.kernels.hmc()])
    with pytest.raises(TypeError, match=r"integrator.*hmc"):
        jt.kernels.cycle(jt.integrators.baoab(0.1), jt.kernels.hmc())
    kernel = jt.kernels.cycle(jt.kernels.hmc(), jt.kernels.metropolis(lambda key, x: (x, 0.0)))
    with pytest.raises(ValueError, match="whole numbers as float32"):
        start = {"n": np.int32(2**24 + 1), "u": 0.0}
        jt.sample(
            0,
            lambda x: x["u"] ** 2,
            start,
            betas=[1.0],
            method=jt.replica_exchange(kernel),
            dtype="float32",
        )
