"""Masses, integrators that warm-up tunes, and the gauge of their bias."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from enumeration import assert_mean
from jax.tree_util import Partial
from scipy import special

import jaxtemper as jt
from jaxtemper.integrators import baoab, euler_maruyama, leimkuhler_matthews
from jaxtemper.integrators._mobility import Mobility
from jaxtemper.kernels._frames import Dense

WELL = jt.systems.double_well(height=8.0, widths=(1e-3, 30.0))
BETAS = np.array([1.0, 0.5, 0.25])
KEYS = jax.random.split(jax.random.key(0), 256)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def harmonic(x):
    return 0.5 * jnp.sum(x**2)


@pytest.mark.quick
@pytest.mark.parametrize("integrator", [baoab, euler_maruyama, leimkuhler_matthews])
@pytest.mark.slow
def test_a_mass_is_a_change_of_variables(integrator):
    mass, start = np.array([4.0, 0.25]), np.array([[1.0, 0.5, 0.0], [0.3, -1.0, 2.0]])
    root = np.sqrt(mass)[:, None]

    def path(potential, start, **options):
        method = jt.infinite_swap(integrator(0.05, **options))
        state = method.init(0, potential, start, BETAS)
        return jt.run(0, method, potential, state, BETAS, 9)[1]

    def potential(x):
        return jnp.sum(jnp.cosh(x)) + x[0] @ x[1] / 4

    rescaled = path(lambda y: potential(y / root), start * root) / root
    np.testing.assert_allclose(path(potential, start, mass=mass), rescaled, atol=2e-5)


@pytest.mark.quick
def test_every_form_of_mass_means_the_same():
    start, flat = {"a": np.ones((2, 2)), "b": 1.0}, np.array([2.0, 2.0, 3.0, 3.0, 5.0])

    def moved(mass):
        method, potential = jt.replica_exchange(baoab(0.1, mass=mass)), lambda x: x["b"] ** 2
        state = method.step(0, potential, method.init(0, potential, start, [1.0]), [1.0])[0]
        return np.append(state.position["a"], state.position["b"])

    for rows in ([2.0, 3.0], [[2.0], [3.0]], [[2.0, 2.0], [3.0, 3.0]]):
        np.testing.assert_allclose(moved({"a": rows, "b": 5.0}), moved(flat), 1e-6)
    assert np.abs(moved(flat) - moved(2.0)).max() > 1e-3
    with pytest.raises(ValueError, match=r"mass has shape \(2,\).*shape \(5,\)"):
        moved([2.0, 3.0])


@pytest.mark.quick
def test_what_cannot_be_tuned_is_refused(compilations):
    for bad in (0.0, [1.0, -1.0], np.nan, "heavy"):
        with pytest.raises(ValueError, match=r"mass must be a positive.*each coordinate"):
            baoab(mass=bad)
    with pytest.raises(ValueError, match=r"only jt\.sample tunes"):
        jt.infinite_swap().init(0, harmonic, np.zeros(2), BETAS)
    with pytest.raises(ValueError, match="too short to tune baoab"):
        jt.sample(0, harmonic, np.zeros(2), betas=BETAS, method=jt.infinite_swap(), num_warmup=0)


def skewed(x):
    return jnp.sum(x + jnp.exp(-x))


@pytest.mark.parametrize(
    "build",
    [jt.infinite_swap, jt.replica_exchange, jt.simulated_tempering],
    ids=lambda build: build.__name__,
)
def test_an_accept_step_makes_a_long_step_exact(build):
    """exp(-x) has a gamma law, and the friction is so low that each rejection turns a chain."""
    frame = Dense.of(np.full((3, 2, 1), 0.5**0.5), np.array([[1.3], [0.7], [1.0]]), np.float32)
    mobility = Mobility(np.array([[1, 0.4, 0.2], [1, 0.7, 0.1]]), 3, 2, frame)
    method = build(baoab(0.9, 0.1)._tuned(_mobility=mobility))

    def seen(state, info):
        held = state.rung[:, None] == jnp.arange(3)
        return state.energy @ held, held.sum(0), info.acceptance_rate.mean()

    state = method.init(KEYS, skewed, np.ones(2), BETAS)
    sums, counts, rate = (
        np.asarray(x)[:, 50:]
        for x in jt.run(KEYS, method, skewed, state, BETAS, 1500, observe=seen)[1]
    )
    exact = 2 * (np.log(BETAS) - special.digamma(BETAS) + 1)
    assert_mean((sums - exact * counts).mean(1) * BETAS / counts.mean((0, 1)), 0.0, cap=0.02)
    assert 0.3 < rate.mean() < 0.85


@pytest.mark.parametrize(
    ("method", "thin"),
    [
        (jt.infinite_swap(), 1),
        slow(jt.simulated_tempering(), 4),
        slow(jt.replica_exchange(leimkuhler_matthews()), 1),
        slow(jt.infinite_swap(euler_maruyama()), 8),
        slow(jt.infinite_swap(baoab(), jt.weights.exact()), 40),
        slow(jt.infinite_swap(baoab(friction=3.0, mass=[1.0, 1e7, 1e-2])), 1),
    ],
    ids=repr,
)
def test_nothing_need_be_set_in_unlike_units(method, thin):
    result = jt.sample(
        0, WELL.potential, WELL.initial_position, beta_min=0.1, method=method, thin=thin
    )
    assert_agrees(result.expectation(WELL.observable), WELL.exact(1.0), 0.015)
    energy = result.expectation("energy", result.betas)
    assert_agrees(energy, WELL.mean_energy(result.betas), 0.03 / result.betas)
    assert_agrees(result.expectation(lambda x: (x[1:] / np.array([1e-3, 30])) ** 2), 1.0, 0.03)
    for name in ("friction", "mass"):
        if (given := getattr(method._kernel, name, None)) is not None:
            assert np.all(getattr(result.method._kernel, name) == given)
    state = result.method.init(0, WELL.potential, WELL.initial_position, result.betas)
    assert np.isfinite(jt.run(0, result.method, WELL.potential, state, result.betas, 3)[1]).all()


@pytest.mark.slow
def test_a_tuned_posterior_gives_its_evidence():
    widths = np.array([0.01, 1.0, 30.0])
    posterior = jt.Posterior(
        lambda x: -harmonic(x / 3),
        lambda x: jax.scipy.stats.norm.logpdf(1.0, x, widths).sum(),
        lambda key: 3 * jax.random.normal(key, (3,)),
    )
    result = jt.sample(0, posterior, posterior.sample_prior, method=jt.infinite_swap())
    exact = jax.scipy.stats.norm.logpdf(1.0, 0.0, np.hypot(3, widths)).sum()
    assert_agrees(result.log_evidence(), exact, 0.02)


def test_the_gauge_measures_a_known_bias_and_its_remedy_works():
    """Euler-Maruyama's variance in a harmonic well is too large by a factor 1 / (1 - h/2)."""

    def run(step, thin):
        method = jt.replica_exchange(euler_maruyama(step))
        return doubted(0, harmonic, np.ones(10), betas=[1.0], method=method, thin=thin)

    result, said = run(0.1, 4)
    excess = 5 / (1 - 0.05) - 5
    assert_agrees(result.expectation("energy"), 5 + excess, 0.02)
    assert_agrees(result.diagnostics.step_bias, excess, 0.04, bias=0.2 * excess)
    assert "The step of 0.1 biases the averages" in said and "step bias" in repr(result)
    result, said = run(float(re.search(r"to about (\S+)\. ", said)[1]), 4)
    assert not said
    assert_agrees(result.expectation("energy"), 5.0, 0.1)


