"""Plots, and the notebook display."""

import itertools
import sys
import types
import warnings

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxtemper as jt

plt.switch_backend("Agg")
BETAS = np.array([1.0, 0.5, 0.25])
NAME = "<b>$x^$&"
SMALL = {"num_chains": 16, "num_warmup": 200, "num_samples": 1000}


def well(x):
    return 0.5 * jnp.sum(x[NAME] ** 2)


def run(**settings):
    return jt.sample(0, well, {NAME: jnp.ones(4)}, **{"betas": BETAS, **SMALL, **settings})


def quietly(fn, *args, **kwargs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jt.TemperingWarning)
        return fn(*args, **kwargs)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def stored():
    return run(method=jt.replica_exchange(jt.kernels.mala()))


@pytest.fixture(scope="module")
def streamed():
    method = jt.infinite_swap(jt.integrators.baoab(0.2), weights=jt.weights.exact())
    return run(method=method, observables={NAME: lambda x: x[NAME][0] ** 2})


def check_figure(figure):
    figure.canvas.draw()
    for ax in figure.axes:
        assert ax.get_ylabel()
        assert ax.get_xlabel() or ax.get_label() == "<colorbar>"
        box = ax.get_tightbbox()
        assert figure.bbox.padded(1).contains(*box.min)
        assert figure.bbox.padded(1).contains(*box.max)


@pytest.mark.slow
def test_overview_of_stored_and_streamed_runs(stored, streamed):
    check_figure(jt.plots.overview(stored))
    check_figure(jt.plots.overview(streamed))


def test_overview_of_simulated_tempering():
    method = jt.simulated_tempering(jt.integrators.baoab(0.2), log_weights=2 * np.log(BETAS))
    check_figure(jt.plots.overview(quietly(run, method=method)))


def test_overview_of_one_rung():
    result = quietly(run, betas=[1.0], method=jt.replica_exchange(jt.kernels.random_walk()))
    check_figure(jt.plots.overview(result))


@pytest.mark.slow
def test_overview_of_a_posterior_whose_likelihood_is_zero_on_half_the_prior():
    posterior = jt.Posterior(
        lambda x: -0.5 * x**2, lambda x: jnp.where(x > 0, -200 * (x - 1) ** 2, -jnp.inf)
    )
    method, betas = jt.replica_exchange(jt.kernels.random_walk()), [1, 0.1, 0.01, 0.001, 0]
    result = quietly(jt.sample, 0, posterior, 1.0, betas=betas, method=method, **SMALL)
    figure = quietly(jt.plots.overview, result)
    check_figure(figure)
    assert figure.axes[0].get_xlim()[0] < 0 < 1 < figure.axes[0].get_xlim()[1]


@pytest.mark.quick
def test_curves_and_bands_hold_the_harmonic_answers(stored):
    ax = plt.subplots()[1]
    assert jt.plots.expectation(stored, ax=ax, label="run") is ax
    temperature, energy = ax.lines[0].get_data()
    np.testing.assert_allclose(temperature[ax.lines[0].get_markevery()], [4, 2, 1])
    error = stored.expectation("energy", 1 / temperature).stderr
    assert np.all((np.abs(energy - 2 * temperature) < 4.5 * error) & (error < 0.03 * energy))
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    np.testing.assert_allclose(top, energy[0] + 1.96 * error[0])
    assert ax.get_legend().get_texts()[0].get_text() == "run"
    temperature, capacity = jt.plots.heat_capacity(stored).lines[0].get_data()
    error = stored.heat_capacity(1 / temperature).stderr
    assert np.all((np.abs(capacity - 2) < 4.5 * error) & (error < 0.2))


def test_energy_histograms_are_gamma_densities(stored):
    for line, beta in zip(jt.plots.energy_histograms(stored).lines, BETAS, strict=True):
        x, density = line.get_data()
        assert np.trapezoid(np.abs(density - stats.gamma.pdf(x, 2, scale=1 / beta)), x) < 0.1


def test_eta_is_the_mean_of_the_enumerated_weights(stored):
    energy = np.sort(np.random.default_rng(0).gamma(2, 1 / BETAS, (20_000, 3)))
    rungs = np.array(list(itertools.permutations(range(3))))
    weights = np.exp(-energy @ BETAS[rungs].T)
    exact = np.einsum("p,pjk->jk", (weights.T / weights.sum(1)).mean(1), np.eye(3)[rungs])
    np.testing.assert_allclose(jt.plots.eta(stored).images[0].get_array(), exact, atol=0.03)


def test_ladder_and_replicas(stored):
    overlap, edges, _ = jt.plots.ladder(stored).patches[0].get_data()
    np.testing.assert_array_equal(edges, BETAS[::-1])
    np.testing.assert_array_equal(overlap, stored.diagnostics.overlap[::-1])
    ax = jt.plots.replicas(stored, num_replicas=3, num_draws=50)
    paths = np.array([line.get_ydata() for line in ax.lines])
    np.testing.assert_array_equal(np.sort(paths.T), np.tile([0, 1, 2], (50, 1)))


def test_profile_leaves_a_gap_for_an_empty_bin(stored):
    edges = [-1, 0, 1, 50, 60]
    ax = jt.plots.free_energy_profile(stored, lambda x: x[NAME][0], edges)
    value = ax.lines[0].get_ydata()
    np.testing.assert_allclose(value[:2], -np.log(stats.norm.cdf(1) - 0.5), atol=0.1)
    assert np.isnan(value[-1])
    check_figure(ax.figure)


def test_tuning_history():
    ax = jt.plots.tuning_history(types.SimpleNamespace(betas=BETAS, history=np.array([3, 2, 1.5])))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [3, 2, 1.5])
    check_figure(ax.figure)


def test_plots_refuse_what_they_cannot_draw(stored, streamed):
    with pytest.raises(ValueError, match="one number"):
        jt.plots.expectation(stored, lambda x: x[NAME])
    with pytest.raises(ValueError, match="stored draws"):
        jt.plots.free_energy_profile(streamed, well)
    with pytest.raises(TypeError, match=r"Result of jt\.sample"):
        jt.plots.ladder(BETAS)
    with pytest.raises(TypeError, match="tune_ladder"):
        jt.plots.tuning_history(stored)


def test_names_are_escaped(stored, streamed):
    for result in (stored, streamed):
        html = result._repr_html_()
        assert NAME not in html
        assert "&lt;b&gt;$x^$&amp;" in html
    check_figure(jt.plots.expectation(streamed, NAME).figure)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("module", "extra", "use"),
    [
        ("matplotlib.pyplot", "plots", jt.plots.overview),
        ("arviz", "arviz", jt.Result.to_arviz),
        ("numpyro", "numpyro", lambda _: jt.from_numpyro(well)),
    ],
)
def test_a_missing_extra_names_its_install_command(monkeypatch, stored, module, extra, use):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install .*\[{extra}\]"):
        use(stored)


def test_modes_are_bars_of_their_weights():
    def wells(x):
        return -jnp.logaddexp(-50 * (x - 2) ** 2, jnp.log(3.0) - 50 * (x + 2) ** 2)

    result = jt.sample(0, wells, 2.0, beta_min=0.005, **SMALL)
    heights = [bar.get_height() for bar in jt.plots.modes(result).patches]
    assert heights == pytest.approx([0.75, 0.25], abs=0.03)
    assert "Modes" in result._repr_html_() and "ladder alone reaches it" in repr(result)
    with pytest.raises(ValueError, match="lists no modes"):
        jt.plots.modes(run(reference=None))
