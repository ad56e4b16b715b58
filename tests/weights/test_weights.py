"""η, R_j and the mixture potential against enumeration."""

import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import harmonic_energies, harmonic_ladder
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxtemper as jt


def batch(energies, betas, weights=None):
    found = jax.vmap(lambda row: jt.swap_weights(row, betas, weights=weights))(energies)
    return jax.tree.map(np.asarray, found)


def assert_matches_enumeration(energies, betas, tolerance, weights=None):
    found = jt.swap_weights(energies, betas, weights=weights)
    eta, drift_scale, potential = enumeration.weights(energies, np.sort(betas)[::-1])
    assert found.eta.dtype == energies.dtype
    np.testing.assert_allclose(found.eta, eta, rtol=0, atol=tolerance)
    np.testing.assert_allclose(found.drift_scale, drift_scale, rtol=0, atol=tolerance)
    # Terms of both signs may cancel in the potential, so it is judged against their size.
    size = max(1, np.abs(energies).max())
    np.testing.assert_allclose(found.mixture_potential, potential, tolerance, tolerance * size)
    assert found.error == 0


@pytest.mark.parametrize(
    ("size", "dtype", "tolerance"),
    [
        (1, np.float32, 1e-5),
        (2, np.float32, 1e-5),
        pytest.param(5, np.float32, 1e-5, marks=pytest.mark.quick),
        (8, np.float32, 1e-5),
        (3, np.float64, 1e-10),
        (8, np.float64, 1e-10),
    ],
)
def test_weights_match_enumeration(size, dtype, tolerance):
    random = np.random.default_rng(size)
    with jax.enable_x64(dtype == np.float64):
        for acceptance in (0.05, 0.4, 0.95):
            betas = 2 * harmonic_ladder(size, 20, acceptance).astype(dtype)
            energies = random.permutation(harmonic_energies(size, betas, 20, 1)[0])
            for constant in (0, 1e4):
                assert_matches_enumeration((energies + constant).astype(dtype), betas, tolerance)


def five(values):
    return st.lists(values, min_size=5, max_size=5).map(lambda x: np.array(x, np.float32))


# Few distinct values, so that ties, equal rungs and β = 0 come up often.
ENERGIES = five(st.integers(-3, 3) | st.integers(-4000, 4000).map(lambda n: n / 16))
LADDERS = five(st.sampled_from([0, 0.5, 1]) | st.integers(1, 4000).map(lambda n: n / 1000)).filter(
    np.any
)
properties = settings(derandomize=True, deadline=None, database=None, max_examples=60)


@pytest.mark.quick
@properties
@given(ENERGIES, LADDERS)
def test_any_energies_on_any_ladder_match_enumeration(energies, betas):
    assert_matches_enumeration(energies, betas, 1e-5)


@properties
@given(ENERGIES, LADDERS, st.permutations(range(5)), st.integers(-10_000, 10_000))
def test_weights_follow_their_replicas_and_ignore_a_constant(energies, betas, order, constant):
    first, second = (jt.swap_weights(e, betas) for e in (energies, energies[order] + constant))
    np.testing.assert_allclose(second.eta, np.asarray(first.eta)[order], atol=1e-5)
    # A lower energy is never pulled less.
    assert np.all(np.diff(np.asarray(first.drift_scale)[np.argsort(energies)]) < 1e-5)


@properties
@given(ENERGIES, LADDERS)
def test_a_band_is_the_sum_over_the_permutations_inside_it(energies, betas):
    energies, betas = np.sort(energies), np.sort(betas)[::-1]
    rungs = enumeration.permutations(5)
    inside = enumeration.probabilities(energies, betas) * (abs(rungs - np.arange(5)).max(1) <= 2)
    eta = np.einsum("s,sjk->jk", inside / inside.sum(), np.eye(5)[rungs])
    found = jt.swap_weights(energies, betas, weights=jt.weights.banded(2))
    np.testing.assert_allclose(found.eta, eta, atol=1e-5)
    assert 0 <= found.error <= 1


@pytest.fixture(scope="module")
def sixteen():
    """For each acceptance: a ladder of 16 rungs, draws of the energies, and the exact sums."""
    cases = {}
    for acceptance in (0.3, 0.5, 0.7, 0.9):
        betas = harmonic_ladder(16, 100, acceptance)
        energies = harmonic_energies(0, betas, 100, 8).astype(np.float32)
        cases[acceptance] = betas, energies, batch(energies, betas, jt.weights.exact())
    return cases


