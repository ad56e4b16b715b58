"""Exchange times on the harmonic well: two temperatures against a geometric ladder.

Run with `python -m bench.exchange_time`. The method is described in docs/theory.md.
"""

import math
import platform

import jax
import numpy as np

from jaxtemper.theory import HarmonicLadder

HOTTEST_BETA = 0.25
PAIR_DIMENSIONS = (10, 16, 22, 28, 34)
LADDER_DIMENSIONS = (*PAIR_DIMENSIONS, 50)
NUM_CHAINS = 128
STEP_SIZE = 0.02


def mean_time(key: jax.Array, num_rungs: int, dimension: int) -> tuple[float, float]:
    """The mean exchange time on a geometric ladder, and its standard error."""
    ladder = HarmonicLadder(np.geomspace(1, HOTTEST_BETA, num_rungs), dimension)
    times = ladder.exchange_times(
        jax.random.fold_in(key, dimension), num_chains=NUM_CHAINS, step_size=STEP_SIZE, max_time=1e5
    )
    return times.mean(), times.std(ddof=1) / math.sqrt(NUM_CHAINS)


def num_rungs_for(dimension: int) -> int:
    """Enough rungs to hold D ΔE, about D log²(β_k / β_(k+1)) / 8, below 1/2."""
    return 1 + math.ceil(-math.log(HOTTEST_BETA) * math.sqrt(dimension) / 2)


def fit_slope(times: dict[int, tuple[float, float]], power: float) -> tuple[float, float]:
    """The slope s in time = A D^power exp(sD), and its standard error."""
    dimensions = np.array(list(times))
    means, errors = np.array(list(times.values())).T
    logs = np.log(means) - power * np.log(dimensions)
    (slope, _), covariance = np.polyfit(dimensions, logs, 1, w=means / errors, cov="unscaled")
    return slope, math.sqrt(covariance[0, 0])


def main() -> None:
    pair_key, ladder_key = jax.random.split(jax.random.key(0))
    pair = {d: mean_time(pair_key, 2, d) for d in PAIR_DIMENSIONS}
    ladder = {d: mean_time(ladder_key, num_rungs_for(d), d) for d in LADDER_DIMENSIONS}

    print("| D | Two rungs | Geometric ladder | Its rungs |\n|---|---|---|---|")
    for d in LADDER_DIMENSIONS:
        two = "{:.1f} ± {:.1f}".format(*pair[d]) if d in pair else "not run"
        print(f"| {d} | {two} | {ladder[d][0]:.1f} ± {ladder[d][1]:.1f} | {num_rungs_for(d)} |")

    barrier = HarmonicLadder([1, HOTTEST_BETA], PAIR_DIMENSIONS[0]).barrier()
    print(f"\n| Fit | Slope | Slope / ΔE, with ΔE = {barrier:.4f} |\n|---|---|---|")
    for label, power in (("Two rungs, prefactor D^(-1/2)", -0.5), ("Two rungs, no prefactor", 0.0)):
        slope, error = fit_slope(pair, power)
        print(f"| {label} | {slope:.4f} ± {error:.4f} | {slope / barrier:.2f} |")
    print(f"\nJAX {jax.__version__}, {jax.devices()[0].device_kind}, {platform.machine()}")


if __name__ == "__main__":
    main()
