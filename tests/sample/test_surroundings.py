"""JAX's own settings, and the limits of the machine."""

import os
import subprocess
import sys
import threading
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees
from wells import START, run, well

import jaxtemper as jt
from jaxtemper._run import memory

CONTEXTS = {
    "rank": lambda: jax.numpy_rank_promotion("raise"),
    "dtype": lambda: jax.numpy_dtype_promotion("strict"),
    "nans": lambda: jax.debug_nans(True),
    "infs": lambda: jax.debug_infs(True),
    "transfers": lambda: jax.transfer_guard("disallow"),
    "no jit": jax.disable_jit,
}


def walled(x):
    return jnp.where(x[0] > 0, 0.5 * jnp.sum(x**2), jnp.inf)


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTEXTS)
def test_a_run_under_a_strict_setting(name):
    with CONTEXTS[name]():
        result = run(potential=walled, num_chains=64)
        estimates = [result.expectation(first, estimator=way) for way in ("pooled", "eta")]
    for estimate in estimates:
        assert_agrees(estimate, (2 / np.pi) ** 0.5, 0.01)


def first(x):
    return x[0]


@pytest.mark.quick
@pytest.mark.slow
def test_the_pure_layer_under_strict_promotion_which_still_guards_the_users_function():
    method, betas = jt.infinite_swap(jt.integrators.baoab(0.1)), jnp.array([1.0, 0.5])

    def last(betas, potential=walled):
        state = method.init(0, potential, jnp.ones(2), betas)
        return jt.run(0, method, potential, state, betas, 4)[0].energy.sum()

    def careless(x):
        return jnp.sum(x * x[:, None])

    expected = jax.grad(last)(betas)
    with CONTEXTS["rank"](), CONTEXTS["dtype"]():
        np.testing.assert_array_equal(jax.grad(last)(betas), expected)
        np.testing.assert_allclose(jt.swap_weights(jnp.ones(2), betas).eta, 0.5, 1e-6)
        for call in (lambda: last(betas, careless), lambda: run(potential=careless)):
            with pytest.raises(ValueError, match="rank_promotion"):
                call()


def test_no_worker_thread_traces_the_target():
    threads = set()

    def potential(x):
        threads.add(threading.current_thread())
        return 0.5 * jnp.sum(x**2)

    with jax.threefry_partitionable(False):
        run(potential=potential, num_chains=64)
    assert threads == {threading.current_thread()}


ON_DEVICES = """
import jax, jax.numpy as jnp, numpy as np, jaxtemper as jt
from jaxtemper._chains.ensemble import Ensemble

used, advance, devices = set(), Ensemble.advance, jax.devices()
Ensemble.advance = lambda it, *a, **k: (
    used.update(it.carries[0].key.devices()), advance(it, *a, **k)
)[1]
mesh = jax.make_mesh((2,), ("a",), (jax.sharding.AxisType.Explicit,), devices=devices[2:])
for context, chosen in ((jax.default_device, devices[1]), (jax.set_mesh, mesh)):
    with context(chosen):
        target = jax.tree_util.Partial(lambda centre, x: jnp.sum((x - centre) ** 2), jnp.ones(2))
        result = jt.sample(0, target, jnp.zeros(2), betas=[1, 0.5])
        assert abs(result.expectation(lambda x: x[0]).value - 1) < 0.02
    assert used == set(np.ravel(getattr(chosen, "devices", chosen))), used
    used.clear()
"""


@pytest.mark.slow
def test_chains_run_on_the_default_device_or_on_the_mesh():
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", ON_DEVICES], env=os.environ | flags, check=True)


@pytest.mark.quick
def test_a_closure_over_an_explicit_mesh_runs_on_it_and_is_refused_off_it():
    def potential(x):
        return jnp.sum((x - centre) ** 2)

    with jax.set_mesh(jax.make_mesh((1,), ("a",), (jax.sharding.AxisType.Explicit,))):
        centre = jnp.ones(2)
        assert_agrees(run(potential=potential, start=centre).expectation(potential), 1.0, 0.02)
    with pytest.raises(ValueError, match=r"explicit axes.*Partial"):
        run(potential=potential)
    result = run(potential=jax.tree.map(lambda x: x + 0 * centre[0], well()), start=centre)
    assert_agrees(result.expectation(jax.tree_util.Partial(jnp.dot, centre)), 0.0, 0.03)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("groups", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("7:cpu,memory:/docker/a", "memory/docker/a/memory.limit_in_bytes"),
        ("7:memory:/hidden/from/inside", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_container_s_limit_is_seen(groups, file, tmp_path):
    for name, text in (("proc/self/cgroup", groups), (f"sys/fs/cgroup/{file}", "200000000")):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text + "\n")
    with (
        mock.patch.object(memory, "_ROOT", tmp_path),
        pytest.raises(ValueError, match=r"container.* 0\.2 GB"),
    ):
        run(num_samples=100_000)


@pytest.mark.quick
def test_a_device_s_memory_is_seen():
    device = mock.Mock(platform="gpu", memory_stats=lambda: {"bytes_limit": 10**8})
    with (
        mock.patch.object(memory, "chosen_devices", lambda: [device]),
        pytest.raises(ValueError, match=r"device.* 0\.1 GB.*num_chains"),
    ):
        jt.sample(0, well(), START, betas=[1, 0.5], num_chains=10**6, observables={})