@pytest.mark.slow
def test_the_gauge_sees_the_bias_of_summed_weights():
    method = jt.infinite_swap(baoab(1.2))
    result, said = doubted(0, harmonic, np.ones(10), betas=BETAS, method=method, thin=8)
    energy = result.expectation("energy", BETAS)
    assert np.abs((energy.value - 5 / BETAS) / energy.stderr).max() > 5 and "biases" in said


@pytest.mark.slow
@pytest.mark.parametrize("build", [jt.infinite_swap, jt.simulated_tempering])
def test_a_tuned_integrator_is_right_across_a_jump_in_the_potential(build):
    result = jt.sample(0, lambda x: 0.5 * x**2 + 1.0 * (x > 0), 0.0, betas=BETAS, method=build())
    assert_agrees(result.expectation(lambda x: x > 0), special.expit(-1), 0.003)
    assert result.diagnostics.step_bias is None


def walled(penalty, x):
    return harmonic(x) + jnp.where(x[0] < 0, penalty, 0)


@pytest.mark.parametrize(
    ("method", "thin"),
    [
        (jt.infinite_swap(), 1),
        slow(None, 1),
        slow(jt.infinite_swap(baoab(), jt.weights.exact()), 8),
    ],
    ids=repr,
)
def test_a_large_penalty_is_a_wall(method, thin):
    runs = [
        jt.sample(0, Partial(walled, penalty), np.ones(2), betas=BETAS, method=method, thin=thin)
        for penalty in (np.inf, 1e3, 1e10)
    ]
    for result in runs:
        assert_agrees(result.expectation(lambda x: x[0]), np.sqrt(2 / np.pi), 0.005)
        steps = [np.ravel(x.method._kernel.step_size)[0] for x in (result, runs[0])]
        assert steps[0] > steps[1] / 2


