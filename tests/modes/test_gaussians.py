"""The host's Gaussians, fits and bridges, against SciPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from jaxtemper._modes import bridge, learning
from jaxtemper._modes.gaussians import Gaussians, Spread
from jaxtemper._modes.prior import Copula

pytestmark = pytest.mark.quick
SEEDED = settings(max_examples=15, derandomize=True, deadline=None, database=None)


def some(random, count, size, unit=1.0):
    factor = np.eye(size) + 0.3 * random.normal(size=(count, 1, size, size))
    unit = np.broadcast_to(unit, size)
    mean = unit * random.normal(size=(count, size))
    return Gaussians(random.normal(size=count), mean, unit[:, None] * factor, np.arange(count))


def frozen(fit, index):
    return stats.multivariate_normal(fit.mean[index], fit.factor[index, 0] @ fit.factor[index, 0].T)


@SEEDED
@given(st.integers(0, 1000), st.integers(1, 5), st.floats(0, 30))
def test_the_density_is_scipys_in_any_units(seed, size, decades):
    unit = 10 ** np.linspace(-decades, decades, size)
    plain, scaled = (some(np.random.default_rng(seed), 3, size, u) for u in (1.0, unit))
    points = np.random.default_rng(0).normal(size=(size, 7))
    terms = [plain.log_mass[i] + frozen(plain, i).logpdf(points.T) for i in range(3)]
    found = scaled.log_density(unit[:, None] * points) + np.log(unit).sum()
    assert found == pytest.approx(np.logaddexp.reduce(terms), rel=1e-6)


@SEEDED
@given(st.integers(0, 1000), st.floats(0.01, 0.99))
def test_tempering_multiplies_the_densities(seed, share):
    random = np.random.default_rng(seed)
    cold, hot = some(random, 2, 3), Spread(random.normal(size=3), random.uniform(1, 3, 3))
    points = random.normal(size=(3, 5))
    prior = -0.5 * np.sum(((points.T - hot.centre) / hot.width) ** 2, axis=1)
    expected = share * cold.terms(points)
    assert cold.tempered(share, None).terms(points) == pytest.approx(expected)
    assert cold.tempered(share, hot).terms(points) == pytest.approx(expected + (1 - share) * prior)


def test_the_distance_is_minus_the_log_of_the_overlap():
    fit = some(np.random.default_rng(0), 2, 1)
    overlap = integrate.quad(
        lambda x: (frozen(fit, 0).pdf(x) * frozen(fit, 1).pdf(x)) ** 0.5, -20, 20
    )
    assert fit.distances(0) == pytest.approx([0, -np.log(overlap[0])], abs=1e-8)


def drawn(fit, count, size, seed=1):
    random = np.random.default_rng(seed)
    found = fit.draws(random.random(count), random.normal(size=(size, count)))
    return found if isinstance(fit, Copula) else found[0]


def test_a_fit_finds_the_truth_and_few_draws_do_not_spoil_it():
    truth = some(np.random.default_rng(3), 2, 6)
    truth = truth.but(mean=truth.mean + np.array([[8.0], [-8.0]]))
    start = Gaussians.around(truth.mean.T + 0.5, np.ones(6))
    found = learning.matched(start, drawn(truth, 20_000, 6), 12)
    kept = learning.matched(truth, drawn(truth, 60, 6))
    for fit in (found, kept):
        assert max((fit + truth).distances(i)[2 + i] for i in range(2)) < 0.02
    assert found.shares == pytest.approx(truth.shares, abs=0.015)


def test_only_a_bent_cloud_is_split():
    x, y = np.random.default_rng(0).normal(size=(2, 4000))
    start = Gaussians.around(np.zeros((2, 1)), np.ones(2))
    assert len(learning.refined(start, np.stack([x, y]), 8)) == 1
    points = np.stack([x, 0.3 * y + x**2])
    exact = stats.norm.logpdf(x) + stats.norm.logpdf(0.3 * y, scale=0.3)
    assert np.mean(exact - learning.refined(start, points, 8).log_density(points)) < 0.2


def test_the_fit_to_a_prior_is_normalised_and_close():
    parts = [stats.uniform(-1, 3), stats.cauchy(0, 1e4), stats.expon(), stats.norm(5, 1e-3)]
    fit = Copula.of(np.stack([part.rvs(4000, random_state=i) for i, part in enumerate(parts)]))
    points = drawn(fit, 100_000, 4)
    exact = sum(part.logpdf(row) for part, row in zip(parts, points, strict=True))
    ratio = np.exp(exact - fit.log_density(points))
    # The Cauchy's far tails, which the fit leaves out, hold a few parts in a thousand.
    assert ratio.mean() == pytest.approx(1, abs=0.01) and np.minimum(ratio, 1).mean() > 0.9


def test_the_proposals_do_not_depend_on_where_blocks_are_cut():
    key = np.array([1, 2], np.uint32)
    parts = [bridge.uniforms(key, first, count, 3) for first, count in ((0, 4), (4, 6))]
    assert np.array_equal(np.concatenate(parts, axis=1), bridge.uniforms(key, 0, 10, 3))
