"""How much warm-up varies with the key, and how often it must compile the loop a second time.

Run with `python -m bench warm_up`. Nothing is timed.
"""

import warnings
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jaxtemper as jt
from bench.common import table
from bench.problems import multimodal_posterior, problems
from jaxtemper._chains import Ensemble

NUM_KEYS = 10


def raw_regression() -> jt.Posterior:
    """A line through years near 2,000 with unknown noise, under priors far wider than the data."""
    year = np.arange(1980.0, 2020.0)
    y = 0.3 * year - 580 + np.random.default_rng(0).normal(0, 2, 40)
    widths = np.array([1e4, 10, 3])
    return jt.Posterior(
        lambda x: -0.5 * jnp.sum((x / widths) ** 2),
        lambda x: jnp.sum(jax.scipy.stats.norm.logpdf(y, x[0] + x[1] * year, jnp.exp(x[2]))),
        lambda key: widths * jax.random.normal(key, (3,)),
    )


def cases() -> Iterator[tuple[str, Any, Any, dict[str, Any]]]:
    systems = [(problem.name, problem.system, None) for problem in problems()]
    spins = jt.systems.ising(16)
    systems += [("Müller-Brown", jt.systems.muller_brown(), None)]
    systems += [("Ising, 16 × 16", spins, jt.replica_exchange(jt.kernels.custom(spins.sweep)))]
    for name, system, method in systems:
        options = {"beta_max": system.beta_max, "beta_min": system.beta_min, "method": method}
        yield name, system.potential, system.initial_position, options
    for name, posterior in (
        ("Four narrow modes", multimodal_posterior()[0]),
        ("A line in raw units", raw_regression()),
    ):
        yield name, posterior, posterior.sample_prior, {}


def main() -> None:
    rows, compile_loop = [], Ensemble.compile
    for name, target, start, options in cases():
        steps, sizes, repeats = [], set(), 0
        for key in range(NUM_KEYS):
            shapes: set[str] = set()

            def counted(chains: Ensemble, shapes: set[str] = shapes) -> None:
                shapes.add(
                    str(jax.tree.map(np.shape, (chains.runs[0].betas, chains.runs[0].method)))
                )
                compile_loop(chains)

            with mock.patch.object(Ensemble, "compile", counted), warnings.catch_warnings():
                warnings.simplefilter("ignore", jt.TemperingWarning)
                result = jt.sample(key, target, start, num_samples=4, progress=False, **options)
            steps.append(result.num_warmup)
            sizes.add(len(result.betas))
            repeats += len(shapes) > 1
        rows.append(
            [
                name,
                f"{min(steps):,}",
                f"{max(steps):,}",
                ", ".join(map(str, sorted(sizes))),
                repeats,
            ]
        )
    print(table(["Problem", "Shortest", "Longest", "Rungs", "Keys that compile twice"], rows))


if __name__ == "__main__":
    main()
