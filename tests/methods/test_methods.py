"""Every method of the paper, through `jt.sample`, against quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import heard
from enumeration import assert_close, assert_mean, harmonic_ladder

import jaxtemper as jt
from jaxtemper._record import Draws

WELL = jt.systems.double_well(height=10.0, widths=())
LADDER = np.array([1.0, 0.4, 0.1])
BAOAB = jt.integrators.baoab(0.05)


def run(system, betas, method, warmup, thin, num_samples=200):
    return jt.sample(
        jax.random.key(0),
        system.potential,
        system.initial_position,
        betas=betas,
        method=method,
        num_chains=64,
        num_warmup=warmup,
        num_samples=num_samples,
        thin=thin,
    )


def assert_populations(result, system, cap=0.015):
    for estimator in ("pooled", "eta"):
        found = result.expectation(system.observable, result.betas, estimator=estimator)
        assert_close(*found, system.exact(result.betas), cap)


def plain_langevin(system, beta, integrator, num_steps):
    """The population that 64 chains at one temperature find."""
    method, keys = jt.infinite_swap(integrator), jax.random.split(jax.random.key(0), 64)

    @jax.jit
    def trace():
        state = method.init(keys, system.potential, system.initial_position, [beta])
        seen = lambda state, _: system.observable(state.position[0])  # noqa: E731
        return jt.run(keys, method, system.potential, state, [beta], num_steps, observe=seen)[1]

    return float(np.mean(np.asarray(trace())))


@pytest.mark.parametrize(
    ("system", "betas", "integrator"),
    [
        (WELL, LADDER, BAOAB),
        (jt.systems.muller_brown(), [0.12, 0.06, 0.02], jt.integrators.baoab(0.01, friction=5.0)),
    ],
    ids=["double_well", "muller_brown"],
)
@pytest.mark.slow
def test_both_methods_leave_the_wrong_well_where_plain_langevin_cannot(system, betas, integrator):
    assert_populations(run(system, betas, None, 300, 4), system)
    assert_populations(run(system, betas, jt.infinite_swap(integrator), 2000, 30), system)
    assert abs(plain_langevin(system, betas[0], integrator, 8000) - system.exact(betas[0])) > 0.5


SOFT = jt.systems.double_well(height=3.0, widths=())
LEIMKUHLER = jt.integrators.leimkuhler_matthews(0.005)


# The rates give 0.0025 and 1 jump per pair in a step.
@pytest.mark.parametrize("rate", [0.5, 200.0])
@pytest.mark.parametrize(
    "build",
    [
        lambda rate: jt.switching_process(0.005, rate),
        lambda rate: jt.replica_exchange(LEIMKUHLER, jt.swaps.jump_process(rate)),
        lambda rate: jt.infinite_swap(LEIMKUHLER, jt.weights.hmm(rate)),
        lambda rate: jt.infinite_swap(LEIMKUHLER, jt.weights.hmm(rate, microsolver="gillespie")),
        lambda rate: jt.simulated_tempering(LEIMKUHLER, rate, log_weights=[0, -0.5, -1]),
    ],
    ids=["direct", "splitting", "hmm", "gillespie", "simulated"],
)
@pytest.mark.slow
def test_populations_at_a_small_and_a_large_rate(build, rate):
    result, said = heard(run, SOFT, LADDER, build(rate), 4000, 120)
    assert_populations(result, SOFT, cap=0.02)
    # Euler-Maruyama's first order puts the energy off by a few error bars here, which the gauge
    # can only just tell from chance.
    is_euler = repr(result.method).startswith("switching_process")
    assert said.count("\n") == 0 and (not said or (is_euler and "biases the averages" in said))


def test_poor_weights_of_simulated_tempering_add_no_bias():
    """The weights favour the cold rung about 20 to 1, and follow a ladder given in rising order."""
    log_weights = np.array([-4.0, -2.0, 0.0])
    method = jt.simulated_tempering(BAOAB, log_weights=log_weights)
    result = run(SOFT, LADDER[::-1], method, 2000, 600)
    assert_populations(result, SOFT)
    log_partition = SOFT.log_partition(LADDER)
    assert_close(*result.log_normalizer(LADDER[1:]), log_partition[1:] - log_partition[0], 0.02)
    shares = np.exp(log_weights[::-1] + log_partition)
    np.testing.assert_allclose(result.diagnostics.occupancy[0], shares / shares.sum(), atol=0.1)


@pytest.mark.slow
def test_learned_weights_give_log_z_and_even_visits_in_fifty_dimensions():
    system = jt.systems.harmonic(50)
    result = jt.sample(
        jax.random.key(0),
        system.potential,
        system.initial_position,
        betas=np.geomspace(1, 0.1, 12),
        method=jt.simulated_tempering(jt.integrators.baoab(0.5, friction=0.5)),
        num_chains=64,
        num_samples=500,
        thin=80,
    )
    exact = -25 * np.log(result.betas)
    found = result.log_normalizer(result.betas)
    assert np.abs(found.value - exact).max() < 0.1
    assert_close(found.value[1:], found.stderr[1:], exact[1:], cap=0.03)
    visits = (
        np.bincount(result._record[Draws].label.ravel(), minlength=12)
        / result._record[Draws].label.size
    )
    assert np.abs(12 * visits - 1).max() < 0.3


@pytest.mark.parametrize(("dimension", "acceptance"), [(400, 0.5), (1, 0.99)])
@pytest.mark.slow
def test_hmm_samples_the_harmonic_well_with_a_hundred_rungs(dimension, acceptance):
    """A well-spaced ladder that spans a factor of 800, and a crowded one."""
    betas = harmonic_ladder(100, dimension, acceptance)
    keys, potential = jax.random.split(jax.random.key(0), 16), jt.systems.harmonic().potential
    method = jt.infinite_swap(jt.integrators.baoab(0.2, friction=0.3), jt.weights.hmm(10.0))
    # Exact draws, since the hottest rung relaxes 800 times more slowly than the coldest.
    start = np.random.default_rng(0).normal(size=(16, 100, dimension)) / np.sqrt(betas)[:, None]

    def observe(state, _):
        return jnp.zeros(100).at[state.rung].set(state.energy), state.rung

    @jax.jit
    def trace(position):
        state = method.init(keys, potential, jnp.zeros(dimension), betas)
        state = state._replace(position=position)
        return jt.run(keys, method, potential, state, betas, 256, observe=observe)[1]

    energy, rung = jax.device_get(trace(start.astype(np.float32)))
    assert np.abs(rung[:, -1] - rung[:, 0]).mean() > 2
    # In units of its width, β V - D/2 has mean 0 and variance 1 at every rung.
    scores = (betas * energy[:, 64:] - dimension / 2) / np.sqrt(dimension / 2)
    assert_mean(scores.reshape(16, -1, 4, 25).mean((1, 3)), 0, cap=0.05)
    assert_mean((scores**2).mean((1, 2)), 1, cap=0.05)
