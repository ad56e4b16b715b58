"""The points of a sweep, cut into batches of one shape."""

import dataclasses
import hashlib
import pathlib
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxtemper._backend import (
    PyTree,
    calls_python,
    chosen_devices,
    is_accelerated,
    num_bytes,
    num_cores,
    shapes_of,
    tile_bytes,
)
from jaxtemper._problem import Batch, Problem
from jaxtemper._run.memory import most_runs
from jaxtemper._run.sizes import chosen_chains, likely_rungs

# The most points and chains in a batch, on a CPU and on each accelerator. On a CPU more would gain
# nothing, and a kill would lose more.
_MOST_ON_CPU, _MOST_ON_ACCELERATOR = (128, 2048), (1024, 2**16)
_MOST_CHAINS_ON_A_CORE = 512  # More in one point fill a CPU by themselves.


class Point(NamedTuple):
    """`problem` has been checked, and `messages` are the warnings of that."""

    place: tuple[int, ...]
    problem: Problem
    folder: pathlib.Path | None
    messages: list[str]

    def in_batch(self, batch: Batch | None) -> "Point":
        return self._replace(problem=dataclasses.replace(self.problem, batch=batch))


def stream_id(arrays: PyTree) -> int:
    """64 bits that depend on their values alone, or 0 for none."""
    if not (leaves := jax.tree.leaves(arrays)):
        return 0
    text = b"".join(np.asarray(x, np.float32).tobytes() for x in leaves if not isinstance(x, str))
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def batches_of(points: list[Point]) -> list[list[Point]]:
    """In the order of their first points. Each point knows its batch, unless it runs alone."""
    groups: dict[Hashable, list[Point]] = {}
    for point in points:
        problem, plan = point.problem, point.problem.plan
        sizes = (plan.num_chains, plan.num_temperatures, shapes_of(plan.betas), plan.thin)
        groups.setdefault((problem.trace.digest, sizes, shapes_of(_arrays(point))), []).append(
            point
        )
    batches = []
    for group in groups.values():
        shared = _shared(group)
        own = num_bytes([x for x in jax.tree.leaves(_arrays(group[0])) if id(x) not in shared])
        rungs = likely_rungs(group[0].problem)
        count = -(-len(group) // _most_points(group[0], rungs, own))
        size = -(-len(group) // count)
        if size > 1:
            batch = Batch(size, rungs, shared, {})
            group = [x.in_batch(batch) for x in group]
        batches += [group[first : first + size] for first in range(0, len(group), size)]
    order = {point.place: number for number, point in enumerate(points)}
    return sorted(batches, key=lambda batch: order[batch[0].place])


def _arrays(point: Point) -> PyTree:
    return point.problem.path, point.problem.plan.method, point.problem.measures


def _shared(group: list[Point]) -> frozenset[int]:
    """The `id` of each array that is the same in all points, wherever it stands."""
    same, others = list[set[int]](), set[int]()
    for column in zip(*(jax.tree.leaves(_arrays(point)) for point in group), strict=True):
        if np.ndim(column[0]) and all(_is_same(column[0], x) for x in column[1:]):
            same.append(set(map(id, column)))
        else:
            others.update(map(id, column))
    while mixed := [ids for ids in same if ids & others]:
        same, others = [ids for ids in same if ids not in mixed], others.union(*mixed)
    return frozenset().union(*same)


def _is_same(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or (isinstance(first.dtype, np.dtype) and np.array_equal(first, second))


def _most_points(point: Point, rungs: int, own: int) -> int:
    problem, devices = point.problem, len(chosen_devices()) * jax.process_count()
    plan = dataclasses.replace(problem.plan, num_chains=chosen_chains(problem))
    points, chains = (devices * x for x in _MOST_ON_ACCELERATOR)
    if not is_accelerated():
        workers = max(devices, num_cores() * jax.process_count())
        if plan.num_chains > _MOST_CHAINS_ON_A_CORE:
            return 1
        points, chains = (x * max(1, workers // 8) for x in _MOST_ON_CPU)
    elif rungs * plan.num_chains * problem.trace.peak_bytes > tile_bytes(chosen_devices()[0]):
        return 1  # A batch's tile holds whole runs, and this one's chains need several.
    if calls_python(problem.trace.digest):  # A callback may have no rule for `vmap`.
        return 1
    return max(
        1,
        min(
            points,
            chains // plan.num_chains,
            most_runs(dataclasses.replace(problem, plan=plan), rungs, own),
        ),
    )
