"""Real posteriors against NumPyro's NUTS: `python -m bench.posteriors FOLDER [NAME ...]`.

FOLDER holds the files that bench/regressions.py describes. Every run is a fresh process, timed from
the model to the draws on the host, so tracing and compilation count on both sides.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxtemper as jt
from bench import regressions
from bench.common import machine, table

GOAL, NUM_KEYS = 2000, 3
MOST_NUTS_DRAWS = 50_000  # Past this, its time is scaled up.


def ours(problem: regressions.Regression, key: int, **options: Any) -> dict[str, Any]:
    began = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        posterior = jt.from_numpyro(problem.model, *problem.arguments)
        result = jt.sample(key, posterior, posterior.sample_prior, progress=False, **options)
        draws, evidence = problem.columns(result.draws()), result.log_evidence()
    seconds, reference = time.perf_counter() - began, problem.reference
    sizes = effective_sample_size(draws)
    errors = np.hypot(draws.std((0, 1)) / np.sqrt(sizes), reference["mcse_mean_batch"])
    return {
        "seconds": seconds,
        "ess": sizes.min(),
        "evaluations": result.num_evaluations,
        "evidence": evidence,
        "mean": np.abs((draws.mean((0, 1)) - reference["mean"]) / errors).max(),
        "sd": np.abs(draws.std((0, 1)) / reference["sd"] - 1).max(),
        "warnings": sum(w.category is jt.TemperingWarning for w in caught),
    }


def nuts(problem: regressions.Regression, key: int, is_dense: bool, draws: int) -> dict[str, Any]:
    """One chain on each device, after NumPyro's usual 1,000 steps of warm-up."""
    began, chains = time.perf_counter(), jax.device_count()
    sizes = {"num_warmup": 1000, "num_samples": draws // chains, "num_chains": chains}
    sampler = MCMC(NUTS(problem.model, dense_mass=is_dense), progress_bar=False, **sizes)
    sampler.run(jax.random.key(key), *problem.arguments)
    found = problem.columns(sampler.get_samples(group_by_chain=True))
    return {"seconds": time.perf_counter() - began, "ess": effective_sample_size(found).min()}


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
            runs.append(fresh(name, "ours", key=key, min_ess=GOAL))
            theirs.append(to_the_goal(fresh(name, "nuts", key=key, **setting), best["fixed"]))
        seconds, ess, count = np.median(
            [[r[k] for k in ("seconds", "ess", "evaluations")] for r in runs], 0
        )
        kind = f"{'dense' if best['is_dense'] else 'diagonal'} × {best['devices']}"
        found = [seconds, f"{ess:,.0f}", f"{count:,.0f}", jt.Estimate(*runs[0]["evidence"])]
        peer = [kind, np.median(theirs), seconds / np.median(theirs)]
        races.append([name, *found, sum(r["warnings"] for r in runs), *peer])
        print(answers[-1], races[-1], sep="\n", flush=True)
    head = ["Posterior", "Seconds", "ESS", "Worst mean, errors", "Worst sd", "log Z", "Exact"]
    print(table([*head, "Warnings"], answers))
    head = ["Posterior", "Seconds", "ESS", "Evaluations", "log Z", "Warnings"]
    print(table([*head, "NUTS, metric × chains", "NUTS, seconds", "Ratio"], races))
    print(f"Geometric mean of the ratios: {np.exp(np.mean(np.log([r[-1] for r in races]))):.2f}")


if __name__ == "__main__":
    main()
