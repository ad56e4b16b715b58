"""A second call runs what the user's function computes now."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import doubted
from jax import lax

import jaxtemper as jt
from jaxtemper._backend import fingerprint


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vjp", "jvp"])
def test_a_new_custom_rule_is_used(kind):
    def with_slope(factor):
        half_square = getattr(jax, f"custom_{kind}")(lambda x: 0.5 * x**2)
        if kind == "vjp":
            half_square.defvjp(lambda x: (0.5 * x**2, x), lambda x, pull: (factor * x * pull,))
        else:
            half_square.defjvps(lambda push, _, x: factor * x * push)
        return half_square

    def potential(x):
        return current(x)

    options = {"betas": [1.0], "method": jt.replica_exchange(jt.integrators.baoab(0.3))}
    for factor in (1.0, 4.0):
        current = with_slope(factor)
        draws = doubted(0, potential, 0.0, num_warmup=100, num_samples=500, **options)[0].draws()
        assert draws.var() == pytest.approx(1 / factor, rel=0.1)


@pytest.mark.slow
def test_the_tuner_follows_a_global_too():
    def potential(x):
        return 0.5 * jnp.sum(x**2) + broken

    def tune():
        options = {
            "initial_betas": [1.0, 0.5, 0.25],
            "method": jt.infinite_swap(jt.integrators.baoab(0.5)),
        }
        return jt.tune_ladder_by_dynamics(0, potential, jnp.zeros(10), **options)

    broken = 0.0
    tune()
    broken = np.nan
    with pytest.raises(ValueError, match="NaN"):
        tune()


def calling(callback):
    return lambda x: jax.pure_callback(callback, jax.ShapeDtypeStruct((3,), np.float32), x)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (calling(lambda x: x), calling(lambda x: -x)),
        (lambda x: lax.round(x, 0), lambda x: lax.round(x, 1)),
        (
            lambda x: x.at[jnp.array([5])].get(mode="clip"),
            lambda x: x.at[jnp.array([5])].get(mode="fill"),
        ),
    ],
)
def test_settings_of_an_operation_count(first, second):
    digests = [fingerprint(fn, np.ones(3, np.float32))[0] for fn in (first, first, second)]
    assert digests[0] == digests[1] != digests[2]
