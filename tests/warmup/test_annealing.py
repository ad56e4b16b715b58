"""The start by optimisation, the ladder before compilation, and warm-up on few chains."""

import os
import subprocess
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases
from agreement import assert_agrees, doubted
from landscapes import landscape_of
from scipy import integrate, optimize, special, stats

import jaxtemper as jt
from jaxtemper._chains import Ensemble, loop
from jaxtemper._landscape import quench, widths


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.quick
def test_the_descent_goes_as_low_as_scipy_s_in_any_units(x64):
    unit, starts = np.geomspace(1e-12, 1e12, 6), np.random.default_rng(0).normal(0, 3, (6, 16))
    landscape = landscape_of(lambda x: 100 * rosenbrock(x / unit), jnp.zeros(6), "rosenbrock")
    (descent,) = quench.descend([quench.Start(landscape, unit[:, None] * starts, 1e-3 * unit)])
    theirs = [
        100 * optimize.minimize(optimize.rosen, x, jac=optimize.rosen_der).fun for x in starts.T
    ]
    assert np.all(np.diff(descent.reduced, axis=0) <= 0)
    assert descent.reduced[-1].min() < min(theirs) + 0.3
    assert np.median(descent.reduced[-1]) < np.median(theirs) + 1


@pytest.mark.quick
def test_the_start_is_not_in_the_neck_of_a_funnel():
    def funnel(x):
        return x[0] ** 2 / 18 + 20 * x[0] + 0.5 * jnp.sum((x[1:] * jnp.exp(-x[0])) ** 2)

    landscape, starts = (
        landscape_of(funnel, jnp.zeros(21), "funnel"),
        np.random.default_rng(0).normal(0, 30, (21, 32)),
    )
    starts[0] = 3
    (descent,) = quench.descend([quench.Start(landscape, starts, np.ones(21))])
    assert descent.points[-1, 0].min() < -12  # Four standard deviations.
    assert np.median(quench.typical_points([landscape], [descent])[0][0][0]) > -6


def test_thousands_of_widths_are_found_at_once():
    unit = np.geomspace(1e-8, 1e8, 3000)
    landscape = landscape_of(
        lambda x: jnp.sum(jnp.logaddexp(x / unit, -x / unit)), jnp.zeros(3000), "many"
    )
    found = widths.widths(landscape, 0.3 * unit, np.arange(3000)).width
    assert np.abs(np.log(found / unit)).max() < 1.5 and landscape.take_count() < 3000


YEAR = np.arange(1980.0, 2020.0)
LEVEL = 0.3 * YEAR - 580 + np.random.default_rng(0).normal(0, 2, 40)
PRIOR = np.array([1e4, 10, 2])
RAW_LINE = jt.Posterior(
    lambda x: -0.5 * jnp.sum((x / PRIOR) ** 2),
    lambda x: jnp.sum(jax.scipy.stats.norm.logpdf(LEVEL, x[0] + x[1] * YEAR, jnp.exp(x[2]))),
    lambda key: PRIOR * jax.random.normal(key, (3,)),
)


@pytest.mark.slow
def test_a_line_in_raw_units_needs_one_program_and_a_steady_warm_up():
    design, logs = np.stack([0 * YEAR + 1, YEAR], 1) * PRIOR[:2], np.linspace(-1, 3, 400)
    axes, singular, _ = np.linalg.svd(design)
    spread = np.hypot(np.pad(singular, (0, 38)), np.exp(logs)[:, None])
    joint = stats.norm.logpdf(axes.T @ LEVEL, 0, spread).sum(1) + stats.norm.logpdf(logs, 0, 2)
    evidence, lengths = special.logsumexp(joint) + np.log(logs[1] - logs[0]), []
    for key in range(4):
        with mock.patch.object(loop, "_advance", wraps=loop._advance) as traced:
            result = jt.sample(key, RAW_LINE, RAW_LINE.sample_prior, min_ess=2000)
        assert traced.call_count <= 1 and result.num_evaluations < 1e7
        assert_agrees(result.log_evidence(), evidence, 0.3)
        assert_agrees(result.expectation(lambda x: x[2]), special.softmax(joint) @ logs, 0.005)
        lengths.append(result.num_warmup)
    assert max(lengths) < 4 * min(lengths)


