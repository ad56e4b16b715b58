"""A start that outlasts warm-up is warned of, and a pilot hands over no drift."""

import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, heard
from scipy import signal

import jaxtemper as jt
from bench import alarms
from jaxtemper._estimate import settling
from jaxtemper._estimate.histogram import pool

START = "may still depend on the start"


@pytest.mark.parametrize("memory", [60, 300])
def test_the_memory_and_the_bias_are_those_of_a_simulated_autoregression(memory):
    steps, chains, keep = 800, 4000, np.exp(-1 / memory)
    noise = np.random.default_rng(memory).normal(size=(3 * steps, chains)) * np.sqrt(1 - keep**2)
    series = signal.lfilter([1], [1, -keep], noise, axis=0)[-steps:]
    influence = (series - series.mean()).reshape(4, -1, chains, 1).sum(1) / series.size
    found = pool.spread(np.zeros(1), influence, np.ones((4, chains)))
    times = settling.memories_in_run(found.persistence[0], 4)
    assert steps / times == pytest.approx(memory, rel=0.12)
    bias = np.mean(keep ** np.arange(40, 40 + steps))
    left = settling.left_of_start(times, 40 / steps, chains)
    assert left == pytest.approx(bias / found.stderr[0], rel=0.15)


POTENTIAL, EMPTY, RIGHT, TRUTH, SETTINGS = alarms.filling_case(26)


@pytest.fixture(scope="module")
def filling():
    """Runs in which the upper basin is still filling when warm-up ends."""
    return [heard(jt.sample, key, POTENTIAL, EMPTY, **SETTINGS)[0] for key in range(6)]


@pytest.mark.xfail(
    strict=True, raises=AssertionError, reason="A run does not go on until it settles"
)
def test_a_basin_that_fills_slowly_gets_its_weight(filling):
    for result in filling:
        assert_agrees(heard(result.expectation, RIGHT)[0], TRUTH, 0.02)


def test_the_remedy_for_a_start_that_lingers_gives_the_weight(filling):
    result = next(x for x in filling if START in heard(x.expectation, RIGHT)[1])
    assert_agrees(result.expectation(lambda x: x[1] ** 2), 1.0, 0.01)
    sides = np.array([-2, 0, 2])
    assert any(START in heard(x.free_energy_profile, lambda x: x[0], sides)[1] for x in filling)
    longer = int(heard(result.expectation, RIGHT)[1].rpartition("=")[2].rstrip("."))
    result = heard(jt.sample, 0, POTENTIAL, EMPTY, num_warmup=longer, **SETTINGS)[0]
    assert_agrees(heard(result.expectation, RIGHT)[0], TRUTH, 0.02)


@pytest.mark.slow
def test_an_integrator_waits_for_a_drift_as_long_as_the_default_does():
    def potential(x):
        return jnp.sum(20 * (x**2 - 1) ** 2 - x)

    def lengths(method):
        options = {"beta_min": 0.25, "method": method, "reference": None, "num_samples": 4}
        runs = (heard(jt.sample, key, potential, -np.ones(1), **options)[0] for key in range(4))
        return np.mean([result.num_warmup for result in runs])

    assert lengths(jt.infinite_swap()) >= lengths(None)
