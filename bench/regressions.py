"""Four posteriors of stan-dev/posteriordb as NumPyro models. The data are the caller's.

A file holds `data`, and a `reference` with the `names`, `mean`, `sd` and `mcse_mean_batch` of
posteriordb's reference draws.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist


class Regression(NamedTuple):
    model: Callable[..., None]
    arguments: tuple[Any, ...]
    sites: tuple[str, ...]  # In the order of the reference.
    reference: dict[str, Any]

    def columns(self, draws: dict[str, Any]) -> np.ndarray:
        """Draws that begin with `(chain, draw)`, as `(chain, draw, parameter)`."""
        leaves = [np.asarray(draws[site], np.float64) for site in self.sites]
        return np.concatenate([x.reshape(*x.shape[:2], -1) for x in leaves], axis=-1)


def _kidiq(design: Any, score: Any) -> None:
    beta = numpyro.sample("beta", dist.Uniform(-1000.0, 1000.0).expand([4]))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
    numpyro.sample("score", dist.Normal(design @ beta, sigma), obs=score)


def _kilpisjarvi(x: Any, y: Any, prior: Any) -> None:
    alpha = numpyro.sample("alpha", dist.Normal(prior[0], prior[1]))
    beta = numpyro.sample("beta", dist.Normal(prior[2], prior[3]))
    sigma = numpyro.sample("sigma", dist.Uniform(0.0, 100.0))
    numpyro.sample("y", dist.Normal(alpha + beta * x, sigma), obs=y)


def _eight_schools(y: Any, sigma: Any) -> None:
    mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([len(y)]))
    numpyro.sample("y", dist.Normal(theta, sigma), obs=y)


def _diamonds(design: Any, y: Any) -> None:
    b = numpyro.sample("b", dist.Normal(0.0, 1.0).expand([design.shape[1]]))
    intercept = numpyro.sample("intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    numpyro.sample("y", dist.Normal(intercept + design @ b, sigma), obs=y)


NAMES = ("kidiq", "kilpisjarvi", "eight_schools", "diamonds")


def load(folder: Path, name: str) -> Regression:
    content = json.loads((folder / f"{name}.json").read_text())
    data, reference = (
        {k: np.asarray(v, float) for k, v in content["data"].items()},
        content["reference"],
    )
    if name == "kidiq":
        school, iq = data["mom_hs"], data["mom_iq"]
        design = np.stack([np.ones_like(iq), school, iq, school * iq], axis=1)
        return Regression(_kidiq, (design, data["kid_score"]), ("beta", "sigma"), reference)
    if name == "kilpisjarvi":
        prior = np.array([data[k] for k in ("pmualpha", "psalpha", "pmubeta", "psbeta")])
        sites = ("alpha", "beta", "sigma")
        return Regression(_kilpisjarvi, (data["x"], data["y"], prior), sites, reference)
    if name == "eight_schools":
        sites = ("theta", "mu", "tau")
        return Regression(_eight_schools, (data["y"], data["sigma"]), sites, reference)
    design = data["X"][:, 1:] - data["X"][:, 1:].mean(axis=0)
    return Regression(_diamonds, (design, data["Y"]), ("b", "intercept", "sigma"), reference)
