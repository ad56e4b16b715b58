"""Points that run together, and their average."""

import gc
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
import xarray
from scipy import special

import jaxtemper as jt
from jaxtemper._chains import Ensemble, Workspace, loop
from jaxtemper._modes import bridge, first_search
from jaxtemper._selftest import glass
from jaxtemper._sweep import batches
from jaxtemper._sweep.runner import Runner


def errors(table, name, exact):
    return (table[name].values - exact) / table[f"{name}_stderr"].values


def glasses(count, size, **options):
    couplings = glass.realisations(count, size)
    table = jt.sweep(
        0,
        glass.energy,
        jnp.ones(size),
        grid={"couplings": couplings},
        method=jt.replica_exchange(jt.kernels.custom(glass.heat_bath)),
        pair_observables={"q2": glass.squared_overlap},
        num_chains=8,
        **{"beta_max": 2.0, "beta_min": 0.4, "num_temperatures": 5} | options,
    )
    return table, glass.enumerated(couplings, 2.0)


def test_spin_glasses_match_enumeration():
    count, size = 24, 8
    with cases.quietly(), mock.patch.object(loop, "_advance", wraps=loop._advance) as traced:
        table, exact = glasses(count, size)
        mean = jt.average(table, "couplings")
    assert traced.call_count == 1 and table["is_trustworthy"].mean() > 0.9
    assert len(np.unique(table["ladder"][:, 2])) == count
    for name, known in zip(("energy", "q2"), exact, strict=True):
        off = errors(table, name, known)
        assert abs(np.sqrt(np.mean(off**2)) - 1) < 0.45
        assert abs(off.mean()) < 4 / np.sqrt(count) and table[f"{name}_stderr"].max() < 0.02
        assert mean[f"{name}_stderr"] == pytest.approx(known.std() / np.sqrt(count), rel=0.1)


@pytest.mark.slow
def test_a_point_is_the_same_in_any_batch():
    """With nothing to tune, and no chaos, it is so up to rounding."""
    method = jt.replica_exchange(jt.kernels.mala(0.3))
    options = {"method": method, "betas": [1, 0.5, 0.2], "beta_min": None, "num_temperatures": None}
    # The third is ahead of the others by its warm-up, and the shorter ones end first.
    grid = {"num_warmup": [0, 0, 7], "num_samples": [16, 9], "tilt": [0.0, 1.0]}
    with cases.quietly():
        together = cases.sweep(grid, **options)
        with mock.patch.object(batches, "_most_points", return_value=1):
            apart = cases.sweep(grid, **options)
    for name in ("right", "squares.v", "energy_stderr", "round_trips", "acceptance_rate", "r_hat"):
        np.testing.assert_allclose(together[name], apart[name], rtol=2e-3)
    assert len(np.unique(together["energy"])) == 8


@pytest.mark.slow
def test_each_point_is_tuned_for_itself_and_meets_its_own_goal():
    def well(x, width):
        return jnp.sum((x / width / np.array([1, 30], np.float32)) ** 2) / 2

    advance, sizes = Ensemble.advance, []

    def counted(ensemble, *arguments, **options):
        sizes.append(len(ensemble._members))
        return advance(ensemble, *arguments, **options)

    widths = np.array([1e-4, 0.1, 1.0, 1.5])
    options = {"betas": [1.0, 0.4], "max_stderr": {"square": 0.02}, "num_chains": 16}
    with mock.patch.object(Ensemble, "advance", counted):
        table = jt.sweep(
            0,
            well,
            jnp.zeros(2),
            grid={"width": widths},
            observables={"square": lambda x: x[0] ** 2},
            **options,
        )
    assert np.abs(errors(table, "square", widths**2)).max() < 4.5 and np.median(sizes) == 4
    assert np.all(table["square_stderr"] < np.minimum(0.02, 0.06 * widths**2))
    assert (
        table["num_draws"][3] > 2 * table["num_draws"][0] and table["acceptance_rate"].min() > 0.6
    )


