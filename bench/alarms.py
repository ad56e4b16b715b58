"""Is a run right at its defaults, and silent when it is sound? Nothing is timed.

The first table counts every run, warned or not. The second counts the warnings of sound runs.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jax.tree_util import Partial
from scipy import integrate, stats

import jaxtemper as jt
from bench import coverage
from bench.common import heard
from bench.figures import Table


def tilted_well(x, height=8, tilt=2):
    return height * (x[0] ** 2 - 1) ** 2 + tilt * x[0] + 0.5 * jnp.sum(x[1:] ** 2)


def on_the_right(x):
    return x[0] > 0


def in_the_tail(x):
    return x[0] > 2.05


def gaussian(x):
    return 0.5 * jnp.sum(x**2)


def right_share(height=8, tilt=2):
    def weight(u):
        return np.exp(-height * (u**2 - 1) ** 2 - tilt * u)

    return integrate.quad(weight, 0, 4)[0] / integrate.quad(weight, -4, 4, points=[-1, 1])[0]


def filling_case(height, **settings):
    """The hottest rung seldom crosses the barrier, and the upper well is empty at the start."""
    potential = Partial(tilted_well, height=jnp.float32(height), tilt=1.0)
    settings = {"beta_min": 0.25, "reference": None} | settings
    return potential, -np.eye(8)[0], on_the_right, right_share(height, 1), settings


def cool_case(**settings):
    """A well of P = 0.02 behind 7 kT on the hottest rung. Jumps would make it easy."""
    method = jt.replica_exchange(jt.kernels.mala())
    settings = {"betas": [1.0, 0.7], "reference": None, "method": method} | settings
    return tilted_well, np.array([-1.0, 0.0]), on_the_right, right_share(), settings


def hard_cases():
    """Each is a potential, a start, the indicator, its probability, and settings of `jt.sample`."""
    for height in (16, 20, 24, 28):
        yield f"A slow basin, {height // 4} kT", *filling_case(height)
    yield "P = 0.02 on a cool ladder", *cool_case()
    walk = {"betas": [1.0], "method": jt.replica_exchange(jt.kernels.random_walk(0.15))}
    yield "P = 0.02 in a tail", gaussian, np.zeros(2), in_the_tail, stats.norm.sf(2.05), walk
    yield "No `beta_min`, 28 kT", *filling_case(28, beta_min=None)
    yield "The same, with the search", *filling_case(28, beta_min=None, reference="auto")
    yield "7 kT, with `num_samples=2000`", *filling_case(28, num_samples=2000)
    yield "The same, with `num_warmup=300`", *filling_case(28, num_samples=2000, num_warmup=300)
    yield "15 kT, which is past the limit", *filling_case(60)


def attempt(key, target, start, quantity, settings):
    """A quantity's estimate and the run's steps, and every warning on the way."""

    def run():
        result = jt.sample(key, target, start, progress=False, **settings)
        result.expectation("energy")
        if isinstance(target, jt.Posterior):
            result.log_evidence()
        return result.expectation(quantity), result.num_warmup + result.num_samples * result.thin

    return heard(run)


def outcomes(num_keys, potential, start, indicator, truth, settings):
    found, said = zip(
        *(attempt(k, potential, start, indicator, settings) for k in range(num_keys)), strict=True
    )
    (value, stderr), steps = np.transpose([x for x, _ in found]), [x for _, x in found]
    counts = np.abs(value - truth) <= 1.96 * stderr, stderr == np.inf, list(map(bool, said))
    return [*(int(np.sum(x)) for x in counts), float(np.median(stderr)), float(np.median(steps))]


def rotors(x):
    return -jnp.sum(jnp.cos(x - jnp.roll(x, 1)))


def free_cluster(x):
    """Five Lennard-Jones atoms, held together but not in place."""
    first, second = np.triu_indices(len(x), 1)
    squares = jnp.sum((x[first] - x[second]) ** 2, -1)
    outside = jnp.maximum(jnp.sum((x - x.mean(0)) ** 2, -1) - 3, 0)
    return jnp.sum(4 * (squares**-6 - squares**-3)) + 10 * jnp.sum(outside**2)


def regression(incomes, prices, x):
    return jnp.sum(norm.logpdf(prices, x[0] + x[1] * incomes, jnp.exp(x[2])))


def healthy_cases():
    for name in ("double_well", "many_well", "gaussian_mixture", "muller_brown"):
        system = getattr(jt.systems, name)()
        ends = {"beta_max": system.beta_max, "beta_min": system.beta_min}
        yield name, system.potential, system.initial_position, system.observable, ends
    spins = jt.systems.ising(4)
    sweeps = {"method": jt.replica_exchange(jt.kernels.custom(spins.sweep))}
    sweeps |= {"beta_max": spins.beta_max, "beta_min": spins.beta_min}
    yield "ising", spins.potential, spins.initial_position, spins.observable, sweeps
    two_modes = jt.Posterior(coverage.log_prior, coverage.log_likelihood)
    yield "two-mode posterior", two_modes, np.zeros(2), on_the_right, {}
    yield "two-mode posterior, 1 chain", two_modes, np.zeros(2), on_the_right, {"num_chains": 1}
    ring = {"beta_max": 4.0, "beta_min": 0.5, "num_chains": 8}
    yield "16 rotors, 8 chains", rotors, np.zeros(16), lambda x: jnp.cos(x[0] - x[8]), ring
    atoms = 0.8 * np.random.default_rng(1).normal(size=(5, 3))
    cluster = {"beta_max": 10.0, "beta_min": 2.5, "num_chains": 16}
    yield "free cluster, 16 chains", free_cluster, atoms, lambda x: x.var(0).sum(), cluster
    random = np.random.default_rng(0)
    incomes = random.lognormal(10.5, 0.6, 40)
    prices, widths = 5e4 + 4 * incomes + 3e4 * random.normal(size=40), np.array([1e6, 100.0, 2.0])
    centre = np.array([0.0, 0.0, 10.0])
    raw = jt.Posterior(
        lambda x: -gaussian((x - centre) / widths),
        Partial(regression, incomes, prices),
        lambda key: centre + widths * jax.random.normal(key, (3,)),
    )
    yield "regression in raw units", raw, raw.sample_prior, lambda x: x, {}


def alarms(num_keys: int = 100) -> dict[str, Table]:
    rows = [[name, *outcomes(num_keys, *case)] for name, *case in hard_cases()]
    head = ("Problem", "Hold the truth", "Infinite", "Warned", "Median error bar", "Median steps")
    keys = range(max(1, num_keys // 5))
    warned = [bool(attempt(key, *case)[1]) for _, *case in healthy_cases() for key in keys]
    return {
        "alarms": Table(head, rows),
        "false_alarms": Table(("Sound runs", "Runs that warned"), [[len(warned), sum(warned)]]),
    }
