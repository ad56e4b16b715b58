"""Rungs that cannot be normalised get a message and no number, and the others stay right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard
from jax.scipy.stats import t

import jaxtemper as jt


def two_students(x):
    return -jnp.logaddexp(np.log(0.3) + t.logpdf(x + 10, 3), np.log(0.7) + t.logpdf(x - 10, 3))


@pytest.mark.parametrize(
    "ladder",
    [
        {"beta_min": 0.1},
        pytest.param({"betas": [1, 0.6, 0.35, 0.1], "num_samples": 4000}, marks=pytest.mark.slow),
    ],
    ids=["placed", "given"],
)
def test_heavy_tails_have_no_hot_rung(ladder):
    result, said = doubted(0, two_students, 10.0, **ladder)
    assert "cannot be normalised at β = 0.25 or below" in said
    with pytest.raises(ValueError, match="cannot be normalised"):
        result.log_normalizer(0.1)
    assert_agrees(result.expectation(lambda x: x > 0), 0.6996, 0.1 if "betas" in ladder else 0.01)
    assert abs(result.modes[0].weight.value - 0.6996) < 0.01


def test_heat_that_is_found_stops_short_of_that():
    """The tail of a Student's law in four dimensions is no heavier along any one axis."""
    result = jt.sample(0, lambda x: 6 * jnp.log1p(x @ x / 8), jnp.ones(4))
    assert result.betas[-1] > 4 / 12
    assert_agrees(result.expectation(lambda x: x[0] ** 2), 8 / 6, 0.03)
    with pytest.raises(ValueError, match=r"at β = 0\.33"):
        result.expectation("energy", 0.3)


def test_a_coldest_rung_that_cannot_be_normalised_is_refused():
    with pytest.raises(ValueError, match="cannot be normalised at β = 1"):
        jt.sample(0, lambda x: 0.4 * jnp.log1p(x**2), 0.0)


def test_a_rung_of_a_family_that_holds_nothing_is_refused():
    with pytest.raises(ValueError, match=r"Rung 2 .* cannot be normalised"):
        jt.sample(0, jt.Family(lambda x, k: k * x @ x), jnp.ones(2), ladder=[1.0, 0.5, 0.0])


def heisenberg(x, coupling=1.0):
    spins = x / jnp.linalg.norm(x, axis=1, keepdims=True)
    return -coupling * jnp.sum(spins[1:] * spins[:-1])


SPINS = np.random.default_rng(0).normal(size=(6, 3))


@pytest.mark.parametrize("method", [None, pytest.param(jt.infinite_swap(), marks=pytest.mark.slow)])
def test_spins_whose_lengths_are_free(method):
    result, said = doubted(0, heisenberg, SPINS, beta_max=2.0, beta_min=0.5, method=method)
    assert "cannot be normalised in their lengths" in said
    assert len(result.diagnostics.warnings) == 1
    assert_agrees(result.expectation("energy"), -5 * (1 / np.tanh(2) - 0.5), 0.01)


@pytest.mark.slow
def test_such_spins_in_a_family():
    result = doubted(0, jt.Family(heisenberg), SPINS, ladder=[0.0, 0.7, 1.4, 2.0])[0]
    assert_agrees(result.log_normalizer(at=2.0), 5 * np.log(np.sinh(2) / 2), 0.01)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_a_tuned_path_to_a_posterior_keeps_its_rungs_proper(key):
    """The likelihood is bounded below, so only a positive power of the prior holds a rung."""

    def energy(x, rung):
        fit = jnp.sum(3 * jnp.log1p((jnp.tanh(x / 3) - 0.8) ** 2 / 0.001))
        return rung["prior"] * jnp.sum(2 * jnp.log1p(x**2 / 3)) + rung["data"] * fit

    ladder = {"prior": np.ones(8), "data": np.linspace(1, 0, 8)}
    tuned = heard(jt.tune_path, key, jt.Family(energy), jnp.ones(2), ladder=ladder)[0]
    assert tuned.ladders["prior"].min() > 0.25


def test_a_likelihood_that_is_zero_on_nearly_all_of_the_prior_is_no_fault():
    posterior = jt.Posterior(
        lambda x: -x @ x / 2,
        lambda x: jnp.where(x.sum() / 2 > 5, 0.0, -jnp.inf),
        lambda key: jax.random.normal(key, (4,)),
    )
    assert_agrees(jt.sample(0, posterior, jnp.full(4, 3.0)).log_evidence(), -15.065, 0.02)
