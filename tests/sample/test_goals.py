"""`max_stderr`, `min_ess`, `max_seconds` and `num_evaluations`."""

import itertools
import re
import time
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from agreement import assert_agrees, doubted, heard
from jax.tree_util import Partial
from scipy import stats

import jaxtemper as jt
from jaxtemper._record import Draws
from jaxtemper._run import clock, goals, memory

POSTERIOR = jt.Posterior(
    lambda x: jax.scipy.stats.norm.logpdf(x, 0.0, 3.0),
    lambda x: jax.scipy.stats.norm.logpdf(1.0, x, 0.2),
    lambda key: 3 * jax.random.normal(key),
)
EVIDENCE = stats.norm.logpdf(1.0, 0.0, np.hypot(3, 0.2))


def attempt(key=0, target=cases.potential, start=cases.START, **changes):
    return doubted(key, target, start, **(cases.SETTINGS | changes))


@pytest.fixture
def ticking():
    """A clock that advances a second with every hundred steps, and at no other time."""
    now = [0.0]
    fake = mock.Mock(wraps=time, monotonic=lambda: now[0])
    with (
        mock.patch.object(clock, "time", fake),
        mock.patch("jaxtemper._run.rounds.time", fake),
        mock.patch("jaxtemper._run.judge.time", fake),
        mock.patch("jaxtemper._run.reshape.time", fake),
        cases.after_each_call(lambda steps: now.__setitem__(0, steps / 100)),
    ):
        yield now


@pytest.mark.quick
def test_a_run_stops_soon_after_its_error_bar_is_reached():
    lengths = []
    for bound in (0.012, 0.003):
        result, said = attempt(max_stderr={cases.is_right: bound, "energy": 1.0})
        estimate = result.expectation(cases.is_right)
        assert not said and bound / 2.5 < estimate.stderr <= bound
        assert_agrees(estimate, cases.exact_right(), bound)
        assert result.draws()["u"].shape == (21, result.num_samples)
        lengths.append(result.num_samples)
    assert lengths[1] > 5 * lengths[0]


@pytest.mark.slow
def test_the_evidence_as_a_goal():
    result = jt.sample(0, POSTERIOR, 0.0, max_stderr={"log_evidence": 0.01}, reference=None)
    assert_agrees(result.log_evidence(), EVIDENCE, 0.01)
    assert result.log_evidence().stderr > 0.004
    bridged = jt.sample(0, POSTERIOR, 0.0, max_stderr={"log_evidence": 0.001})
    assert_agrees(bridged.log_evidence(), EVIDENCE, 0.001)
    assert bridged.num_samples < result.num_samples


def test_min_ess_agrees_with_arviz():
    import arviz

    result, said = attempt(min_ess=3000)
    size = float(np.min([arviz.ess(x.reshape(21, -1)) for x in result.draws().values()]))
    assert not said and result.diagnostics.effective_sample_size >= 3000
    assert 2000 < size < 12_000


def test_a_streamed_run_sums_the_function_that_a_goal_names():
    bounds = {"squares": 0.03, cases.is_right: 0.01}
    result, said = attempt(observables={"squares": cases.squares}, max_stderr=bounds)
    assert not said and result.expectation("squares").stderr["v"][0] <= 0.03
    assert_agrees(result.expectation("is_right"), cases.exact_right(), 0.01)


def test_no_goal_stops_a_run_that_has_not_converged():
    def split(key):
        return {"u": jax.random.rademacher(key, ()).astype(float), "v": jnp.zeros(1)}

    stuck = Partial(cases.potential, height=400.0)
    with mock.patch.object(goals, "_UNSETTLED_STEPS", 2000):
        result, said = attempt(
            target=stuck, start=split, num_warmup=100, max_stderr={"energy": 10.0}, reference=None
        )
    assert result._record.num_dropped + result.num_samples >= 2000
    assert "a check of convergence still fails" in said and "chains disagree" in said


def test_an_event_that_has_not_been_seen_meets_no_goal():
    def is_far(x):
        return x["v"][0] > 3

    result, said = attempt(beta_min=0.9, max_stderr={is_far: 0.0003})
    assert not said
    assert_agrees(result.expectation(is_far), stats.norm.sf(3), 0.0003)


@pytest.mark.quick
def test_a_goal_out_of_reach_ends_with_its_projected_cost():
    result, said = attempt(max_stderr={"energy": 1e-8})
    draws = float(re.search(r"about ([\d,]+) draws", said)[1].replace(",", ""))
    expected = result.num_samples * (result.expectation("energy").stderr / 1e-8) ** 2
    assert draws == pytest.approx(expected, rel=0.06) and result.num_samples < 2000
    assert "years more" in said and "max_seconds=" in said


def test_num_samples_and_memory_limit_a_goal():
    result, said = attempt(min_ess=1e5, num_samples=700)
    assert result.num_samples == 700 and "reached num_samples=700" in said
    with mock.patch.object(memory, "_host_limits", lambda: [(3e7, "the machine has")]):
        result, said = attempt(min_ess=1e5)
    assert result._record[Draws].energy.nbytes < 3e6 and "observables=" in said


