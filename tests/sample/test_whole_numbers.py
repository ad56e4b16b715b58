"""Integers and Booleans get the library's own moves, with no method given."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, heard
from jax.scipy.stats import binom, poisson
from scipy import special

import jaxtemper as jt

COUNTS = np.array([3, 4, 3, 5, 4])


def flat_prior(x):
    return jnp.where((x["n"] >= 1) & (x["n"] <= 30) & (x["p"] > 0) & (x["p"] < 1), 0.0, -jnp.inf)


def of_counts(x):
    return jnp.sum(binom.logpmf(COUNTS, x["n"], x["p"]))


def draw(key):
    first, second = jax.random.split(key)
    return {"n": jax.random.randint(first, (), 1, 31), "p": jax.random.uniform(second)}


@pytest.mark.parametrize(
    ("n", "sample_prior", "method"),
    [
        (10, draw, None),
        (10, None, None),
        pytest.param(jnp.int32(10), None, None, marks=pytest.mark.slow),
        pytest.param(
            10.0, draw, jt.replica_exchange(jt.kernels.random_walk()), marks=pytest.mark.slow
        ),
    ],
    ids=["the prior's type", "a count", "typed", "random_walk"],
)
def test_an_unknown_number_of_trials(n, sample_prior, method):
    posterior = jt.Posterior(flat_prior, of_counts, sample_prior)
    result, said = heard(jt.sample, 0, posterior, {"n": n, "p": 0.4}, method=method)
    assert result.diagnostics.is_trustworthy
    assert ("10.0 for a real" in said and "jnp.int32(10)" in said) == (
        type(n) is int and not sample_prior
    )
    assert result.draws()["n"].dtype == np.int32
    assert_agrees(result.expectation(lambda x: x["n"]), 10.636, 0.15, bias=1e-3)
    assert_agrees(result.log_evidence(), -9.486, 0.02, bias=1e-3)


def test_a_change_point():
    events = np.random.default_rng(0).poisson(np.where(np.arange(60) < 23, 2.0, 4.0))

    def log_likelihood(t):
        return jnp.sum(poisson.logpmf(events, jnp.where(jnp.arange(60) < t, 2.0, 4.0)))

    posterior = jt.Posterior(
        lambda t: jnp.where((t >= 0) & (t < 60), 0.0, -jnp.inf), log_likelihood
    )
    result, logs = (
        jt.sample(0, posterior, 50),
        np.array(jax.vmap(log_likelihood)(np.arange(60)), float),
    )
    assert_agrees(result.expectation(lambda t: t), special.softmax(logs) @ np.arange(60), 0.03)
    assert_agrees(result.log_evidence(), special.logsumexp(logs) - np.log(60), 0.02)


COUPLINGS = np.triu(np.random.default_rng(1).normal(size=(6, 6)), 1)
SPINS = np.array([*itertools.product([-1, 1], repeat=6)])


def glass(spins, field=0.3):
    return -spins @ COUPLINGS @ spins - field * spins.sum()


def mean_spins(beta, field=0.3):
    return special.softmax([-beta * glass(s, field) for s in SPINS]) @ SPINS


def test_booleans_with_the_heat_left_to_the_library():
    result = jt.sample(0, lambda up: glass(2.0 * up - 1), jnp.ones(6, bool))
    assert result.draws().dtype == bool
    assert_agrees(result.expectation(lambda up: 2.0 * up - 1), mean_spins(1.0), 0.02)


@pytest.mark.slow
def test_spins_between_walls_on_the_accelerator_s_loop(accelerated):
    def potential(s):
        return jnp.where(jnp.all(jnp.abs(s) == 1), glass(s), jnp.inf)

    result = jt.sample(0, potential, jnp.ones(6, jnp.int8), beta_min=0.2, num_chains=32)
    assert_agrees(result.expectation(lambda s: s), mean_spins(1.0), 0.03)


@pytest.mark.slow
def test_booleans_in_a_sweep_and_in_a_family():
    def energy(up, field):
        return 0.5 * glass(2.0 * up - 1, field)

    start, fields = jnp.ones(6, bool), [0.0, 0.3, 0.6]
    means = [(mean_spins(0.5, x).sum() + 6) / 2 for x in fields]
    table = jt.sweep(
        0, energy, start, grid={"field": fields}, beta_min=0.4, observables={"up": jnp.sum}
    )
    assert_agrees(jt.Estimate(table["up"], table["up_stderr"]), means, 0.02)
    result = jt.sample(0, jt.Family(energy), start, ladder=fields)
    assert_agrees(result.expectation(jnp.sum, at=fields), means, 0.02)


@pytest.mark.slow
def test_the_steps_are_tuned_to_a_wide_count_far_from_the_start():
    result = jt.sample(0, lambda n: 0.5 * ((n - 3e6) / 2e4) ** 2, jnp.int32(5), betas=[1.0, 0.5])
    assert_agrees(result.expectation(lambda n: ((n - 3e6) / 2e4) ** 2), 1, 0.02)
    assert_agrees(result.expectation(lambda n: n % 2), 0.5, 0.005)


def test_a_tuned_run_resumes_and_its_method_serves_again(tmp_path):
    def potential(x):
        return 0.1 * (x["n"] - x["u"]) ** 2 + 0.5 * x["u"] ** 2

    def run(count, **options):
        start = {"n": jnp.int16(1), "u": 0.0}
        return jt.sample(
            0, potential, start, betas=[1.0, 0.5], num_chains=16, num_samples=count, **options
        )

    run(300, checkpoint=tmp_path / "broken")
    broken, whole = (run(600, checkpoint=tmp_path / name) for name in ("broken", "whole"))
    np.testing.assert_array_equal(broken.draws()["n"], whole.draws()["n"])
    assert_agrees(run(2000, method=whole.method).expectation(lambda x: x["n"] ** 2), 6, 0.1)


def well(x):
    return 8 * (x[0] ** 2 - 1) ** 2 + 0.5 * x[1] ** 2


@pytest.mark.parametrize(
    ("start", "kind", "spelling"),
    [([1, 0], "f", "jnp.int32([1, 0])"), (jnp.array([1, 0]), "i", "jnp.int16([1, 0])")],
)
def test_a_start_that_may_be_a_lazy_real_gets_both_spellings(start, kind, spelling):
    result, said = heard(jt.sample, 0, well, start, betas=[1.0], num_chains=8, num_samples=50)
    assert "jnp.array([1, 0], float) for a real" in said
    assert spelling in said
    assert result.draws().dtype.kind == kind


@pytest.mark.parametrize(
    ("potential", "start"),
    [(glass, jnp.ones(6, jnp.int8)), (lambda k: jnp.array([1.0, 0.0, 2.0])[k], 1)],
)
def test_integers_that_nothing_bounds_are_refused(potential, start):
    with pytest.raises(ValueError, match="may be any whole number"):
        jt.sample(0, potential, start)


def test_an_improper_prior_on_an_integer_has_no_evidence():
    posterior = jt.Posterior(
        lambda n: jnp.where(n > 0, 0.0, -jnp.inf), lambda n: -0.1 * (n - 9.0) ** 2
    )
    result = heard(jt.sample, 0, posterior, jnp.int32(9), num_samples=100, num_warmup=100)[0]
    with pytest.raises(ValueError, match="cannot be normalised"):
        result.log_evidence()


@pytest.mark.parametrize(
    "method",
    [jt.infinite_swap(), jt.simulated_tempering(), jt.replica_exchange(jt.integrators.baoab())],
)
def test_a_method_that_moves_only_reals_is_refused(method):
    with pytest.raises(TypeError, match=r"bool in x\['on'\].* moves only reals"):
        jt.sample(0, lambda x: (x["u"] - x["on"]) ** 2, {"on": True, "u": 0.0}, method=method)


def test_a_fraction_where_the_prior_is_whole_is_refused():
    with pytest.raises(ValueError, match="Start from whole numbers"):
        jt.sample(0, jt.Posterior(flat_prior, of_counts, draw), {"n": 10.5, "p": 0.4})
