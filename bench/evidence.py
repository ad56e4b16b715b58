"""The time to a log evidence of ± 0.01, against BlackJAX's `nss` and nautilus.

Every run is a fresh process, so compilation counts. The time of `nss` is its compilation, plus as
many runs as the scatter of its evidences calls for.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxtemper as jt
from bench import narrow, nested
from bench.common import fresh, heard, timed, warm_seconds
from bench.figures import Table
from bench.nested import Model, normal_quantiles
from bench.problems import UNEQUAL_WIDTHS, multimodal_posterior

GOAL, NUM_KEYS, NUM_PEER_KEYS, MOST_SECONDS = 0.01, 2, 16, 3600


def regression(size: int = 12, count: int = 100, width: float = 5.0) -> Model:
    """Correlated predictors and a known noise, so that the evidence has a closed form."""
    random = np.random.default_rng(0)
    design = random.normal(size=(count, size)) + 2 * random.normal(size=(count, 1))
    data = design @ random.normal(size=size) + random.normal(size=count)
    posterior = jt.Posterior(
        lambda x: -0.5 * jnp.sum((x / width) ** 2),
        lambda x: jax.scipy.stats.norm.logpdf(data, design @ x).sum(),
        lambda key: width * jax.random.normal(key, (size,)),
    )
    truth = stats.multivariate_normal(cov=np.eye(count) + width**2 * design @ design.T).logpdf(data)
    return Model(posterior, size, normal_quantiles(width), truth)


def egg_box() -> Model:
    """Eighteen peaks in the plane, some cut by the prior's edge (Feroz et al. 2009)."""

    def log_likelihood(x: Any, xp: Any = jnp) -> Any:
        return (2 + xp.cos(x[0] / 2) * xp.cos(x[1] / 2)) ** 5

    side = 10 * np.pi
    posterior = jt.Posterior(
        lambda x: jnp.where(jnp.all((x > 0) & (x < side)), 0.0, -jnp.inf),
        log_likelihood,
        lambda key: jax.random.uniform(key, (2,), maxval=side),
    )
    axis = (np.arange(2000) + 0.5) * side / 2000
    truth = np.log(np.mean(np.exp(log_likelihood(np.meshgrid(axis, axis), np))))
    return Model(posterior, 2, lambda uniform: side * uniform, truth)


def four_modes(widths: Any) -> Model:
    posterior, size, truth = multimodal_posterior(widths)
    return Model(posterior, size, normal_quantiles(5.0), truth)


MODELS = {
    "Regression, D = 12": regression,
    "Egg box, D = 2": egg_box,
    "Four modes, D = 10": lambda: four_modes(0.3),
    "Four unequal widths, D = 10": lambda: four_modes(UNEQUAL_WIDTHS),
    "Two widths, D = 10": lambda: Model(
        narrow.two_widths(10).target, 10, normal_quantiles(3.0), np.log(2)
    ),
    "Skilling's spike, D = 20": lambda: Model(
        narrow.spike().target, 20, lambda u: u - 0.5, narrow.spike().log_evidence
    ),
}


def ours(name: str, key: int) -> dict[str, Any]:
    posterior, goal = MODELS[name]().posterior, {"log_evidence": GOAL}

    def run() -> tuple[float, int]:
        result = jt.sample(key, posterior, posterior.sample_prior, max_stderr=goal)
        return result.log_evidence().value, result.num_evaluations

    ((value, evaluations), seconds, _), said = heard(lambda: timed(run))
    found = {"value": value, "evaluations": evaluations, "warnings": len(said)}
    return found | {"seconds": seconds, "warm": warm_seconds(run)}


def by_nss(name: str) -> dict[str, Any]:
    return nested.nss(MODELS[name](), NUM_PEER_KEYS)


def by_nautilus(name: str) -> dict[str, Any]:
    return nested.by_nautilus(MODELS[name](), GOAL, MOST_SECONDS)


def evidence() -> dict[str, Table]:
    rows: list[list[Any]] = []
    for name, make in MODELS.items():
        truth, runs = make().truth, [fresh(ours, name, key) for key in range(NUM_KEYS)]
        times = np.mean([[run["seconds"], run["warm"]] for run in runs], 0)
        worst = max((run["value"] - truth for run in runs), key=abs)
        sampler = "jaxtemper" + ", warned" * any(run["warnings"] for run in runs)
        rows.append([name, sampler, f"{worst:+.3f}", times[0], "", ""])
        peer = fresh(by_nss, name)
        warm = peer["seconds"] * max(np.var(peer["values"], ddof=1) / GOAL**2, 1)
        seconds, error = np.array([peer["compile"] + warm, warm]), np.mean(peer["values"]) - truth
        rows.append([name, "`nss`", f"{error:+.2f}", seconds[0], *seconds / times])
    return {"evidence": Table(("Problem", "Sampler", "Error", "Seconds", "Ratio", "Warm"), rows)}


def nautilus() -> dict[str, Table]:
    rows = []
    for name, make in MODELS.items():
        run, count = fresh(by_nautilus, name), fresh(ours, name, 0)["evaluations"]
        error = f"{run['value'] - make().truth:+.3f}" if run["is_done"] else "cut short"
        rows.append([name, run["seconds"], error, float(run["evaluations"]), float(count)])
    return {"nautilus": Table(("Problem", "Seconds", "Error", "Its evaluations", "Ours"), rows)}
