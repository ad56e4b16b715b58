"""The error at a fixed simulated time, as the swap rate ν grows toward the infinite-swap limit.

Run with `python -m bench.swap_rate`. Nothing is timed. The method is described in docs/paper.md.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt

SYSTEM = jt.systems.double_well(height=8.0, widths=())
BETAS = np.array([1.0, 0.4, 0.15])
RATES = (0.01, 0.1, 1.0, 10.0, 100.0)
STEP_SIZE = 0.002
NUM_STEPS = 15_000
NUM_CHAINS = 512


@jax.jit
def estimates(method: jt.Method) -> jax.Array:
    """Each chain's η estimate of the population at the coldest rung, from the wrong well."""
    keys = jax.random.split(jax.random.key(0), NUM_CHAINS)

    def observe(state: jt.State, _: jt.Info) -> jax.Array:
        eta = jt.swap_weights(state.energy, BETAS).eta
        return jnp.sum(jax.vmap(SYSTEM.observable)(state.position) * eta[:, 0])

    state = method.init(keys, SYSTEM.potential, SYSTEM.initial_position, BETAS)
    _, trace = jt.run(keys, method, SYSTEM.potential, state, BETAS, NUM_STEPS, observe=observe)
    return trace.mean(1)


def error(method: jt.Method) -> str:
    """The root mean square error of one chain, and its standard error."""
    squares = (np.asarray(estimates(method), float) - SYSTEM.exact(BETAS[0])) ** 2
    root = math.sqrt(squares.mean())
    return f"{root:.3f} ± {squares.std(ddof=1) / math.sqrt(NUM_CHAINS) / (2 * root):.3f}"


def main() -> None:
    euler = jt.integrators.euler_maruyama(STEP_SIZE)
    print("| ν | Direct simulation | Splitting | HMM |\n|---|---|---|---|")
    for rate in RATES:
        methods = (
            jt.switching_process(STEP_SIZE, rate),
            jt.replica_exchange(euler, jt.swaps.jump_process(rate)),
            jt.infinite_swap(euler, jt.weights.hmm(rate, microsolver="gillespie")),
        )
        print(f"| {rate:g} | {' | '.join(map(error, methods))} |", flush=True)
    print(f"\nThe averaged dynamics (ν = ∞): {error(jt.infinite_swap(euler))}")
    print(f"JAX {jax.__version__}, simulated time {STEP_SIZE * NUM_STEPS:g}")


if __name__ == "__main__":
    main()
