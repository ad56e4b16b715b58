"""Every kind of kernel from end to end, on continuous, discrete and mixed states."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted
from jax.tree_util import Partial

import jaxtemper as jt

WELL = jt.systems.double_well(height=6.0)
CRITICAL = np.log(1 + np.sqrt(2)) / 2


def _cut(edge, x):
    # The square root also makes the gradient NaN.
    return WELL.potential(x) + 1e-9 * jnp.sqrt(edge - jnp.abs(x[1]))


def multiplicative(key, x):
    """A proposal that is not symmetric, so that it needs its correction."""
    step, flip = jax.random.normal(key, (2, 2))
    return x * jnp.exp(0.5 * step) * jnp.where(flip > 1, -1, 1), 0.5 * step.sum()


def kernel(name):
    if name.startswith("blackjax"):
        blackjax = pytest.importorskip("blackjax")
        if name == "blackjax.nuts":
            return jt.kernels.from_blackjax(blackjax.nuts, max_num_doublings=3)
        return jt.kernels.from_blackjax(blackjax.mala)
    if name == "metropolis":
        return jt.kernels.metropolis(multiplicative)
    return getattr(jt.kernels, name)()


@pytest.mark.parametrize(
    "name", ["mala", "random_walk", "metropolis", "blackjax.nuts", "blackjax.mala"]
)
@pytest.mark.slow
def test_kernel_weighs_the_wells_and_counts_nan(name):
    options = {"method": jt.replica_exchange(kernel(name)), "num_chains": 32, "num_samples": 1500}
    options |= {"beta_min": 0.1, "num_temperatures": 4}
    result = jt.sample(0, Partial(_cut, 1e3), [1.0, 1.0], **options)
    assert_agrees(result.expectation(WELL.observable), WELL.exact(1.0), 0.015)
    assert_agrees(result.expectation("energy"), WELL.mean_energy(1.0), 0.03)

    result, said = doubted(0, Partial(_cut, 5.0), [1.0, 1.0], **options)
    assert f"{result.diagnostics.num_invalid.sum():,} moves met a NaN" in said
    assert np.abs(result.draws(0.1)[..., 1]).max() <= 5
    x = np.linspace(-5, 5, 10_001)
    truth = np.average(x**2, weights=np.exp(-0.05 * x**2))
    assert_agrees(result.expectation(lambda x: x[1] ** 2, 0.1), truth, 0.2)


@pytest.mark.quick
def test_mixed_state_keeps_its_types():
    def potential(x):
        return 0.5 * (x["y"] - x["n"]) ** 2 + 0.5 * x["n"] ** 2 + 1.5 * x["on"]

    def propose(key, x):
        a, b, c = jax.random.normal(key, (3,))
        return {"y": x["y"] + a, "n": x["n"] + jnp.round(b).astype(int), "on": x["on"] ^ (c > 0)}, 0

    start, method = {"y": 0.0, "n": 0, "on": True}, jt.kernels.metropolis(propose)
    result = jt.sample(
        0, potential, start, betas=[1, 0.4], method=jt.replica_exchange(method), num_chains=32
    )
    assert {name: x.dtype.kind for name, x in result.draws().items()} == dict(y="f", n="i", on="b")
    truth = [1 / (1 + np.exp(1.5)), 1 / np.exp(-0.5 * np.arange(-9, 10) ** 2).sum()]
    assert_agrees(result.expectation(lambda x: jnp.stack([x["on"], x["n"] == 0])), truth, 0.015)


def test_ising_4x4_matches_enumeration():
    system = jt.systems.ising(4)
    spins = np.array(list(itertools.product([-1, 1], repeat=16))).reshape(-1, 4, 4)
    energy = -(spins * (np.roll(spins, 1, 1) + np.roll(spins, 1, 2))).sum((1, 2))
    betas = np.array([0.5, CRITICAL, 0.3, 0.2])
    weights = np.exp(-np.outer(betas, energy))
    log_z, weights = np.log(weights.sum(1)), weights / weights.sum(1, keepdims=True)
    # Ten rungs and many ties put the η estimator on its band.
    result = jt.sample(
        0,
        system.potential,
        system.initial_position,
        betas=np.linspace(0.5, 0.2, 10),
        method=jt.replica_exchange(jt.kernels.metropolis(system.propose)),
        num_chains=32,
        thin=8,
    )
    assert result.draws().dtype == np.int8
    mean = weights @ energy
    assert_agrees(result.expectation("energy", betas), mean, 0.1)
    assert_agrees(result.expectation("energy", betas[[0, 3]], estimator="eta"), mean[[0, 3]], 0.1)
    assert_agrees(result.heat_capacity(betas), betas**2 * (weights @ energy**2 - mean**2), 0.15)
    assert_agrees(result.log_normalizer(betas[1:]), log_z[1:] - log_z[0], 0.02)
    magnetisation = result.expectation(lambda x: jnp.abs(x.mean()), betas)
    assert_agrees(magnetisation, weights @ np.abs(spins.mean((1, 2))), 0.005)


@pytest.mark.slow
def test_ising_8x8_matches_the_exact_values_at_the_critical_point():
    system = jt.systems.ising(8)
    result = jt.sample(
        0,
        system.potential,
        system.initial_position,
        betas=[0.5, 0.42, 0.35, 0.27, 0.2],
        method=jt.replica_exchange(jt.kernels.custom(system.sweep)),
        num_chains=32,
        num_samples=2000,
        observables={"per spin": system.observable},
    )
    # Per spin, from github.com/todo-group/exact, gallery/ising-square-tc/result-p50.dat.
    assert_agrees(result.expectation("per spin", CRITICAL), -1.49158910743971, 0.003)
    assert_agrees(result.heat_capacity(CRITICAL), 64 * 1.14555923989441, 0.7)
    assert result.diagnostics.acceptance_rate is None


@pytest.mark.quick
@pytest.mark.parametrize(
    ("build", "move", "message"),
    [
        (jt.kernels.metropolis, lambda key, x: x, "must return a pair"),
        (jt.kernels.metropolis, lambda key, x: (x, x), "must return a pair"),
        (jt.kernels.metropolis, lambda key, x: (x[0], 0.0), "like the initial position"),
        (jt.kernels.metropolis, lambda key, x: (x + 0.5, 0.0), "the type that the moves produce"),
        (jt.kernels.custom, lambda key, x, beta: (x, 0.0), "like the initial position"),
        (jt.kernels.custom, "step", "must be a function"),
    ],
)
def test_malformed_move(build, move, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jt.sample(0, jnp.sum, [0, 1], betas=[1], method=jt.replica_exchange(build(move)))
