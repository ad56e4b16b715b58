"""The jump processes at frozen positions, and the HMM estimator built on them."""

import enumeration
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import assert_mean
from scipy import linalg, special

import jaxtemper as jt
from jaxtemper._backend import Stream
from jaxtemper._targets import Temperatures
from jaxtemper._tempering.simulated_tempering import switch_log_rates
from jaxtemper.swaps import _jumps

BETAS, ENERGIES = np.array([1, 0.6, 0.35, 0.2]), np.array([3.0, 9, 5, 14])
RUNGS = enumeration.permutations(4)
LAW = enumeration.probabilities(ENERGIES, BETAS)
# The rates as the paper prints them, from the ratio of probabilities after to before.
RATES = {"sqrt": np.sqrt, "metropolis": lambda r: np.minimum(r, 1), "barker": lambda r: r / (1 + r)}
KEYS = jax.random.split(jax.random.key(0), 2048)


def paper_rates(rates, pairs):
    """h between all 24 permutations."""
    moves = np.abs(RUNGS[:, None] - RUNGS)
    adjacent = ((moves > 0).sum(2) == 2) & ((pairs == "all") | (moves.max(2) == 1))
    return adjacent * RATES[rates](LAW / LAW[:, None])


def number(rungs):
    """The row of RUNGS for each permutation."""
    return (np.asarray(rungs)[:, None] == RUNGS).all(2).argmax(1)


@pytest.mark.quick
@pytest.mark.parametrize("pairs", ["neighbours", "all"])
@pytest.mark.parametrize("rates", RATES)
def test_swap_rates_are_the_paper_s_and_in_detailed_balance(rates, pairs):
    holders = np.argsort(RUNGS, axis=1).T
    logs = _jumps.swap_log_rates(ENERGIES[holders], Temperatures(BETAS[:, None]), rates, pairs)
    found = np.zeros((24, 24))
    for pair, log_rate in enumerate(np.asarray(logs)):
        order = _jumps.swap_order(holders, pairs, np.full(24, pair), True)
        after = np.take_along_axis(holders, np.asarray(order), 0)
        found[np.arange(24), number(np.argsort(after.T, axis=1))] = np.exp(log_rate)
    np.testing.assert_allclose(found, paper_rates(rates, pairs), rtol=1e-5)
    np.testing.assert_allclose(LAW[:, None] * found, LAW * found.T, rtol=1e-5)


@pytest.mark.parametrize("pairs", ["neighbours", "all"])
@pytest.mark.parametrize("rates", RATES)
def test_switch_rates_are_the_paper_s_and_in_detailed_balance(rates, pairs):
    law = special.softmax(np.log([5, 1, 2, 0.3]) - BETAS * 3)
    logs = jnp.asarray(np.tile(np.log(law)[:, None], 4))
    found = np.exp(switch_log_rates(logs, np.arange(4)[None], rates, pairs)).T
    distance = np.abs(np.arange(4)[:, None] - np.arange(4))
    adjacent = distance > 0 if pairs == "all" else distance == 1
    np.testing.assert_allclose(found, adjacent * RATES[rates](law / law[:, None]), rtol=1e-5)
    np.testing.assert_allclose(law[:, None] * found, law * found.T, rtol=1e-5)


def frozen(x):
    """The energy is the position, and exerts no force."""
    return jax.lax.stop_gradient(x)


# So short a step that the noise is lost in rounding.
INSTANT = 1e-16


@jax.jit
def one_step(method, energies, rung):
    """Step from frozen `energies`, with one row of `rung` for each chain."""
    state = method.init(KEYS, frozen, 0.0, BETAS)
    energies = jnp.broadcast_to(energies, rung.shape)
    state = state._replace(position=energies, energy=energies, rung=rung)
    return method.step(KEYS, frozen, state, BETAS, 0)


