"""What `tune_path` gains: round trips, and the variance of a free energy.

`python -m bench.paths FOLDER` adds a real posterior, from the files of `bench/regressions.py`.
"""

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxtemper as jt
from bench import alchemy
from bench.common import table

WIDTH = 0.02
NORMALS = jt.Family(
    lambda ends, rung: rung["a"] * ends[0] + rung["b"] * ends[1],
    features=lambda x: ((x + 1) ** 2 / (2 * WIDTH**2), (x - 1) ** 2 / (2 * WIDTH**2)),
)
SHORTEST = 2 * np.sqrt(2) * np.arcsinh(1 / (np.sqrt(2) * WIDTH))


def straight(size: int) -> dict[str, np.ndarray]:
    return {"a": np.linspace(1, 0, size), "b": np.linspace(0, 1, size)}


def length(ladder: dict[str, np.ndarray]) -> float:
    """The thermodynamic length of the straight pieces between the rungs of `NORMALS`."""
    a, b = (x[:-1] + np.linspace(0, 1, 2000)[:, None] * np.diff(x) for x in map(ladder.get, "ab"))
    mean, width = (b - a) / (a + b), WIDTH / np.sqrt(a + b)
    pieces = np.hypot(np.diff(mean, axis=0), np.sqrt(2) * np.diff(width, axis=0))
    return float(np.sum(pieces / np.sqrt(width[1:] * width[:-1])))


def measured(
    name: str, family: jt.Family, start: Any, ladder: Any, **options: Any
) -> tuple[Any, ...]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.TemperingWarning)
        result = jt.sample(1, family, start, ladder=ladder, reference=None, **options)
        found = result.log_normalizer(at=jax.tree.map(lambda leaf: leaf[-1], ladder))
    facts = result.diagnostics
    row = (name, f"{facts.barrier:.1f}", f"{facts.overlap.min():.2f}", f"{facts.round_trips:,}")
    print(*row, found, *(w.message for w in caught), flush=True)
    return *row, found, f"{result.num_evaluations:,}", len(caught)


def tuned(family: jt.Family, start: Any, ladder: Any) -> Any:
    began = time.perf_counter()
    path = jt.tune_path(0, family, start, ladder=ladder)
    print(f"{path} in {time.perf_counter() - began:.0f} s", flush=True)
    return path.ladder


def normals() -> list[tuple[Any, ...]]:
    ladders = {"straight": straight(24), "bent": tuned(NORMALS, -1.0, straight(24))}
    print(f"Length over the shortest: {length(ladders['bent']) / SHORTEST:.3f}")
    return [measured(f"Two normals, {n}", NORMALS, -1.0, x) for n, x in ladders.items()]


def three_ways(name: str, family: jt.Family, start: Any, line: Any, places: Any) -> list[Any]:
    """The `line` at these places, at the best places, and free to bend."""
    along = jt.Family(lambda x, place: family.energy(x, line(place)), family.features)
    spaced = line(tuned(along, start, places))
    ladders = {"as given": line(places), "spaced": spaced, "bent": tuned(family, start, spaced)}
    return [measured(f"{name}, {n}", family, start, x) for n, x in ladders.items()]


def posterior(folder: Path, name: str = "kilpisjarvi") -> list[tuple[Any, ...]]:
    """From the posterior to the prior, by their two powers and by a tether on each parameter."""
    from bench import regressions

    problem = regressions.load(folder, name)
    model = jt.from_numpyro(problem.model, *problem.arguments)
    draws = jax.vmap(model.sample_prior)(jax.random.split(jax.random.key(0), 1024))
    flat = jax.vmap(lambda x: ravel_pytree(x)[0])(draws)

    def features(x: Any) -> Any:
        z = (ravel_pytree(x)[0] - flat.mean(axis=0)) / flat.std(axis=0)
        return -model.log_prior(x), -model.log_likelihood(x), jnp.append(z, z**2)

    def energy(features: Any, rung: Any) -> Any:
        prior, likelihood, moments = features
        return rung["prior"] * prior + rung["data"] * likelihood + rung["tether"] @ moments

    def line(power: Any) -> dict[str, Any]:
        none = 0 * power[..., None] * np.zeros(2 * flat.shape[1], np.float32)
        return {"prior": 1 + 0 * power, "data": power, "tether": none}

    print(f"By quadrature, -log Z = {-regressions.log_evidence(name, problem):.3f}")
    powers = np.linspace(1, 0, 12) ** 5
    return three_ways(name, jt.Family(energy, features), model.sample_prior, line, powers)


def main() -> None:
    rows = normals()
    rows += three_ways("A solute", *alchemy.droplet(), alchemy.usual_path, np.linspace(0, 1, 10))
    rows += posterior(Path(sys.argv[1]), *sys.argv[2:]) if sys.argv[1:] else []
    head = ("Path", "Barrier", "Least overlap", "Round trips", "log Z ratio", "Forces", "Warnings")
    print(table(head, rows))


if __name__ == "__main__":
    main()