@pytest.mark.slow
def test_infinite_swapping_jumps_and_undoes_correlations():
    turn = np.array([[1, 1], [1, -1]]) / 2**0.5 * np.array([[1], [300]])

    def potential(x):
        terms = jnp.array([harmonic(turn @ (x - 20)), harmonic(turn @ (x + 20)) + 1])
        return -jax.nn.logsumexp(-terms)

    result = jt.sample(0, potential, np.full(2, 20.0), beta_min=0.25, method=jt.infinite_swap())
    assert_agrees(result.expectation(lambda x: x[0] > 0), special.expit(1), 0.002)
    assert_agrees(result.modes[0].weight, special.expit(1), 0.002)
    assert_agrees(result.expectation(lambda x: (jnp.abs(x.sum()) - 40) ** 2 / 2), 1.0, 0.01)


@pytest.mark.slow
def test_a_tuned_step_that_is_still_biased_is_shortened_and_the_run_repeated():
    method = jt.infinite_swap(euler_maruyama(), jt.weights.exact())
    with mock.patch.multiple("jaxtemper._adapt.dynamics", _AIM=30.0):
        result = jt.sample(0, harmonic, np.ones(8), betas=BETAS, method=method, thin=16)
    assert_agrees(result.expectation("energy", BETAS), 4 / BETAS, 0.06 / BETAS)
    assert result.thin > 16


def test_an_exact_method_reports_no_bias():
    assert jt.sample(0, harmonic, np.ones(1), betas=[1.0]).diagnostics.step_bias is None


@pytest.mark.slow
def test_the_tuned_step_leaves_a_torsion_s_intervals_true():
    def torsion(angle):
        return 9 * jnp.cos(3 * angle) + 2.5 * jnp.cos(angle)

    energies = np.asarray(torsion(np.linspace(-np.pi, np.pi, 4000, endpoint=False)), float)
    exact, errors = np.average(energies, weights=np.exp(-0.08 * energies)), []
    for key in range(16):
        result = jt.sample(
            key, torsion, 3.1, beta_max=0.4, beta_min=0.08, method=jt.infinite_swap()
        )
        found = result.expectation("energy", 0.08)
        errors.append((found.value - exact) / found.stderr)
    assert abs(np.mean(errors)) < 1.1
