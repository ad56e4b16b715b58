"""The full export, as ArviZ's own functions use it."""

import shutil
from pathlib import Path
from unittest import mock

import arviz
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import storage_cases as cases
from numpyro.contrib.control_flow import scan
from scipy import stats

import jaxtemper as jt

plt.switch_backend("Agg")
TIMES = np.linspace(-1, 1, 20)
DATA = 2 * TIMES + np.random.default_rng(0).normal(size=20)
OPTIONS = {"num_chains": 16, "num_samples": 400, "num_temperatures": 6}


def line(times, y, reach):
    with numpyro.plate("term", 2):
        weights = numpyro.sample("weights", dist.Normal(0, jnp.array([1.0, reach])))
    numpyro.factor("nothing", jnp.zeros(()))
    with numpyro.plate("time", len(y)):
        mean = numpyro.deterministic("mean", weights[0] + weights[1] * times)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def exact_loo(reach):
    precision = np.linalg.inv(1 + reach**2 * np.outer(TIMES, TIMES) + np.eye(20))
    return stats.norm.logpdf(
        precision @ DATA / np.diag(precision), 0, np.diag(precision) ** -0.5
    ).sum()


@pytest.fixture(scope="module")
def fits():
    posteriors = {reach: jt.from_numpyro(line, TIMES, DATA, reach) for reach in (3.0, 0.1)}
    return {
        reach: (x, jt.sample(0, x, x.sample_prior, **OPTIONS)) for reach, x in posteriors.items()
    }


@pytest.mark.quick
def test_loo_compare_and_the_trace_plot_work(fits):
    data = {f"reach {reach}": result.to_arviz() for reach, (_, result) in fits.items()}
    for reach, found in zip(fits, data.values(), strict=True):
        loo = arviz.loo(found)
        assert (
            abs((loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) - exact_loo(reach)) < 0.15
        )
    assert list(arviz.compare(data).index) == ["reach 3.0", "reach 0.1"]
    arviz.plot_trace(data["reach 3.0"], var_names=["weights"])
    assert any(ax.lines for ax in plt.gcf().axes)
    plt.close("all")


@pytest.mark.quick
def test_the_groups_hold_what_they_say(fits):
    data = fits[3.0][1].to_arviz(coords={"term": ["level", "slope"]})
    assert data.posterior["mean"].dims == data.log_likelihood["y"].dims == ("chain", "draw", "time")
    assert data.observed_data["y"].dims == ("time",) and list(data.log_likelihood.data_vars) == [
        "y"
    ]
    np.testing.assert_allclose(data.observed_data["y"], DATA, rtol=1e-6)
    level, slope = (data.posterior["weights"].sel(term=x).values for x in ("level", "slope"))
    terms = stats.norm.logpdf(DATA, level[..., None] + slope[..., None] * TIMES)
    np.testing.assert_allclose(data.log_likelihood["y"], terms, atol=1e-4)
    prior = stats.norm.logpdf(level) + stats.norm.logpdf(slope, 0, 3)
    np.testing.assert_allclose(data.sample_stats["lp"], prior + terms.sum(-1), atol=1e-3)
    rate = fits[3.0][1].diagnostics.acceptance_rate[0]
    assert data.sample_stats["acceptance_rate"].mean() == pytest.approx(rate, abs=1e-3)
    assert data.sample_stats["diverging"].dtype == bool


def has_terms(data):
    return hasattr(data, "log_likelihood")


