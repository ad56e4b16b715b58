"""How often the interval of a run that stopped at `max_stderr` holds the truth.

Run with `python -m bench stopping`. Nothing is timed.
"""

import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import jaxtemper as jt
from bench import coverage
from bench.common import table

NUM_KEYS = 200


def cases() -> Iterator[tuple[str, Any, Any, float, float, dict[str, Any]]]:
    """Each is a name, a target, a quantity, its bound, its true value and settings."""
    posterior = jt.Posterior(
        coverage.log_prior, coverage.log_likelihood, lambda key: jax.random.normal(key, (2,))
    )
    right, _, evidence = coverage.truth()
    yield "Two modes, log Z", posterior, "log_evidence", 0.01, evidence, {}
    yield "Two modes, P(right)", posterior, coverage.on_the_right, 0.003, right, {}
    yield "The same, 8 chains", posterior, coverage.on_the_right, 0.01, right, {"num_chains": 8}
    well = jt.systems.double_well()
    options = {"beta_min": well.beta_min, "observables": {"side": well.observable}}
    yield "Double well, streamed", well.potential, "side", 0.01, well.exact(1.0), options


def main() -> None:
    rows = []
    for name, target, quantity, bound, truth, options in cases():
        start = (
            np.zeros(2)
            if isinstance(target, jt.Posterior)
            else jt.systems.double_well().initial_position
        )
        found, num_warned = [], 0
        for key in range(NUM_KEYS):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", jt.TemperingWarning)
                result = jt.sample(
                    key, target, start, max_stderr={quantity: bound}, progress=False, **options
                )
                is_evidence = quantity == "log_evidence"
                value, error = (
                    result.log_evidence() if is_evidence else result.expectation(quantity)
                )
            num_warned += any(w.category is jt.TemperingWarning for w in caught)
            found.append([(value - truth) / error, error / bound, result.num_samples])
        scores, shares, lengths = np.transpose(found)
        covered, drawn = (
            np.mean(np.abs(scores) < 1.96),
            f"{lengths.min():,.0f} to {lengths.max():,.0f}",
        )
        rows.append([name, bound, f"{covered:.1%}", f"{np.median(shares):.2f}", drawn, num_warned])
    print(table(["Quantity", "Bound", "Covered", "Error over bound", "Draws", "Warned"], rows))


if __name__ == "__main__":
    main()
