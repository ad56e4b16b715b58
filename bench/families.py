"""A family's error bars, and the cost of writing a temperature ladder as one.

`python -m bench.families coverage` or `cost` runs one of the two.
"""

import functools
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from bench import alchemy
from bench.common import table, timed
from bench.problems import Problem, problems

SIZE = 3
OSCILLATORS = jt.Family(
    lambda sums, rung: rung["k"] * (sums[0] - 2 * rung["c"] * sums[1] + SIZE * rung["c"] ** 2) / 2,
    features=lambda x: (jnp.sum(x**2), jnp.sum(x)),
)
SPRINGS = {"k": np.geomspace(4, 0.5, 6), "c": np.linspace(0, 2, 6)}
BETWEEN = {"k": 1.3, "c": 0.7}


def first(x: Any) -> Any:
    return x[0]


def scores(key: int, **options: Any) -> dict[str, float]:
    """Each estimate's error, in standard errors."""
    options = {"num_chains": 16, "num_samples": 500} | options
    springs = functools.partial(jt.sample, key, OSCILLATORS, np.zeros(SIZE), ladder=SPRINGS)
    stored, streamed = springs(**options), springs(observables={"first": first}, **options)
    pair = jt.sample(key, alchemy.PAIR, np.ones(3), ladder=alchemy.COUPLINGS, **options)
    last, exact = jax.tree.map(lambda leaf: leaf[-1], SPRINGS), alchemy.pair_integral
    found = {
        "Oscillators: log Z of the last rung": (stored.log_normalizer(at=last), 1.5 * np.log(8)),
        "log Z off the ladder": (stored.log_normalizer(at=BETWEEN), 1.5 * np.log(4 / 1.3)),
        "A mean off the ladder": (stored.expectation(first, at=BETWEEN), 0.7),
        "Streamed: log Z of the last rung": (streamed.log_normalizer(at=last), 1.5 * np.log(8)),
        "Streamed: a mean on the first": (streamed.expectation("first"), 0.0),
        "Soft core: log Z, coupled": (pair.log_normalizer(at=1.0), np.log(exact(1) / exact(0))),
        "Its log Z at 0.5": (pair.log_normalizer(at=0.5), np.log(exact(0.5) / exact(0))),
    }
    return {name: (x.value - truth) / x.stderr for name, (x, truth) in found.items()}


def coverage(num_keys: int = 200) -> None:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        found = [scores(key) for key in range(num_keys)]
    columns = {name: np.array([row[name] for row in found]) for name in found[0]}
    rows = [
        (name, f"{np.mean(np.abs(z) < 1.96):.1%}", f"{z.mean():.2f}", f"{np.mean(z**2) ** 0.5:.2f}")
        for name, z in columns.items()
    ]
    print(table(("Estimate", "Covered", "Mean score", "RMS score"), rows))
    print(f"Warnings in {3 * num_keys} runs: {len(caught)}", *(w.message for w in caught), sep="\n")


def as_a_family(problem: Problem, num_keys: int = 24) -> tuple[Any, ...]:
    """The two forms take turns on the ladder that warm-up chooses, with the analysis."""
    system, betas = problem.system, problem.solve(0, num_samples=100)[1].betas
    family = jt.Family(lambda energy, beta: beta * energy, system.potential)

    def solve(key: int, target: Any, **ladder: Any) -> jt.Estimate:
        result = jt.sample(key, target, system.initial_position, **ladder)
        is_heat = problem.is_heat_capacity
        return result.heat_capacity() if is_heat else result.expectation(system.observable)

    forms = [
        functools.partial(solve, target=system.potential, betas=betas),
        functools.partial(solve, target=family, ladder=betas),
    ]
    jax.clear_caches()
    runs = [[timed(functools.partial(form, key)) for form in forms] for key in range(num_keys + 1)]
    value, stderr, seconds, compiling = np.transpose([[(*x[0], *x[1:]) for x in r] for r in runs])
    warm, variance = np.median((seconds - compiling)[:, 1:], axis=1), np.mean(stderr**2, axis=1)
    apart = np.diff(value.mean(axis=1))[0] / np.sqrt(variance.sum() / len(runs))
    ratios = [x[1] / x[0] for x in (warm, warm * variance, seconds[:, 0])]
    return problem.name, len(betas), f"{apart:+.1f}", warm[0], *ratios


def cost() -> None:
    head = ("Problem", "Rungs", "Apart, in errors", "Seconds", "Time", "Cost", "First call")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=jt.TemperingWarning, message=".*num_samples=")
        print(table(head, [as_a_family(problem) for problem in problems()]))


def main() -> None:
    for name in sys.argv[1:] or ("coverage", "cost"):
        {"coverage": coverage, "cost": cost}[name]()


if __name__ == "__main__":
    main()
