"""Rounding inside the user's function, and of the user's data."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from landscapes import landscape_of

import jaxtemper as jt
from jaxtemper._landscape import rounding

SIZES = {"num_chains": 16, "num_samples": 300, "num_warmup": 300}
RANDOM = np.random.default_rng(0)
DAYS = 0.6 * np.sort(RANDOM.random(50))
HEIGHTS = 1 + 2 * DAYS + 0.05 * RANDOM.normal(size=50)
SLOPE = np.polyfit(DAYS, HEIGHTS, 1)[0]
EPOCH = 2_459_000


def binomial(numpyro):
    def model(successes):
        chance = numpyro.sample("p", numpyro.distributions.Uniform(0, 1))
        numpyro.sample("k", numpyro.distributions.Binomial(5_000_000, chance), obs=successes)

    return jt.from_numpyro(model, 1_500_123)


@pytest.mark.slow
def test_large_terms_that_cancel_in_a_numpyro_model():
    numpyro = pytest.importorskip("numpyro")
    posterior = binomial(numpyro)
    assert "jax_enable_x64" in doubted(0, posterior, posterior.sample_prior, **SIZES)[1]
    with jax.enable_x64(True):
        posterior = binomial(numpyro)
        evidence = jt.sample(0, posterior, posterior.sample_prior).log_evidence()
    assert_agrees(evidence, -np.log(5_000_001), 0.02)


def test_noise_of_a_poisson_count():
    posterior = jt.Posterior(
        lambda x: -0.5 * (x - 15) ** 2, lambda x: 5e6 * x - jnp.exp(x) - gammaln(5e6 + 1)
    )
    said = doubted(0, posterior, 15.0, num_temperatures=8, **SIZES)[1]
    assert "large terms cancel" in said and "jax_enable_x64" in said


def test_noise_is_measured_in_float64_too(x64):
    def potential(x):
        return 0.5 * (x + 1e8) ** 2 - 1e8 * x - 5e15

    said = doubted(0, potential, 0.0, betas=[1.0, 0.5], **SIZES)[1]
    assert "large terms cancel" in said and "jax_enable_x64" not in said


@pytest.mark.slow
def test_a_rounded_constant_shifts_only_the_evidence():
    def log_likelihood(count, x):
        return -0.5 * x**2 + (gammaln(count + 1) - gammaln(count))

    posterior = jt.Posterior(lambda x: -0.5 * x**2, Partial(log_likelihood, 1e5))
    result = jt.sample(0, posterior, 0.0, num_temperatures=3)
    evidence, said = heard(result.log_evidence)
    assert abs(evidence.value - np.log(1e5 / 2**0.5)) > 0.01 and "jax_enable_x64" in said
    assert_agrees(evidence, np.log(1e5 / 2**0.5), 0.2)


def test_rounding_is_checked_where_jax_has_no_cpu_backend():
    def without_cpu(backend=None, listed=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return listed(backend=backend)

    landscape = landscape_of(lambda x: x + 1e4, jnp.zeros(()))
    with mock.patch.object(jax, "local_devices", without_cpu):
        found = rounding.against_float64(landscape, np.random.default_rng(1).random((1, 64)))
    # The errors are uniform within half a step of 2^-10.
    assert found.spread == pytest.approx(2**-11 / 1.35, rel=0.4)


@pytest.mark.slow
def test_the_error_bar_of_an_exact_bridge_is_that_of_rounding():
    posterior = jt.Posterior(
        jax.scipy.stats.norm.logpdf, lambda x: -0.5 * x**2 - 300.1, jax.random.normal
    )
    evidence = jt.sample(0, posterior, 0.0).log_evidence()
    assert evidence.stderr > 1e-5
    assert_agrees(evidence, -300.1 - np.log(2) / 2, 1e-3)


def line(times, heights, x, epoch=EPOCH):
    return 0.5 * jnp.sum((heights - x[0] - x[1] * (jnp.asarray(times) - epoch)) ** 2) / 0.05**2


def fit(target):
    return doubted(0, target, np.array([1.0, 2.0]), betas=[1.0, 0.5], **SIZES)


def test_rounded_data_are_named_and_the_remedy_works():
    said = fit(Partial(line, EPOCH + DAYS, HEIGHTS, epoch=EPOCH))[1]
    assert "`times`" in said and "3 distinct ones of 50" in said and "Subtract" in said
    result, said = fit(Partial(line, EPOCH + DAYS - EPOCH, HEIGHTS, epoch=0))
    assert not said
    assert_agrees(result.expectation(lambda x: x[1]), SLOPE, 0.002)


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, jnp.asarray])
def test_rounded_data_in_a_closure(form):
    dates = form(EPOCH + DAYS)
    assert "`dates`" in fit(lambda x: line(dates, HEIGHTS, x))[1]


@pytest.mark.slow
def test_rounded_data_of_a_numpyro_model():
    numpyro = pytest.importorskip("numpyro")

    def model(dates, heights=None):
        x = numpyro.sample("x", numpyro.distributions.Normal(0, 5).expand([2]))
        numpyro.factor("fit", -line(dates, heights, x))

    posterior = jt.from_numpyro(model, EPOCH + DAYS, heights=HEIGHTS)
    assert "`dates`" in doubted(0, posterior, posterior.sample_prior, **SIZES)[1]


@pytest.mark.slow
def test_whole_numbers_past_32_bits_are_named():
    def potential(stamps, x):
        return 0.5 * jnp.sum((x[0] * (stamps / 1e12) + x[1] - 1) ** 2) + 0.5 * jnp.sum(x**2)

    assert "`stamps`" in fit(Partial(potential, 1_700_000_000_000 + 10**10 * np.arange(20)))[1]


@pytest.mark.slow
def test_large_data_that_lose_nothing_draw_no_warning():
    days, dates = np.arange(50.0), EPOCH + DAYS
    assert not fit(Partial(line, EPOCH + days, 1 + 2 * days, epoch=EPOCH))[1]
    assert not fit(lambda x: line(dates - EPOCH, HEIGHTS, x, 0))[1]


@pytest.mark.quick
def test_a_float64_result_keeps_its_precision_where_x64_is_off(tmp_path):
    with jax.enable_x64(True):
        result = jt.sample(0, lambda x: 0.5 * (x - 1e9) ** 2, 1e9, betas=[1.0, 0.5], **SIZES)
    result.save(tmp_path / "result")
    for found in (result, jt.load(tmp_path / "result")):
        for estimator in ("pooled", "eta"):
            assert_agrees(found.expectation(lambda x: x > 1e9, estimator=estimator), 0.5, 0.02)
