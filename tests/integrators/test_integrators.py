"""The time-step bias of each integrator under tempering, and the variance of the η estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from enumeration import assert_close, assert_mean

import jaxtemper as jt

BETAS = np.array([1.0, 0.4])
GRID = np.linspace(-15, 15, 3001)


def potential(x, xp=jnp):
    """Two shallow wells. The curvature is bounded, so that long steps stay stable."""
    return 0.5 * x**2 + 0.5 * xp.cos(2 * x)


def average(values, beta):
    return np.average(values, weights=np.exp(-beta * potential(GRID, np)))


@jax.jit
def estimates(method):
    """Each chain's average of cos 2x at the coldest rung."""
    keys = jax.random.split(jax.random.key(0), 2048)

    def observe(state, info):
        values = 2 * state.energy - state.position**2
        return values[0] if info.eta is None else jnp.sum(values * info.eta[:, 0])

    state = method.init(keys, potential, 0.0, BETAS)
    return jt.run(keys, method, potential, state, BETAS, 2500, observe=observe)[1][:, 300:].mean(1)


def bias(method):
    found = np.asarray(estimates(method), float)
    return found.mean() - average(np.cos(2 * GRID), 1.0), found.std(ddof=1) / np.sqrt(len(found))


def order(build, step):
    """The power of the step in the bias, from halving it, and its standard error."""
    (long, long_error), (short, short_error) = bias(build(step)), bias(build(step / 2))
    return np.log2(long / short), np.hypot(long_error / long, short_error / short) / np.log(2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("integrator", "step", "expected"),
    [(jt.integrators.euler_maruyama, 0.2, 1), (jt.integrators.leimkuhler_matthews, 0.4, 2)],
)
def test_overdamped_integrators_show_their_order(integrator, step, expected):
    found, stderr = order(lambda step: jt.infinite_swap(integrator(step)), step)
    # At a finite step the next order shifts the power a little, so half an order is allowed.
    assert stderr < 0.15 and abs(found - expected) < 0.5


def test_baoab_is_at_least_of_second_order():
    """Its h² term is so small that the h⁴ term leads at any step whose bias can be resolved."""
    found, stderr = order(lambda step: jt.infinite_swap(jt.integrators.baoab(step)), 0.8)
    assert stderr < 0.2 and 1.75 < found < 4


@pytest.mark.parametrize("rate", [0.5, 20.0])
@pytest.mark.slow
def test_the_bias_of_direct_simulation_vanishes_with_the_step(rate):
    """Jumps are drawn from the rates at the start of a piece, which must leave no bias behind."""
    (long, long_error), (short, short_error) = (
        bias(jt.switching_process(step, rate)) for step in (0.04, 0.02)
    )
    assert long > 4 * long_error
    # Richardson's extrapolation to a step of zero.
    assert_close(2 * short - long, np.hypot(2 * short_error, long_error), 0, cap=0.004)


@pytest.mark.quick
def test_the_eta_estimator_is_unbiased_and_obeys_the_variance_bound():
    betas, random = np.array([1.0, 0.6, 0.3, 0.1]), np.random.default_rng(0)
    density = np.exp(-betas[:, None] * potential(GRID, np))
    x = np.stack([random.choice(GRID, 20_000, p=row / row.sum()) for row in density], axis=1)
    eta = np.asarray(jax.vmap(lambda e: jt.swap_weights(e, betas).eta)(potential(x, np)))
    for observable in (np.square, np.cos, lambda x: 1.0 * (x > 0.5)):
        found = np.einsum("sj,sjk->sk", observable(x), eta)
        mean, square = (
            np.array([average(observable(GRID) ** n, b) for b in betas]) for n in (1, 2)
        )
        assert_mean(found / np.sqrt(square), mean / np.sqrt(square), cap=0.01)
        assert np.all((found**2).mean(0) < square)
