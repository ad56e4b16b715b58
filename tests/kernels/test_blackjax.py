"""Every algorithm that BlackJAX offers is right as a kernel, or is refused."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees

import jaxtemper as jt

blackjax = pytest.importorskip("blackjax")
SETTINGS = {
    "num_integration_steps": 4,
    "covariance": jnp.eye(2),
    "mass_matrix": jnp.ones(2),
    "momentum_inverse_scale": jnp.ones(2),
    "alpha": 0.5,
    "delta": 0.3,
    "L": 1.0,
    "period": 4,
    "initial_step_size": 0.5,
    "max_num_steps": 8,
    "proposal_generator": lambda key, x: x + jax.random.normal(key, x.shape),
    "proposal_distribution": lambda key: 2 * jax.random.normal(key, (2,)),
    "random_step": lambda key, x: jax.random.normal(key, x.shape),
}
NAMES = sorted(
    {id(x): n for n, x in vars(blackjax).items() if hasattr(x, "differentiable")}.values()
)
MUST_WORK = {"nuts", "hmc", "mala", "rmh", "ghmc", "dynamic_hmc", "additive_step_random_walk"}


def potential(x):
    return 0.5 * jnp.sum((x - 1) ** 2)


def run(name):
    algorithm = getattr(blackjax, name)
    taken = inspect.signature(algorithm.differentiable).parameters
    kernel = jt.kernels.from_blackjax(
        algorithm, **{n: x for n, x in SETTINGS.items() if n in taken}
    )
    options = {"betas": [1.0, 0.5], "num_warmup": 200, "num_samples": 1000}
    return jt.sample(0, potential, np.ones(2), method=jt.replica_exchange(kernel), **options)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_right_or_refused(name):
    try:
        result = run(name)
    except TypeError:
        assert name not in MUST_WORK
    else:
        assert_agrees(result.expectation(lambda x: x**2), 2.0, 0.03)


@pytest.mark.quick
def test_a_sampler_that_takes_a_likelihood_is_refused_in_the_pure_layer_too():
    kernel = jt.kernels.from_blackjax(blackjax.mgrad_gaussian, covariance=jnp.eye(2))
    method = jt.replica_exchange(kernel)
    state = method.init(0, potential, jnp.ones(2), [1.0])
    with pytest.raises(TypeError, match="does not keep its target"):
        jax.jit(lambda state: method.step(0, potential, state, [1.0]))(state)
    with pytest.raises(TypeError, match="not a log density"):
        jt.kernels.from_blackjax(blackjax.elliptical_slice, mean=0.0, cov=1.0)
