"""One suite that every method passes: JAX's transformations, pytrees, precisions and platforms."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType, Mesh, PartitionSpec

import jaxtemper as jt
from jaxtemper.integrators._mobility import Mobility
from jaxtemper.kernels._frames import Dense, LowRank

EULER = jt.integrators.euler_maruyama(0.05)
LEIMKUHLER = jt.integrators.leimkuhler_matthews(0.05)
BAOAB = jt.integrators.baoab(0.2)
BASIS, STRETCH = np.full((3, 3, 1), 3**-0.5), np.full((3, 1), 0.5)
FRAMED = (
    jt.kernels.mala()._tuned(_frame=kind.of(BASIS, STRETCH, np.float32))
    for kind in (Dense, LowRank)
)
METHODS = {
    "default": jt.replica_exchange(),
    "cycle of frames": jt.replica_exchange(jt.kernels.cycle(*FRAMED)),
    "even_odd": jt.replica_exchange(jt.kernels.random_walk(), jt.swaps.even_odd(2)),
    "splitting": jt.replica_exchange(LEIMKUHLER, jt.swaps.jump_process(20.0)),
    "direct": jt.switching_process(0.05, 20.0),
    "exact": jt.infinite_swap(EULER),
    "banded": jt.infinite_swap(BAOAB, jt.weights.banded(1)),
    "hmm": jt.infinite_swap(EULER, jt.weights.hmm(40.0)),
    "gillespie": jt.infinite_swap(EULER, jt.weights.hmm(40.0, microsolver="gillespie")),
    "tuned": jt.infinite_swap(
        BAOAB._tuned(mass=2.0, _mobility=Mobility(np.full((3, 3), 0.3), 2, 2))
    ),
    "infinite_switch": jt.simulated_tempering(BAOAB, log_weights=[0.0, -1.0, -2.0]),
    "finite_switch": jt.simulated_tempering(EULER, 20.0),
}
every_method = pytest.mark.parametrize("name", METHODS)
BETAS = np.array([1.0, 0.6, 0.3], np.float32)
KEYS = jax.random.split(jax.random.key(0), 4)
CHAINS, SHARED = PartitionSpec("chain"), PartitionSpec()
TWO_DEVICES = AbstractMesh((2,), ("chain",), (AxisType.Auto,))


def potential(x):
    return 0.5 * jnp.sum(x["pair"] ** 2) + jnp.cosh(x["rest"][0])


def position(dtype=np.float32):
    return {"pair": np.array([[1.0, -1.0]], dtype), "rest": (np.array(0.5, dtype),)}


POSTERIOR = jt.Posterior(
    lambda x: -potential(x),
    lambda x: -jnp.sum(x["pair"] ** 2),
    lambda key: {"pair": jax.random.normal(key, (1, 2)), "rest": (jax.random.normal(key),)},
)


def jit(fn):
    """These runs are tiny, so optimised machine code would only cost time to compile."""
    return jax.jit(fn, compiler_options={"xla_backend_optimization_level": 0})


def short_run(key, method, betas, target=potential, dtype=np.float32):
    state = method.init(key, target, position(dtype), betas)
    return jt.run(key, method, target, state, betas, 4, observe=lambda _, info: info)


def sharded(mesh, *arguments, specs=(CHAINS, SHARED, SHARED)):
    def run(keys, method, betas):
        return short_run(keys, method, betas, *arguments)

    return jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=CHAINS)


def floats(tree):
    return {x.dtype.name for x in jax.tree.leaves(tree) if jnp.issubdtype(x.dtype, jnp.floating)}


# Compiling is slow, so one form of each method runs, and the tests below trace or lower them all.
@pytest.mark.parametrize(
    "name", ["default", "banded", pytest.param("direct", marks=pytest.mark.quick), "finite_switch"]
)
def test_vmap_gives_the_chains_of_a_batch_of_keys_under_shard_map(name):
    """The position is a pytree, and the method and the ladder are traced."""
    arguments = KEYS, METHODS[name], BETAS
    batch = jax.device_get(jit(sharded(Mesh(jax.devices()[:1], ("chain",))))(*arguments))
    mapped = jax.device_get(jit(jax.vmap(short_run, (0, None, None)))(*arguments))
    chex.assert_trees_all_close(mapped, batch, rtol=1e-4, atol=1e-4)
    state, size = batch[0], 1 if "switch" in name else 3
    assert floats(batch) == {"float32"}
    assert state.position["pair"].shape == (4, size, 1, 2)
    assert len(np.unique(state.energy)) == 4 * size
    energy = 0.5 * (state.position["pair"] ** 2).sum((2, 3)) + np.cosh(state.position["rest"][0])
    np.testing.assert_allclose(state.energy, energy, rtol=1e-5)


@pytest.mark.slow
@every_method
def test_it_lowers_for_two_accelerators_under_shard_map(name):
    run = jax.jit(sharded(TWO_DEVICES, POSTERIOR))
    exported = jax.export.export(run, platforms=["cuda", "tpu"])(KEYS, METHODS[name], BETAS)
    assert exported.platforms == ("cuda", "tpu")
    assert "f64" not in exported.mlir_module()


@pytest.mark.slow
@every_method
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_under_vmap_the_position_sets_the_precision(name, dtype, x64):
    method, betas = METHODS[name], BETAS.astype(np.float64)

    def states(key):
        state = method.init(key, potential, position(dtype), betas)
        return state, *method.step(key, potential, state, betas, 0)

    before, after, info = jax.eval_shape(jax.vmap(states), KEYS)
    assert floats((after, info)) == {dtype}
    chex.assert_trees_all_equal_shapes_and_dtypes(before, after)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["default", "hmm"])
def test_shard_map_may_split_the_ladders_and_share_the_keys(name):
    run = sharded(TWO_DEVICES, specs=(SHARED, SHARED, CHAINS))
    state, _ = jax.eval_shape(run, KEYS, METHODS[name], np.tile(BETAS, 2))
    assert state.energy.shape == (8, 3)


def test_trajectories_of_unlike_lengths_under_vmap_are_those_of_each_alone():
    def final(count):
        method = jt.replica_exchange(jt.kernels.hmc(0.3, count))
        return short_run(KEYS, method, BETAS)[0].position

    counts = np.array([1, 5, 2])
    alone = jax.tree.map(lambda *x: np.stack(x), *map(jit(final), counts))
    chex.assert_trees_all_close(jit(jax.vmap(final))(counts), alone, atol=1e-4)


def test_run_is_a_loop_over_step():
    method, key = METHODS["even_odd"], KEYS[0]
    start = jit(lambda: method.init(key, potential, position(), BETAS))()
    # Seven steps leave a remainder after the scan's segments.
    last, trace = jit(lambda state: jt.run(key, method, potential, state, BETAS, 7))(start)
    step = jit(lambda state, index: method.step(key, potential, state, BETAS, index)[0])
    state = start
    for index in range(7):
        state = step(state, index)
        np.testing.assert_allclose(state.position["pair"], np.asarray(trace["pair"])[index], 1e-5)
    chex.assert_trees_all_close(*jax.device_get((state, last)), rtol=1e-5)


@pytest.mark.parametrize("swaps", [jt.swaps.even_odd(), jt.swaps.gibbs(1)], ids=repr)
def test_swaps_that_take_turns_need_the_index(swaps):
    method = jt.replica_exchange(EULER, swaps)
    state = jax.eval_shape(lambda: method.init(KEYS[0], potential, position(), BETAS))
    with pytest.raises(ValueError, match="Pass index="):
        method.step(KEYS[0], potential, state, BETAS)


def test_grad_in_the_ladder_matches_finite_differences(x64):
    @jit
    @jax.value_and_grad
    def energy(betas):
        return short_run(KEYS, METHODS["exact"], betas, dtype=np.float64)[0].energy.sum()

    betas = np.array([1.0, 0.5])
    differences = [(energy(betas + d)[0] - energy(betas - d)[0]) / 2e-6 for d in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(energy(betas)[1], differences, rtol=1e-6)
