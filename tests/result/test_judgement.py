"""`expectation` judges the quantity that it is asked for, and `draws` are unbiased."""

import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard

import jaxtemper as jt
from bench import alarms

WALK = {"betas": [1.0], "method": jt.replica_exchange(jt.kernels.random_walk(0.15))}


def far_out(x):
    return x[0] > 3.1


def test_an_indicator_that_few_chains_saw_and_the_remedy():
    def run(num_samples):
        return jt.sample(
            0, alarms.gaussian, np.zeros(2), num_chains=32, num_samples=num_samples, **WALK
        )

    result = run(4000)
    assert 0 < np.mean(np.any(result.draws()[..., 0] > 3.1, axis=1)) < 0.5
    for function in (far_out, lambda x: ~far_out(x), lambda x: 5 + 1e3 * far_out(x)):
        said = heard(result.expectation, function)[1]
        assert "independent events" in said
    for function in (lambda x: x[0] > 9, lambda x: jnp.sign(x[0] - 9)):
        assert "never changed" in heard(result.expectation, function)[1]
    longer = run(int(said.rpartition("=")[2].rstrip(".")))
    assert_agrees(longer.expectation(far_out), 9.676e-4, 2e-4)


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