@pytest.mark.slow
def test_banded_matches_exact_at_sixteen_rungs(sixteen):
    betas, energies, exact = sixteen[0.3]
    banded = batch(energies, betas, jt.weights.banded())
    np.testing.assert_allclose(banded.eta, exact.eta, atol=1e-5)
    np.testing.assert_allclose(banded.drift_scale, exact.drift_scale, atol=1e-5)
    np.testing.assert_allclose(banded.mixture_potential, exact.mixture_potential, rtol=1e-5)
    for eta in (exact.eta, banded.eta):
        assert eta.min() >= 0
        np.testing.assert_allclose([eta.sum(1), eta.sum(2)], 1, atol=1e-5)


@pytest.mark.parametrize("width", [2, 5])
def test_the_reported_error_tracks_the_true_one(sixteen, width):
    reported, true = [], []
    for betas, energies, exact in sixteen.values():
        banded = batch(energies, betas, jt.weights.banded(width))
        reported.extend(banded.error)
        true.extend(np.abs(banded.eta - exact.eta).max((1, 2)))
    reported, true = np.array(reported), np.array(true)
    clear = true > 1e-5  # Above rounding.
    assert clear.sum() >= 10
    ratio = reported[clear] / true[clear]
    assert ratio.min() > 0.5 and ratio.max() < 20, ratio
    assert np.all(reported[~clear] < 1e-4)


@pytest.mark.slow
def test_the_default_at_a_hundred_rungs_agrees_with_a_much_wider_band():
    betas = harmonic_ladder(100, 400, 0.3)
    energies = harmonic_energies(1, betas, 400, 4).astype(np.float32)
    default, wide = batch(energies, betas), batch(energies, betas, jt.weights.banded(7))
    np.testing.assert_allclose(default.eta, wide.eta, atol=1e-4)
    np.testing.assert_allclose([default.eta.sum(1), default.eta.sum(2)], 1, atol=1e-5)
    assert default.error.max() < 1e-4


@pytest.mark.parametrize("weights", [None, jt.weights.banded(1)], ids=["exact", "banded"])
def test_the_gradient_of_the_mixture_potential_is_the_scaled_force(weights):
    def potential(x):
        return jnp.sum(x**4 / 4 - x)

    betas = [2.0, 1.0, 1.0, 0.3]
    gradient = jax.jit(jax.grad(jt.mixture_potential(potential, betas, weights=weights)))
    spread = np.random.default_rng(0).normal(size=(4, 2)).astype(np.float32)
    for x in (spread, spread[[0, 0, 0, 1]]):
        energies = (x**4 / 4 - x).sum(1)
        if weights is None:
            scale = enumeration.weights(energies, betas)[1]
        else:
            scale = np.asarray(jt.swap_weights(energies, betas, weights=weights).drift_scale)
        np.testing.assert_allclose(gradient(x), scale[:, None] * (x**3 - 1), atol=1e-5)


def test_zero_likelihood_takes_the_rung_at_zero():
    betas = np.array([1, 0.6, 0.3, 0.1, 0], np.float32)
    found = jt.swap_weights(np.array([3, np.inf, 1, 4, 2], np.float32), betas)
    eta, _, potential = enumeration.weights([3, 1, 4, 2], betas[:4])
    np.testing.assert_allclose(np.delete(found.eta, 1, 0)[:, :4], eta, atol=1e-6)
    np.testing.assert_allclose(found.mixture_potential, potential, rtol=1e-5)
    assert found.eta[1, 4] == 1 and found.drift_scale[1] == 0


def test_a_posterior_s_mixture_holds_the_prior():
    posterior = jt.Posterior(lambda x: jnp.where(x > 0, -x, -jnp.inf), jnp.log)
    mixture = jt.mixture_potential(posterior, [1.0, 0.0])
    np.testing.assert_allclose(mixture(jnp.array([2.0, 3.0])), 5 - np.log(2 + 3), rtol=1e-6)
    assert mixture(jnp.array([2.0, -3.0])) == np.inf


@pytest.mark.parametrize("bad", [np.nan, -np.inf])
def test_an_invalid_energy_gives_no_plausible_weights(bad):
    found = jt.swap_weights(np.array([1, bad], np.float32), [1.0, 0.5])
    assert all(np.isnan(leaf).all() for leaf in found)


def test_a_band_that_is_too_narrow_warns():
    betas, band = np.linspace(1, 0.9, 5), jt.weights.banded(2)
    with pytest.warns(jt.TemperingWarning, match="too crowded"):
        jt.mixture_potential(lambda x: x, betas, weights=band)(jnp.arange(5.0))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("size", "weights", "remedy"),
    [(21, jt.weights.exact(), "banded"), (3, jt.weights.hmm(1.0), "jt.infinite_swap")],
)
def test_weights_that_cannot_serve_are_refused(size, weights, remedy):
    with pytest.raises(ValueError, match=remedy):
        jt.swap_weights(np.arange(size), np.linspace(1, 0.1, size), weights=weights)