@pytest.mark.slow
def test_points_are_searched_together_and_none_loses_a_mode():
    def potential(x, weight, tilt):
        narrow = jnp.log(weight / 0.15**4) - jnp.sum((x - np.array([3, 0, 0, 0], "f")) ** 2) / 0.045
        return -jnp.logaddexp(-jnp.sum(x**2) / 2 + tilt * x[1], narrow)

    grid = {"weight": [0.0, 1.0], "tilt": np.linspace(0, 0.1, 4)}
    options = {
        "beta_min": 0.2,
        "num_chains": 16,
        "observables": {"narrow": lambda x: jnp.abs(x[0] - 3) < 0.9},
    }
    with (
        mock.patch.object(first_search, "explore", wraps=first_search.explore) as searched,
        cases.quietly(),
    ):
        table = jt.sweep(0, potential, jnp.zeros(4), grid=grid, **options)
    assert [len(call.args[0]) for call in searched.call_args_list] == [8]
    wide, inside = np.exp(grid["tilt"] ** 2 / 2), special.ndtr(3.9) - special.ndtr(2.1)
    weight = np.array(grid["weight"])[:, None]
    off = errors(table, "narrow", (weight + wide * inside) / (weight + wide))
    assert np.abs(off).max() < 4.5 and table["narrow_stderr"].max() < 0.01


@pytest.mark.slow
def test_points_run_alone_if_their_batch_cannot():
    advance = Ensemble.advance

    def refusing(ensemble, *arguments, **options):
        if len(ensemble._members) > 1:
            raise RuntimeError("RESOURCE_EXHAUSTED")
        return advance(ensemble, *arguments, **options)

    with mock.patch.object(Ensemble, "advance", refusing), cases.quietly():
        table = cases.sweep({"tilt": [0.0, 0.5]}, num_samples=1000)
    exact = [cases.exact_right(tilt=tilt) for tilt in (0, 0.5)]
    assert np.abs(errors(table, "right", exact)).max() < 4.5


@pytest.mark.quick
def test_batches_fit_in_memory_and_share_what_is_common():
    def sizes(data, own, limit):
        target = jax.tree_util.Partial(lambda data, x, own: (x - data[0] - own[0]) ** 2, data)
        with (
            mock.patch("jaxtemper._run.memory._host_limits", lambda: [(limit, "it has")]),
            mock.patch.object(Runner, "run", autospec=True) as run,
            cases.quietly(),
        ):
            jt.sweep(0, target, 0.0, grid={"own": own}, betas=[1.0], num_chains=8)
            return [len(batch) for batch in batches.batches_of(run.call_args.args[1])]

    large, small = np.zeros(10**6, np.float32), np.arange(300.0)[:, None]
    assert sizes(large, small, 1e10) == [100, 100, 100]
    assert sizes(small[0], [large + i for i in range(12)], 6e8) == [4, 4, 4]


@pytest.mark.slow
@pytest.mark.parametrize("method", [jt.infinite_swap(), jt.simulated_tempering()], ids=repr)
def test_tuned_dynamics_and_profiles_in_a_batch(method):
    options = {"observables": {"u": lambda x: x["u"]}, "profiles": {"u": [-4.0, 0.0, 4.0]}}
    options |= {"method": method, "num_warmup": None, "num_samples": 6000, "beta": [1.0, 0.5]}
    table = cases.sweep({"height": [1.0, 3.0, 6.0]}, **options)
    exact = [[cases.exact_right(beta, height=h) for beta in (1, 0.5)] for h in (1, 3, 6)]
    exact = -np.log(np.array(exact) / 4) / [1, 0.5]
    assert np.abs(errors(table.sel(u_bin=2.0), "u_profile", exact)).max() < 4.5
    assert table["u_profile_stderr"].max() < 0.05


def made_up(values, stderr, shares_key=False, failed=()):
    has_failed = np.isin(np.arange(values.shape[-1]), failed) & np.ones(values.shape, bool)
    variables = {"a": np.where(has_failed, np.nan, values), "a_stderr": stderr + 0 * values}
    variables |= {"has_failed": has_failed, "is_trustworthy": ~has_failed}
    table = xarray.Dataset({name: (("trial", "draw"), x) for name, x in variables.items()})
    table = table.assign_coords(draw=range(values.shape[-1]))
    table["draw"].attrs |= {"shares_random_numbers": 1} if shares_key else {}
    return table