@pytest.mark.parametrize(
    "build",
    [
        lambda rate: jt.switching_process(INSTANT, rate, pairs="all"),
        lambda rate: jt.replica_exchange(
            jt.integrators.euler_maruyama(INSTANT), jt.swaps.jump_process(rate, pairs="all")
        ),
    ],
    ids=["direct", "splitting"],
)
def test_the_permutation_follows_the_exponential_of_the_generator(build):
    rates = paper_rates("sqrt", "all")
    generator = rates - np.diag(rates.sum(1))
    for window in (0.1, 0.5, 5.0):
        state, info = one_step(build(window / INSTANT), ENERGIES, RUNGS[[0] * len(KEYS)])
        seen = np.eye(4)[np.argsort(state.replica, axis=1)].mean(0)
        expected = np.einsum("s,sjk->jk", linalg.expm(window * generator)[0], np.eye(4)[RUNGS])
        stderr = np.sqrt((expected * (1 - expected) + 1 / len(KEYS)) / len(KEYS))
        enumeration.assert_close(seen, stderr, expected, cap=0.012)
        # The mean number of jumps is the time integral of the total rate.
        counting = np.block([[generator, rates.sum(1)[:, None]], [np.zeros((1, 25))]])
        assert_mean(info.num_jumps, linalg.expm(window * counting)[0, -1], cap=0.2)


def hmm(window, **options):
    weights = jt.weights.hmm(window / INSTANT, **options)
    return jt.infinite_swap(jt.integrators.euler_maruyama(INSTANT), weights)


def estimates(method):
    """R_j from one window, which starts from an exact draw of the permutation."""
    rung = RUNGS[np.random.default_rng(0).choice(24, len(KEYS), p=LAW)]
    state, info = one_step(method, ENERGIES, rung)
    np.testing.assert_allclose(info.eta @ BETAS, state.drift_scale, atol=1e-4)
    np.testing.assert_allclose([info.eta.sum(1), info.eta.sum(2)], 1, atol=1e-4)
    assert info.is_capped is None or not info.is_capped.any()
    return np.asarray(state.drift_scale)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "windows"),
    [({"microsolver": "gillespie", "pairs": "all"}, (25, 100, 400)), ({}, (25, 400))],
    ids=["gillespie", "scan"],
)
def test_hmm_has_no_bias_and_its_error_falls_as_the_root_of_the_window(options, windows):
    # The estimator as printed in the paper gives R_1 = 0.817 here, where 0.86361 is right.
    exact = enumeration.weights(ENERGIES, BETAS)[1]
    errors = []
    for window in windows:
        found = estimates(hmm(window, **options))
        assert_mean(found, exact, cap=0.01 / np.sqrt(window))
        errors.append(np.sqrt(np.mean((found - exact) ** 2)))
    assert np.polyfit(np.log(windows), np.log(errors), 1)[0] == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize("window", [2.5, 10, 1000])
def test_the_scan_has_no_bias_at_any_rate(window):
    exact = enumeration.weights(ENERGIES, BETAS)[1]
    assert_mean(estimates(hmm(window, num_sweeps=25)), exact, cap=0.005)


@pytest.mark.parametrize(
    "options", [{"microsolver": "gillespie", "pairs": "all"}, {}], ids=["gillespie", "scan"]
)
def test_wildly_unequal_energies_neither_hang_nor_overflow(options):
    energies = np.array([1e25, 1e12, 1e3, -1e8])
    state, info = one_step(hmm(25, **options), energies, RUNGS[[0] * len(KEYS)])
    assert np.isfinite(info.eta).all()
    assert (np.asarray(state.rung) == [3, 2, 1, 0]).all()
    np.testing.assert_allclose(state.drift_scale.mean(0), BETAS[::-1], atol=0.1)


def test_the_cap_on_events_is_reported():
    swaps = jt.swaps.jump_process(100.0, max_events=3)
    method = jt.replica_exchange(jt.kernels.custom(lambda key, x, beta: x), swaps)
    _, info = one_step(method, ENERGIES, RUNGS[[0] * len(KEYS)])
    assert info.is_capped.all() and (info.num_jumps == 3).all()


@pytest.mark.parametrize("size", [1, 2, 5, 40])
def test_a_swap_scheme_gives_a_permutation(size):
    energy = jnp.zeros((size, 8))
    stream = Stream(jax.random.bits(jax.random.key(0), (2, 8)), jnp.int32(3))
    order = jax.jit(
        lambda: jt.swaps.gibbs()._order(stream, energy, Temperatures(jnp.ones((size, 1))), 1.0)[0]
    )()
    np.testing.assert_array_equal(np.sort(order, axis=0), np.arange(size)[:, None] + np.zeros(8))
