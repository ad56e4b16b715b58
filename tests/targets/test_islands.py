"""Modes of a prior that its own rung cannot reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from jax.scipy.stats import norm
from landscapes import landscape_of
from scipy import stats

import jaxtemper as jt
from jaxtemper._checks.islands import lost_mode

RANDOM = np.random.default_rng(0)
NORMAL = RANDOM.standard_normal((6, 128))


def two_normals(x, weight=0.5):
    parts = (norm.logpdf(x, 8.0, 1.0).sum(), norm.logpdf(x, -30.0, 0.5).sum())
    return jnp.logaddexp(np.log(1 - weight) + parts[0], np.log(weight) + parts[1])


def funnel(x):
    return norm.logpdf(x[0], 0, 3) + norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


CASES = {
    "a second normal": (two_normals, 8 + NORMAL, True),
    "a second box": (
        lambda x: jnp.where((jnp.abs(jnp.abs(x[0]) - 3) < 1), 0.0, -jnp.inf),
        RANDOM.uniform(2, 4, (1, 128)),
        True,
    ),
    "both reached": (two_normals, np.where(np.arange(128) % 2, 8 + NORMAL, NORMAL / 2 - 30), False),
    "too light": (lambda x: two_normals(x, 1e-3), 8 + NORMAL, False),
    "a shell": (
        lambda x: -50 * (jnp.linalg.norm(x) - 10) ** 2,
        10 * NORMAL / np.linalg.norm(NORMAL, axis=0),
        False,
    ),
    "a funnel": (funnel, np.vstack([3 * NORMAL[:1], np.exp(1.5 * NORMAL[0]) * NORMAL[1:]]), False),
    "heavy tails": (lambda x: -jnp.log1p(x**2).sum(), RANDOM.standard_cauchy((6, 128)), False),
}


@pytest.mark.parametrize("name", CASES)
def test_only_a_lost_mode_that_matters_is_reported(name):
    log_prior, draws, is_lost = CASES[name]
    posterior = jt.Posterior(log_prior, lambda x: 0.0 * x[0])
    landscape = landscape_of(posterior, draws[:, 0].astype(np.float32), name)
    for count in (16, 128):
        assert bool(lost_mode(landscape, draws[:, :count])) == is_lost


@pytest.mark.slow
def test_the_warning_and_its_remedy():
    def draw(key):
        first, second = jax.random.split(key)
        noise = jax.random.normal(first, (2,))
        return jnp.where(jax.random.bernoulli(second), 8 + noise, noise / 2 - 30)

    def log_likelihood(x):
        return norm.logpdf(x, 8.0, 0.5).sum()

    _, said = doubted(0, jt.Posterior(two_normals, log_likelihood), np.full(2, 8.0))
    assert "= -30 that no chain" in said and "roughly 0.5 of the prior" in said
    result = jt.sample(0, jt.Posterior(two_normals, log_likelihood, draw), np.full(2, 8.0))
    assert_agrees(result.log_evidence(), np.log(0.5 * stats.norm.pdf(0, 0, 1.25**0.5) ** 2), 0.01)
