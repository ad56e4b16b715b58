"""Real posteriors against NumPyro's NUTS: `python -m bench.posteriors FOLDER [NAME ...]`.

FOLDER holds the files that bench/regressions.py describes. Every run is a fresh process, timed from
the model to the draws on the host, so tracing and compilation count on both sides. A warm time is
that of the same call again, less whatever it compiles.
"""

import json
import os
import subprocess
import sys
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxtemper as jt
from bench import regressions
from bench.common import machine, table, timed, warm_seconds

GOAL, NUM_KEYS = 2000, 3
MOST_NUTS_DRAWS = 50_000  # Past this, its time is scaled up.


def ours(
    problem: regressions.Regression, key: int, again: bool = False, **options: Any
) -> dict[str, Any]:
    posterior, building, _ = timed(lambda: jt.from_numpyro(problem.model, *problem.arguments))

    def run() -> Any:
        result = jt.sample(key, posterior, posterior.sample_prior, progress=False, **options)
        return result.num_evaluations, problem.columns(result.draws()), result.log_evidence()

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        (evaluations, draws, evidence), seconds, _ = timed(run)
    reference = problem.reference
    sizes = effective_sample_size(draws)
    errors = np.hypot(draws.std((0, 1)) / np.sqrt(sizes), reference["mcse_mean_batch"])
    return {
        "seconds": building + seconds,
        "warm": warm_seconds(run) if again else None,
        "ess": sizes.min(),
        "evaluations": evaluations,
        "evidence": evidence,
        "mean": np.abs((draws.mean((0, 1)) - reference["mean"]) / errors).max(),
        "sd": np.abs(draws.std((0, 1)) / reference["sd"] - 1).max(),
        "warnings": sum(w.category is jt.TemperingWarning for w in caught),
    }


def nuts(
    problem: regressions.Regression, key: int, is_dense: bool, draws: int, again: bool = False
) -> dict[str, Any]:
    """One chain on each device, after NumPyro's usual 1,000 steps of warm-up."""
    chains = jax.device_count()
    sizes = {"num_warmup": 1000, "num_samples": draws // chains, "num_chains": chains}
    sampler = MCMC(NUTS(problem.model, dense_mass=is_dense), progress_bar=False, **sizes)

    def run() -> Any:
        sampler.run(jax.random.key(key), *problem.arguments)
        return problem.columns(sampler.get_samples(group_by_chain=True))

    found, seconds, _ = timed(run)
    warm = warm_seconds(run) if again else None
    return {"seconds": seconds, "warm": warm, "ess": effective_sample_size(found).min()}


def fresh(
    name: str, sampler: str, devices: int = 1, limit: float | None = None, **options: Any
) -> Any:
    """Run a sampler in a process of its own; `None` if it takes longer than `limit`."""
    command = [sys.executable, "-m", "bench.posteriors", sys.argv[1], "--run", name, sampler]
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices)}
    try:
        output = subprocess.check_output(
            [*command, json.dumps(options)], env=settings, timeout=limit
        )
    except subprocess.TimeoutExpired:
        return None
    return json.loads(output.splitlines()[-1])


def best_setting(name: str) -> dict[str, Any]:
    """The metric, chains and draws with which NUTS reaches the goal soonest. This is not timed."""
    best: dict[str, Any] = {"seconds": np.inf}
    for is_dense, devices in ((True, 1), (True, 2), (False, 1), (False, 2)):
        setting: dict[str, Any] = {"is_dense": is_dense, "devices": devices, "draws": GOAL}
        limit = None if best["seconds"] == np.inf else best["seconds"] + 5
        if pilot := fresh(name, "nuts", limit=limit, key=100, **setting):
            setting["draws"] = int(min(GOAL**2 / max(pilot["ess"], 1), MOST_NUTS_DRAWS))
            if run := fresh(name, "nuts", limit=limit, key=100, **setting):
                setting["fixed"] = fixed_seconds(pilot, run, setting["draws"])
                if (seconds := to_the_goal(run, setting["fixed"])) < best["seconds"]:
                    best = setting | {"seconds": seconds}
    return best


def fixed_seconds(pilot: dict[str, Any], run: dict[str, Any], draws: int) -> float:
    """Those of compilation and warm-up. If two lengths cannot tell, all are, in NUTS's favour."""
    if draws < 2 * GOAL:
        return np.inf
    return pilot["seconds"] - max(run["seconds"] - pilot["seconds"], 0) * GOAL / (draws - GOAL)


def to_the_goal(run: dict[str, Any], fixed: float) -> float:
    """The time of a run of NUTS, with its sampling scaled to the goal."""
    fixed = min(fixed, run["seconds"])
    return fixed + (run["seconds"] - fixed) * GOAL / max(run["ess"], 1)


def cold_and_warm(run: dict[str, Any], fixed: float) -> tuple[float, float]:
    """`to_the_goal` for a first call, and for a second, whose fixed part has no compilation."""
    saved = run["seconds"] - run["warm"]
    again = to_the_goal(run | {"seconds": run["warm"]}, max(fixed - saved, 0))
    return to_the_goal(run, fixed), again


def main() -> None:
    if len(sys.argv) < 2:
        print("This benchmark needs data. Run `python -m bench.posteriors FOLDER`.")
        return
    if sys.argv[2:3] == ["--run"]:
        problem, options = regressions.load(Path(sys.argv[1]), sys.argv[3]), json.loads(sys.argv[5])
        jax.devices()
        print(json.dumps({"ours": ours, "nuts": nuts}[sys.argv[4]](problem, **options)))
        return
    print(machine())
    answers, races = [], []
    for name in sys.argv[2:] or regressions.NAMES:
        exact = regressions.log_evidence(name, regressions.load(Path(sys.argv[1]), name))
        run = fresh(name, "ours", key=0)
        found = [run["mean"], f"{run['sd']:.1%}", jt.Estimate(*run["evidence"]), f"{exact:.3f}"]
        answers.append([name, run["seconds"], f"{run['ess']:,.0f}", *found, run["warnings"]])
        best, runs, theirs = best_setting(name), [], []
        setting = {k: best[k] for k in ("is_dense", "devices", "draws")}
        for key in range(NUM_KEYS):
            runs.append(fresh(name, "ours", key=key, again=True, min_ess=GOAL))
            run = fresh(name, "nuts", key=key, again=True, **setting)
            theirs.append(cold_and_warm(run, best["fixed"]))
        *times, ess, count = np.median(
            [[r[k] for k in ("seconds", "warm", "ess", "evaluations")] for r in runs], 0
        )
        kind = f"{'dense' if best['is_dense'] else 'diagonal'} × {best['devices']}"
        found = [*times, f"{ess:,.0f}", f"{count:,.0f}", jt.Estimate(*runs[0]["evidence"])]
        peer = [kind, *np.median(theirs, 0), *times / np.median(theirs, 0)]
        races.append([name, *found, sum(r["warnings"] for r in runs), *peer])
        print(answers[-1], races[-1], sep="\n", flush=True)
    head = ["Posterior", "Seconds", "ESS", "Worst mean, errors", "Worst sd", "log Z", "Exact"]
    print(table([*head, "Warnings"], answers))
    head = ["Posterior", "Seconds", "Warm", "ESS", "Evaluations", "log Z", "Warnings"]
    print(table([*head, "NUTS, metric × chains", "NUTS, seconds", "Warm", "Ratio", "Warm"], races))
    first, warm = np.exp(np.log([race[-2:] for race in races]).mean(axis=0))
    print(f"Geometric mean of the ratios: {first:.2f}, and warm {warm:.2f}")


if __name__ == "__main__":
    main()
