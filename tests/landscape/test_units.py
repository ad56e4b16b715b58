"""Nothing depends on the units of a coordinate, of its neighbours, or of the energy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm
from jax.tree_util import Partial
from landscapes import landscape_of
from scipy import stats

import jaxtemper as jt

SIZES = {"num_temperatures": 8, "num_chains": 32, "num_samples": 500}
EVIDENCE = 2 * stats.norm.logpdf(1, 0, np.hypot(3, 0.1))
POWERS = st.lists(st.integers(-30, 30), min_size=2, max_size=2)


def log_prior(unit, x):
    return jnp.sum(norm.logpdf(x / unit, 0, 3))


def log_likelihood(unit, x):
    return jnp.sum(norm.logpdf(1.0, x / unit, 0.1))


def check_in_units(powers, start, most_warmup=600, **options):
    unit = 10.0 ** np.array(powers)
    posterior = jt.Posterior(Partial(log_prior, unit), Partial(log_likelihood, unit))
    result = jt.sample(0, posterior, start * unit, **SIZES | options)
    assert_agrees(result.log_evidence(), EVIDENCE, 0.1)
    np.testing.assert_allclose(np.std(result.draws() / unit, (0, 1)), 0.1, rtol=0.1)
    assert result.num_warmup < most_warmup


@pytest.mark.slow
@pytest.mark.parametrize("is_x64", [True, False])
@settings(max_examples=8, deadline=None, derandomize=True, database=None)
@example(powers=[-22, 0], start=1.0)
@example(powers=[np.log10(2e30), 0], start=1.0)
@example(powers=[-30, 30], start=0.0)
@given(powers=POWERS, start=st.sampled_from([0.0, 1.0, -7.0]))
def test_each_coordinate_may_have_its_own_power_of_ten(is_x64, powers, start):
    with jax.enable_x64(is_x64):
        check_in_units(powers, start)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [jt.kernels.mala(), jt.kernels.random_walk()], ids=repr)
def test_units_under_the_other_kernels(kernel):
    check_in_units([-25, 20], 0.0, 3000, method=jt.replica_exchange(kernel), thin=8)


def in_a_box(unit, x):
    return jnp.where(jnp.all(jnp.abs(x) < unit), 0.0, -jnp.inf)


@pytest.mark.slow
def test_a_box_is_proper_in_any_units():
    unit = np.array([1e25, 1e-25])
    posterior = jt.Posterior(Partial(in_a_box, 2 * unit), Partial(log_likelihood, unit))
    assert_agrees(jt.sample(0, posterior, unit, **SIZES).log_evidence(), -2 * np.log(4), 0.1)


def in_joules(unit, x):
    return 0.5 * unit * jnp.sum(x**2)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-21, 1e30])
def test_the_energy_may_have_any_unit(unit):
    method = jt.replica_exchange(swaps=jt.swaps.jump_process(1.0))
    ladder = {"betas": np.array([1, 0.5, 0.25]) / unit, "method": method}
    result = jt.sample(0, Partial(in_joules, unit), np.ones(4), **ladder)
    assert_agrees(result.heat_capacity(), 2.0, 0.03)
    assert_agrees(result.expectation(lambda x: x[0] ** 2), 1.0, 0.01)


def test_a_frozen_coordinate_is_named():
    method = jt.replica_exchange(jt.kernels.mala(0.5, scale=[1.0, 1e-25]))
    target, start = lambda x: 0.5 * (x["a"] ** 2 + x["b"] ** 2), {"a": 0.0, "b": 0.0}
    said = doubted(0, target, start, betas=[1.0], method=method, watch={})[1]
    assert "frozen in x['b']" in said


@pytest.mark.quick
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(powers=POWERS, start=st.floats(-30, 30))
def test_widths_are_those_of_the_gaussian(powers, start):
    from jaxtemper._landscape.widths import widths

    unit = 10.0 ** np.array(powers)
    landscape = landscape_of(Partial(negative_prior, unit), jnp.zeros(2), "widths").at(0.25)
    point = (start * unit).astype(np.float32).astype(float)
    found = widths(landscape, point, np.arange(2))
    np.testing.assert_allclose(found.width, 6 * unit, rtol=0.02)


def negative_prior(unit, x):
    return -log_prior(unit, x)
