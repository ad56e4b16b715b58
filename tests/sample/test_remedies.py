"""Each remedy is tested by following it, and names no setting that the user did not pass."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard
from jax.tree_util import Partial
from scipy import stats
from wells import START, arguments, well

import jaxtemper as jt

baoab, exchange = jt.integrators.baoab, jt.replica_exchange
SETTINGS = ("step_size", "betas", "log_weights", "max_events", "width,")


def stated(message):
    """The keywords that a message says to pass."""
    left_out = "".join(re.findall(r"Leave ([\w ]+) out,", message))
    numbers = re.findall(r"\b(num_\w+|beta_\w+)=([\d.e+-]*\d)", message)
    return dict.fromkeys(re.findall(r"num_\w+", left_out)) | {n: float(x) for n, x in numbers}


def scatter(key):
    return jax.random.rademacher(key, (2,), float)


def funnel(x):
    return (
        0.5 * (x[0] / 6) ** 2
        + 0.5 * jnp.sum(x[1:] ** 2) * jnp.exp(-x[0])
        + 0.5 * (len(x) - 1) * x[0]
    )


def neck(x):
    log_width = -5 * (1 - jnp.tanh(2 * x[0]))
    return 0.5 * x[0] ** 2 + 0.5 * x[1] ** 2 * jnp.exp(-2 * log_width) + log_width


def test_divergences_shorten_the_step_until_it_enters_a_neck():
    result = jt.sample(0, neck, np.array([2.0, 0.0]), betas=[1.0])
    assert_agrees(result.expectation(lambda x: x[0]), 0, 0.01)


def leap(size, key, x):
    return x + size * jax.random.normal(key, x.shape), 0.0


def fresh_draw(width, key, x, beta):
    return width * jax.random.normal(key, x.shape) / jnp.sqrt(beta)


def metropolis(size):
    return {"method": exchange(jt.kernels.metropolis(Partial(leap, size)))}


def gibbs(width):
    return {"method": exchange(jt.kernels.custom(Partial(fresh_draw, width)))}


def tempering(**options):
    return {"method": jt.simulated_tempering(baoab(0.2), **options), "thin": 8}


def jumping(rate, most):
    return {"method": exchange(swaps=jt.swaps.jump_process(rate, max_events=most))}


def averaged(step=0.1, weights=None, **others):
    return {"method": jt.infinite_swap(baoab(step), weights), "thin": 8, **others}


def overdamped(step):
    return {"method": jt.infinite_swap(jt.integrators.euler_maruyama(step)), "thin": 16}


WALK = {"method": exchange(jt.kernels.random_walk(0.1)), "start": np.zeros(2)}
CROWDED = {"betas": np.geomspace(1, 0.5, 12)}
# The words of the warning; a call that draws it; and what its remedy changes beside `stated`.
CASES = {
    "given rungs": ("do not overlap", {"betas": [1, 0.5, 1e-4]}, {"betas": None}),
    "too few rungs": (
        "do not overlap",
        {"betas": None, "beta_min": 1e-6, "num_temperatures": 3},
        {},
    ),
    "round trips": (
        "round trips",
        {"method": exchange(swaps=jt.swaps.even_odd(400)), "num_samples": 300, "num_warmup": 100},
        {},
    ),
    "drift": (
        "averages drift",
        WALK | {"start": np.full(2, 25.0), "num_warmup": 0, "num_samples": 3000, "betas": [1]},
        {},
    ),
    "r-hat": ("chains disagree", WALK | {"num_warmup": 4000, "num_samples": 400}, {}),
    "a cold ladder": (
        "give beta_max in place of betas",
        {"target": well(ridge=400), "start": scatter, "num_samples": None, "reference": None},
        {"betas": None},
    ),
    "few draws": ("3 draws in a chain are too few", {"num_samples": 3}, {"num_samples": 100}),
    "small sample": (
        "effective sample size is only",
        {"betas": [1], "num_chains": 1, "num_samples": 40},
        {},
    ),
    "nan": ("Return +inf", {"target": well(edge=4.0)}, {"target": well(edge=4.0, beyond=np.inf)}),
    "given step": (
        "diverged, so narrow regions may be missed. Lower step_size",
        {"method": exchange(jt.kernels.hmc(2.5))},
        {"method": exchange(jt.kernels.hmc(0.4))},
    ),
    "bold proposal": ("Propose smaller", metropolis(300.0) | {"num_warmup": 100}, metropolis(1.5)),
    "another target": ("does not keep the target", gibbs(1.3), gibbs(1.0)),
    "long step": ("Lower step_size", overdamped(0.8), overdamped(0.03)),
    "max_events": ("Raise max_events", jumping(3.0, 2), jumping(3.0, 200)),
    "band": (
        "jt.weights.hmm",
        averaged(weights=jt.weights.banded(1), **CROWDED),
        averaged(weights=jt.weights.hmm(50.0)),
    ),
    "log_weights": ("Leave out log_weights", tempering(log_weights=[0, -9, 0]), tempering()),
    "constant": (
        "Leave the constant out",
        {"target": well(offset=1e6), "dtype": "float32"},
        {"dtype": None},
    ),
    "far from zero": (
        "x[0], varies",
        {"target": well(centre=(1e7, 0)), "start": np.array([1e7, 0]), "dtype": "float32"},
        {"target": well(), "start": START},
    ),
    "frozen": (
        "frozen in x[1]",
        {"method": exchange(jt.kernels.mala(0.5, scale=[1, 1e-9])), "betas": [1]},
        {"method": None},
    ),
    "kelvin": (
        "temperatures",
        {"betas": [300, 450, 700, 1200], "start": np.zeros(2)},
        {"betas": 1 / (0.008314 * np.array([300, 450, 700, 1200]))},
    ),
}


def call(options):
    options = arguments(**options)
    return doubted(0, options.pop("target", well()), options.pop("start", START), **options)[1]


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_following_the_remedy_ends_every_warning(name):
    words, options, changes = CASES[name]
    said = call(options)
    (message,) = (line for line in said.splitlines() if words in line)
    passed = repr(arguments(**options))
    assert [
        s
        for s in SETTINGS
        if s in said
        and s.rstrip(",") + "=" not in passed.replace("': ", "=").replace("betas=None", "")
    ] == []
    assert call(options | stated(said if "Leave num" in said else message) | changes) == ""


def partly_undefined(beyond, x):
    return jnp.where(x > -0.5, -0.5 * (x - 1) ** 2, beyond)


def log_prior(x):
    return -0.5 * x**2


@pytest.mark.slow
def test_the_advice_for_a_nan_likelihood_gives_the_evidence():
    def run(beyond):
        posterior = jt.Posterior(log_prior, Partial(partly_undefined, beyond), jax.random.normal)
        return doubted(0, posterior, posterior.sample_prior, num_temperatures=3, num_chains=32)

    said = run(np.nan)[1]
    assert "Return -inf there from log_likelihood" in said
    assert not re.search(r"\+inf|potential|step_size|betas", said)
    result, said = run(-np.inf)
    assert not said
    assert_agrees(result.log_evidence(), -np.log(2) / 2 - 0.25 + stats.norm.logcdf(2**0.5), 0.005)


@pytest.mark.quick
@pytest.mark.parametrize("betas", [[300, 450, 700, 1200], [1.5, 2.27, 3.0]])
def test_temperatures_are_noticed_by_every_door(betas):
    with pytest.raises(jt.TemperingWarning, match="temperatures"):
        jt.sample(0, well(), START, betas=betas)
    with pytest.raises(jt.TemperingWarning, match="temperatures"):
        jt.sweep(0, well(), START, grid={"thin": [1]}, betas=betas)
    with pytest.raises(jt.TemperingWarning, match="temperatures"):
        jt.tune_ladder_by_dynamics(
            0, well(), START, initial_betas=betas, method=jt.infinite_swap(baoab(0.1))
        )


@pytest.mark.slow
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="No move follows a funnel's scale")
def test_a_deep_funnel_gets_its_neck():
    for key in range(6):
        result = doubted(key, funnel, np.zeros(5), betas=[1])[0]
        found = heard(result.expectation, lambda x: jnp.array([x[0] ** 2 / 36, x[0] < -8]))[0]
        assert_agrees(found, [1, stats.norm.cdf(-8 / 6)], np.array([0.05, 0.01]))
