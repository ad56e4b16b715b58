"""What a GPU or a TPU would be given. None is at hand, so the programs are only lowered."""

import contextlib
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import storage_cases as cases

import jaxtemper as jt
from jaxtemper._chains import loop, reports
from jaxtemper._xla import cpu

TURN = np.array([[0.6, 0.8], [-0.8, 0.6]], np.float32)
SHORT = {"num_warmup": 40, "num_samples": 4, "num_chains": 8}
MEASURES = {
    "observables": {"turned": lambda x: TURN @ x},
    "pair_observables": {"q": lambda x, y: x @ TURN @ y},
    "profiles": {"turned": np.linspace(-1, 1, 4)},
    "watch": {"first": lambda x: TURN[0] @ x},
}


def well(x, width=1.0):
    return jnp.sum((TURN @ x / width) ** 2) / 2


def two_modes(x, width=0.1):
    return jnp.logaddexp(-well(x - 2, width), -well(x + 2, 0.5))


POSTERIOR = jt.Posterior(
    lambda x: -well(x, 3.0),
    two_modes,
    lambda key: 3 * TURN @ jax.random.normal(key, (2,)),
    transform=lambda x: TURN @ x,
)
FAMILY = jt.Family(lambda x, rung: rung * (x @ x), lambda x: TURN @ x)
CYCLE = jt.kernels.cycle(
    jt.kernels.hmc(metric="dense"),
    jt.kernels.metropolis(lambda key, x: (-TURN.T @ (TURN @ x), 0.0)),
    jt.kernels.custom(lambda key, x, beta: TURN @ x),
)
RUNS = {
    "a sweep with jumps": (POSTERIOR, {"grid": {"width": [0.1, 0.11]}, "num_temperatures": 4}),
    "a cycle": (well, {"betas": [1, 0.5], "method": jt.replica_exchange(CYCLE)}),
    "a family's tuned dynamics": (FAMILY, {"ladder": [1, 0.5], "method": jt.infinite_swap()}),
}


@contextlib.contextmanager
def lowered_programs():
    """The text, for both kinds of accelerator, of each program that a run lowers to draw with."""
    texts, (prepare, advance) = [], loop.compiled({})

    def spy(program):
        def lower(*arguments):
            exported = jax.export.export(program, platforms=["cuda", "tpu"])(*arguments)
            texts.append(exported.mlir_module())
            return program.lower(*arguments)

        return mock.Mock(lower=lower)

    with (
        mock.patch.object(loop, "compiled", lambda _: (prepare, spy(advance))),
        mock.patch.object(reports, "_staged", spy(reports._staged._forms[0])),
        mock.patch.object(reports, "_folded", spy(reports._folded._forms[0])),
    ):
        yield texts


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNS)
def test_every_program_lowers_in_float32_with_the_highest_precision(name):
    target, options = RUNS[name]
    with lowered_programs() as texts, cases.quietly():
        call = jt.sweep if "grid" in options else jt.sample
        call(0, target, jnp.ones(2), **SHORT, **MEASURES, **options)
    products = re.findall(r"stablehlo.dot_general.*", "\n".join(texts))
    assert len(texts) >= 5 and len(products) > 5
    assert not [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]
    assert not any(re.search(r"f64|optimization_barrier|callback", text) for text in texts)


@pytest.mark.quick
@pytest.mark.parametrize(
    "method",
    [jt.replica_exchange(), jt.infinite_swap(jt.integrators.baoab(0.1), jt.weights.banded(2))],
)
def test_no_unrolling_reaches_an_accelerator(method):
    def operations(size, platform):
        def run(key):
            start, betas = jnp.zeros(size), np.geomspace(1, 0.1, size // 2 + 8)
            state = method.init(key, cases.round_well, start, betas)
            return method.step(key, cases.round_well, state, betas, 0)

        exported = jax.export.export(jax.jit(run), platforms=[platform])(jax.random.key(0))
        return exported.mlir_module().count("stablehlo.")

    assert abs(operations(30, "cuda") - operations(14, "cuda")) < 4
    assert operations(30, "cpu") > operations(14, "cpu") + 50


@pytest.mark.quick
def test_only_a_cpu_gets_the_cpu_s_options():
    with mock.patch.object(jax, "jit", lambda fn, **options: lambda: options):
        program = cpu.quick_jit(None)
    assert program()["compiler_options"]["xla_backend_optimization_level"] == 0
    with mock.patch.object(jax, "default_backend", return_value="gpu"):
        assert program() == {}
