"""The time to an effective sample size of 2,000 on real posteriors, against NumPyro's NUTS.

Every run is a fresh process, timed from the model to the draws on the host, so tracing and
compilation count on both sides. A warm time is that of the same call again, less whatever it
compiles.
"""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import jaxtemper as jt
from bench import regressions
from bench.common import fresh, heard, timed, warm_seconds
from bench.figures import Table

GOAL, NUM_KEYS = 2000, 2
# Whether the metric of NUTS is dense, its chains, and the draws with which it reaches the goal.
# Each was the fastest of both metrics on one chain and on two.
_NUTS = {
    "kidiq": (True, 1, 4760),
    "kilpisjarvi": (True, 2, 6810),
    "eight_schools": (True, 2, 15_600),
    "diamonds": (True, 2, 1830),
}


def ours(folder: str, name: str, key: int, options: dict[str, Any]) -> dict[str, Any]:
    problem = regressions.load(Path(folder), name)
    posterior, building, _ = timed(lambda: jt.from_numpyro(problem.model, *problem.arguments))

    def run() -> Any:
        result = jt.sample(key, posterior, posterior.sample_prior, progress=False, **options)
        return problem.columns(result.draws()), result.log_evidence()

    ((draws, evidence), seconds, _), said = heard(lambda: timed(run))
    reference, sizes = problem.reference, effective_sample_size(draws)
    errors = np.hypot(draws.std((0, 1)) / np.sqrt(sizes), reference["mcse_mean_batch"])
    return {
        "seconds": building + seconds,
        "warm": warm_seconds(run) if "min_ess" in options else None,
        "ess": sizes.min(),
        "chains": len(draws),
        "evidence": evidence,
        "mean": np.abs((draws.mean((0, 1)) - reference["mean"]) / errors).max(),
        "sd": np.abs(draws.std((0, 1)) / reference["sd"] - 1).max(),
        "warnings": len(said),
    }


def nuts(folder: str, name: str, key: int) -> dict[str, Any]:
    """One chain on each device, after NumPyro's usual 1,000 steps of warm-up."""
    problem, (is_dense, chains, draws) = regressions.load(Path(folder), name), _NUTS[name]
    sizes = {"num_warmup": 1000, "num_samples": draws // chains, "num_chains": chains}
    sampler = MCMC(NUTS(problem.model, dense_mass=is_dense), progress_bar=False, **sizes)

    def run() -> Any:
        sampler.run(jax.random.key(key), *problem.arguments)
        return problem.columns(sampler.get_samples(group_by_chain=True))

    found, seconds, _ = timed(run)
    return {
        "seconds": seconds,
        "warm": warm_seconds(run),
        "ess": effective_sample_size(found).min(),
    }


def answer(folder: Path, name: str) -> list[Any]:
    """A run at the defaults, against the reference draws and the evidence by quadrature."""
    run = fresh(ours, str(folder), name, 0, {})
    exact = regressions.log_evidence(name, regressions.load(folder, name))
    found = [run["chains"], run["mean"], f"{run['sd']:.1%}", repr(jt.Estimate(*run["evidence"]))]
    return [name, *found, f"{exact:.3f}", run["warnings"]]


def race(folder: Path, name: str) -> list[list[Any]]:
    is_dense, chains, _ = _NUTS[name]
    runs = [
        (
            fresh(ours, str(folder), name, key, {"min_ess": GOAL}),
            fresh(nuts, str(folder), name, key, devices=chains),
        )
        for key in range(NUM_KEYS)
    ]
    own, peer = np.mean([[[x["ess"], x["seconds"], x["warm"]] for x in pair] for pair in runs], 0)
    setting = "`min_ess`" + ", warned" * any(run["warnings"] for run, _ in runs)
    metric = f"{'dense' if is_dense else 'diagonal'} × {chains}"
    return [
        [name, "jaxtemper", setting, *own[:2], "", ""],
        [name, "NUTS", metric, *peer[:2], *peer[1:] / own[1:]],
    ]


def posteriors(folder: Path) -> dict[str, Table]:
    head = ("Posterior", "Sampler", "Setting", "ESS", "Seconds", "Ratio", "Warm")
    rows = [row for name in regressions.NAMES for row in race(folder.resolve(), name)]
    return {"posteriors": Table(head, rows)}


def references(folder: Path) -> dict[str, Table]:
    head = ("Posterior", "Chains", "Worst mean, in standard errors", "Worst standard deviation")
    rows = [answer(folder.resolve(), name) for name in regressions.NAMES]
    return {"references": Table((*head, "log Z", "By quadrature", "Warnings"), rows)}
