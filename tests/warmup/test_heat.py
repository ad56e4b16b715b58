"""Warm-up finds a hottest rung, and looks from hotter than one that is given."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from jax.tree_util import Partial
from scipy import special, stats

import jaxtemper as jt
from bench import alarms
from bench.alanine import alanine_dipeptide
from bench.bias import ring_energy

RIGHT = alarms.on_the_right


def well(height, tilt=1.0):
    return Partial(alarms.tilted_well, height=jnp.float32(height), tilt=jnp.float32(tilt))


@pytest.mark.parametrize("height", [pytest.param(10, marks=pytest.mark.quick), 100, 1000])
def test_the_hottest_rung_suits_the_barrier(height):
    result = jt.sample(0, well(height), [-1.0, 0.0], reference=None)
    assert_agrees(result.expectation(RIGHT), alarms.right_share(height, 1), 0.006)
    assert 0.2 < result.betas[-1] * height < 3


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_heat_has_no_unit(unit):
    target = Partial(lambda unit, x: unit * alarms.tilted_well(x / unit, 30, 1), unit)
    result = jt.sample(0, target, [-unit, 0.0], beta_max=1 / unit, reference=None)
    assert_agrees(result.expectation(RIGHT), alarms.right_share(30, 1), 0.006)


@pytest.mark.slow
def test_no_heat_is_spent_where_there_is_no_barrier_or_no_distribution():
    student = jt.sample(0, lambda x: 3 * jnp.log1p(x**2 / 5), 0.0)
    assert_agrees(student.expectation(lambda x: x > 2), stats.t.sf(2, 5), 0.001)
    ring = jt.sample(0, alarms.rotors, np.zeros(12), beta_max=4.0)
    assert_agrees(ring.expectation("energy"), ring_energy(4.0), 0.005)
    assert student.betas[-1] == 0.5 and ring.betas[-1] >= 0.5


def mean_field(spins):
    return -(spins.sum() ** 2) / 8 - 0.03 * spins.sum()


def flip(key, spins):
    return spins.at[jax.random.randint(key, (), 0, len(spins))].multiply(-1), 0.0


def up_share():
    total = 2 * np.arange(17) - 16
    weights = special.comb(16, np.arange(17)) * np.exp(total**2 / 8 + 0.03 * total)
    return weights[total > 0].sum() / weights.sum()


def test_a_user_s_move_finds_its_heat_and_is_looked_at_from_hotter():
    def run(**options):
        method = jt.replica_exchange(jt.kernels.metropolis(flip))
        result, said = doubted(0, mean_field, -np.ones(16, np.int8), method=method, **options)
        return result.expectation(lambda x: x.sum() > 0), said

    found, said = run()
    assert not said
    assert_agrees(found, up_share(), 0.02)
    (value, stderr), said = run(beta_min=0.8)
    assert "had not settled" in said and 0.1 < value < 0.9
    assert abs(value - up_share()) < 1.96 * stderr


@pytest.mark.parametrize("method", [None, pytest.param(jt.infinite_swap(), marks=pytest.mark.slow)])
def test_a_ladder_that_is_far_too_cold_still_finds_and_weighs_both_wells(method):
    result = jt.sample(0, well(300), [-1.0, 0.0], beta_min=0.25, method=method)
    assert result.betas[-1] == 0.25
    assert_agrees(result.expectation(RIGHT), alarms.right_share(300, 1), 0.002)


@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_no_chain_is_left_in_a_trap_that_has_no_weight(side):
    result = jt.sample(0, well(100, 20), [side, 0.0], beta_min=0.25, reference=None)
    grid = np.linspace(-2, 2, 4001)
    exact = special.softmax(-100 * (grid**2 - 1) ** 2 - 20 * grid) @ grid
    assert_agrees(result.expectation(lambda x: x[0]), exact, 2e-4)


@pytest.mark.slow
def test_a_slow_coordinate_among_hundreds_is_watched():
    sizes = {"num_chains": 32, "num_samples": 200, "num_warmup": 200, "reference": None}
    said = doubted(0, well(60, 0.1), -np.eye(200)[0], beta_min=0.5, **sizes)[1]
    assert "x[0]" in said


@pytest.mark.slow
@pytest.mark.parametrize("hottest", [None, 1200])
def test_a_molecule_keeps_its_hand(hottest):
    def hand(x):
        return jnp.linalg.det(x[np.array([6, 10, 14])] - x[8]) > 0

    (system, start), cold = alanine_dipeptide(), float(jt.betas_from_kelvin(300))
    potential, sizes = jt.from_openmm(system), {"num_warmup": 40, "num_samples": 8, "watch": {}}
    result = doubted(
        0,
        lambda x: potential(x) + 10 * jnp.sum(x[:3] ** 2),  # So it is not free to turn.
        start,
        beta_max=cold,
        beta_min=hottest and cold * 300 / hottest,
        **sizes,
    )[0]
    assert result.betas[-1] == pytest.approx(cold / 4)
    assert result.expectation(hand, result.betas[-1]).value == pytest.approx(float(hand(start)))
