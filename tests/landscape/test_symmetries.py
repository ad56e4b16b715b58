"""Free and periodic directions draw no alarm, and nothing else is taken for one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from agreement import assert_agrees, doubted, heard
from landscapes import problem_of

import jaxtemper as jt
from bench.alarms import free_cluster, rotors
from bench.bias import ring_energy
from jaxtemper._landscape.landscape import Landscape
from jaxtemper._run.survey import surveyed

RING = {"beta_max": 4.0, "beta_min": 0.5, "num_chains": 8}
ATOMS = 0.8 * np.random.default_rng(1).normal(size=(5, 3))


def test_a_ring_of_rotors():
    result = jt.sample(0, rotors, np.zeros(16), **RING)
    assert_agrees(result.expectation("energy"), ring_energy(4.0, 16), 0.02)
    assert result.num_warmup < 1500


def turn(key, x):
    return x + 0.2 * jax.random.normal(key, x.shape), 0.0


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [jt.infinite_swap(jt.integrators.baoab(0.1)), jt.replica_exchange(jt.kernels.metropolis(turn))],
    ids=["infinite_swap", "metropolis"],
)
def test_rotors_under_other_methods(method):
    result = jt.sample(0, rotors, np.zeros(16), method=method, thin=8, **RING)
    assert_agrees(result.expectation("energy"), ring_energy(4.0, 16), 0.03, bias=0.01)


@pytest.mark.slow
def test_a_free_cluster_has_the_energy_of_a_tethered_one():
    def tethered(x):
        return free_cluster(x) + 5 * jnp.sum(x.mean(0) ** 2)

    ends = {"beta_max": 10.0, "beta_min": 2.5, "num_temperatures": 5, "num_chains": 16}
    free, held = (jt.sample(0, potential, ATOMS, **ends) for potential in (free_cluster, tethered))
    value, stderr = held.expectation("energy")
    assert_agrees(free.expectation("energy"), value - 1.5 / 10, 0.005, bias=3 * stderr)


def probes(potential, start):
    options = {"betas": [1.0], "num_chains": 2, "num_warmup": 0, "num_samples": 1}
    problem = problem_of(potential, start, **options)
    point = np.asarray(problem.space.adopt(start, ""), float)
    found = surveyed(problem, Landscape.of([problem])[0], point, np.ones(1), None).problem
    return found.coordinates.names(problem.space)


def wrapped(gaps):
    return gaps - 7.3 * jnp.round(gaps / 7.3)


def dimer_in_a_box(x):
    return 10 * (jnp.linalg.norm(wrapped(x[0] - x[1])) - 1) ** 2


FOUND = {
    "atoms in a box": (dimer_in_a_box, np.eye(2) * 0.7, "the distances between the particles"),
    "unlike atoms in a box": (
        lambda x: dimer_in_a_box(x[:2]) + 3 * dimer_in_a_box(x[1:]),
        np.array([[0, 0], [1, 0], [1, 1.0]]),
        "x[1, 0] - x[0, 0], modulo 7.3",
    ),
    "degrees": (lambda x: rotors(x * np.pi / 180), np.zeros(3), "x[1] - x[0], modulo 360"),
    "tiny units": (lambda x: rotors(x * 1e20), np.zeros(3), "x[1] - x[0], modulo 6.283e-20"),
    "a field": (lambda x: rotors(x) - jnp.cos(x).sum(), np.ones(3), "x[0], modulo 6.283"),
    "a stiff torsion": (lambda x: -900 * jnp.cos(3 * x), 0.1, "x, modulo 2.094"),
    "far out": (lambda x: -2 * jnp.cos(x), 5000.3, "x, modulo 6.283"),
    "a power of two": (lambda x: -9 * jnp.cos(np.pi * x / 2), 0.0, "x, modulo 4"),
    "beside heavy tails": (
        lambda x: jnp.sum(jnp.log1p(x["b"] ** 2)) + jnp.cos(x["a"] / 1.7),
        {"a": 0.0, "b": np.ones(9)},
        "x['a'], modulo 10.68",
    ),
    "a long ring": (lambda x: -jnp.sum(jnp.cos(2 * x)), np.zeros(3000), "x[46], modulo 3.142"),
    "a weak torsion": (lambda x: 0.012 * jnp.cos(x), 0.0, "x, modulo 6.283"),
    "a box": (lambda x: wrapped(x[0] - x[1]) ** 2, np.zeros(2), "x[1] - x[0], modulo 7.3"),
    "a long chain": (lambda x: jnp.sum(jnp.diff(x) ** 2), np.zeros(300), "x[5] - x[0]"),
    "a slant": (lambda x: (x[0] + 2 * x[1]) ** 2 + x[2] ** 2, np.zeros(3), "x[1] + 0.5 x[0]"),
    "an unused one": (lambda x: x["b"] ** 2, {"a": 0.0, "b": 0.0}, "x['b']"),
    "flat atoms": (lambda x: free_cluster(x.reshape(5, 3)), ATOMS.ravel(), "the distance"),
    "a plane": (free_cluster, 1.5 * ATOMS[:, :2], "the distance"),
}


@pytest.mark.parametrize("name", FOUND)
def test_what_is_found(name):
    potential, start, expected = FOUND[name]
    assert probes(potential, start)[0].startswith(expected)


NOT_FREE = {
    "isotropic": lambda x: jnp.sum(x**2),
    "mirror images": lambda x: jnp.sum((x**2 - 1) ** 2),
    "a long ridge": lambda x: 1e6 * jnp.sum(jnp.diff(x) ** 2) + jnp.sum(x) ** 2 + x[0] ** 2,
    "heavy tails": lambda x: jnp.sum(jnp.log1p((x - jnp.arange(4)) ** 2)),
    "a washboard": lambda x: jnp.sum(x**2 - 10 * jnp.cos(2 * np.pi * x)),
    "a bowl in a box": lambda x: jnp.where(jnp.abs(x).max() < 1, x @ x, jnp.inf),
    "a flat box": lambda x: jnp.where(jnp.abs(x).max() < 9, 0.0, jnp.inf),
}


@pytest.mark.parametrize("name", NOT_FREE)
def test_what_is_not_free_stays_in_view(name):
    assert probes(NOT_FREE[name], np.full(4, 0.5)) == [f"x[{i}]" for i in range(4)]


@pytest.mark.slow
def test_a_free_coordinate_has_no_average():
    result, said = doubted(
        0, lambda x: (x[0] - x[1]) ** 2, np.zeros(2), betas=[1.0], num_warmup=1000
    )
    assert not said
    assert "free to wander" in heard(result.expectation, lambda x: x[0])[1]
