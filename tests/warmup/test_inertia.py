"""Trajectories that suit the slowest motion."""

import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees

import jaxtemper as jt

pytestmark = pytest.mark.slow
STIFFNESS = 2000.0


def rotor(x):
    """A stiff bond that turns in a weak field, beside oscillators that soon turn round."""
    radius = jnp.hypot(x[0], x[1])
    return STIFFNESS / 2 * (radius - 1) ** 2 - x[0] / radius + 0.5 * jnp.sum(x[2:] ** 2)


@pytest.mark.parametrize("watch", [None, {"place": lambda x: x[:2]}])
def test_a_rotor_gets_long_trajectories_and_a_harmonic_well_does_not(watch):
    from scipy import special

    result = jt.sample(0, rotor, jnp.eye(8)[0], betas=[1.0], watch=watch, reference=None)
    assert result.method.kernel.num_leapfrog_steps > 30
    cosine = result.expectation(lambda x: x[0] / jnp.hypot(x[0], x[1]))
    assert_agrees(cosine, special.i1(1) / special.i0(1), 0.006)
    well = jt.sample(0, lambda x: jnp.sum(x**2), np.ones(8), betas=[1.0], watch=watch)
    assert well.method.kernel.num_leapfrog_steps == 8
