"""How often 95% intervals hold the truth, over many keys. Run with `python -m bench.coverage`.

The model has a standard normal prior in two dimensions, and a likelihood with two narrow modes of
unequal weight. Its answers come from quadrature.
"""

import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from bench import narrow

NAMES = ("expectation", "heat capacity", "log evidence")


def log_prior(x):
    return -0.5 * jnp.sum(x**2)


def log_likelihood(x):
    return -3 * (x[0] ** 2 - 2) ** 2 + 0.3 * x[0] - 2 * (x[1] - 1) ** 2


def on_the_right(x):
    return x[0] > 0


def truth() -> np.ndarray:
    """By the midpoint rule, which converges fast for a smooth, decaying integrand."""
    axis = (np.arange(-600, 600) + 0.5) / 100
    x = np.stack(np.meshgrid(axis, axis))
    prior, logs = np.exp(-0.5 * np.sum(x**2, axis=0)), log_likelihood(x)
    weights = prior * np.exp(logs)
    variance = np.average((logs - np.average(logs, weights=weights)) ** 2, weights=weights)
    right = np.average(on_the_right(x), weights=weights)
    return np.array([right, variance, np.log(weights.sum() / prior.sum())])


def scores(num_keys: int, num_chains: int, num_warmup: int | None = None) -> tuple[np.ndarray, int]:
    """Each estimate's error in standard errors, `(key, estimate)`, and how many runs warned."""
    posterior, exact = jt.Posterior(log_prior, log_likelihood), truth()
    rows, num_warned = [], 0
    for seed in range(num_keys):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jt.TemperingWarning)
            result = jt.sample(
                jax.random.key(seed),
                posterior,
                np.zeros(2),
                num_temperatures=5,  # One size, so that it compiles once.
                num_chains=num_chains,
                num_warmup=num_warmup,
                num_samples=4000 if num_chains == 1 else 1000,
                progress=False,
            )
            found = result.expectation(on_the_right), result.heat_capacity(), result.log_evidence()
        num_warned += any(w.category is jt.TemperingWarning for w in caught)
        value, stderr = np.transpose(found)
        rows.append((value - exact) / stderr)
    return np.array(rows), num_warned


def scores_with_jumps(num_keys: int) -> tuple[np.ndarray, int]:
    """The same on Skilling's spike in ten dimensions, stopped at a goal on its evidence."""
    problem, rows = narrow.spike(10), []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        for seed in range(num_keys):
            result = problem.solve(seed, num_temperatures=6, max_stderr={"log_evidence": 0.01})
            share, weight = result.expectation(problem.is_narrow), result.modes[0].weight
            value, stderr = np.transpose([share, weight, result.log_evidence()])
            rows.append((value - [problem.weight, problem.weight, problem.log_evidence]) / stderr)
    return np.array(rows), len(caught)


def main(num_keys: int = 200) -> None:
    print("| Chains | Estimate | Covered | Mean score | RMS score | Runs that warned |")
    print("|---|---|---|---|---|---|")
    for num_chains in (16, 1, "64, with jumps"):
        if isinstance(num_chains, int):
            names, (found, num_warned) = NAMES, scores(num_keys, num_chains)
        else:
            names = ("expectation", "mode's weight", "log evidence")
            found, num_warned = scores_with_jumps(num_keys)
        for name, column in zip(names, found.T, strict=True):
            print(
                f"| {num_chains} | {name} | {np.mean(np.abs(column) < 1.96):.1%} "
                f"| {column.mean():.2f} | {np.sqrt(np.mean(column**2)):.2f} "
                f"| {num_warned} of {num_keys} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
