"""Targets that are valid, but that JAX, `lanes` or the first start make hard to run."""

import re
import warnings
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from jax import lax
from jax.tree_util import Partial
from scipy import stats

import jaxtemper as jt

SIZES = {"num_chains": 16, "num_samples": 500}
PAIR = {"betas": [1.0, 0.5], **SIZES}


def square(x):
    return x[0] ** 2


def with_a_while_loop(x):
    goal = 1 + jnp.sum(x**2)
    root = lax.while_loop(
        lambda y: abs(y * y - goal) > 1e-5 * goal, lambda y: (y + goal / y) / 2, goal
    )
    return 0.5 * root**2


def with_a_reference(x):
    cell = jax.new_ref(x / 2)
    cell[...] *= 2
    return 0.5 * jnp.sum(cell[...] ** 2)


def with_an_empty_maximum(x):
    return 0.5 * jnp.sum(x**2) + jnp.max(x[:0], initial=0.0)


@pytest.mark.slow
@pytest.mark.parametrize("potential", [with_a_while_loop, with_a_reference, with_an_empty_maximum])
def test_whatever_vmap_accepts_runs_under_hmc(potential):
    result = jt.sample(0, potential, np.ones(2), **PAIR)
    assert "hmc" in repr(result.method)
    assert_agrees(result.expectation(square), 1.0, 0.03)
    np.testing.assert_allclose(
        result.expectation(potential).value, result.expectation("energy").value, 1e-3
    )


def in_numpy(x):
    return 0.5 * np.sum(np.asarray(x) ** 2)


@pytest.mark.slow
def test_the_advice_for_numpy_code_works():
    with pytest.raises(TypeError, match="random_walk") as caught:
        jt.sample(0, in_numpy, np.ones(2), **PAIR)
    wrapped = eval(
        re.search("`(lambda.*)`", str(caught.value))[1], {"f": in_numpy, "jax": jax, "np": np}
    )
    with pytest.raises(TypeError, match=r"cannot differentiate.*kernels.random_walk\(\)"):
        jt.sample(0, wrapped, np.ones(2), method=jt.replica_exchange(), **PAIR)
    result = jt.sample(0, wrapped, np.ones(2), **PAIR)
    assert "random_walk" in repr(result.method)
    assert_agrees(result.expectation(square), 1.0, 0.06)


@pytest.mark.slow
@pytest.mark.parametrize("where", ["potential", "observables", "expectation"])
def test_a_fault_in_lanes_is_not_trusted(where):
    from jaxtemper._backend.rules import _REDUCTIONS

    def total(x):
        return jnp.sum(x**2)

    def potential(x):
        return 0.5 * (total(x) if where == "potential" else x[0] ** 2 + x[1] ** 2)

    options = {"observables": {"total": total}} if where == "observables" else {}
    with mock.patch.dict(_REDUCTIONS, reduce_sum=lax.max):
        result = jt.sample(0, potential, np.zeros(2), **PAIR | options)
        quantity = {"potential": square, "observables": "total", "expectation": total}[where]
        assert_agrees(result.expectation(quantity), 1.0 if where == "potential" else 2.0, 0.05)


@pytest.mark.slow
def test_a_fault_in_the_lanes_of_a_move_is_not_trusted():
    from jaxtemper._backend.rules import _REDUCTIONS

    def gibbs(key, x, beta):
        return jnp.sum(jax.random.normal(key, (4,))) / jnp.sqrt(4 * beta)

    method = jt.replica_exchange(jt.kernels.custom(gibbs))
    with mock.patch.dict(_REDUCTIONS, reduce_sum=lax.max):
        result = jt.sample(0, lambda x: x**2 / 2, 0.0, method=method, **PAIR)
    assert_agrees(result.expectation(jnp.square), 1.0, 0.05)


def cut_likelihood(edge, beyond, x):
    return jnp.where(x > edge, 0.0, beyond)


def cut(edge, beyond=-np.inf):
    return jt.Posterior(negative_square, Partial(cut_likelihood, edge, beyond), jax.random.normal)


def negative_square(x):
    return -0.5 * x**2


