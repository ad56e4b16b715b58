"""The time and the memory of sweeps, and their answers on spin glasses.

Each figure is from a fresh process. Name a checkout of another version, and it is timed too:
`python -m bench.sweeps [CHECKOUT]`.
"""

import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxtemper as jt

ROOT = Path(__file__).parents[1]
POINTS, CHAINS, SPINS, COLD = 256, 8, 16, 2.0
STEPS = {"num_warmup": 500, "num_samples": 2000, "progress": False}


def glass_module() -> Any:
    """This checkout's, also for a version that has none."""
    namespace: dict[str, Any] = {}
    exec((ROOT / "jaxtemper/_check/glass.py").read_text(), namespace)
    return type("Glass", (), namespace)


def well(x: jax.Array, height: float = 6.0, tilt: float = 0.5) -> jax.Array:
    return height * (x[0] ** 2 - 1) ** 2 + tilt * x[0] + 0.5 * x[1] ** 2


def scaled(potential: Any, x: jax.Array, depth: float = 1.0) -> jax.Array:
    return depth * potential(x)


def problem(name: str, count: int) -> tuple[Any, Any, dict[str, Any], dict[str, Any]]:
    """The target, the start, the grid and the other settings."""
    if name == "Spin glass":
        glass = glass_module()
        couplings = glass.realisations(count, SPINS)
        kernel = jt.kernels.custom(Partial(glass.heat_bath, couplings=couplings[0]))
        settings = {"beta_max": COLD, "beta_min": 0.4, "num_temperatures": 6}
        settings |= {"method": jt.replica_exchange(kernel), "observables": {}}
        target = Partial(glass.energy, couplings=couplings[0])
        return target, jnp.ones(SPINS), {"couplings": list(couplings)}, settings
    if name == "Double well":
        grid = {"height": np.linspace(4, 8, 16), "tilt": np.linspace(0, 1, count // 16)}
        settings = {"beta_min": 0.1, "num_temperatures": 4}
        return well, jnp.zeros(2), grid, settings | {"observables": {"right": lambda x: x[0] > 0}}
    system = jt.systems.lennard_jones()
    settings = {"beta_max": system.beta_max, "beta_min": system.beta_min, "num_temperatures": 4}
    grid = {"depth": np.linspace(0.9, 1.1, count)}
    target = Partial(scaled, system.potential)
    return target, system.initial_position, grid, settings | {"observables": {}}


def job(kind: str, name: str, count: int, repeats: int) -> list[float]:
    """The seconds of each call, and then the peak memory in GB."""
    target, start, grid, settings = problem(name, count)
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        if kind == "sweep":
            table = jt.sweep(0, target, start, grid=grid, num_chains=CHAINS, **settings, **STEPS)
            assert not table["has_failed"].any()
        else:
            result = jt.sample(0, target, start, num_chains=count * CHAINS, **settings, **STEPS)
            result.expectation("energy"), result.heat_capacity()
        seconds.append(time.perf_counter() - began)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [*seconds, peak / (1e9 if sys.platform == "darwin" else 1e6)]


def fresh(*arguments: Any, checkout: Any = ROOT) -> list[float]:
    command = [sys.executable, __file__, "--job", json.dumps(arguments)]
    return json.loads(
        subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)})
    )


def against_one_run(other: str | None) -> list[list[Any]]:
    rows = []
    for name in ("Spin glass", "LJ13", "Double well"):
        one, swept = (fresh(kind, name, POINTS, 2) for kind in ("run", "sweep"))
        rows.append([name, *one[:2], *swept[:2], swept[0] / one[0], swept[1] / one[1]])
        if other is not None:
            before = fresh("sweep", name, POINTS, 1, checkout=other)[0]
            rows[-1] += [before, swept[0] / before]
    return rows


def against_enumeration() -> list[list[Any]]:
    glass, (target, start, grid, settings) = glass_module(), problem("Spin glass", POINTS)
    settings |= {"pair_observables": {"q2": glass.squared_overlap}, "num_chains": CHAINS}
    table = jt.sweep(0, target, start, grid=grid, progress=False, **settings)
    rows, exact = [], glass.enumerated(np.array(grid["couplings"]), COLD)
    for name, known in zip(("energy", "q2"), exact, strict=True):
        off = (table[name].values - known) / table[f"{name}_stderr"].values
        doubted = int((~table["is_trustworthy"]).sum())
        rows.append([name, float(np.sqrt(np.mean(off**2))), off.mean(), np.abs(off).max(), doubted])
    return rows


def main() -> None:
    warnings.simplefilter("ignore", jt.TemperingWarning)
    if sys.argv[1:2] == ["--job"]:
        print(json.dumps(job(*json.loads(sys.argv[2]))))
        return
    from bench.common import table

    other = next(iter(sys.argv[1:]), None)
    head = ["Problem", "One run, s", "again", "Sweep, s", "again", "Ratio", "again"]
    print(table(head + ["Other, s", "Ours over it"] * bool(other), against_one_run(other)))
    rows = [[count, *fresh("sweep", "Spin glass", count, 1)] for count in (POINTS, 10 * POINTS)]
    print(table(["Spin glasses", "Seconds", "Peak memory, GB"], rows))
    head = ["Quantity", "Root-mean-square z", "Mean z", "Worst", "Points that warned"]
    print(table(head, against_enumeration()))


if __name__ == "__main__":
    main()
