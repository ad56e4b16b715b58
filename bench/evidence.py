"""The time to a log evidence of ± 0.01, against BlackJAX's `nss` and nautilus.

Every run is a fresh process, so compilation counts. The time of `nss` is its compilation, plus as
many runs as the scatter of its evidences calls for. A warm ratio leaves compilation out on both
sides. `python -m bench.evidence nss` or `nautilus` runs one peer.
"""

import json
import subprocess
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxtemper as jt
from bench import narrow, nested
from bench.common import machine, rounded, table, timed, warm_seconds
from bench.nested import Model, normal_quantiles
from bench.problems import UNEQUAL_WIDTHS, multimodal_posterior

GOAL, NUM_KEYS, NUM_PEER_KEYS, MOST_SECONDS = 0.01, 3, 16, 3600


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


def ours(model: Model, key: int) -> dict[str, Any]:
    posterior, goal = model.posterior, {"log_evidence": GOAL}

    def run() -> tuple[float, int]:
        result = jt.sample(key, posterior, posterior.sample_prior, max_stderr=goal)
        return result.log_evidence().value, result.num_evaluations

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        (value, evaluations), seconds, _ = timed(run)
    found = {"value": value, "evaluations": evaluations, "warnings": len(caught)}
    return found | {"seconds": seconds, "warm": warm_seconds(run)}


SAMPLERS = {"ours": ours, "nss": nested.nss, "nautilus": nested.by_nautilus}


def fresh(*call: Any) -> dict[str, Any]:
    command = [sys.executable, "-m", "bench.evidence", "--run", json.dumps(call)]
    return json.loads(subprocess.check_output(command).splitlines()[-1])


def by_nss(name: str) -> tuple[float, np.ndarray, str]:
    """The log evidence, the seconds with and without compilation, and the evaluations."""
    peer = fresh(name, "nss", NUM_PEER_KEYS)
    warm = peer["seconds"] * max(np.var(peer["values"], ddof=1) / GOAL**2, 1)
    return np.mean(peer["values"]), np.array([peer["compile"] + warm, warm]), ""


def by_nautilus(name: str) -> tuple[float, np.ndarray, str]:
    """The same. It compiles nothing but the likelihood. A run that is cut short has no answer."""
    run = fresh(name, "nautilus", GOAL, MOST_SECONDS)
    value = run["value"] if run["is_done"] else np.nan
    return value, np.full(2, run["seconds"]), f"{run['evaluations']:,}"


PEERS = {"nss": by_nss, "nautilus": by_nautilus}


def main() -> None:
    if sys.argv[1:2] == ["--run"]:
        name, sampler, *arguments = json.loads(sys.argv[2])
        jax.devices()
        print(json.dumps(SAMPLERS[sampler](MODELS[name](), *arguments)))
        return
    print(machine())
    rows, ratios = [], {peer: [] for peer in sys.argv[1:] or PEERS}
    for name, make in MODELS.items():
        truth, runs = make().truth, [fresh(name, "ours", key) for key in range(NUM_KEYS)]
        *times, count = np.median([[r["seconds"], r["warm"], r["evaluations"]] for r in runs], 0)
        worst = max((run["value"] - truth for run in runs), key=abs)
        sampler = f"jaxtemper, {sum(run['warnings'] for run in runs)} warnings"
        rows.append([name, sampler, f"{worst:+.3f}", *times, f"{count:,.0f}", 1, 1])
        for peer, found in ratios.items():
            value, seconds, evaluations = PEERS[peer](name)
            found.append(seconds / times)
            costs = [*map(rounded, seconds), evaluations, *map(rounded, found[-1])]
            rows.append([name, peer, f"{value - truth:+.3f}", *costs])
        print(*(row for row in rows if row[0] == name), sep="\n", flush=True)
    head = ["Problem", "Sampler", "Error", "Seconds", "Warm", "Evaluations", "Over ours", "Warm"]
    print(table(head, rows))
    for peer, found in ratios.items():
        first, warm = np.exp(np.log(found).mean(axis=0))
        print(f"{peer} over jaxtemper, geometric mean: {first:.0f}, and warm {warm:.0f}")


if __name__ == "__main__":
    main()