@pytest.mark.slow
@pytest.mark.parametrize("observables", [None, cases.OBSERVABLES], ids=["stored", "streamed"])
def test_a_stopped_run_resumes_toward_a_tighter_goal(observables, tmp_path):
    def reach(bound, **changes):
        options = {"observables": observables, "checkpoint": tmp_path} | changes
        with cases.after_each_call(lambda steps: None) as steps:
            result, said = attempt(max_stderr={"energy": bound}, **options)
        assert not said and result.expectation("energy").stderr <= bound
        return result, sum(steps)

    first, _ = reach(0.03)
    again, steps = reach(0.03)
    assert steps == 0
    cases.assert_same_bits(first, again)
    longer, steps = reach(0.006, num_chains=None)
    assert steps == longer.num_samples - first.num_samples > 0 and longer.num_chains == 21
    straight = cases.run(num_warmup=None, num_samples=longer.num_samples, observables=observables)
    # The bridge's calls are filled up in each round, and a stream's stride follows its length.
    assert longer.num_evaluations == pytest.approx(
        straight.num_evaluations, 0.02 if observables else 0.001
    )
    assert longer.expectation("energy").value == pytest.approx(straight.expectation("energy").value)
    assert jt.load(tmp_path).num_samples == longer.num_samples


def test_max_seconds_ends_a_run_with_what_there_is(ticking):
    result, said = attempt(max_stderr={"energy": 1e-5}, max_seconds=30)
    assert 25 < ticking[0] < 31 and "max_seconds=30 ran out" in said and "projected" in said
    assert_agrees(result.expectation(cases.is_right), cases.exact_right(), 0.02)


def test_max_seconds_alone_shortens_the_usual_length_without_a_warning(ticking):
    result, said = attempt(max_seconds=15)
    assert 500 < result.num_samples < 1500 and not said


def test_a_warm_up_that_the_clock_ended_is_finished_by_the_next_call(ticking, tmp_path):
    cut, said = attempt(max_seconds=1, num_samples=500, checkpoint=tmp_path)
    assert "ended warm-up" in said and "of 500 draws" in said and 4 <= cut.num_samples < 100
    whole, said = attempt(num_samples=500, checkpoint=tmp_path)
    assert not said
    cases.assert_same_bits(whole, attempt(num_samples=500)[0])


@pytest.mark.slow
def test_a_deadline_that_has_passed_still_gives_draws_of_all_chains():
    method = jt.simulated_tempering(jt.integrators.baoab(0.1))
    result, said = attempt(max_seconds=1e-6, method=method, num_chains=100)
    assert (result.num_chains, result.num_samples) == (100, 4) and "ended warm-up" in said


@pytest.mark.slow
def test_each_point_of_a_sweep_meets_the_goal_at_every_beta():
    grid, options = {"tilt": [0.0, 1.0]}, {"num_samples": None, "num_warmup": None}
    table = cases.sweep(grid, beta=[1.0, 0.25], max_stderr={"energy": 0.03}, **options)
    assert (table["energy_stderr"] <= 0.03).all() and table["is_trustworthy"].all()
    assert (table["energy_stderr"].sel(beta=0.25) > 0.012).all()
    assert (table["num_evaluations"] > 63 * table["num_draws"]).all()


@pytest.mark.slow
def test_the_points_of_a_sweep_share_its_time(ticking):
    options = {"num_samples": None, "max_stderr": {"energy": 1e-5}, "max_seconds": 60}
    table, said = heard(cases.sweep, {"tilt": [0.0, 0.5, 1.0]}, **options)
    assert 50 < ticking[0] < 62 and "3 of 3 points" in said
    assert np.ptp(table["num_draws"].values) < 0.3 * table["num_draws"].mean()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_stderr": 0.01}, "must be a dict"),
        ({"max_stderr": {}}, "must be a dict"),
        ({"max_stderr": {"Energy": 0.01}}, "'Energy'.*'log_evidence', 'energy'"),
        ({"max_stderr": {"energy": 0}}, "bound on 'energy' must be a positive"),
        ({"max_stderr": {"log_evidence": 0.1}}, "needs a jt.Posterior"),
        ({"max_stderr": {lambda x: float(x["u"]): 0.1}}, "in max_stderr.*jax.numpy"),
        ({"min_ess": np.nan}, "min_ess must be a positive"),
        ({"max_seconds": -1}, "max_seconds must be a positive"),
    ],
)
def test_a_bad_goal_is_refused_before_the_run(options, message):
    with (
        cases.after_each_call(lambda steps: None) as steps,
        pytest.raises((TypeError, ValueError), match=message),
    ):
        attempt(**options)
    assert not steps


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [jt.kernels.hmc(), jt.kernels.random_walk()], ids=repr)
def test_num_evaluations_is_what_a_counter_in_the_target_sees(kernel):
    counter = itertools.count()

    def counted(x):
        for _ in range(x.size // 2):
            next(counter)
        return x

    @jax.custom_jvp
    def potential(x):
        return both(x)[0]

    def both(x):
        x = jax.pure_callback(counted, x, x, vmap_method="expand_dims")
        return jnp.sum(x**2) / 2, x

    @potential.defjvp
    def _(primals, tangents):
        value, slope = both(*primals)
        return value, slope @ tangents[0]

    options = {"betas": [1.0, 0.5], "num_chains": 8, "num_samples": 300, "num_warmup": 60}
    result, _ = doubted(0, potential, jnp.ones(2), method=jt.replica_exchange(kernel), **options)
    assert 0.93 < result.num_evaluations / next(counter) <= 1


def test_a_tight_bound_on_an_event_too_rare_to_be_seen_is_not_met():
    _, said = attempt(max_stderr={lambda x: x["v"][0] > 30: 1e-13})
    assert "The goal was not met" in said and "over 1e-13" in said


def test_a_run_that_the_clock_left_too_short_says_so(ticking):
    result, said = attempt(max_seconds=1, num_warmup=0, thin=1000)
    assert result.num_samples == 1 and "max_seconds=1 ended the run after 1 of 2,000" in said
