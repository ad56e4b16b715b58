"""Inputs that would hang, fill the memory or be mistaken for others."""

import gc
import signal
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import storage_cases as cases
from agreement import assert_agrees, heard
from jax.tree_util import Partial
from scipy import special, stats

import jaxtemper as jt
from jaxtemper._backend.streams import raw_keys

SMALL = {"betas": [1.0, 0.5], "num_chains": 16, "num_warmup": 100, "num_samples": 300}


def root_of(x):
    """That of r³ + r = x. Far out, float32 never meets the tolerance, and this counts to 10,000."""

    def step(carry):
        root, count = carry
        return root - (root**3 + root - x) / (3 * root**2 + 1), count + 1

    def goes_on(carry):
        return (jnp.abs(carry[0] ** 3 + carry[0] - x) > 1e-4) & (carry[1] < 10_000)

    return jax.lax.while_loop(goes_on, step, (0 * x, 0))[0]


@pytest.mark.parametrize(
    "sample_prior", [None, pytest.param(jax.random.normal, marks=pytest.mark.slow)]
)
def test_a_likelihood_that_iterates_is_not_called_far_outside_the_prior(sample_prior):
    called = []

    def log_likelihood(x):
        jax.debug.callback(lambda x: called.append(x) if abs(x) > 8 else None, x)
        return -0.5 * ((root_of(x) - 0.8) / 0.1) ** 2

    posterior = jt.Posterior(lambda x: -(x**2) / 2, log_likelihood, sample_prior)
    heard(jt.sample, 0, posterior, 0.0, num_chains=2, num_warmup=20, num_samples=4)
    assert 8 < np.abs(called).max() < 35


def test_and_its_answer_is_right_even_where_the_data_pull_far_from_the_prior():
    def log_likelihood(root, x):
        return -0.5 * ((root_of(x) - root) / 0.001) ** 2

    grid = np.linspace(3.9, 4.1, 20001)
    logs = (
        stats.norm.logpdf(grid**3 + grid)
        + np.log(3 * grid**2 + 1)
        - 0.5 * ((grid - 4) / 0.001) ** 2
    )
    posterior = jt.Posterior(lambda x: -(x**2) / 2, Partial(log_likelihood, 4.0))
    result = heard(jt.sample, 0, posterior, 0.0, beta_min=0.5, num_chains=16)[0]
    assert_agrees(
        result.expectation(lambda x: x), special.softmax(logs) @ (grid**3 + grid), 0.002, bias=1e-3
    )


def test_chains_that_reach_the_fence_move_it():
    """No descent is tried among integers, so only warm-up can find where the data pull."""

    def log_likelihood(n):
        return -((root_of(1.0) * 0 + n - 160) ** 2) / 8

    result = jt.sample(
        0, jt.Posterior(lambda n: -(n**2) / 8.0, log_likelihood), jnp.int16(0), beta_min=0.9
    )
    assert_agrees(result.expectation(lambda n: n), 80, 0.02)


def test_nor_is_it_called_outside_a_bounded_prior():
    def outside_code(x):
        assert np.all((x >= 0) & (x < 1))
        return np.float32(-8 * x)

    def log_likelihood(x):
        return jax.pure_callback(
            outside_code, jax.ShapeDtypeStruct((), np.float32), x, vmap_method="expand_dims"
        )

    posterior = jt.Posterior(lambda x: jnp.where((x >= 0) & (x < 1), 0.0, -jnp.inf), log_likelihood)
    result = jt.sample(0, posterior, 0.5, num_chains=16, num_samples=1000)
    assert_agrees(result.log_evidence(), np.log(-np.expm1(-8) / 8), 0.03)


def test_a_profile_of_many_bins_takes_little_memory():
    result, edges = jt.sample(0, jnp.square, 0.0, **SMALL), np.linspace(-2, 2, 100_001)
    coarse = result.free_energy_profile(lambda x: x, edges[::10_000])
    tracemalloc.start()
    fine = result.free_energy_profile(lambda x: x, edges)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8
    np.testing.assert_allclose(
        np.exp(-fine.value).reshape(10, -1).mean(1), np.exp(-coarse.value), rtol=1e-6
    )


