"""A sweep of unlike points against one run of as many chains, each in a fresh process."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxtemper as jt
from bench.common import fresh, timed
from bench.figures import Table
from jaxtemper._selftest import glass

POINTS, CHAINS, SPINS, COLD = 128, 8, 16, 2.0
STEPS = {"num_warmup": 500, "num_samples": 2000, "progress": False}


def well(x: jax.Array, shape: jax.Array) -> jax.Array:
    height, tilt, centre, width = shape
    x = (x - centre) / width
    return height * (x[0] ** 2 - 1) ** 2 + tilt * x[0] + 0.5 * x[1] ** 2


def logistic(x: jax.Array, signed: jax.Array) -> jax.Array:
    """Each row of `signed` is a datum's covariates times its label, ±1."""
    return jnp.sum(jax.nn.log_sigmoid(signed @ x))


def scaled(potential: Any, x: jax.Array, depth: float = 1.0) -> jax.Array:
    return depth * potential(x)


def problem(name: str, count: int) -> tuple[Any, Any, dict[str, Any], dict[str, Any]]:
    """The target, the start, the grid and the other settings."""
    random = np.random.default_rng(0)
    if name == "Spin glass":
        couplings = glass.realisations(count, SPINS)
        kernel = jt.kernels.custom(Partial(glass.heat_bath, couplings=couplings[0]))
        settings = {"beta_max": COLD, "beta_min": 0.4, "num_temperatures": 6}
        settings |= {"method": jt.replica_exchange(kernel), "observables": {}}
        target = Partial(glass.energy, couplings=couplings[0])
        return target, jnp.ones(SPINS), {"couplings": list(couplings)}, settings
    if name == "Double well":
        shapes = random.uniform([4, -1, -3, 0.3], [10, 1, 3, 3], (count, 4))
        settings = {"beta_min": 0.1, "num_temperatures": 4, "observables": {"x": lambda x: x[0]}}
        return Partial(well, shape=shapes[0]), jnp.zeros(2), {"shape": shapes}, settings
    if name == "Logistic regression":
        rows = random.normal(size=(count, 50, 4))
        logits = rows @ random.normal(size=(count, 4, 1))
        signed = rows * np.sign(logits + random.logistic(size=logits.shape))
        posterior = jt.Posterior(
            lambda x: -x @ x / 8,
            Partial(logistic, signed=signed[0]),
            lambda key: 2 * jax.random.normal(key, (4,)),
        )
        settings = {"num_temperatures": 6, "observables": {}}
        return posterior, jnp.zeros(4), {"signed": signed}, settings
    system = jt.systems.lennard_jones()
    settings = {"beta_max": system.beta_max, "beta_min": system.beta_min, "num_temperatures": 4}
    grid = {"depth": np.geomspace(0.7, 1.4, count)}
    target = Partial(scaled, system.potential)
    return target, system.initial_position, grid, settings | {"observables": {}}


def seconds(name: str, is_sweep: bool) -> list[float]:
    """Of a first call, and of a second."""
    warnings.simplefilter("ignore", jt.TemperingWarning)
    target, start, grid, settings = problem(name, POINTS)

    def call() -> None:
        if is_sweep:
            table = jt.sweep(0, target, start, grid=grid, num_chains=CHAINS, **settings, **STEPS)
            assert not table["has_failed"].any()
        else:
            result = jt.sample(0, target, start, num_chains=POINTS * CHAINS, **settings, **STEPS)
            result.expectation("energy"), result.heat_capacity()

    return [timed(call)[1] for _ in range(2)]


def sweeps() -> dict[str, Table]:
    rows = []
    for name in ("Spin glass", "LJ13", "Logistic regression", "Double well"):
        one, swept = (np.array(fresh(seconds, name, is_sweep)) for is_sweep in (False, True))
        rows.append([name, one[0], swept[0], *swept / one])
    return {"sweeps": Table(("Problem", "One run, s", "Sweep, s", "Ratio", "Warm"), rows)}