@pytest.mark.quick
@pytest.mark.parametrize(("disorder", "shares_key"), [(1.0, False), (0.0, False), (0.3, True)])
def test_an_average_s_interval_covers(disorder, shares_key):
    random = np.random.default_rng(0)
    noise = random.standard_normal((4000, 1 if shares_key else 20))
    values = 5 + disorder * random.standard_normal((4000, 20)) + 0.5 * noise
    derived = {"square": lambda mean: mean["a"] ** 2}
    found = jt.average(made_up(values, 0.5, shares_key), "draw", derived=derived)
    for name, exact in (("a", 5), ("square", 25)):
        assert 0.935 < np.mean(np.abs(errors(found, name, exact)) < 1.96) < 0.975
    assert shares_key or abs(np.median(found["a_spread"]) - disorder) < 0.05


@pytest.mark.quick
def test_an_average_warns_of_what_it_lacks_and_refuses_what_it_cannot_do():
    table = made_up(np.array([[1.0, 2.0, 9.0]]), 0.1, failed=[2])
    with pytest.warns(jt.TemperingWarning, match="1 of 3 points failed"):
        found = jt.average(table, "draw")
    assert (found["a"], found["num_averaged"], found["is_trustworthy"]) == (1.5, 2, False)
    for message, arguments in {
        "one of the sweep's axes": (table, "seed"),
        "two values or more": (table, "trial"),
        "that jt.sweep returned": (table["a"], "draw"),
    }.items():
        with pytest.raises((ValueError, TypeError), match=message):
            jt.average(*arguments)


@pytest.mark.quick
def test_a_derived_quantity_may_reduce_over_other_axes():
    values = np.random.default_rng(0).normal(size=(3, 12))
    found = jt.average(made_up(values, 0.01), "draw", derived={"total": lambda x: x["a"].sum()})
    widened = special.stdtrit(11, 0.975) / 1.96 * values.sum(axis=0).std(ddof=1) / 12**0.5
    assert found["total_stderr"].item() == pytest.approx(widened, rel=1e-3)


@pytest.mark.slow
def test_realisations_share_no_numbers_in_their_bridges():
    posterior = jt.Posterior(
        lambda x: -(x**2) / 2, lambda x, data: -jnp.sum((data - x) ** 2), jax.random.normal
    )
    with mock.patch.object(bridge, "uniforms", wraps=bridge.uniforms) as drawn:
        jt.sweep(0, posterior, 0.0, grid={"data": np.eye(3)}, num_temperatures=4, num_chains=16)
    assert len({tuple(call.args[0]) for call in drawn.call_args_list}) == 3


def test_a_batch_that_has_ended_is_freed_without_the_collector():
    gc.collect()
    gc.disable()
    try:
        before = sum(isinstance(x, Ensemble | Workspace) for x in gc.get_objects())
        with cases.quietly(), mock.patch.object(batches, "_most_points", return_value=2):
            glasses(4, 4, num_warmup=20, num_samples=20)
        assert sum(isinstance(x, Ensemble | Workspace) for x in gc.get_objects()) == before
    finally:
        gc.enable()


@pytest.mark.slow
def test_a_sweep_killed_during_its_first_save_resumes_to_the_same_numbers(tmp_path):
    def wells(x, tilt):
        return 4 * (x[0] ** 2 - 1) ** 2 + tilt * x[0] + jnp.sum((x[1:] - tilt * x[0]) ** 2)

    def call(folder):
        options = {"beta_min": 0.2, "num_chains": 8, "num_samples": 64, "checkpoint_every": 1000}
        grid = {"tilt": [0.0, 0.01, 0.02, 1.0, 3.0]}
        return jt.sweep(0, wells, jnp.zeros(9), grid=grid, checkpoint=tmp_path / folder, **options)

    with cases.quietly():
        for _ in range(2):
            with cases.crash_after_save():
                call("broken")
        assert len(list(tmp_path.glob("broken/*/state-*"))) == 2
        xarray.testing.assert_identical(call("broken"), call("whole"))