@pytest.mark.parametrize("edge", [0.5, 2.3])
def test_a_start_of_zero_likelihood_gives_way_to_the_prior(edge):
    result = jt.sample(0, cut(edge), 0.0, num_temperatures=3, num_chains=32)
    assert_agrees(result.log_evidence(), stats.norm.logsf(edge), 0.08)


def test_a_likelihood_that_is_zero_on_all_the_prior_is_refused():
    with pytest.raises(ValueError, match="likelihood is zero"):
        jt.sample(0, cut(50.0), 0.0, num_temperatures=3, num_chains=32)


@pytest.mark.slow
@pytest.mark.parametrize(("is_x64", "penalty"), [(True, -1e300), (False, -1e300), (False, -1e30)])
def test_a_huge_penalty_draws_no_warning_of_any_kind(is_x64, penalty):
    with warnings.catch_warnings(), jax.enable_x64(is_x64):
        warnings.simplefilter("error", RuntimeWarning)
        posterior = jt.Posterior(negative_square, lambda x: jnp.where(x > 0.6, 0.0, penalty))
        result = jt.sample(0, posterior, 1.0, num_temperatures=3, **SIZES)
        assert_agrees(result.log_evidence(), stats.norm.logsf(0.6), 0.05)
        assert "No check failed" in repr(result)


def test_a_rare_overflow_is_counted_and_draws_no_alarm():
    result = jt.sample(0, cut(-4.0, np.nan), 0.0, num_temperatures=3, num_chains=64)
    assert result.diagnostics.num_invalid.sum() > 0
    assert abs(result.log_evidence().value) < 1e-4


@pytest.mark.parametrize("value", [0.0, 2.0])
def test_a_parameter_of_zero_width_is_named(value):
    posterior = jt.Posterior(Partial(fixed_prior, value), quadratic)
    with pytest.raises(jt.SamplingError, match=r"x\['b'\] cannot move.*Take it out"):
        jt.sample(0, posterior, {"a": 1.0, "b": value}, **SIZES)


def fixed_prior(value, x):
    return jnp.where(x["b"] == value, -0.5 * x["a"] ** 2, -jnp.inf)


def quadratic(x):
    return -(x["a"] ** 2)


def test_other_ways_to_write_zero_width():
    def draw(key):
        return {"a": jax.random.normal(key), "b": 2.0}

    with pytest.raises(ValueError, match=r"same x\['b'\]"):
        jt.sample(0, jt.Posterior(Partial(fixed_prior, 2.0), quadratic, draw), draw)
    with pytest.raises(ValueError, match=r"width is zero. Look at x\[1\]"):
        jt.sample(0, lambda x: jnp.sum((x / jnp.array([1, 0])) ** 2), np.zeros(2), **PAIR)
    numpyro = pytest.importorskip("numpyro")

    def model():
        fixed = numpyro.distributions.Uniform(1.0, 1.0, validate_args=False)
        numpyro.factor("fit", -(numpyro.sample("b", fixed) ** 2))

    with pytest.raises(ValueError, match="site 'b' has zero width"):
        jt.from_numpyro(model)


@pytest.mark.slow
def test_a_start_in_a_corner_is_not_taken_for_a_fixed_parameter():
    def ordered(x):
        return jnp.where(jnp.all(jnp.diff(x) >= 0), 0.5 * jnp.sum(x**2), jnp.inf)

    result = doubted(0, ordered, np.zeros(3), betas=[1.0, 0.5])[0]
    assert_agrees(result.expectation(lambda x: x[2]), 1.5 / np.pi**0.5, 0.01)


@pytest.mark.parametrize(("place", "rise"), [(0.0, 1.0), (0.0, -1.0), (0.0, 3.0), (2.0, 1.0)])
def test_a_start_on_a_jump_in_the_potential(place, rise):
    def stepped(place, rise, x):
        return jnp.sum(0.5 * (x - place) ** 2 + rise * (x > place))

    target = jax.tree_util.Partial(stepped, place, rise)
    result = jt.sample(0, target, np.full(2, place), beta_min=0.2)
    assert_agrees(result.expectation("energy"), 1 + 2 * rise / (1 + np.exp(rise)), 0.02)