def test_too_many_rungs_or_points_are_refused_with_the_limit():
    with pytest.raises(ValueError, match="may have 1,024 rungs"):
        jt.sample(0, jnp.square, 0.0, betas=np.geomspace(1, 0.1, 10**5), observables={})
    with pytest.raises(ValueError, match="may have 1,024 rungs"):
        jt.sample(0, jt.Family(lambda x, k: k * x**2), 0.0, ladder=np.linspace(1, 2, 10**5))
    with pytest.raises(ValueError, match="may have 100,000 points"):
        jt.sweep(0, lambda x, a: a * x**2, 0.0, grid={"a": np.arange(10**4), "key": range(1000)})


@pytest.mark.parametrize("observables", [{"x": lambda x: x}, None])
def test_a_run_that_is_broken_off_early_has_the_checks_of_its_length(observables):
    sent = []

    def interrupt(steps):
        if steps > 5000 and not sent:
            sent.append(signal.raise_signal(signal.SIGINT))

    with cases.after_each_call(interrupt):
        options = {
            "betas": [1.0, 0.5],
            "num_chains": 8,
            "num_samples": 10**6,
            "observables": observables,
        }
        result = heard(jt.sample, 0, jnp.square, 0.0, **options)[0]
    assert result.num_samples < 30_000
    assert len(result.diagnostics.warnings) == 1
    assert result.diagnostics.r_hat < 1.01
    assert_agrees(result.expectation("energy"), 0.5, 0.006)


def cell(height, name="square"):
    """As a notebook's, which defines its functions anew."""
    target = jt.Posterior(
        lambda x: -(x**2) / 2, lambda x: -height * x**2, transform=lambda x: {name: x**2}
    )
    result = jt.sample(0, target, 0.0, watch={"x": lambda x: x[name]}, **SMALL)
    return result.expectation(lambda x: x[name])


def test_the_same_program_is_compiled_once_however_often_it_is_defined(compilations):
    cell(1.0)
    compilations.clear()
    assert_agrees(cell(1.0), 1 / 3, 0.02)
    assert not compilations
    assert_agrees(cell(2.0), 1 / 5, 0.02)
    assert_agrees(cell(2.0, "other"), 1 / 5, 0.02)


@pytest.mark.slow
def test_old_programs_are_let_go(monkeypatch):
    monkeypatch.setattr(sys.modules["jaxtemper._backend.programs"], "_MOST_KNOWN", 2)
    client, counts = jax.devices()[0].client, []
    for height in np.arange(1, 8.0):
        cell(float(height))
        gc.collect()
        counts.append(len(client.live_executables()))
    assert counts[-1] <= counts[1] + 2


def test_missing_data_that_poison_only_the_gradient_are_named():
    data = np.array([1.0, np.nan, 2.0])
    with pytest.raises(ValueError, match="array data holds NaN, which poisons the gradient"):
        jt.sample(0, lambda x: jnp.nansum((data - x) ** 2), 0.0)


def test_observables_whose_names_would_meet_are_refused():
    observables = {"a.b": jnp.sin, "a": lambda x: {"b": x}}
    with pytest.raises(ValueError, match=r"two entries named 'a\.b'"):
        jt.sweep(0, lambda x, k: k * x**2, 0.0, grid={"k": [1.0, 2.0]}, observables=observables)


def test_an_axis_from_pandas():
    table = jt.sweep(
        0,
        lambda x, k: k * x**2,
        0.0,
        grid={"k": pd.Series([1.0, 4.0], [7, 3])},
        observables={"square": jnp.square},
        **SMALL,
    )
    assert table["k"].values.tolist() == [1, 4]
    assert_agrees(jt.Estimate(table["square"], table["square_stderr"]), [1 / 2, 1 / 8], 0.02)


def test_masked_values_are_refused():
    masked = np.ma.array([1.0, 2.0], mask=[False, True])
    for axis in (masked, [masked, masked], {"a": masked}):
        with pytest.raises(ValueError, match="masked values"):
            jt.sweep(0, lambda x, k: jnp.sum(k) * x**2, 0.0, grid={"k": axis})
    with pytest.raises(ValueError, match="masked values"):
        jt.sample(0, Partial(lambda k, x: jnp.sum(k) * x**2, masked), 0.0)


def test_every_seed_has_its_own_key():
    seeds = [3, 2**32 + 3, 2**64 + 3, 3 - 2**32, -3, np.int64(2**33 + 3), np.array(2**34 + 3)]
    assert len({tuple(np.asarray(raw_keys(seed))) for seed in seeds}) == len(seeds)
    assert np.array_equal(raw_keys(3), jax.random.PRNGKey(3))
