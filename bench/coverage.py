"""How often 95% intervals hold the truth, over many keys. Nothing is timed.

The posterior has a standard normal prior in two dimensions, and a likelihood with two narrow modes
of unequal weight. Its answers come from quadrature.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from bench import families, narrow
from bench.common import heard
from bench.figures import Table

NAMES = ("expectation", "heat capacity", "log evidence")
_FAMILY_SIZES = {"num_chains": 16, "num_samples": 500}


def log_prior(x):
    return -0.5 * jnp.sum(x**2)


def log_likelihood(x):
    return -3 * (x[0] ** 2 - 2) ** 2 + 0.3 * x[0] - 2 * (x[1] - 1) ** 2


def on_the_right(x):
    return x[0] > 0


@functools.cache
def truth() -> np.ndarray:
    """By the midpoint rule, which converges fast for a smooth, decaying integrand."""
    axis = (np.arange(-600, 600) + 0.5) / 100
    x = np.stack(np.meshgrid(axis, axis))
    prior, logs = np.exp(-0.5 * np.sum(x**2, axis=0)), log_likelihood(x)
    weights = prior * np.exp(logs)
    variance = np.average((logs - np.average(logs, weights=weights)) ** 2, weights=weights)
    right = np.average(on_the_right(x), weights=weights)
    return np.array([right, variance, np.log(weights.sum() / prior.sum())])


def score(estimate: jt.Estimate, exact: float) -> float:
    return (estimate.value - exact) / estimate.stderr


def two_modes(key: int, num_chains: int, **options: Any) -> dict[str, float]:
    sizes = {"num_chains": num_chains, "num_samples": 4000 if num_chains == 1 else 1000}
    # One size of ladder, so that it compiles once.
    result = jt.sample(key, TWO_MODES, np.zeros(2), num_temperatures=5, **sizes, **options)
    found = result.expectation(on_the_right), result.heat_capacity(), result.log_evidence()
    return dict(zip(NAMES, map(score, found, truth()), strict=True))


def with_jumps(key: int) -> dict[str, float]:
    problem = narrow.spike(10)
    result = problem.solve(key, num_temperatures=6, max_stderr={"log_evidence": 0.01})
    return {
        "expectation": score(result.expectation(problem.is_narrow), problem.weight),
        "a mode's weight": score(result.modes[0].weight, problem.weight),
        "log evidence": score(result.log_evidence(), problem.log_evidence),
    }


def stopped(key: int, bound: float, **options: Any) -> dict[str, float]:
    result = jt.sample(key, DRAWN, np.zeros(2), max_stderr={on_the_right: bound}, **options)
    return {"expectation": score(result.expectation(on_the_right), truth()[0])}


def stopped_stream(key: int) -> dict[str, float]:
    options = {"observables": {"side": WELL.observable}, "max_stderr": {"side": 0.01}}
    result = jt.sample(
        key, WELL.potential, WELL.initial_position, beta_min=WELL.beta_min, **options
    )
    return {"expectation": score(result.expectation("side"), WELL.exact(1.0))}


def oscillators(key: int, **options: Any) -> dict[str, float]:
    given = (key, families.OSCILLATORS, np.zeros(families.SIZE))
    result = jt.sample(*given, ladder=families.SPRINGS, **_FAMILY_SIZES, **options)
    last, between = jax.tree.map(lambda leaf: leaf[-1], families.SPRINGS), families.BETWEEN
    found = {"log Z on the ladder": score(result.log_normalizer(at=last), 1.5 * np.log(8))}
    if "observables" in options:
        return found | {"a mean": score(result.expectation("first"), 0.0)}
    return found | {
        "log Z off it": score(result.log_normalizer(at=between), 1.5 * np.log(4 / 1.3)),
        "a mean off it": score(result.expectation(families.first, at=between), 0.7),
    }


def soft_core(key: int) -> dict[str, float]:
    result = jt.sample(key, families.PAIR, np.ones(3), ladder=families.COUPLINGS, **_FAMILY_SIZES)
    exact = families.pair_integral
    return {
        name: score(result.log_normalizer(at=at), np.log(exact(at) / exact(0)))
        for name, at in (("log Z on the ladder", 1.0), ("log Z off it", 0.5))
    }


TWO_MODES = jt.Posterior(log_prior, log_likelihood)
DRAWN = jt.Posterior(log_prior, log_likelihood, lambda key: jax.random.normal(key, (2,)))
WELL = jt.systems.double_well()
RUNS: dict[str, Callable[[int], dict[str, float]]] = {
    "Two modes, 16 chains × 1,000 draws": functools.partial(two_modes, num_chains=16),
    "Two modes, 1 chain × 4,000 draws": functools.partial(two_modes, num_chains=1),
    "Two modes, stopped at ± 0.003": functools.partial(stopped, bound=0.003),
    "Two modes, 8 chains, stopped at ± 0.01": functools.partial(stopped, bound=0.01, num_chains=8),
    "A double well, streamed, stopped at ± 0.01": stopped_stream,
    "Skilling's spike, with jumps, stopped at ± 0.01": with_jumps,
    "A family of oscillators": oscillators,
    "The same, streamed": functools.partial(oscillators, observables={"first": families.first}),
    "A family with a soft core": soft_core,
}


def coverage(num_keys: int = 200) -> dict[str, Table]:
    rows = []
    for name, run in RUNS.items():
        found, said = zip(*(heard(functools.partial(run, k)) for k in range(num_keys)), strict=True)
        shares = {x: np.mean([abs(scores[x]) < 1.96 for scores in found]) for x in found[0]}
        covered = "; ".join(f"{x} {share:.1%}" for x, share in shares.items())
        rows.append([name, covered, sum(map(bool, said))])
    return {
        "coverage": Table(("Run", "The 95% interval holds the truth", "Runs that warned"), rows)
    }
