"""P(φ > 0) of alanine dipeptide at 300 K, against replica exchange in OpenMM.

Cost is the squared error bar × wall seconds, with warm-up and compilation. The warm cost leaves
compilation out. `python -m bench.molecule default 0 1 2` runs one sampler on these keys.
"""

import functools
import multiprocessing
import os
import sys
import time
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import openmm

import jaxtemper as jt
from bench.alanine import PHI, alanine_dipeptide, context_of, positions_of, torsion
from bench.common import table, timed

KELVIN = np.geomspace(300, 1200, 8)
# The peer's time step in ps, its masses for hydrogen and the rest, and the steps between swaps.
SETTINGS = {"openmm": (0.001, None, 100), "openmm_heavy": (0.003, (4.0, 10.0), 50)}
PEER_SECONDS, PEER_BATCHES = 240, 12  # On each core; the first batch is its warm-up.


# Umbrellas on φ at 300 K, in radians and kT: loose in the two basins, and tight on the barrier.
UMBRELLAS = {
    "centre": np.radians([-125.0, -65, -48, -35, -23, -12, -2, 8, 19, 31, 48]),
    "k": np.array([4.0, 20, 70, 100, 120, 120, 120, 120, 100, 70, 20]),
}


def by_temperature(method: Any, key: int, potential: Any, start: Any) -> tuple[jt.Result, Any]:
    cold, hot = jt.betas_from_kelvin(KELVIN[[0, -1]])
    return jt.sample(key, potential, start, beta_max=cold, beta_min=hot, method=method), None


def by_umbrellas(method: Any, key: int, potential: Any, start: Any) -> tuple[jt.Result, Any]:
    beta = float(jt.betas_from_kelvin(KELVIN[0]))
    family = jt.Family(
        lambda both, rung: beta * both[0] + rung["k"] * (1 - jnp.cos(both[1] - rung["centre"])),
        features=lambda x: (potential(x), torsion(x, PHI, jnp)),
    )
    result = jt.sample(key, family, start, ladder=UMBRELLAS, method=method, num_chains=32)
    return result, {"centre": 0.0, "k": 0.0}


def ours(run: Any, method: Any, key: int) -> tuple[jt.Estimate, float, float, str]:
    """The answer, the seconds, those of them spent compiling, and what else to know."""
    system, start = alanine_dipeptide()

    def answer() -> tuple[jt.Estimate, int]:
        result, at = run(method, key, jt.from_openmm(system), start)
        return result.expectation(lambda x: torsion(x, PHI, jnp) > 0, at=at), result.num_evaluations

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        (found, forces), seconds, compiling = timed(answer)
    facts = f"{forces:,} forces, {len(caught)} warnings"
    return found, seconds, compiling, facts + "".join(f": {each.message}" for each in caught)


def fastest_platform() -> str:
    system, start = alanine_dipeptide()

    def seconds(name: str) -> float:
        context = context_of(system, openmm.LangevinMiddleIntegrator(300, 2, 0.001), name)
        context.setPositions(start)
        began = time.perf_counter()
        context.getIntegrator().step(5000)
        return time.perf_counter() - began

    count = openmm.Platform.getNumPlatforms()
    return min((openmm.Platform.getPlatform(i).getName() for i in range(count)), key=seconds)


def exchange(setting: Any, platform: str, seed: int) -> np.ndarray:
    """One chain with even-odd swaps. For each sweep, whether φ > 0 at the coldest rung."""
    (step, masses, stride), (system, start) = setting, alanine_dipeptide()
    for atom in range(len(start) * (masses is not None)):
        is_heavy = system.getParticleMass(atom) > 2 * openmm.unit.dalton
        system.setParticleMass(atom, masses[is_heavy])
    random, betas, contexts = np.random.default_rng(seed), jt.betas_from_kelvin(KELVIN), []
    for kelvin in KELVIN:
        integrator = openmm.LangevinMiddleIntegrator(kelvin, 2.0 if masses is None else 5.0, step)
        integrator.setRandomNumberSeed(int(random.integers(1, 2**31)))
        contexts.append(context_of(system, integrator, platform))
        contexts[-1].setPositions(start)
    seen, end = [], time.perf_counter() + PEER_SECONDS
    while time.perf_counter() < end:
        for context in contexts:
            context.getIntegrator().step(stride)
        states = [
            c.getState(getEnergy=True, getPositions=True, getVelocities=True) for c in contexts
        ]
        seen.append(torsion(positions_of(states[0]), PHI, np) > 0)
        for k in range(len(seen) % 2, len(KELVIN) - 1, 2):
            gap = states[k].getPotentialEnergy() - states[k + 1].getPotentialEnergy()
            gain = (betas[k] - betas[k + 1]) * gap.value_in_unit(openmm.unit.kilojoule_per_mole)
            for to, source in ((k, k + 1), (k + 1, k)) * bool(gain > -random.exponential()):
                speeds = states[source].getVelocities(asNumpy=True)
                contexts[to].setPositions(states[source].getPositions(asNumpy=True))
                contexts[to].setVelocities(speeds * (KELVIN[to] / KELVIN[source]) ** 0.5)
    return np.array(seen)


def peer(name: str, key: int) -> tuple[jt.Estimate, float, float, str]:
    """A chain on each core. The error bar comes from batches, and so errs on the small side."""
    platform, cores = fastest_platform(), os.cpu_count() or 1
    with multiprocessing.get_context("spawn").Pool(cores) as pool:
        run = functools.partial(exchange, SETTINGS[name], platform)
        chains = pool.map(run, range(cores * key, cores * (key + 1)))
    means = [x.mean() for chain in chains for x in np.array_split(chain, PEER_BATCHES)[1:]]
    forces = sum(map(len, chains)) * SETTINGS[name][2] * len(KELVIN)
    found = jt.Estimate(np.mean(means), np.std(means, ddof=1) / len(means) ** 0.5)
    return found, PEER_SECONDS, 0.0, f"{forces:,} forces on the {platform} platform"


SAMPLERS = {
    "default": functools.partial(ours, by_temperature, None),
    "infinite_swap": functools.partial(ours, by_temperature, jt.infinite_swap()),
    "umbrellas": functools.partial(ours, by_umbrellas, None),
    "umbrellas_infinite_swap": functools.partial(ours, by_umbrellas, jt.infinite_swap()),
    **{name: functools.partial(peer, name) for name in SETTINGS},
}


def main() -> None:
    rows = []
    for name in sys.argv[1:2] or SAMPLERS:
        compilation = 0.0  # Later keys reuse the programs of the first, and are charged for them.
        for key in map(int, sys.argv[2:] or range(2 if name in SETTINGS else 5)):
            found, seconds, compiling, facts = SAMPLERS[name](key)
            warm, compilation = seconds - compiling, max(compilation, compiling)
            costs = found.stderr**2 * (warm + compilation), found.stderr**2 * warm
            rows.append((name, key, f"{found:.4f}", warm + compilation, *costs, facts))
            print(*rows[-1], flush=True)
    print(table(("Sampler", "Key", "P(φ > 0)", "Seconds", "Cost", "Warm", ""), rows))


if __name__ == "__main__":
    main()
