"""Angles and periodic boxes: found or given, wrapped, and respected by every part of a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, heard
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.tree_util import Partial
from scipy import special, stats

import jaxtemper as jt

TURN = 2 * np.pi
CIRCLE = (np.arange(7200) + 0.5) * TURN / 7200 - np.pi


def on_circle(energy, fn):
    weights = special.softmax(-np.asarray(energy(CIRCLE), float))
    return weights @ fn(CIRCLE)


def torsion(x):
    return 6 * jnp.cos(3 * x) + 3 * jnp.cos(x - 0.7)


def switched_off(x, off):
    squares = jnp.sum((x - 3 * jnp.round(x / 3)) ** 2)
    inverse = 1 / (0.5 * (1 - off) + squares**3)
    return 8 * off * (inverse**2 - inverse)


@pytest.mark.parametrize(
    ("ladder", "options"),
    [
        (np.linspace(1, 0, 8), {}),
        pytest.param(np.linspace(0, 1, 8), {}, marks=pytest.mark.slow),
        pytest.param(np.linspace(1, 0, 8), {"periods": 3.0}, marks=pytest.mark.slow),
        pytest.param(np.linspace(1, 0, 8), {"method": jt.infinite_swap()}, marks=pytest.mark.slow),
        pytest.param(
            np.linspace(1, 0, 8), {"method": jt.simulated_tempering()}, marks=pytest.mark.slow
        ),
    ],
    ids=["found", "flat first", "given", "infinite_swap", "simulated_tempering"],
)
def test_a_particle_switched_off_in_a_box(ladder, options):
    result = jt.sample(0, jt.Family(switched_off), jnp.ones(3), ladder=ladder, **options)
    sign = ladder[0] - ladder[-1]
    assert_agrees(result.log_normalizer(at=ladder[-1]), -0.7527 * sign, 0.01, bias=1e-4)
    assert np.abs(result.draws(at=0.0)).max() <= 1.5001


def umbrella(x, centre):
    return torsion(x) + 75 * ((x - centre + np.pi) % TURN - np.pi) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("key", [0, 1])
def test_umbrellas_round_a_circle(key):
    family = jt.Family(
        lambda x, rung: torsion(x) + rung["on"] * (umbrella(x, rung["c"]) - torsion(x))
    )
    ladder = {"c": np.linspace(-np.pi, np.pi, 36, endpoint=False), "on": np.ones(36)}
    result = jt.sample(key, family, 0.0, ladder=ladder, num_chains=16)
    profile = result.free_energy_profile(lambda x: x, at={"c": 0.0, "on": 0.0})
    masses = special.softmax(-np.asarray(torsion(CIRCLE), float)).reshape(40, -1).sum(1)
    assert_agrees(jt.Estimate(*profile[1:]), -np.log(masses * 40 / TURN), 0.2)
    assert len(result.modes) == 1


def seven_phases(with_draws):
    return jt.Posterior(
        lambda x: jnp.where(jnp.all((x > 0) & (x < TURN)), 0.0, -jnp.inf),
        lambda x: 50 * jnp.sum(jnp.cos(x - 0.05) - 1),
        (lambda key: jax.random.uniform(key, (7,), maxval=TURN)) if with_draws else None,
    )


@pytest.mark.parametrize("with_draws", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_mode_across_the_walls_of_a_uniform_prior_is_one(with_draws):
    result = jt.sample(0, seven_phases(with_draws), jnp.ones(7))
    assert len(result.modes) == 1
    beyond = stats.vonmises(50).cdf(-0.05)
    assert_agrees(result.expectation(lambda x: jnp.mean(x > np.pi)), beyond, 0.003)
    assert_agrees(result.log_evidence(), 7 * np.log(special.i0e(50)), 0.02)


BEARINGS = np.array([3, -3.05, 2.9, -2.95, 3.1])


def bearings(p):
    return jnp.sum(8 * jnp.cos(BEARINGS - p) - np.log(TURN * special.i0(8)))


@pytest.mark.parametrize("periods", [None, pytest.param(TURN, marks=pytest.mark.slow)])
def test_the_evidence_under_a_circular_prior(periods):
    posterior = jt.Posterior(lambda p: 2 * jnp.cos(p - 2), bearings)
    assert_agrees(
        jt.sample(0, posterior, 0.0, periods=periods).log_evidence(), -2.6296, 0.01, bias=1e-4
    )


def in_units(unit, x):
    return torsion(x / unit)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    turns=st.integers(-300, 300),
    unit=st.sampled_from([1.0, 180 / np.pi, 1 / TURN, 1e-9, 3.7e6]),
    start=st.floats(-3, 3),
)
def test_whole_periods_and_units_change_no_answer(turns, unit, start):
    first = unit * (start + TURN * turns)
    result = jt.sample(0, Partial(in_units, unit), first, betas=[1.0, 0.4, 0.15], num_chains=16)
    assert np.abs(result.draws() / unit).max() < np.pi + 1e-3
    found = result.expectation(Partial(lambda unit, x: jnp.stack([jnp.sin(x / unit), x > 0]), unit))
    assert_agrees(found, [on_circle(torsion, fn) for fn in (np.sin, lambda x: x > 0)], 0.01)
    assert len(result.modes) == 3


def test_a_period_of_a_thousand_widths_is_found():
    period = 1.3 * TURN
    result = jt.sample(0, lambda x: -5e4 * jnp.cos(x / 1.3), period, betas=[1.0], num_chains=16)
    assert_agrees(result.expectation(jnp.square), 1.3**2 / 5e4, 1e-6)


def test_jumps_across_the_edge_of_the_cell_are_exact():
    """One mode lies on the edge, and one is so broad that its Gaussian is cut off."""

    def potential(x):
        broad = jnp.sum(0.8 * jnp.cos(x - 0.5))
        return -jnp.logaddexp(broad, 9.5 + 400 * jnp.sum(jnp.cos(x - np.pi) - 1))

    result = jt.sample(0, potential, jnp.zeros(2), betas=[1.0], modes=[jnp.full(2, 3.1)])
    narrow, broad = np.exp(9.5) * special.i0e(400) ** 2, special.i0(0.8) ** 2
    assert "with jumps" in repr(result)
    mean = broad * special.i1(0.8) / special.i0(0.8) * np.cos(0.5) - narrow * special.i1e(
        400
    ) / special.i0e(400)
    assert_agrees(result.expectation(jnp.cos), mean / (narrow + broad), 0.005)


def threefold(x):
    return -40 * jnp.cos(3 * (x - 0.2))


@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_threefold_torsion_is_shown_on_the_whole_circle(is_streamed):
    def near(x):
        return jnp.cos(x - 0.2) > 0.5

    options = {"observables": {"near": near}} if is_streamed else {}
    result = jt.sample(0, threefold, 0.2, betas=[1.0], num_chains=16, **options)
    assert_agrees(result.expectation("near" if is_streamed else near), 1 / 3, 0.005)


@pytest.mark.parametrize("is_streamed", [False, True])
def test_a_function_may_repeat_less_often_than_the_target(is_streamed):
    def slow(x):
        return jnp.cos(TURN * x / 5)

    options = {"observables": {"slow": slow}} if is_streamed else {}
    result = jt.sample(
        0, lambda x: -9 * jnp.cos(TURN * x), 0.0, betas=[1.0], num_chains=16, **options
    )
    assert_agrees(result.expectation("slow" if is_streamed else slow), 0, 0.006)


@pytest.mark.slow
@pytest.mark.parametrize(("fold", "turn"), [(24, TURN), (24, 360.0), (4, 360.0)])
def test_a_stored_torsion_of_any_fold_has_its_averages_over_a_turn(fold, turn, tmp_path):
    jt.sample(0, lambda x: jnp.cos(fold * x * TURN / turn), 0.1, betas=[1.0]).save(tmp_path / "run")
    found = jt.load(tmp_path / "run").expectation(lambda x: jnp.cos(x * TURN / turn) > 0.4)
    assert_agrees(found, on_circle(lambda x: np.cos(fold * x), lambda x: np.cos(x) > 0.4), 0.003)


def test_a_profile_wraps_an_angle_into_its_bins():
    edges, well = np.linspace(0, TURN, 9), lambda x: jnp.cos(x - 0.7)
    masses = special.softmax(-np.asarray(well(CIRCLE + np.pi), float)).reshape(8, -1).sum(1)
    options = {"observables": {"x": lambda x: x}, "profiles": {"x": edges}}
    stored, streamed = (jt.sample(0, well, 0.0, betas=[1.0], **x) for x in ({}, options))
    for profile in (
        stored.free_energy_profile(lambda x: x, edges),
        streamed.free_energy_profile("x"),
    ):
        assert_agrees(jt.Estimate(*profile[1:]), -np.log(masses * 8 / TURN), 0.03)


def test_a_difference_that_an_edge_would_cut_is_warned_of():
    result = jt.sample(0, lambda x: -20 * jnp.cos(x[0] - x[1]), jnp.zeros(2), betas=[1.0])
    assert "nearest image" in heard(result.expectation, lambda x: (x[0] - x[1]) ** 2)[1]
    profile = result.free_energy_profile(lambda x: x[0] - x[1], np.linspace(-0.5, 0.5, 6))
    masses = np.diff(stats.vonmises(20).cdf(np.linspace(-0.5, 0.5, 6)))
    assert_agrees(jt.Estimate(*profile[1:]), -np.log(masses / 0.2), 0.03)


def test_a_wide_prior_on_a_phase_is_no_period():
    posterior = jt.Posterior(
        lambda x: -0.5 * (x / 1000) ** 2,
        lambda x: jnp.cos(x),
        lambda key: 1000 * jax.random.normal(key),
    )
    result = heard(jt.sample, 0, posterior, 0.0, num_chains=16, num_samples=500, reference=None)[0]
    assert 800 < result.draws().std() < 1200


@pytest.mark.slow
def test_a_sweep_over_the_size_of_a_box():
    def potential(x, side):
        return 3 * jnp.cos(TURN * x / side)

    sides = np.array([2.0, 3.1, 47.0])
    table = jt.sweep(
        0, potential, 0.0, grid={"side": sides}, betas=[1.0, 0.3], observables={"far": jnp.abs}
    )
    unit = on_circle(lambda x: 3 * np.cos(x), np.abs) / TURN
    assert_agrees(jt.Estimate(table["far"] / sides, table["far_stderr"] / sides), unit, 0.002)


def test_a_resumed_run_keeps_its_cell(tmp_path):
    def run(folder, count):
        return jt.sample(
            0,
            threefold,
            9.0,
            betas=[1.0, 0.5],
            num_chains=8,
            num_samples=count,
            checkpoint=tmp_path / folder,
        )

    run("broken", 300)
    np.testing.assert_array_equal(run("broken", 600).draws(), run("whole", 600).draws())


@pytest.mark.parametrize(
    ("periods", "message"),
    [
        ({"a": 5.0, "b": np.inf}, r"x\['a'\] the period 5, but the target does not repeat"),
        (TURN, r"x\['b'\]\[0\] the period"),
        ({"a": TURN}, "position's structure"),
        ({"a": 0.0, "b": np.inf}, "is positive"),
        ({"a": TURN, "b": np.ones(3)}, "broadcast"),
    ],
)
def test_bad_periods(periods, message):
    with pytest.raises(ValueError, match=message):
        jt.sample(
            0,
            lambda x: jnp.cos(x["a"]) + x["b"] @ x["b"],
            {"a": 0.0, "b": jnp.ones(2)},
            periods=periods,
        )
