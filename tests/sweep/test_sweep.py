"""`jt.sweep`."""

import functools
import json
import shutil
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from scipy import special
from storage_cases import sweep

import jaxtemper as jt
from jaxtemper._chains import loop
from jaxtemper._sweep import axes

FIXTURES = sorted((Path(__file__).parents[1] / "fixtures").glob("v*"))
GRID = {"height": [2, 3.0], "tilt": np.array([-0.5, 0.1, 0.5], np.float32), "beta_min": [0.1, 0.2]}


def assert_close(table, name, exact, cap):
    value, error = table[name].values, table[f"{name}_stderr"].values
    assert np.all(np.abs(value - exact) < 4.5 * error) and np.all(error < cap)


@pytest.mark.quick
def test_a_grid_is_right_and_compiles_once():
    with cases.quietly(), mock.patch.object(loop, "_advance", wraps=loop._advance) as traced:
        table = sweep(GRID, beta=[1.0, 0.6], num_samples=2000)
    assert traced.call_count == 1
    assert table["right"].dims == ("height", "tilt", "beta_min", "beta")
    assert table["squares.v"].dims[-2:] == ("beta", "squares.v_dim_0")
    for height in (2, 3):
        for tilt in (-0.5, 0.1, 0.5):
            exact = [cases.exact_right(beta, height=height, tilt=tilt) for beta in (1.0, 0.6)]
            assert_close(table.sel(height=height, tilt=tilt), "right", exact, 0.02)
    assert_close(table, "squares.v", [[1.0], [1 / 0.6]], 0.1)
    assert np.all(table["ladder"].isel(rung=-1) == table["beta_min"])
    assert np.all(table["num_draws"] == 2000) and not table["has_failed"].any()


def test_a_failed_point_is_marked_and_spoils_no_other(tmp_path):
    with pytest.warns(jt.TemperingWarning) as caught:
        table = sweep({"tilt": {"bad": np.nan, "good": 0.5}})
    assert "1 of 2 points failed" in str(caught[0].message) and "tilt=bad" in str(caught[0].message)
    bad, good = table.sel(tilt="bad"), table.sel(tilt="good")
    assert bad["has_failed"] and not bad["is_trustworthy"] and "NaN" in bad["message"].item()
    assert np.isnan(bad["right"]) and np.isnan(bad["ladder"]).all() and not good["has_failed"]
    with cases.quietly():
        assert good["right"] == sweep({"tilt": [0.5]})["right"].item()
    table.to_netcdf(tmp_path / "table.nc", engine="scipy")
    with pytest.raises(ValueError, match="NaN"):
        sweep({"tilt": [np.nan, np.nan]})


def test_a_point_is_the_run_of_sample_and_keeps_its_warnings():
    with pytest.warns(jt.TemperingWarning, match="may not be trustworthy"):
        table = sweep({"num_samples": [3, 500]})
    for count in (3, 500):
        result = cases.run(observables=cases.OBSERVABLES, num_samples=count)
        point = table.sel(num_samples=count)
        with cases.quietly():
            found = point["right"], point["right_stderr"]
            np.testing.assert_allclose(found, result.expectation("right"), rtol=1e-5)
        assert all(text in point["message"].item() for text in result.diagnostics.warnings)
    assert not table["is_trustworthy"][0] and not table["has_failed"].any()


def test_steps_and_rates_share_a_program_and_one_may_blow_up():
    method = jt.replica_exchange(jt.integrators.baoab(1.0), jt.swaps.jump_process(1.0))
    fixed = {"betas": [1.0, 0.5, 0.2], "beta_min": None, "num_temperatures": None}
    with (
        pytest.warns(jt.TemperingWarning),
        mock.patch.object(loop, "_advance", wraps=loop._advance) as traced,
    ):
        grid = {"step_size": [5.0, 0.05], "swap_rate": [0.1, 10]}
        table = sweep(grid, method=method, num_samples=1000, **fixed)
    assert traced.call_count == 1
    assert table["has_failed"].values.tolist() == [[True, True], [False, False]]
    assert "step_size" in table["message"][0, 0].item()
    assert table["round_trips"][1, 1] > 5 * table["round_trips"][1, 0]