def test_the_terms_are_left_out_where_they_would_mislead(fits, tmp_path):
    posterior, result = fits[3.0]
    assert not has_terms(result.to_arviz(result.betas[1]))
    assert has_terms(result.to_arviz(result.betas[1], log_likelihood=True))
    with (
        mock.patch("jaxtemper._estimate.arviz._MOST_UNASKED", 1000),
        pytest.warns(match="left out"),
    ):
        assert not has_terms(result.to_arviz())
    result.save(tmp_path / "result")
    assert has_terms(jt.load(tmp_path / "result", target=posterior).to_arviz())
    with pytest.raises(ValueError, match="Only a NumPyro model"):
        jt.load(tmp_path / "result").to_arviz(log_likelihood=True)
    other = jt.from_numpyro(line, TIMES, DATA + 0.5, 3.0)
    with pytest.warns(jt.TemperingWarning, match="another model"):
        assert not has_terms(jt.load(tmp_path / "result", target=other).to_arviz())


@pytest.mark.slow
def test_a_scan_a_scope_and_events():
    def model(y):
        with numpyro.handlers.scope(prefix="a"), numpyro.plate("unit", 3):
            numpyro.sample(
                "pair", dist.MultivariateNormal(jnp.zeros(2), jnp.eye(2)), obs=jnp.ones((3, 2))
            )

        def step(level, datum):
            level = numpyro.sample("level", dist.LogNormal(jnp.log(level), 0.3))
            numpyro.sample("y", dist.Normal(level, 0.5), obs=datum)
            return level, None

        scan(step, 1.0, y)

    posterior = jt.from_numpyro(model, y := jnp.array([1.0, 1.5, 0.7, 1.2]))
    data = jt.sample(0, posterior, posterior.sample_prior, **OPTIONS).to_arviz(
        dims={"level": "t", "y": ["t"]}
    )
    assert data.observed_data["a.pair"].dims == ("a.unit", "a.pair_dim_1")
    assert data.log_likelihood["a.pair"].dims[2:] == ("a.unit",) and data.log_likelihood["y"].dims[
        2:
    ] == ("t",)
    np.testing.assert_allclose(
        data.log_likelihood["y"], stats.norm.logpdf(y, data.posterior["level"], 0.5), atol=1e-4
    )


@pytest.mark.parametrize(
    "method",
    [None, pytest.param(jt.infinite_swap(jt.integrators.baoab(0.1)), marks=pytest.mark.slow)],
)
def test_any_target_has_statistics_and_may_have_terms(method):
    def funnel(x):
        return (
            x[0] ** 2 / 18 + x[0] + 0.5 * x[1] ** 2 * jnp.exp(-2 * x[0])
            if method is None
            else x @ x / 2
        )

    with cases.quietly():
        result = jt.sample(0, funnel, jnp.ones(2), betas=[1.0, 0.5], method=method, num_samples=300)
    data = result.to_arviz(
        0.5, log_likelihood=lambda x: -(x**2), dims={"x": ["axis"], "y": ["axis"]}
    )
    x = data.posterior["x"].values
    np.testing.assert_allclose(data.log_likelihood["y"], -(x**2), rtol=1e-6)
    np.testing.assert_allclose(
        data.sample_stats["lp"][0, :5], [-0.5 * funnel(y) for y in x[0, :5]], 1e-4, 1e-5
    )
    assert data.sample_stats["diverging"].sum() == result.diagnostics.num_divergent[1]
    assert (
        (result.diagnostics.num_divergent[1] > 0)
        == ("acceptance_rate" in data.sample_stats)
        == (method is None)
    )
    for message, options in {
        "there are only": {"dims": {"z": ["a"]}},
        "gives 'x' 2 axes": {"dims": {"x": ["a", "b"]}},
        "has 3 labels": {"coords": {"x_dim_0": [1, 2, 3]}},
        "must be True, False": {"log_likelihood": "y"},
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            result.to_arviz(**options)


def test_a_run_of_the_first_release_is_exported_with_what_it_kept(tmp_path):
    folder = shutil.copytree(
        Path(__file__).parents[1] / "fixtures/v1.1.1/sampling", tmp_path / "run"
    )
    for result in (jt.load(folder), cases.run(num_samples=20, checkpoint=folder), jt.load(folder)):
        assert list(result.to_arviz().sample_stats.data_vars) == ["lp"]
