"""The cost of a step as the swap rate ν and the number of rungs N grow.

Run with `python -m bench.jump_cost`. Every method takes Euler-Maruyama steps on the 32-dimensional
harmonic well, from equilibrium, on a ladder whose neighbours swap at a rate near 0.3. An entry is
the time of a step divided by that of the averaged dynamics with banded weights at the same N.
"""

import math
import platform
import time
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxtemper as jt
from jaxtemper._methods.forms import batch_keys
from jaxtemper._xla.streams import Stream

DIMENSION = 32
NUM_CHAINS = 32
STEP_SIZE = 0.01
RATIO = 0.69  # Between neighbouring rungs.
POTENTIAL = jt.systems.harmonic(DIMENSION).potential


@jax.jit
def advance(method: jt.Method, position: jax.Array, betas: jax.Array, count: int) -> jt.State:
    """The loop of `jt.run` with a traced length, since the costs span four decades."""
    keys, _ = batch_keys(jax.random.split(jax.random.key(0), NUM_CHAINS))
    model, ladder = method._model(POTENTIAL, jnp.zeros(DIMENSION)), betas[:, None]
    start = method._start(Stream(keys, 0), model, position, ladder)
    return lax.fori_loop(
        0, count, lambda i, state: method._step(Stream(keys, i), model, state, ladder)[0], start
    )


def step_time(method: jt.Method, size: int, least: float) -> float:
    """Seconds per step, less the start, from calls that last at least `least` seconds."""
    betas = (RATIO ** np.arange(size)).astype(np.float32)
    noise = np.random.default_rng(0).standard_normal((DIMENSION, size, NUM_CHAINS), np.float32)
    position = jnp.asarray(noise / np.sqrt(betas)[:, None])

    def timed(count: int) -> float:
        start = time.perf_counter()
        jax.block_until_ready(advance(method, position, betas, count))
        return time.perf_counter() - start

    overhead, count = min(timed(0), timed(0)), 1
    while (spent := timed(count) - overhead) < least:
        count = math.ceil(count * min(30, 1.3 * least / max(spent, 1e-6)))
    return min(spent, timed(count) - overhead) / count


def main(
    sizes: Sequence[int] = (8, 16, 48), windows: Sequence[float] = (1, 10, 100), least: float = 0.15
) -> None:
    euler = jt.integrators.euler_maruyama(STEP_SIZE)
    print("| N | νΔt | Direct | Splitting | HMM, Gillespie | HMM, scan | Banded, µs per replica |")
    print("|---" * 7 + "|")
    for size in sizes:
        banded = step_time(jt.infinite_swap(euler, jt.weights.banded(3)), size, least)
        for window in windows:
            rate = window / STEP_SIZE
            methods = (
                jt.switching_process(STEP_SIZE, rate),
                jt.replica_exchange(euler, jt.swaps.jump_process(rate)),
                jt.infinite_swap(euler, jt.weights.hmm(rate, microsolver="gillespie")),
                jt.infinite_swap(euler, jt.weights.hmm(rate)),
            )
            ratios = " | ".join(f"{step_time(m, size, least) / banded:,.1f}" for m in methods)
            unit = 1e6 * banded / size / NUM_CHAINS
            print(f"| {size} | {window:g} | {ratios} | {unit:.2f} |", flush=True)
    print(f"\nJAX {jax.__version__}, {jax.devices()[0].device_kind}, {platform.machine()}")


if __name__ == "__main__":
    main()
