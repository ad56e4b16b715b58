"""Latent sites that are discrete, circular or piled against a bound; and data under a mask."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from agreement import assert_agrees
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import special, stats

import jaxtemper as jt

GRID = np.linspace(-8, 8, 4001)


def sampled(model, *args, start=None, **options):
    posterior = jt.from_numpyro(model, *args)
    return jt.sample(0, posterior, posterior.sample_prior if start is None else start, **options)


def assert_alike(first, second, most_error):
    both = jt.Estimate(first.value - second.value, np.hypot(first.stderr, second.stderr))
    assert_agrees(both, 0, most_error)


def mixture(y, weight, is_summed):
    shift = numpyro.sample("shift", dist.Normal(0, 1))
    centres, weights = shift + jnp.array([-2.0, 0.0, 2.0]), jnp.array([weight, 0.3, 0.7 - weight])
    with numpyro.plate("data", len(y)):
        if is_summed:
            law = dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(centres, 0.8))
        else:
            law = dist.Normal(centres[numpyro.sample("label", dist.Categorical(weights))], 0.8)
        numpyro.sample("y", law, obs=y)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999), weight=st.floats(0.1, 0.6))
def test_summing_a_latent_out_by_hand_changes_no_answer(seed, weight):
    y = np.random.default_rng(seed).normal(0, 2, 5).astype(np.float32)
    options = {"num_chains": 32, "num_temperatures": 5}
    latent, summed = (sampled(mixture, y, weight, x, **options) for x in (False, True))
    assert latent.draws()["label"].dtype.kind == "i"
    assert_alike(latent.log_evidence(), summed.log_evidence(), 0.03)
    assert_alike(*(x.expectation(lambda x: x["shift"]) for x in (latent, summed)), 0.03)


@pytest.mark.slow
def test_a_count_whose_support_is_another_latent():
    def model():
        n = numpyro.sample("n", dist.Poisson(6.0))
        k = numpyro.sample("k", dist.Binomial(n, 0.5))
        numpyro.sample("y", dist.Normal(k, 1.0), obs=5.5)

    k = np.arange(40)
    joint = stats.poisson(3).pmf(k) * stats.norm(k).pdf(5.5)
    result = sampled(model, start={"n": 0.0, "k": 0.0})
    assert_agrees(result.log_evidence(), np.log(joint.sum()), 0.02)
    assert_agrees(result.expectation(lambda x: x["n"]), 3 + joint @ k / joint.sum(), 0.04)


def test_data_whose_support_is_a_latent():
    """What a thinned Poisson count leaves out is Poisson too."""

    def model():
        n = numpyro.sample("n", dist.Poisson(200.0))
        numpyro.sample("y", dist.Binomial(n, 0.3), obs=np.array(70))

    result = sampled(model)
    assert_agrees(result.log_evidence(), stats.poisson(60).logpmf(70), 0.02)
    assert_agrees(result.expectation(lambda x: x["n"]), 70 + 140, 0.2)


@pytest.mark.slow
def test_a_hidden_markov_chain():
    y, stay = np.array([0.1, 1.2, 0.9, -0.2], np.float32), 0.8

    def step(state, datum):
        state = numpyro.sample("state", dist.Bernoulli(jnp.where(state, stay, 1 - stay)))
        numpyro.sample("y", dist.Normal(state, 0.6), obs=datum)
        return state, None

    paths = np.array([*itertools.product([0, 1], repeat=4)])
    prior = np.where(np.diff(paths, prepend=0) == 0, stay, 1 - stay).prod(1)
    joint = prior * stats.norm(paths, 0.6).pdf(y).prod(1)
    result = sampled(lambda y: scan(step, 0, y), y)
    assert_agrees(result.log_evidence(), np.log(joint.sum()), 0.01)
    assert_agrees(result.expectation(lambda x: x["state"]), joint @ paths / joint.sum(), 0.005)


def bearing(y):
    numpyro.sample("y", dist.VonMises(numpyro.sample("p", dist.VonMises(2.0, 2.0)), 8.0), obs=y)


@pytest.mark.parametrize(
    "model",
    [bearing, handlers.reparam(bearing, {"p": CircularReparam()})],
    ids=["plain", "reparam"],
)
def test_a_circular_site(model):
    start = None if model is bearing else {"p_unwrapped": 0.0}
    result = sampled(model, np.array([3, -3.05, 2.9, -2.95, 3.1]), start=start)
    assert_agrees(result.log_evidence(), -2.6296, 0.01, bias=1e-4)
    assert len(result.modes) == 1
    assert set(result.to_arviz().log_likelihood) == {"y"}


def phases(turn):
    x = numpyro.sample("x", dist.Uniform(0, turn).expand([7]))
    height = numpyro.sample("height", dist.Uniform(-1, 1))
    numpyro.factor("fit", 50 * jnp.sum(jnp.cos(2 * np.pi * x / turn - 0.05) - 1) - height**2)


@pytest.mark.parametrize("turn", [2 * np.pi, pytest.param(24.0, marks=pytest.mark.slow)])
def test_uniform_phases(turn):
    result = sampled(phases, turn)
    assert len(result.modes) == 1
    assert_agrees(
        result.expectation(lambda x: jnp.mean(x["x"] > turn / 2)), 0.362, 0.003, bias=5e-4
    )
    of_height = np.log(special.erf(1) * np.pi**0.5 / 2)
    assert_agrees(result.log_evidence(), -20.107 + of_height, 0.02, bias=5e-4)


def cells(alpha, counts):
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.full(5, alpha)))
    numpyro.sample("counts", dist.Multinomial(15, shares), obs=counts)


@pytest.mark.parametrize("alpha", [0.1, pytest.param(0.05, marks=pytest.mark.slow)])
def test_a_sparse_dirichlet(alpha):
    counts = np.array([12, 0, 0, 3, 0])
    result = sampled(cells, alpha, counts)
    assert_agrees(
        result.expectation(lambda x: x["shares"]), (counts + alpha) / (15 + 5 * alpha), 0.002
    )
    assert_agrees(result.expectation(lambda x: x["shares"][-1]), alpha / (15 + 5 * alpha), 2e-4)
    exact = stats.dirichlet_multinomial(np.full(5, alpha), 15).logpmf(counts)
    assert_agrees(result.log_evidence(), exact, 0.02)


@pytest.mark.slow
def test_its_relatives_the_beta_and_the_gamma():
    def model():
        numpyro.sample("heads", dist.Binomial(9, numpyro.sample("p", dist.Beta(0.05, 0.03))), obs=9)
        numpyro.sample("clicks", dist.Poisson(numpyro.sample("rate", dist.Gamma(0.01, 0.5))), obs=0)

    result = sampled(model)
    exact = stats.betabinom(9, 0.05, 0.03).logpmf(9) + 0.01 * np.log(0.5 / 1.5)
    assert_agrees(result.log_evidence(), exact, 0.01)
    assert_agrees(
        result.expectation(lambda x: (1 - x["p"], x["rate"])), [0.03 / 9.08, 0.01 / 1.5], 5e-4
    )


@pytest.mark.parametrize(
    "law",
    [
        dist.Dirichlet(np.array([[0.7, 2, 1.3], [3, 1, 0.5]])),
        dist.Beta(2, 0.6).expand([2]),
        dist.Gamma(3, 2),
        dist.InverseGamma(3, 2),
        dist.Chi2(4),
    ],
    ids=lambda law: type(law).__name__,
)
def test_a_density_in_free_coordinates_is_numpyro_s_own(law):
    def model():
        numpyro.factor("flat", 0 * numpyro.sample("x", law).sum())

    posterior, keys = jt.from_numpyro(model), jax.random.split(jax.random.key(0), 4000)
    free = jax.jit(jax.vmap(posterior.sample_prior))(keys)
    bijection = dist.biject_to(law.support)
    values = np.asarray(jax.vmap(posterior.transform)(free)["x"])
    np.testing.assert_allclose(values, bijection(free["x"]), rtol=1e-4, atol=1e-6)
    assert np.all(np.abs(values.mean(0) - law.mean) < 4.5 * values.std(0) / 4000**0.5)
    for x in free["x"][:3]:
        own = (
            law.log_prob(bijection(x)).sum() + bijection.log_abs_det_jacobian(x, bijection(x)).sum()
        )
        np.testing.assert_allclose(posterior.log_prior({"x": x}), own, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
def test_transforms_that_saturate_raise_no_alarm():
    def model(y):
        wide = dist.Normal(0, 4.5).expand([3]).to_event(1)
        cuts = numpyro.sample(
            "cuts", dist.TransformedDistribution(wide, dist.transforms.OrderedTransform())
        )
        ends = jax.nn.sigmoid(cuts / 10)
        numpyro.factor("y", jnp.sum(y * jnp.log(jnp.diff(ends) / jnp.diff(cuts))))

    result = sampled(model, np.array([0.5, 0.5]), num_chains=32)
    first, *gaps = np.random.default_rng(0).normal(0, 4.5, (3, 10**6))
    ends = special.expit(np.cumsum([first, *np.exp(gaps)], axis=0) / 10)
    terms = np.sqrt(np.prod(np.abs(np.diff(ends, axis=0)) / np.exp(gaps), axis=0))
    # Float32 loses the differences of close cuts in the model's own arithmetic.
    assert_agrees(result.log_evidence(), np.log(terms.mean()), 0.01, bias=0.03)


Y, IS_SEEN = np.random.default_rng(0).normal(0, 1.5, 12).astype(np.float32), np.arange(12) != 4


def half_weighted(y):
    width = numpyro.sample("width", dist.LogNormal(0, 1))
    with numpyro.plate("data", 12), handlers.scale(scale=0.5):
        numpyro.sample("y", dist.Normal(0, width), obs=y, obs_mask=IS_SEEN)


def test_missing_data_under_a_scale():
    """The missing datum integrates to a constant times the root of the width."""
    result = sampled(half_weighted, Y, start={"width": 0.0, "y_unobserved": np.zeros(12)})
    seen = stats.norm(0, np.exp(GRID)[:, None]).logpdf(Y[IS_SEEN]).sum(1)
    exact = special.softmax(-(GRID**2) / 2 + seen / 2 + GRID / 2) @ GRID
    assert_agrees(result.expectation(lambda x: jnp.log(x["width"])), exact, 0.005)
    exported = result.to_arviz()
    np.testing.assert_array_equal(exported.observed_data["y_observed"], Y[IS_SEEN])
    own = stats.norm(0, result.draws()["width"][0, 0]).logpdf(Y[IS_SEEN])
    np.testing.assert_allclose(exported.log_likelihood["y_observed"][0, 0], own / 2, rtol=1e-4)


def test_a_checkpoint_in_numpyro_s_own_coordinates_goes_on_in_them(tmp_path):
    posterior = jt.from_numpyro(bearing, np.array([1.0, 1.3]))

    def run(target, count, folder):
        options = {"num_chains": 16, "num_samples": count, "checkpoint": tmp_path / folder}
        return jt.sample(0, target, target.sample_prior, **options).draws()["p"]

    run(posterior._as_released, 300, "old")
    np.testing.assert_array_equal(
        run(posterior, 600, "old"), run(posterior._as_released, 600, "whole")
    )


@pytest.mark.slow
def test_a_poor_fit_does_not_weigh_the_modes_of_a_horseshoe():
    random = np.random.default_rng(2)
    design = random.normal(size=(100, 50))
    design[:, 1] = design[:, 0] + 0.01 * random.normal(size=100)

    def model(design, y):
        overall = numpyro.sample("tau", dist.HalfCauchy(0.1))
        local = numpyro.sample("lam", dist.HalfCauchy(jnp.ones(50)))
        effects = overall * local * numpyro.sample("z", dist.Normal(jnp.zeros(50), 1))
        noise = numpyro.sample("s", dist.HalfNormal(2.0))
        numpyro.sample("y", dist.Normal(design @ numpyro.deterministic("b", effects), noise), obs=y)

    def is_first(x):
        return abs(x["b"][0]) > abs(x["b"][1])

    posterior = jt.from_numpyro(
        model, design, 1.5 * design[:, 0] + design[:, 5] + random.normal(size=100)
    )
    result = jt.sample(1, posterior, posterior.sample_prior, num_chains=32, num_samples=1000)
    weight = sum(mode.weight.value for mode in result.modes if is_first(mode.position))
    assert abs(weight - result.expectation(is_first).value) < 0.05
    assert result.log_evidence().stderr < 0.15