@pytest.mark.slow
def test_evidence_over_data_and_ladders_of_two_lengths(tmp_path):
    def log_likelihood(x, datum):
        return jax.scipy.stats.norm.logpdf(datum, x, 0.5)

    posterior = jt.Posterior(lambda x: -0.5 * x**2, log_likelihood, jax.random.normal)
    grid = {"datum": [0.0, 1.0], "betas": [[1, 0], [1, 0.3, 0]]}
    settings = {"grid": grid, "method": cases.MALA, "num_chains": 21, "checkpoint": tmp_path}
    with cases.quietly():
        table = jt.sweep(0, posterior, 0.0, **settings)
    other = jt.Posterior(lambda x: -0.6 * x**2, log_likelihood, jax.random.normal)
    with pytest.raises(ValueError, match="another run: its log_prior"):
        jt.sweep(0, other, 0.0, **settings)
    exact = -0.5 * np.array([[0.0], [1.0]]) / 1.25 - 0.5 * np.log(2 * np.pi * 1.25)
    assert_close(table, "log_evidence", exact, 0.03)
    np.testing.assert_array_equal(table["ladder"][0], [[1, 0, np.nan], [1, 0.3, 0]])


def test_a_sweep_resumes_and_grows(tmp_path):
    def count_steps(grid, **changes):
        with cases.after_each_call(lambda steps: None) as steps:
            return sweep(grid, checkpoint=tmp_path, **changes), sum(steps)

    grid = {"tilt": [0.1, 0.5]}
    with cases.quietly():
        with cases.crash_after_save():
            sweep(grid, checkpoint=tmp_path)
        resumed, steps = count_steps(grid)
        assert steps == 350 and resumed.identical(sweep(grid))
        grown, steps = count_steps({"tilt": [0.3, 0.5, 0.1]}, num_samples=300)
        # The new point warms up, and is joined by the others on its way.
        assert steps <= 450 + 100 and np.all(grown["num_draws"] == 300)
    before = cases.contents(tmp_path)
    with pytest.raises(ValueError, match="another run: its key"):
        count_steps({"tilt": [0.7, 0.5]}, key=1)
    with pytest.raises(ValueError, match="another run: its axes"):
        count_steps({"height": [1.0]})
    with pytest.raises(ValueError, match="holds a jaxtemper sweep"):
        cases.run(checkpoint=tmp_path)
    assert cases.contents(tmp_path) == before


@pytest.mark.parametrize("fixture", FIXTURES, ids=lambda path: path.name)
def test_stored_sweeps_open(fixture, tmp_path):
    expected = json.loads((fixture / "expected.json").read_text())
    folder = shutil.copytree(fixture / "sweep", tmp_path / "sweep")
    with cases.quietly(), cases.after_each_call(lambda steps: pytest.fail("It ran again.")):
        table = sweep({"tilt": [0.5]}, num_samples=16, checkpoint=folder)
    assert abs(table["right"].item() - expected["sweep"]) < 1e-3


def at_last_point(grid, method=None, target=cases.potential):
    arguments, functions = {"method": method}, axes.UserFunctions(target)
    found = axes.axes_of(grid, functions, arguments)
    functions, arguments = axes.at_point(found, (-1,) * len(grid), functions, arguments)
    return functions.target, arguments["method"]


