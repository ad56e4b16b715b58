"""Every method on the same problems: cost = squared error × seconds, relative to the default."""

import functools
import warnings
from typing import Any

import numpy as np

import jaxtemper as jt
from bench.common import machine, rounded, table, timed
from bench.problems import Problem, problems

# BAOAB's step for each problem, about half of its stability limit.
_STEP_SIZES = {"Gaussian mixture": 0.1, "Double well": 0.07, "Many-well": 0.18, "LJ13": 0.025}
_NUM_KEYS = 4  # For the methods with nothing set.


def methods(step: float) -> dict[str, tuple[Any, dict[str, int]]]:
    """Each method with a budget of force evaluations near the default's."""
    baoab, long = jt.integrators.baoab(step), {"thin": 8, "num_warmup": 4000}
    return {
        "default": (None, {}),
        "infinite_swap()": (jt.infinite_swap(), {}),
        "simulated_tempering()": (jt.simulated_tempering(), {"num_chains": 512}),
        "summed, tuned": (jt.infinite_swap(weights=jt.weights.banded()), long),
        "summed, by hand": (jt.infinite_swap(baoab), long),
        "even_odd()": (jt.replica_exchange(swaps=jt.swaps.even_odd()), {}),
        "mala()": (jt.replica_exchange(jt.kernels.mala()), long),
        "jump_process": (jt.replica_exchange(baoab, jt.swaps.jump_process(0.3 / step)), long),
        "switching_process": (jt.switching_process(step**2 / 16, 1.6 / step**2), long),
    }


def cost(
    problem: Problem, truth: float, method: Any, options: dict[str, Any]
) -> tuple[float, bool]:
    """The variance is the reported one; any mean error beyond two standard errors is bias."""
    options = options | {"reference": None}  # Only some of the methods could jump.
    problem.solve(0, method=method, **options | {"num_samples": 4, "thin": 1})
    rows = []
    for key in range(1 if "thin" in options else _NUM_KEYS):
        (found, result), seconds, compiling = timed(
            functools.partial(problem.solve, key, method=method, **options)
        )
        is_fine = result.diagnostics.is_trustworthy
        rows.append((found.value - truth, found.stderr**2, seconds - compiling, is_fine))
    error, variance, seconds, share = np.mean(rows, axis=0)
    return (variance + max(0, error**2 - 4 * variance / len(rows))) * seconds, share == 1


def main() -> None:
    warnings.simplefilter("ignore", jt.TemperingWarning)  # A warned run is starred.
    columns = {}
    for problem in problems():
        truth = problem.truth().value
        found = {n: cost(problem, truth, *m) for n, m in methods(_STEP_SIZES[problem.name]).items()}
        ratios = [(value / found["default"][0], is_fine) for value, is_fine in found.values()]
        columns[problem.name] = [rounded(r) + "*" * (not fine) for r, fine in ratios]
        print(problem.name, columns[problem.name], flush=True)
    print(machine(), end="\n\n")
    print(table(("Method", *columns), list(zip(methods(1.0), *columns.values(), strict=True))))


if __name__ == "__main__":
    main()
