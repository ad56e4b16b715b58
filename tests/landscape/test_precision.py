"""Rounding inside the user's function, and of the user's data."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard
from jax.scipy.special import gammaln
from jax.tree_util import Partial
from landscapes import landscape_of
from scipy import stats

import jaxtemper as jt
from jaxtemper._landscape import rounding

SIZES = {"num_chains": 16, "num_samples": 300, "num_warmup": 300}
RANDOM = np.random.default_rng(0)
DAYS = 0.6 * np.sort(RANDOM.random(50))
HEIGHTS = 1 + 2 * DAYS + 0.05 * RANDOM.normal(size=50)
SLOPE = np.polyfit(DAYS, HEIGHTS, 1)[0]
EPOCH = 2_459_000


def binomial(numpyro):
    def model(successes):
        chance = numpyro.sample("p", numpyro.distributions.Uniform(0, 1))
        numpyro.sample("k", numpyro.distributions.Binomial(5_000_000, chance), obs=successes)

    return jt.from_numpyro(model, 1_500_123)


@pytest.mark.slow
def test_large_terms_that_cancel_in_a_numpyro_model():
    posterior = binomial(pytest.importorskip("numpyro"))
    result = jt.sample(0, posterior, posterior.sample_prior)
    assert_agrees(result.log_evidence(), -np.log(5_000_001), 0.002)
    assert result.to_arviz().posterior["p"].dtype == np.float64


def test_noise_of_a_poisson_count():
    posterior = jt.Posterior(
        lambda x: -0.5 * (x - 15) ** 2, lambda x: 5e6 * x - jnp.exp(x) - gammaln(5e6 + 1)
    )
    said = doubted(0, posterior, 15.0, num_temperatures=8, dtype=jnp.float32, **SIZES)[1]
    assert "large terms cancel" in said and "leave dtype out" in said
    exact = stats.norm.logpdf(np.log(5e6), 15) - np.log(5e6)
    assert_agrees(jt.sample(0, posterior, 15.0).log_evidence(), exact, 0.01)


def test_noise_is_measured_in_float64_too(x64):
    def potential(x):
        return 0.5 * (x + 1e8) ** 2 - 1e8 * x - 5e15

    said = doubted(0, potential, 0.0, betas=[1.0, 0.5], **SIZES)[1]
    assert "large terms cancel" in said and "dtype" not in said


@pytest.mark.slow
def test_a_rounded_constant_shifts_only_the_evidence():
    def log_likelihood(count, x):
        return -0.5 * x**2 + (gammaln(count + 1) - gammaln(count))

    posterior = jt.Posterior(lambda x: -0.5 * x**2, Partial(log_likelihood, 1e5))
    rough, fine = (
        jt.sample(0, posterior, 0.0, num_temperatures=3, dtype=dtype).log_evidence()
        for dtype in (jnp.float32, None)
    )
    assert abs(rough.value - np.log(1e5 / 2**0.5)) > 0.01
    assert_agrees(rough, np.log(1e5 / 2**0.5), 0.2)
    assert_agrees(fine, np.log(1e5 / 2**0.5), 0.002)


def test_rounding_is_checked_where_jax_has_no_cpu_backend():
    def without_cpu(backend=None, listed=jax.local_devices):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu")
        return listed(backend=backend)

    landscape = landscape_of(lambda x: x + 1e4, jnp.zeros(()))
    with mock.patch.object(jax, "local_devices", without_cpu):
        found = rounding.against_float64(landscape, np.random.default_rng(1).random((1, 64)))
    # The errors are uniform within half a step of 2^-10.
    assert found.spread == pytest.approx(2**-11 / 1.35, rel=0.4)


@pytest.mark.slow
def test_the_error_bar_of_an_exact_bridge_is_that_of_rounding():
    posterior = jt.Posterior(
        jax.scipy.stats.norm.logpdf, lambda x: -0.5 * x**2 - 300.1, jax.random.normal
    )
    evidence = jt.sample(0, posterior, 0.0).log_evidence()
    assert evidence.stderr > 1e-5
    assert_agrees(evidence, -300.1 - np.log(2) / 2, 1e-3)


def line(times, heights, x, epoch=EPOCH):
    return 0.5 * jnp.sum((heights - x[0] - x[1] * (jnp.asarray(times) - epoch)) ** 2) / 0.05**2


def fit(target, **options):
    return doubted(0, target, np.array([1.0, 2.0]), betas=[1.0, 0.5], **SIZES | options)


def assert_slope(result, said):
    assert not said and result.draws().dtype == np.float64
    assert_agrees(result.expectation(lambda x: x[1]), SLOPE, 0.002)


DATES = EPOCH + DAYS


def by_globals(x):
    return 0.5 * jnp.sum((HEIGHTS - x[0] - x[1] * DATES + x[1] * EPOCH) ** 2) / 0.05**2


class Model:
    def __init__(self):
        self.data = {"dates": [DATES]}

    def energy(self, x, heights=HEIGHTS):
        return line(self.data["dates"][0], heights, x)


@pytest.mark.parametrize(
    "target",
    [
        pytest.param(Partial(line, DATES, HEIGHTS), id="partial"),
        pytest.param(by_globals, id="globals", marks=pytest.mark.quick),
        pytest.param(jax.jit(by_globals), id="jit", marks=pytest.mark.slow),
        pytest.param(Model().energy, id="method", marks=pytest.mark.slow),
    ],
)
def test_numpy_data_that_float32_cannot_hold_get_float64(target):
    held = jax.make_jaxpr(by_globals)(np.ones(2))  # JAX now keeps the arrays' 32-bit forms.
    assert_slope(*fit(target))
    del held
    assert not jax.config.jax_enable_x64
    assert jax.jit(lambda x: target(x))(np.ones(2)).dtype == np.float32


def test_rounded_data_are_named_where_float64_cannot_help():
    said = fit(Partial(line, DATES, HEIGHTS), dtype=jnp.float32)[1]
    assert "`times`" in said and "3 distinct ones of 50" in said and "Subtract" in said
    dates = jnp.asarray(DATES)
    assert "`dates`" in fit(lambda x: line(dates, HEIGHTS, x))[1]


@pytest.mark.slow
def test_a_function_that_needs_float32_stays_in_it_and_is_warned_of():
    def potential(x):
        return jax.lax.fori_loop(0, 2, lambda _, total: total + x @ x / 4, jnp.float32(1e7))

    result, said = fit(potential)
    assert result.draws().dtype == np.float32 and "declare no float32" in said


@pytest.mark.slow
def test_a_run_in_float64_resumes_to_the_same_bits(tmp_path):
    for count in (100, 300):
        resumed = fit(by_globals, checkpoint=tmp_path / "a", checkpoint_every=10, num_samples=count)
    assert_slope(*resumed)
    whole = fit(by_globals, checkpoint=tmp_path / "b", checkpoint_every=10)[0]
    np.testing.assert_array_equal(resumed[0].draws(), whole.draws())


@pytest.mark.slow
def test_each_point_of_a_sweep_gets_its_own_precision(tmp_path):
    def table(**options):
        observables = {"square": lambda x: x * x, "bytes": lambda x: x.dtype.itemsize}
        well = lambda x, far: 0.5 * ((x + far) - far) ** 2  # noqa: E731
        grid = {"far": [0.0, 1e7, 1.0]}
        return jt.sweep(0, well, 0.0, grid=grid, observables=observables, **SIZES, **options)

    for found in (table(checkpoint=tmp_path), table(checkpoint=tmp_path)):
        np.testing.assert_allclose(found["bytes"], [4, 8, 4])
        assert_agrees(jt.Estimate(found["square"], found["square_stderr"]), 1.0, 0.03)
    np.testing.assert_allclose(table(dtype=jnp.float64)["bytes"], 8)


def test_dtype_pins_the_precision_either_way(x64):
    for start in (0.0, 0, np.float32(0)):
        for dtype in (jnp.float32, jnp.float64):
            assert (
                heard(jt.sample, 0, jnp.square, start, dtype=dtype, **SIZES)[0].draws().dtype
                == dtype
            )


@pytest.mark.slow
def test_a_start_that_overflows_float32_is_not_refused():
    result = jt.sample(0, lambda x: jnp.log(jnp.exp(100 + x * x / 2)), 0.0)
    assert_agrees(result.expectation(jnp.square), 1.0, 0.01)


@pytest.mark.slow
def test_rounded_data_of_a_numpyro_model():
    numpyro = pytest.importorskip("numpyro")

    def model(dates, heights=None):
        x = numpyro.sample("x", numpyro.distributions.Normal(0, 50).expand([2]))
        numpyro.factor("fit", -line(dates, heights, x))

    posterior = jt.from_numpyro(model, DATES, heights=HEIGHTS)
    result = jt.sample(0, posterior, posterior.sample_prior)
    assert_agrees(result.expectation(lambda x: x["x"][1]), SLOPE, 0.0005)


@pytest.mark.slow
def test_whole_numbers_past_32_bits_get_64():
    def potential(stamps, x):
        return 0.5 * jnp.sum((x[0] * (stamps / 1e12) - 1) ** 2) + 0.5 * x[1] ** 2

    stamps = 1_700_000_000_000 + 10**10 * np.arange(20)
    exact = 1e12 * stamps.sum() / np.sum(stamps.astype(float) ** 2)
    assert_agrees(fit(Partial(potential, stamps))[0].expectation(lambda x: x[0]), exact, 0.003)


@pytest.mark.slow
def test_large_data_that_lose_nothing_draw_no_warning():
    days, dates = np.arange(50.0), EPOCH + DAYS
    assert not fit(Partial(line, EPOCH + days, 1 + 2 * days, epoch=EPOCH))[1]
    result, said = fit(lambda x: line(dates - EPOCH, HEIGHTS, x, 0))
    assert not said and result.draws().dtype == np.float32


@pytest.mark.quick
def test_a_float64_result_keeps_its_precision_where_x64_is_off(tmp_path):
    with jax.enable_x64(True):
        result = jt.sample(0, lambda x: 0.5 * (x - 1e9) ** 2, 1e9, betas=[1.0, 0.5], **SIZES)
    result.save(tmp_path / "result")
    for found in (result, jt.load(tmp_path / "result")):
        for estimator in ("pooled", "eta"):
            assert_agrees(found.expectation(lambda x: x > 1e9, estimator=estimator), 0.5, 0.02)


def test_chains_that_have_not_left_one_start_are_not_taken_for_rounding():
    method = jt.replica_exchange(jt.kernels.hmc(0.5, 3))
    options = {"betas": [1.0, 0.5], "method": method, "num_warmup": 0, "num_samples": 2000}
    assert jt.sample(0, lambda x: x @ x / 2, np.ones(2), **options).draws().dtype == np.float32


def test_an_angle_that_has_turned_many_times_is_not_taken_for_rounding():
    """A search for its width begins at 128, which is nearly a whole number of periods."""

    def torsion(x):
        return 9 * jnp.cos(3 * x) + 2.5 * jnp.cos(x)

    method = jt.replica_exchange(jt.kernels.hmc(0.1, 5))
    options = {"betas": [0.4, 0.2, 0.08], "method": method, "watch": {"energy": torsion}}
    for key in range(20):
        result = jt.sample(key, torsion, 160.0, **options)
        assert result.diagnostics.is_trustworthy and result.draws().dtype == np.float32
