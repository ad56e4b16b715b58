"""The measures of memory, on series whose memory is known."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

from jaxtemper._statistics.batches import Batches
from jaxtemper._statistics.error_bars import spread
from jaxtemper._statistics.memory import Memory, left_of_start, memories_in_run


@pytest.mark.parametrize("memory", [60, 300])
def test_the_memory_and_the_bias_are_those_of_a_simulated_autoregression(memory):
    steps, chains, keep = 800, 4000, np.exp(-1 / memory)
    noise = np.random.default_rng(memory).normal(size=(3 * steps, chains)) * np.sqrt(1 - keep**2)
    series = signal.lfilter([1], [1, -keep], noise, axis=0)[-steps:]
    influence = (series - series.mean()).reshape(4, -1, chains, 1).sum(1) / series.size
    found = spread(np.zeros(1), influence, np.ones((4, chains)))
    times = memories_in_run(found.persistence[0], 4)
    assert steps / times == pytest.approx(memory, rel=0.12)
    bias = np.mean(keep ** np.arange(40, 40 + steps))
    left = left_of_start(times, 40 / steps, chains)
    assert left == pytest.approx(bias / found.stderr[0], rel=0.15)


def batches_of(seed, memory, slow=1.0, chains=64, probes=1):
    """2,048 draws of unit noise, on a part of this size that remembers for so many steps."""
    random, keep = np.random.default_rng(seed), np.exp(-1 / memory)
    kicks = random.normal(size=(2048, probes, chains)) * np.sqrt(1 - keep**2)
    kicks[0] = random.normal(size=(probes, chains))
    series = slow * signal.lfilter([1], [1, -keep], kicks, axis=0) + random.normal(size=kicks.shape)
    series = series.reshape(16, 128, probes, chains)
    return Batches(np.full(16, 128.0), series.mean(1), 128 * series.var(1))


def evidence(batches, dropped=200):
    return Memory(batches).of_start(dropped, 2048, batches.mean.shape[-1])[0]


@pytest.mark.quick
def test_a_slow_part_shows_under_noise_of_a_hundred_times_its_variance():
    assert all(evidence(batches_of(seed, 2000, slow=0.1)) > 2 for seed in range(10))


@pytest.mark.parametrize(("memory", "chains"), [(1, 64), (60, 64), (30, 2)])
def test_a_short_memory_is_seldom_taken_for_a_long_one(memory, chains):
    found = np.array([evidence(batches_of(x, memory, chains=chains, probes=8)) for x in range(40)])
    assert np.sum(found > 2) <= 3 and found.max() < 10


def test_dropping_enough_ends_the_doubt_unless_the_chains_are_frozen():
    slow, frozen = batches_of(0, 1000), batches_of(0, 1e7)
    assert evidence(slow) > 10 and evidence(slow, dropped=8000) < 0
    assert evidence(frozen, dropped=8000) > 10


@settings(derandomize=True, max_examples=15, deadline=None)
@given(st.floats(-30, 30), st.floats(-100, 100), st.sampled_from([1, 300, 3000]))
def test_the_evidence_has_no_unit_and_no_origin(power, offset, memory):
    own, unit = batches_of(1, memory), 10**power
    other = Batches(own.size, unit * (own.mean + offset), unit**2 * own.squares)
    assert evidence(other) == pytest.approx(evidence(own), abs=1e-4)
