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
from scipy import special, stats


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


def log_evidence(name: str, problem: Regression) -> float:
    """The coefficients integrated out in closed form, and the one scale by quadrature."""
    grid = np.linspace(-12, np.log(100), 20_001)
    scale = np.exp(grid)
    if name == "eight_schools":
        y, sigma = problem.arguments
        covariance = 25 + np.eye(len(y)) * (sigma**2 + scale[:, None, None] ** 2)
        logs = (
            -(np.linalg.solve(covariance, y) @ y + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        )
        # Past the grid the likelihood has fallen by a factor of 1e5.
        logs += stats.halfcauchy.logpdf(scale, scale=5)
    elif name == "kidiq":
        # A normal prior this wide is as flat as the uniform one, but for its height.
        logs = _marginal(problem.arguments[0] * 1e6, problem.arguments[1], scale)
        logs += 4 * np.log(1e6 * np.sqrt(2 * np.pi) / 2000) + stats.halfcauchy.logpdf(
            scale, scale=2.5
        )
    elif name == "kilpisjarvi":
        x, y, prior = problem.arguments
        design = np.stack([np.ones_like(x), x], axis=1)
        logs = _marginal(design * prior[1::2], y - design @ prior[::2], scale) - np.log(100)
    else:
        # The intercept is known so well that its prior is flat, at the height of the mean.
        design, y = problem.arguments
        logs = _marginal(np.column_stack([design, np.ones(len(y))]), y - y.mean(), scale)
        logs += stats.t.logpdf(y.mean(), 3, 8, 10) - stats.norm.logpdf(0)
        logs += np.log(2) + stats.t.logpdf(scale, 3, 0, 10)
    return float(special.logsumexp(logs + grid) + np.log(grid[1] - grid[0]))


def _marginal(design: np.ndarray, y: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """log p(y | σ) for y = design b + σ noise, with unit normal b."""
    axes, singular, _ = np.linalg.svd(design, full_matrices=False)
    along, variance = axes.T @ y, singular**2 + sigma[:, None] ** 2
    misfit = np.sum((y - axes @ along) ** 2) / sigma**2 + np.sum(along**2 / variance, axis=1)
    volume = 2 * (len(y) - len(singular)) * np.log(sigma) + np.log(variance).sum(axis=1)
    return -(misfit + volume + len(y) * np.log(2 * np.pi)) / 2