@pytest.mark.slow
def test_a_centred_hierarchy_is_right_and_draws_no_warning():
    y, noise = np.array([12.0, -4, 3, 20, 0, 7]), 10.0
    normal = jax.scipy.stats.norm.logpdf

    def prior_draw(key):
        z = jax.random.normal(key, (7,))
        return jnp.append(1 + z[0], jnp.exp(1 + z[0]) * z[1:])

    posterior = jt.Posterior(
        lambda x: normal(x[0], 1, 1) + jnp.sum(normal(x[1:], 0, jnp.exp(x[0]))),
        lambda x: jnp.sum(normal(y, x[1:], noise)),
        prior_draw,
    )

    def weight(u):
        return stats.norm.pdf(u, 1) * stats.norm.pdf(y, 0, np.hypot(noise, np.exp(u))).prod() * 1e10

    mean = integrate.quad(lambda u: u * weight(u), -8, 8)[0] / integrate.quad(weight, -8, 8)[0]
    assert_agrees(jt.sample(0, posterior, prior_draw).expectation(lambda x: x[0]), mean, 0.01)


def test_many_chains_warm_up_as_few_and_then_part(tmp_path):
    advance, counts = Ensemble.advance, []

    def counted(chains, num_draws, thin, *others, **options):
        counts.extend([chains._first.chains.num_chains] * (num_draws * thin))
        return advance(chains, num_draws, thin, *others, **options)

    options = {"num_chains": 1000, "num_warmup": None, "num_samples": 100}
    with (
        mock.patch.object(Ensemble, "advance", counted),
        mock.patch.object(loop, "_advance", wraps=loop._advance) as traced,
    ):
        result = cases.run(**options)
    assert traced.call_count <= 1 and counts.count(64) > (result.num_warmup - 2) / 2
    assert_agrees(result.expectation(cases.is_right), cases.exact_right(), 0.01)
    first = result.draws()["u"][:960, 0].reshape(15, 64) > 0
    assert 15 * first.mean(0).var() / first.var(0).mean() < 2.5
    with cases.crash_after_save():
        cases.run(checkpoint=tmp_path, checkpoint_every=result.num_warmup - 32, **options)
    cases.assert_same_bits(cases.run(checkpoint=tmp_path, **options), result)


def test_a_short_warm_up_leaves_the_start_alone():
    method = jt.replica_exchange(jt.kernels.mala(1e-3))
    options = {"beta_min": 0.5, "num_warmup": 5, "num_samples": 4, "method": method}
    assert doubted(0, cases.round_well, 50.0, **options)[0].draws().min() > 49


@pytest.mark.slow
def test_a_second_process_compiles_nothing_with_a_persistent_cache(tmp_path):
    script = (
        "import jax, jaxtemper as jt; events = []\n"
        "jax.monitoring.register_event_listener(lambda name, **_: events.append(name))\n"
        "posterior = jt.Posterior(lambda x: -x**2 / 2, lambda x: -(x - 1)**2, jax.random.normal)\n"
        "value = jt.sample(0, posterior, posterior.sample_prior).expectation(lambda x: x).value\n"
        "print(value, *(sum(e.endswith(x) for e in events) for x in ('_hits', '_misses')))"
    )
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | cache, cwd=cases.ROOT
        ).split()
        for _ in range(2)
    )
    assert int(first[2]) > 3 and second == [first[0], first[2], b"0"]


@pytest.mark.parametrize("pooling", [0.0, 1.0])
@pytest.mark.slow
def test_many_groups_are_not_led_into_the_neck(pooling):
    y = np.random.default_rng(0).normal(0, 2**0.5, 120)

    def potential(x):
        prior = x[0] ** 2 / 2 + 120 * x[0] + jnp.sum(x[1:] ** 2) / 2 * jnp.exp(-2 * x[0])
        return prior + jnp.sum((x[1:] - y) ** 2) / 2

    logs = np.linspace(-6, 2, 800)
    joint = stats.norm.logpdf(y, 0, np.hypot(1, np.exp(logs))[:, None]).sum(1) - logs**2 / 2
    result = jt.sample(0, potential, np.append(0, pooling * y), betas=[1.0])
    assert_agrees(result.expectation(lambda x: x[0]), special.softmax(joint) @ logs, 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("start", [1.0, 30.0])
def test_a_constant_force_does_not_pin_the_chains_to_a_wall(start):
    def potential(x):
        return jnp.where(jnp.all(x > 0), jnp.sum(x), jnp.inf)

    result = jt.sample(0, potential, np.full(5, start), betas=[1.0, 0.5], num_samples=6000)
    assert_agrees(result.expectation(lambda x: x), 1, 0.04)


def test_a_short_ladder_keeps_the_annealing_s_spare_rung():
    """To drop it would cost a compilation."""

    def run(**options):
        return jt.sample(0, lambda x: 4 * (x**2 - 1) ** 2, 1.0, beta_min=0.08, **options)

    annealinged, tuned = run(num_warmup=40), run(num_warmup=1000)
    assert len(annealinged.betas) == len(tuned.betas) == 4
