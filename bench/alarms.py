"""Do the warnings come when they should, and only then? Nothing is timed.

The first table asks for a rare indicator from runs that are too short for it, or barely long
enough. The second counts the warnings of runs that are sound.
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


def filling_case(height):
    """The hottest rung seldom crosses the barrier, so the upper well outlasts warm-up unfilled."""
    potential = Partial(tilted_well, height=jnp.float32(height), tilt=1.0)
    settings = {"beta_min": 0.25, "reference": None, "num_chains": 64, "num_samples": 2000}
    return potential, -np.eye(8)[0], on_the_right, right_share(height, 1), settings


def rare_cases():
    """Each is a potential, a start, the indicator, its probability, and settings of `jt.sample`."""
    well = (tilted_well, np.array([-1.0, 0.0]), on_the_right, right_share())
    tail = (gaussian, np.zeros(2), in_the_tail, stats.norm.sf(2.05))
    cool = {
        "betas": [1.0, 0.7],
        "num_warmup": 4000,
        "reference": None,  # Jumps would make the run long enough.
        "method": jt.replica_exchange(jt.kernels.mala()),
    }
    walk = {"betas": [1.0], "num_warmup": 2000}
    walk["method"] = jt.replica_exchange(jt.kernels.random_walk(0.15))
    dynamics = {"betas": [1.0, 0.7, 0.5], "num_warmup": 20_000, "thin": 8}
    dynamics["method"] = jt.infinite_swap(jt.integrators.baoab(0.04))
    for chains, draws in ((16, 2000), (16, 10_000), (64, 2000), (64, 10_000), (4, 20_000)):
        yield "Well, MALA", *well, cool | {"num_chains": chains, "num_samples": draws}
    for chains, draws in ((16, 2000), (16, 8000), (64, 2000), (1, 50_000)):
        yield "Tail, short steps", *tail, walk | {"num_chains": chains, "num_samples": draws}
    sizes = {"num_chains": 32, "num_samples": 2000}
    yield "Tail, streamed", *tail, walk | sizes | {"observables": {"rare": in_the_tail}}
    yield "Well, infinite swapping", *well, dynamics | {"num_chains": 16, "num_samples": 2000}
    for height in (16, 20, 24, 28):
        yield f"Filling, {height // 4} kT", *filling_case(height)


def attempt(key, target, start, quantity, settings):
    """The estimate of a quantity, and every warning on the way to it and to the energy's."""

    def run():
        result = jt.sample(key, target, start, progress=False, **settings)
        result.expectation("energy")
        if isinstance(target, jt.Posterior):
            result.log_evidence()
        return result.expectation("rare" if "observables" in settings else quantity)

    return heard(run)


def rare_outcomes(num_keys, potential, start, indicator, truth, settings):
    """For each key: whether the 95% interval held the truth, and whether anything warned."""
    found = [attempt(key, potential, start, indicator, settings) for key in range(num_keys)]
    is_covered = [abs(value - truth) <= 1.96 * stderr for (value, stderr), _ in found]
    return np.array(is_covered), np.array([bool(said) for _, said in found])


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


def alarms(num_keys: int = 200) -> dict[str, Table]:
    rows = []
    for name, *case in rare_cases():
        covers, warns = rare_outcomes(num_keys, *case)
        size = f"{case[-1]['num_chains']} × {case[-1]['num_samples']:,}"
        silent = f"{covers[~warns].sum()} of {(~warns).sum()}"
        rows.append(
            [name, size, *(f"{x.mean():.1%}" for x in (covers, warns, covers | warns)), silent]
        )
    head = ("Problem", "Chains × draws", "The 95% interval covers", "Warned", "Either")
    keys = range(max(1, num_keys // 10))
    warned = [bool(attempt(key, *case)[1]) for _, *case in healthy_cases() for key in keys]
    return {
        "alarms": Table((*head, "Covers when silent"), rows),
        "false_alarms": Table(("Sound runs", "Runs that warned"), [[len(warned), sum(warned)]]),
    }
