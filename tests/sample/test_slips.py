"""A newcomer's slips, none of which stops JAX: each is named, and its remedy works."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard

import jaxtemper as jt

SIZES = {"betas": [0.5, 0.2], "num_chains": 16, "num_warmup": 100, "num_samples": 400}
SPINS = np.ones(6, np.int8)


def ring(spins):
    return -jnp.sum(spins * jnp.roll(spins, 1))


def flips(count):
    def propose(key, spins):
        return spins.at[jax.random.randint(key, (), 0, count)].multiply(-1), 0.0

    return jt.replica_exchange(jt.kernels.metropolis(propose))


def test_errors_say_how_a_function_is_called(compilations):
    swapped = jt.kernels.metropolis(lambda x, key: (x * jax.random.rademacher(key, ()), 0.0))
    for message, target, method in (
        (r"as propose\(key, x\)", ring, jt.replica_exchange(swapped)),
        (r"as step\(key, x, beta\)", ring, jt.replica_exchange(jt.kernels.custom(lambda k, x: x))),
        ("Partial", lambda x, coupling: coupling * ring(x), None),
        (r"Call it, as infinite_swap\(", ring, jt.infinite_swap),
    ):
        with pytest.raises(TypeError, match=message):
            jt.sample(0, target, np.ones(6), method=method, **SIZES)
    with pytest.raises(TypeError, match="hypot"):
        jt.Estimate(1.0, 0.1) - jt.Estimate(2.0, 0.1)


@pytest.mark.slow
def test_an_entry_that_no_move_reaches():
    assert "No move changes x[5], so" in doubted(0, ring, SPINS, method=flips(5), **SIZES)[1]
    assert not doubted(0, ring, SPINS, method=flips(5), watch={"m": jnp.mean}, **SIZES)[1]


@pytest.mark.slow
def test_an_entry_that_a_field_holds_is_no_slip_and_whole_values_get_bins_of_their_own():
    result = jt.sample(0, lambda s: -100 * s[0].astype(float), SPINS, method=flips(6), **SIZES)
    centres, value, stderr = result.free_energy_profile(jnp.mean)
    is_seen = np.isfinite(value)
    assert len(centres) == 40 and np.allclose(centres[is_seen], np.arange(-2, 4) / 3, atol=1e-5)
    density = np.array([1, 5, 10, 10, 5, 1]) / 32 * 3
    assert_agrees(jt.Estimate(value[is_seen], stderr[is_seen]), -np.log(density) / 0.5, 0.3)
    ax = jt.plots.free_energy_profile(result, jnp.mean, 41)
    assert len(ax.containers[0].lines[0].get_xdata()) == 6


@pytest.mark.slow
def test_a_start_that_is_too_short_and_an_observable_that_reads_past_it():
    result, said = doubted(0, lambda x: x[0] ** 2 + x[1] ** 2, np.zeros(1), **SIZES)
    assert "index 1 on an axis of length 1" in said and not result.diagnostics.is_trustworthy
    assert "index 2 on" in heard(result.expectation, lambda x: x[2])[1]


@pytest.mark.slow
@pytest.mark.parametrize("shift, is_named", [(None, True), (1e7, False)])
def test_a_wrong_sign_is_told_from_a_large_constant(shift, is_named):
    def potential(x):
        return x**2 - shift if shift else -((x**2 - 1) ** 2)

    said = doubted(0, potential, 0.5, **SIZES | {"num_warmup": 500}, dtype=jnp.float32)[1]
    assert ("no lower bound" in said) == is_named and ("so large" in said) != is_named


def test_missing_data_are_named():
    heights = np.array([1.0, np.nan])
    with pytest.raises(ValueError, match="heights holds NaN"):
        jt.sample(0, lambda x: jnp.sum((x - heights) ** 2), 0.0, **SIZES)
