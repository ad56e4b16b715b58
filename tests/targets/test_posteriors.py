"""Posteriors whose evidence has a closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from jax.tree_util import Partial
from scipy import stats

import jaxtemper as jt

START = np.array([0.5])
SIZES = {"num_chains": 32, "num_samples": 1000}


# One family of models, so that one compiled program serves most tests.
def log_prior(low, high, precision, x):
    return jnp.where((x[0] > low) & (x[0] < high), -0.5 * precision * x[0] ** 2, -jnp.inf)


def log_likelihood(centre, width, edge, x):
    return jnp.where(x[0] > edge, -0.5 * ((x[0] - centre) / width) ** 2, -jnp.inf)


def sample_prior(mean, width, key):
    return mean + width * jax.random.normal(key, (1,))


def model(bounds=(-np.inf, np.inf), precision=1.0, centre=1.0, width=0.3, edge=-np.inf, draw=None):
    return jt.Posterior(
        Partial(log_prior, *bounds, precision),
        Partial(log_likelihood, centre, width, edge),
        None if draw is None else Partial(sample_prior, *draw),
    )


def exact(centre=1.0, width=0.3, edge=-np.inf):
    """The log evidence and the posterior mean under a standard normal prior."""
    total = 1 + width**2
    mean, spread = centre / total, width / math.sqrt(total)
    cut = (edge - mean) / spread
    log_evidence = math.log(spread) - centre**2 / total / 2 + stats.norm.logsf(cut)
    return log_evidence, mean + spread * stats.norm.pdf(cut) / stats.norm.sf(cut)


def run(posterior, start=START, **options):
    return jt.sample(0, posterior, start, **{"num_temperatures": 4, **SIZES, **options})


def first(x):
    return x[0]


DRAWS = pytest.mark.parametrize("draw", [None, (0.0, 1.0)], ids=["moves", "sample_prior"])


@pytest.mark.quick
@DRAWS
def test_conjugate_normal(draw):
    result = run(model(draw=draw))
    log_evidence, mean = exact()
    assert result.betas[0] == 1 and result.betas[-1] == 0
    assert_agrees(result.log_evidence(), log_evidence, 0.02)
    assert_agrees(result.expectation(first, [1, 0]), [mean, 0], 0.02)
    assert result.log_normalizer(0).value == -result.log_evidence().value


def test_bounded_prior():
    result = run(model(bounds=(0.0, 2.0), precision=0.0, centre=0.1))
    mass = stats.norm.cdf(2, 0.1, 0.3) - stats.norm.cdf(0, 0.1, 0.3)
    assert_agrees(result.log_evidence(), math.log(mass * 0.3 * math.sqrt(2 * math.pi) / 2), 0.03)
    assert_agrees(result.expectation(first, 0), 1.0, 0.02)
    draws = result.draws(0)
    assert 0 < draws.min() < 0.01 and 1.99 < draws.max() < 2


@DRAWS
def test_likelihood_that_is_zero_on_half_the_prior(draw):
    result = run(model(width=1e9, edge=0.0, draw=draw))
    assert_agrees(result.log_evidence(), -math.log(2), 0.03)
    assert_agrees(result.expectation(first, [1, 0]), [math.sqrt(2 / math.pi), 0], 0.03)
    assert result.draws().min() > 0 > result.draws(0).min()
    assert result.expectation("energy", 0).value == np.inf
    assert result.heat_capacity(0).value == 0
    assert_agrees(result.expectation(first, 0, estimator="eta"), 0, 0.03)


@DRAWS
@pytest.mark.slow
def test_likelihood_a_million_times_narrower_than_the_prior(draw):
    result = run(model(centre=0.0, width=1e-6, draw=draw), num_temperatures=None)
    assert_agrees(result.log_evidence(), exact(0.0, 1e-6)[0], 0.06)
    assert_agrees(result.expectation(lambda x: (1e6 * x[0]) ** 2), 1.0, 0.03)
    assert result.diagnostics.overlap.min() > 0.2


@pytest.mark.parametrize("draw", [(0.1, 1.0), (0.0, 1.1), (0.0, 0.9), (0.0, 3.0)])
def test_draws_that_do_not_follow_the_prior_are_reported(draw):
    _, said = doubted(0, model(draw=draw), START, num_temperatures=4, **SIZES)
    assert "sample_prior do not follow log_prior" in said


def test_draws_outside_the_prior_are_refused():
    with pytest.raises(ValueError, match="sample_prior gave draws where log_prior is -inf"):
        run(model(bounds=(0.0, 2.0), draw=(0.0, 1.0)))


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0.0, np.inf)])
def test_improper_prior_has_no_evidence(bounds):
    posterior = model(bounds=bounds, precision=0.0)
    result, said = doubted(0, posterior, START, num_temperatures=4, num_warmup=200, **SIZES)
    assert "cannot be normalised" in said
    for ask in (result.log_evidence, lambda: result.log_normalizer(0)):
        with pytest.raises(ValueError, match="cannot be normalised"):
            ask()


def test_improper_prior_serves_above_zero():
    result = run(model(precision=0.0), beta_min=0.1)
    assert_agrees(result.expectation(first), 1.0, 0.01)
    with pytest.raises(ValueError, match="from β = 1 down to 0"):
        result.log_evidence()


def test_start_outside_the_prior_is_refused_or_drawn_again():
    posterior = model(bounds=(0.0, 2.0))
    with pytest.raises(ValueError, match="outside the prior"):
        run(posterior, np.array([-1.0]))
    assert run(posterior, Partial(sample_prior, 0.0, 1.0)).draws(0).min() > 0


# Each method's bias is bounded by its step: O(h²) for BAOAB, and O(h) for Euler-Maruyama.
UNADJUSTED = {
    "infinite_swap": (jt.infinite_swap(jt.integrators.baoab(0.05)), None),
    "infinite_swap-draws": (jt.infinite_swap(jt.integrators.baoab(0.05)), (0.0, 1.0)),
    "simulated_tempering": (jt.simulated_tempering(jt.integrators.baoab(0.05)), (0.0, 1.0)),
    "switching_process": (jt.switching_process(0.004, 5.0), (0.0, 1.0)),
}


@pytest.mark.parametrize("edge", [-np.inf, 0.0], ids=["smooth", "half-zero"])
@pytest.mark.parametrize("name", UNADJUSTED)
@pytest.mark.slow
def test_evidence_through_unadjusted_dynamics(name, edge):
    method, draw = UNADJUSTED[name]
    posterior = model(centre=0.5, width=0.6, edge=edge, draw=draw)
    sizes = {"num_chains": 32, "num_samples": 2000, "thin": 20}
    result = jt.sample(0, posterior, START, betas=[1, 0.5, 0.2, 0], method=method, **sizes)
    log_evidence, mean = exact(0.5, 0.6, edge)
    assert_agrees(result.log_evidence(), log_evidence, 0.02, bias=0.01)
    assert_agrees(result.expectation(first, [1, 0]), [mean, 0], 0.03, bias=0.005)


def count_likelihood(n):
    return -0.5 * (n - 7.0) ** 2


def hop(key, n):
    return n + jax.random.rademacher(key, ()), 0.0


def test_discrete_posterior_and_the_check_of_its_draws():
    def binomial(p, n):
        logs = -jax.scipy.special.gammaln(jnp.array([n + 1.0, 21.0 - n])).sum()
        return jnp.where((n >= 0) & (n <= 20), logs + n * jnp.log(p / (1 - p)), -jnp.inf)

    def draw(key):
        return jax.random.bernoulli(key, 0.15, (20,)).sum()

    def sample(p):
        posterior = jt.Posterior(Partial(binomial, p), count_likelihood, draw)
        method = jt.replica_exchange(jt.kernels.metropolis(hop))
        return doubted(0, posterior, 3, method=method, num_temperatures=4, **SIZES)

    (result, said), n = sample(0.15), np.arange(21)
    assert not said
    truth = math.log(stats.binom.pmf(n, 20, 0.15) @ np.exp(count_likelihood(n)))
    assert_agrees(result.log_evidence(), truth, 0.03)
    assert "sample_prior do not follow" in sample(0.17)[1]


def test_improper_prior_under_a_proposal_of_the_users():
    method = jt.replica_exchange(
        jt.kernels.metropolis(lambda key, x: (x + jax.random.normal(key, (1,)), 0.0))
    )
    options = {"method": method, "num_temperatures": 4, "num_warmup": 200, **SIZES}
    assert_agrees(jt.sample(0, model(), START, **options).log_evidence(), exact()[0], 0.03)
    assert "cannot be normalised" in doubted(0, model(precision=0.0), START, **options)[1]
