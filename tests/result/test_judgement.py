"""`expectation` judges the quantity that it is asked for, and `draws` are unbiased."""

import jax.numpy as jnp
import numpy as np
import pytest
from agreement import doubted, heard
from scipy import stats

import jaxtemper as jt
from bench import alarms

WALK = {"betas": [1.0], "method": jt.replica_exchange(jt.kernels.random_walk(0.15))}


def far_out(x):
    return x[0] > 3.5


def test_the_bar_of_an_event_that_few_chains_saw_covers_what_they_missed():
    runs = [
        jt.sample(key, alarms.gaussian, np.zeros(2), num_chains=32, num_samples=4000, **WALK)
        for key in range(40)
    ]
    assert 0 < np.mean([np.any(x.draws()[..., 0] > 3.5, axis=1) for x in runs]) < 0.2
    value, stderr = np.transpose([heard(x.expectation, far_out)[0] for x in runs])
    assert np.sum(np.abs(value - stats.norm.sf(3.5)) < 1.96 * stderr) >= 36
    assert stderr.min() > 0 and np.median(stderr) < 1e-3
    found = runs[0].expectation(far_out)
    for function, factor in ((lambda x: ~far_out(x), 1), (lambda x: 5 + 1e3 * far_out(x), 1e3)):
        assert runs[0].expectation(function).stderr == pytest.approx(factor * found.stderr, 1e-3)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_an_event_that_was_never_seen_has_an_error_bar(is_streamed):
    functions = {"never": lambda x: x[0] > 9, "sign": lambda x: jnp.sign(x[0] - 9)}
    result = jt.sample(
        0, alarms.gaussian, np.zeros(2), observables=functions if is_streamed else None, **WALK
    )
    size = result.diagnostics.effective_sample_size
    for (name, function), value in zip(functions.items(), (0, -1), strict=True):
        found = result.expectation(name if is_streamed else function)
        assert found.value == pytest.approx(value)
        assert 1.96 * found.stderr == pytest.approx(3 / size, 0.05)


def test_a_probability_that_is_plainly_zero_or_one_draws_no_warning():
    result = jt.sample(0, alarms.gaussian, np.zeros(2), beta_min=0.01, num_temperatures=5)
    assert result.expectation(lambda x: x[0] < 25).value == pytest.approx(1)
    assert result.expectation(lambda x: x[0] > 1e3).value == 0


@pytest.mark.slow
def test_draws_of_a_short_simulated_tempering_run():
    # Chains pass between the rungs more slowly than this run lasts.
    method = jt.simulated_tempering(jt.integrators.baoab(0.2))
    options = {"betas": np.geomspace(1, 0.01, 8), "num_chains": 1024, "num_samples": 24}
    result = doubted(0, alarms.gaussian, jnp.zeros(4), method=method, num_warmup=3000, **options)[0]
    draws = result.draws()
    assert draws.shape == (1024, 3, 4)
    assert np.mean(draws**2) == pytest.approx(1, abs=0.15)


def test_draws_at_a_rung_that_was_never_reached_are_refused():
    method = jt.simulated_tempering(jt.integrators.baoab(0.2), log_weights=[-200.0, 0.0])
    options = {"betas": [1.0, 0.1], "num_warmup": 100, "num_samples": 50}
    with pytest.raises(ValueError, match="too little time"):
        doubted(0, alarms.gaussian, jnp.zeros(4), method=method, **options)[0].draws()
