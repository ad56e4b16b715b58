"""What ladder tuning costs: `tune_ladder` in seconds, and a gradient in forward runs.

Run with `python -m bench.tuning_cost`. The tuners are described in docs/ladders.md.
"""

import platform
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from jaxtemper._storage.archive import result_of

NUM_STEPS = 400
NUM_CHAINS = 32


def seconds(*calls: Callable[[], object], clock: Callable[[], float]) -> np.ndarray:
    """The least time of each call, over three rounds that follow one for compilation."""
    times = np.zeros((4, len(calls)))
    for row in times:
        for index, call in enumerate(calls):
            start = clock()
            jax.block_until_ready(call())
            row[index] = clock() - start
    return times[1:].min(axis=0)


def reweighting(clock: Callable[[], float]) -> None:
    well = jt.systems.harmonic(10)
    pilot = jt.sample(
        0,
        well.potential,
        well.initial_position,
        betas=np.linspace(1, 0.1, 32),
        num_chains=32,
        num_samples=1000,
    )
    print("| Objective | Seconds for 32 rungs and 1,024,000 energies |\n|---|---|")
    for objective in ("round_trips", "equal_barriers"):
        # A new view of the record has no histogram yet, so making one is timed too.
        (taken,) = seconds(
            lambda objective=objective: jt.tune_ladder(
                result_of(pilot._record), objective=objective
            ),
            clock=clock,
        )
        print(f"| {objective} | {taken:.2f} |", flush=True)


def gradient_cost(
    system: jt.systems.System, method: jt.Method, size: int, clock: Callable[[], float]
) -> float:
    keys = jax.random.split(jax.random.key(0), NUM_CHAINS)
    betas = jt.geometric_ladder(system.beta_max, system.beta_min, size)
    start = jax.jit(lambda: method.init(keys, system.potential, system.initial_position, betas))()

    def loss(betas: jax.Array) -> jax.Array:
        _, energy = jt.run(
            keys, method, system.potential, start, betas, NUM_STEPS, observe=lambda s, _: s.energy
        )
        return jnp.mean(energy)

    forward, backward = jax.jit(loss), jax.jit(jax.grad(loss))
    times = seconds(lambda: forward(betas), lambda: backward(betas), clock=clock)
    return times[1] / times[0]


def dynamics(clock: Callable[[], float]) -> None:
    wells, cluster = jt.systems.many_well(), jt.systems.lennard_jones(7)
    cases = (
        (wells, jt.infinite_swap(jt.integrators.baoab(0.05)), 4),
        (wells, jt.infinite_swap(jt.integrators.baoab(0.05), jt.weights.banded(3)), 16),
        (wells, jt.simulated_tempering(jt.integrators.baoab(0.05)), 16),
        (cluster, jt.infinite_swap(jt.integrators.baoab(0.005)), 4),
    )
    print("\n| System | Method | Rungs | Gradient / forward run |\n|---|---|---|---|")
    for system, method, size in cases:
        ratio = gradient_cost(system, method, size, clock)
        print(f"| {system.name} | `{method}` | {size} | {ratio:.1f} |", flush=True)


def main(clock: Callable[[], float] = time.perf_counter) -> None:
    reweighting(clock)
    dynamics(clock)
    print(f"\nJAX {jax.__version__}, {jax.devices()[0].device_kind}, {platform.machine()}")


if __name__ == "__main__":
    main()
