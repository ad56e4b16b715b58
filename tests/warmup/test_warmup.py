"""What warm-up tunes, and the default call on the built-in systems."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxtemper as jt
from jaxtemper._ladders.placing import Lengths

WIDTHS = np.geomspace(1e-2, 1e2, 6)
ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(6, 6)))[0]


def gaussian(x, root, centre):
    return 0.5 * jnp.sum((root @ (x - centre)) ** 2)


def run(root, centre=0.0, **options):
    target = Partial(gaussian, root=root, centre=centre)
    return jt.sample(0, target, np.zeros(6), beta_min=0.1, num_temperatures=5, **options)


def assert_agrees(estimate, truth, cap):
    assert estimate.stderr < cap
    assert abs(estimate.value - truth) < 4 * estimate.stderr


@pytest.mark.quick
@pytest.mark.parametrize(("size", "centre"), [(1, 0.0), (1e-6, 0.0), (1e6, 0.0), (1, 1000.0)])
def test_scales_and_ladder_are_those_of_the_gaussian(size, centre):
    result = run(np.diag(1 / (size * WIDTHS)), centre)
    np.testing.assert_allclose(result.betas, np.geomspace(1, 0.1, 5), rtol=0.15)
    expected = size * WIDTHS / np.sqrt(result.betas)[:, None]
    np.testing.assert_allclose(result.method.kernel.scale, expected, rtol=0.35)
    assert (result.betas[0], result.betas[-1]) == (1, 0.1)
    assert result.num_warmup < 1500
    assert_agrees(result.expectation("energy"), 3, 0.01)


def test_correlation_lengthens_the_trajectory_of_a_diagonal_metric():
    method = jt.replica_exchange(jt.kernels.hmc(metric="diagonal"))
    result = run(np.diag(np.geomspace(1, 300, 6)) @ ROTATION, method=method)
    assert result.method.kernel.num_leapfrog_steps > 20
    assert_agrees(result.expectation("energy"), 3, 0.015)


@pytest.mark.parametrize("steps", [1, 7, 333])
def test_a_given_warm_up_is_exactly_that_long(steps, recwarn):
    assert run(np.eye(6), num_warmup=steps, num_samples=50).num_warmup == steps


@pytest.mark.slow
def test_the_distance_between_modes_is_not_their_width():
    system = jt.systems.gaussian_mixture(width=0.1)
    result = jt.sample(0, system.potential, system.initial_position, beta_min=system.beta_min)
    np.testing.assert_allclose(result.method.kernel.scale[0], 0.1, rtol=0.3)
    assert_agrees(result.expectation(system.observable), system.exact(1.0), 0.07)


@pytest.mark.slow
def test_the_many_well_from_the_wrong_side():
    system = jt.systems.many_well()
    result = jt.sample(0, system.potential, system.initial_position, beta_min=system.beta_min)
    assert_agrees(result.expectation(system.observable), 0.844307, 0.007)
    assert np.ptp(result.diagnostics.overlap) < 0.12


@pytest.mark.slow
def test_lj13_freezes_into_the_icosahedron():
    system = jt.systems.lennard_jones(13)
    ends = {"beta_max": system.beta_max, "beta_min": system.beta_min, "num_temperatures": 8}
    result = jt.sample(0, system.potential, system.initial_position, **ends)
    # Equipartition over 33 vibrations and the tether; the next minimum lies 2.85 higher.
    harmonic = system.lowest_energy + 36 / 2 / system.beta_max
    assert 0 < result.expectation("energy").value - harmonic < 0.3


@pytest.mark.quick
def test_a_survey_measures_thermodynamic_length():
    # With unit variance at every β, the length between two rungs is the gap in β.
    betas = np.array([9.0, 8.5, 6.0, 5.0, 4.0])
    energy = np.random.default_rng(0).normal(-betas[:, None], 1, (5, 40_000))
    np.testing.assert_allclose(Lengths.measured(betas, energy).distance, 9 - betas, atol=0.06)
