"""Round trips of the default method against the number of rounds of swaps in a step.

Run with `python -m bench.swap_rounds`. Nothing is timed. The method is described in docs/paper.md.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt

SCHEMES = {
    "even_odd()": jt.swaps.even_odd(),
    **{f"gibbs({rounds})": jt.swaps.gibbs(rounds) for rounds in (1, 3, 9, 17)},
}
NUM_CHAINS = 64
NUM_WARMUP = 500
NUM_STEPS = 2000


def fresh_draw(key: jax.Array, x: jax.Array, beta: jax.Array) -> jax.Array:
    """A perfect move on the harmonic well."""
    return jax.random.normal(key, x.shape) / jnp.sqrt(beta)


def round_trips(system: Any, kernel: Any, swaps: Any, betas: np.ndarray) -> str:
    """Round trips in 1,000 steps of one chain, with the standard error over chains."""
    method, total = jt.replica_exchange(kernel, swaps), NUM_WARMUP + NUM_STEPS
    keys = jax.random.split(jax.random.key(0), NUM_CHAINS)

    @jax.jit
    def ends() -> jax.Array:
        state = method.init(keys, system.potential, system.initial_position, betas)
        seen = lambda state, _: state.replica[np.array([0, -1])]  # noqa: E731
        return jt.run(keys, method, system.potential, state, betas, total, observe=seen)[1]

    chain, trips = np.arange(NUM_CHAINS), np.zeros(NUM_CHAINS)
    is_returning = np.zeros((NUM_CHAINS, len(betas)), bool)
    for left, (coldest, hottest) in zip(
        range(total, 0, -1), np.moveaxis(np.asarray(ends()), 0, -1), strict=True
    ):
        trips += is_returning[chain, coldest] & (left <= NUM_STEPS)
        is_returning[chain, coldest], is_returning[chain, hottest] = False, True
    trips *= 1000 / NUM_STEPS
    return f"{trips.mean():.1f} ± {trips.std(ddof=1) / np.sqrt(NUM_CHAINS):.1f}"


def main() -> None:
    wells, harmonic = jt.systems.many_well(), jt.systems.harmonic(32)
    tuned = jt.sample(
        jax.random.key(0),
        wells.potential,
        wells.initial_position,
        beta_min=0.1,
        num_temperatures=10,
    )
    perfect = jt.kernels.custom(fresh_draw)
    cases = {
        "Harmonic, perfect moves, 10 rungs": (harmonic, perfect, np.geomspace(1, 0.02, 10)),
        "Harmonic, perfect moves, 30 rungs": (harmonic, perfect, np.geomspace(1, 0.02, 30)),
        "Many-well, tuned HMC, 10 rungs": (wells, tuned.method.kernel, tuned.betas),
    }
    print(f"| Target | {' | '.join(f'`{name}`' for name in SCHEMES)} |")
    print("|---" * (1 + len(SCHEMES)) + "|")
    for name, (system, kernel, betas) in cases.items():
        cells = (round_trips(system, kernel, swaps, betas) for swaps in SCHEMES.values())
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    print(f"\nJAX {jax.__version__}")


if __name__ == "__main__":
    main()