@pytest.mark.quick
def test_a_method_is_rebuilt_as_the_user_would_build_it():
    baoab, kernels, hmm = jt.integrators.baoab, jt.kernels, jt.weights.hmm
    for build, grid in (
        (lambda x: jt.infinite_swap(baoab(0.5), hmm(x)), "swap_rate"),
        (lambda x: jt.infinite_swap(baoab(x / 10), hmm(8.0)), "step_size"),
        (lambda x: jt.infinite_swap(baoab(0.5), jt.weights.banded(x)), "width"),
        (lambda x: jt.simulated_tempering(baoab(0.1, x)), "friction"),
        (lambda x: jt.simulated_tempering(baoab(0.1), x), "switch_rate"),
        (lambda x: jt.switching_process(0.1, x, rates="barker"), "swap_rate"),
        (lambda x: jt.replica_exchange(kernels.hmc(num_leapfrog_steps=x)), "num_leapfrog_steps"),
        (lambda x: jt.replica_exchange(swaps=jt.swaps.even_odd(x)), "every"),
    ):
        found = at_last_point({grid: [0.5 if grid == "step_size" else 5]}, build(2))[1]
        assert jax.tree.flatten(found) == jax.tree.flatten(build(5))


def test_a_blackjax_kernel_keeps_its_parameters():
    blackjax = pytest.importorskip("blackjax")

    def build(step):
        kernel = jt.kernels.from_blackjax(blackjax.hmc, step_size=step, num_integration_steps=3)
        return jt.replica_exchange(kernel)

    found = at_last_point({"step_size": [0.5]}, build(0.1))[1]
    assert jax.tree.flatten(found) == jax.tree.flatten(build(0.5))


def test_a_parameter_replaces_the_one_in_a_partial():
    def energy(data, x, scale=1.0, shift=0.0):
        return scale * x + shift + data

    for partial in (functools.partial, jax.tree_util.Partial):
        target = partial(energy, 100.0, scale=2.0, shift=10.0)
        assert at_last_point({"target.scale": [3.0]}, target=target)[0](1.0) == 113
        with pytest.raises(ValueError, match=r'"method\.scale" or "target\.scale"'):
            at_last_point({"scale": [3.0]}, target=target)
    well = jt.systems.double_well().potential
    assert at_last_point({"height": [7.0]}, target=well)[0](jnp.zeros(2)) == 7


HELD = jt.infinite_swap(jt.integrators.baoab(0.1), jt.weights.hmm(10.0, num_sweeps=7))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("message", "grid", "changes"),
    [
        ("must be a dict", {}, {}),
        ("list of values", {"tilt": 0.5}, {}),
        ("list of values", {"tilt": []}, {}),
        ("Nothing here is named 'swap_rate'.*height, tilt", {"swap_rate": [1.0]}, {}),
        ("twice", {"tilt": [1.0], "target.tilt": [2.0]}, {}),
        ("step_size must be", {"step_size": [0.1, -0.1]}, {}),
        ("above beta_max", {"beta_min": [0.1, 2.0]}, {}),
        ("ignores swap_rate", {"swap_rate": [1.0]}, {"method": HELD}),
        ("two entries named 'tilt'", {"tilt": [1.0]}, {"observables": {"tilt": cases.is_right}}),
        ("where to take", {"tilt": [1.0]}, {"beta": -1.0}),
    ],
)
def test_a_bad_grid_is_refused_before_any_run(message, grid, changes):
    never = mock.patch.object(loop, "compiled", lambda _: pytest.fail("A run began."))
    with never, pytest.raises((ValueError, TypeError), match=message):
        sweep(grid, **changes)


def test_the_average_of_a_profile_has_the_mean_density():
    centres, edges = np.array([[-1.5], [0.0], [2.0]]), np.linspace(-6, 6, 13)
    table = jt.sweep(
        0,
        lambda x, centre: jnp.sum((x - centre) ** 2) / 4,
        jnp.zeros(1),
        grid={"centre": centres},
        betas=[2.0],
        observables={"q": lambda x: x[0]},
        profiles={"q": edges},
    )
    exact = np.diff(special.ndtr(edges - centres)).mean(axis=0)
    np.testing.assert_allclose(jt.average(table, "centre")["q_density"], exact, atol=0.005)
