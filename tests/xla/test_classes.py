"""Dataclasses that differ in their class alone never share a program, though JAX equates them."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtemper as jt
from jaxtemper._backend import part, shapes_of
from jaxtemper._targets import Space


def registered(cls):
    return jax.tree_util.register_dataclass(dataclasses.dataclass(cls))


def well_at(centre, register=registered):
    @register
    class Well:
        stiffness: float

        def __call__(self, x):
            return self.stiffness * (x - centre) ** 2

    return Well(1.0)


@pytest.mark.quick
def test_no_two_kinds_of_part_have_one_structure():
    built = [build(0.1) for build in (jt.integrators.euler_maruyama, jt.integrators.baoab)]
    built += [jt.integrators.leimkuhler_matthews(0.1), jt.kernels.mala(), jt.kernels.random_walk()]
    for one, other in itertools.combinations(map(jax.tree.structure, built), 2):
        assert one != other


@pytest.mark.quick
def test_each_part_is_compiled_for_itself():
    """JAX's cache confuses equal structures only where their hashes meet, so it takes many."""
    call = jax.jit(lambda well: well(0.0))
    assert [call(well_at(centre, part)) for centre in range(60)] == [n**2 for n in range(60)]


@pytest.mark.quick
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_target_under_jit_keeps_the_users_class(is_nested):
    call = jax.jit(lambda posterior: posterior.log_likelihood(0.0))
    for centre in (1, 2):
        well = well_at(centre)
        fn = jax.tree_util.Partial(_first_of, [well]) if is_nested else well
        assert call(jt.Posterior(jnp.square, fn)) == centre**2


def _first_of(wells, x):
    return wells[0](x)


@pytest.mark.quick
def test_positions_of_two_classes_are_held_apart():
    one, other = (jax.tree.map(jnp.asarray, well_at(centre)) for centre in (1, 2))
    assert Space.of(one, True) == Space.of(one, True) != Space.of(other, True)
    assert shapes_of(one) == shapes_of(one) != shapes_of(other)


@pytest.mark.slow
def test_each_point_of_a_sweep_samples_its_own_class():
    found = jt.sweep(
        0,
        lambda x, well: well(x),
        0.0,
        grid={"well": {"left": well_at(-3), "right": well_at(3)}},
        observables={"x": lambda x: x},
        betas=[1.0, 0.5],
        beta=1.0,
    )
    np.testing.assert_allclose(found["x"], [-3, 3], atol=0.05)
