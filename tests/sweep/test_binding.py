"""An axis reaches every function that has a parameter of its name."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, heard
from jax.tree_util import Partial

import jaxtemper as jt

FIELDS = np.array([0.2, 1.0])
SIZES = {"betas": [1.0, 0.5], "num_chains": 32, "num_samples": 500, "grid": {"h": FIELDS}}


def potential(spins, h):
    return -h * jnp.sum(spins)


def heat_bath(key, spins, beta, h):
    return jnp.where(jax.random.bernoulli(key, jax.nn.sigmoid(2 * beta * h), (4,)), 1.0, -1.0)


def field_first(h, key, spins, beta):
    return heat_bath(key, spins, beta, h)


def sweep(kernel, target=potential, start=np.ones(4), **observables):  # noqa: B008
    method, observables = jt.replica_exchange(kernel), {"spin": jnp.mean, **observables}
    return jt.sweep(0, target, start, method=method, observables=observables, **SIZES)


def estimate(table, name):
    return jt.Estimate(table[name].values, table[f"{name}_stderr"].values)


@pytest.mark.parametrize(
    "step",
    [
        pytest.param(Partial(heat_bath, h=0.2), marks=pytest.mark.quick),
        pytest.param(heat_bath, marks=pytest.mark.slow),
        Partial(functools.partial(field_first, 0.2)),
    ],
    ids=["keyword", "unbound", "position"],
)
def test_an_axis_reaches_the_kernel(step):
    assert_agrees(estimate(sweep(jt.kernels.custom(step)), "spin"), np.tanh(FIELDS), 0.005)


def test_an_axis_reaches_the_proposal_the_observables_and_the_start():
    starts = set()

    def propose(key, spins, h=0.0):
        new = heat_bath(key, spins, 1.0, h)
        return new, h * jnp.sum(spins - new)

    def start(key, h=0.0):
        starts.add(h)
        return jnp.ones(4)

    table = sweep(jt.kernels.metropolis(propose), start=start, work=lambda x, h=0.0: h * x[0])
    assert_agrees(estimate(table, "work"), FIELDS * np.tanh(FIELDS), 0.01)
    assert starts == set(FIELDS)
    assert table["acceptance_rate"][:, 0].min() > 0.999


def test_a_kernel_that_the_axis_cannot_reach_is_caught():
    kernel = jt.kernels.custom(lambda key, spins, beta: heat_bath(key, spins, beta, 0.2))
    table, said = heard(sweep, kernel)
    assert "does not keep the target" in said
    assert table["is_trustworthy"].values.tolist() == [True, False]


@pytest.mark.slow
def test_an_axis_reaches_a_numpyro_model_and_its_prior_draws():
    numpyro = pytest.importorskip("numpyro")

    def model(h, datum=0.0):
        mean = numpyro.sample("mean", numpyro.distributions.Normal(0, h))
        numpyro.sample("datum", numpyro.distributions.Normal(mean, 1), obs=datum)

    posterior = jt.from_numpyro(model, 5.0, datum=1.0)
    table = jt.sweep(0, posterior, posterior.sample_prior, grid={"h": FIELDS}, num_temperatures=3)
    exact = jax.scipy.stats.norm.logpdf(1.0, 0, np.hypot(1, FIELDS))
    assert_agrees(estimate(table, "log_evidence"), exact, 0.005)
