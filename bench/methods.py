"""Every method on the same problems: cost = squared error × seconds, relative to the default."""

import functools
import warnings
from typing import Any

import numpy as np

import jaxtemper as jt
from bench.common import timed
from bench.figures import Table, shown
from bench.problems import Problem, problems

# BAOAB's step for each problem, about half of its stability limit.
_STEP_SIZES = {"Gaussian mixture": 0.1, "Double well": 0.07, "Many-well": 0.18, "LJ13": 0.025}
_NUM_KEYS = 4  # For the methods with nothing set.


def choices(step: float) -> dict[str, tuple[Any, dict[str, int]]]:
    """Each method with a budget of force evaluations near the default's."""
    baoab, long = jt.integrators.baoab(step), {"thin": 8, "num_warmup": 4000}
    return {
        "The default": (None, {}),
        "`infinite_swap()`": (jt.infinite_swap(), {}),
        "`simulated_tempering()`": (jt.simulated_tempering(), {"num_chains": 512}),
        "`infinite_swap(weights=banded())`": (jt.infinite_swap(weights=jt.weights.banded()), long),
        "`infinite_swap`, with a step by hand": (jt.infinite_swap(baoab), long),
        "HMC with `even_odd()`": (jt.replica_exchange(swaps=jt.swaps.even_odd()), {}),
        "`mala()` with `gibbs()`": (jt.replica_exchange(jt.kernels.mala()), long),
        "BAOAB with `jump_process`": (
            jt.replica_exchange(baoab, jt.swaps.jump_process(0.3 / step)),
            long,
        ),
        "`switching_process`": (jt.switching_process(step**2 / 16, 1.6 / step**2), long),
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


def methods() -> dict[str, Table]:
    warnings.simplefilter("ignore", jt.TemperingWarning)  # A warned run is starred.
    columns = {}
    for name, problem in problems().items():
        truth = problem.truth()
        found = [cost(problem, truth, *choice) for choice in choices(_STEP_SIZES[name]).values()]
        columns[name] = [shown(x / found[0][0]) + r"\*" * (not is_fine) for x, is_fine in found]
    rows = list(zip(choices(1.0), *columns.values(), strict=True))
    return {"methods": Table(("Method", *columns), rows)}
