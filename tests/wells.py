"""One family of wells under every method, for the tests of `jt.sample`."""

import jax.numpy as jnp
import numpy as np
import pytest
from agreement import doubted
from jax.tree_util import Partial

import jaxtemper as jt

LADDER = [1.0, 0.5, 0.25]
START = np.array([1.0, 1.0])
METHODS = {
    "replica_exchange": {},
    "infinite_swap": {"method": jt.infinite_swap(jt.integrators.baoab(0.1)), "thin": 8},
    "simulated_tempering": {"method": jt.simulated_tempering(jt.integrators.baoab(0.1)), "thin": 8},
    "switching_process": {"method": jt.switching_process(0.01, 2.0), "thin": 32},
}
# Euler-Maruyama widens a unit Gaussian's variance by h/2, and BAOAB by less.
BIAS = {name: 0.0 if name == "replica_exchange" else 0.01 for name in METHODS}
EVERY_METHOD = pytest.mark.parametrize("name", METHODS)


# One family of potentials, so that one compiled program serves each method.
def _well(offset, centre, scale, wall, edge, beyond, ridge, x):
    z = (x - centre) / scale
    energy = 0.5 * jnp.sum(z**2) + offset + ridge * jnp.minimum((z[0] ** 2 - 1) ** 2, 1)
    energy = jnp.where(z[0] < wall, jnp.inf, energy)
    return jnp.where(jnp.abs(z[0]) > edge, beyond, energy)


def well(
    offset=0.0, centre=(0, 0), scale=(1, 1), wall=-np.inf, edge=np.inf, beyond=np.nan, ridge=0
):
    values = (offset, centre, scale, wall, edge, beyond, ridge)
    return Partial(_well, *(np.asarray(value, np.float32) for value in values))


def arguments(name="replica_exchange", **options):
    return {"betas": LADDER, "num_chains": 32, "num_samples": 500, **METHODS[name], **options}


def run(name="replica_exchange", potential=None, start=START, key=0, **options):
    return jt.sample(key, potential or well(), start, **arguments(name, **options))


def doubt(name="replica_exchange", potential=None, start=START, **options):
    return doubted(0, potential or well(), start, **arguments(name, **options))


def square(x):
    return x[0] ** 2
