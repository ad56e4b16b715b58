"""The points of a sweep, run in batches of one shape."""

import collections
import contextlib
import dataclasses
import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxtemper._chains import (
    Batch,
    Monitor,
    RunInputs,
    RunPlan,
    SharedFailure,
    Steps,
    alone,
    in_step,
)
from jaxtemper._errors.faults import collected
from jaxtemper._result.result import Result
from jaxtemper._sample.driver import Driver
from jaxtemper._sample.memory import most_runs
from jaxtemper._sample.neighbours import Neighbours
from jaxtemper._sample.sizes import likely_rungs, with_chains
from jaxtemper._storage.codec import StorageError
from jaxtemper._sweep.dataset import PointSummary, Variables
from jaxtemper._xla import (
    calls_python,
    chosen_devices,
    is_accelerated,
    num_bytes,
    num_cores,
    one_blas_thread,
    shapes_of,
    tile_bytes,
)

# The most points and chains in a batch, on a CPU and on each accelerator. On a CPU more would gain
# nothing, and a kill would lose more.
_MOST_ON_CPU, _MOST_ON_ACCELERATOR = (128, 2048), (1024, 2**16)
_MOST_CHAINS_ON_A_CORE = 512  # More in one point fill a CPU by themselves.


class Point(NamedTuple):
    """`inputs` has been checked, and `messages` are the warnings of that."""

    place: tuple[int, ...]
    inputs: RunInputs
    plan: RunPlan
    folder: Any
    is_saved: bool
    messages: list[str]


def salt_of(arrays: Any) -> int:
    """64 bits that depend on their values alone, or 0 for none."""
    if not (leaves := jax.tree.leaves(arrays)):
        return 0
    text = b"".join(np.asarray(x, np.float32).tobytes() for x in leaves if not isinstance(x, str))
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest())


def batches_of(points: list[Point]) -> list[list[Point]]:
    """In the order of their first points. Each point knows its batch, unless it runs alone."""
    groups: dict[Any, list[Point]] = {}
    for point in points:
        inputs, plan = point.inputs, point.plan
        sizes = (plan.num_chains, plan.num_temperatures, shapes_of(plan.betas), plan.thin)
        groups.setdefault((inputs.digest, sizes, shapes_of(_arrays(point))), []).append(point)
    batches = []
    for group in groups.values():
        shared = _shared(group)
        own = num_bytes([x for x in jax.tree.leaves(_arrays(group[0])) if id(x) not in shared])
        rungs = likely_rungs(group[0].plan, group[0].inputs)
        count = -(-len(group) // _most_points(group[0], rungs, own))
        size = -(-len(group) // count)
        if size > 1:
            batch = Batch(size, rungs, shared)
            group = [x._replace(inputs=dataclasses.replace(x.inputs, batch=batch)) for x in group]
        batches += [group[first : first + size] for first in range(0, len(group), size)]
    order = {point.place: number for number, point in enumerate(points)}
    return sorted(batches, key=lambda batch: order[batch[0].place])


def _arrays(point: Point) -> Any:
    inputs = point.inputs
    return (
        inputs.model,
        point.plan.method,
        inputs.observables,
        inputs.watch,
        inputs.pair_observables,
    )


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


def _is_same(first: Any, second: Any) -> bool:
    return first is second or (isinstance(first.dtype, np.dtype) and np.array_equal(first, second))


def _most_points(point: Point, rungs: int, own: int) -> int:
    inputs, devices = point.inputs, len(chosen_devices()) * jax.process_count()
    plan = with_chains(point.plan, inputs)
    points, chains = (devices * x for x in _MOST_ON_ACCELERATOR)
    if not is_accelerated():
        workers = max(devices, num_cores() * jax.process_count())
        if plan.num_chains > _MOST_CHAINS_ON_A_CORE:
            return 1
        points, chains = (x * max(1, workers // 8) for x in _MOST_ON_CPU)
    elif rungs * plan.num_chains * inputs.peak_bytes > tile_bytes(chosen_devices()[0]):
        return 1  # A batch's tile holds whole runs, and this one's chains need several.
    if calls_python(inputs.digest):  # A callback may have no rule for `vmap`.
        return 1
    return max(1, min(points, chains // plan.num_chains, most_runs(inputs, plan, rungs, own)))


class Runner:
    """Runs batches, and keeps what `measure` makes of each result.

    Attributes:
        summaries: Those of the points that have ended.
        first_error: That of the first point that failed.
    """

    def __init__(
        self, monitor: Monitor, every: int | None, measure: Callable[[Result], Variables]
    ) -> None:
        self._monitor, self._every, self._measure = monitor, every, measure
        self.summaries: dict[tuple[int, ...], PointSummary] = {}
        self.first_error: Exception | None = None

    @contextlib.contextmanager
    def failing_alone(self, index: tuple[int, ...]) -> Iterator[None]:
        """An error marks this point and stops no other, unless it is one of storage."""
        try:
            yield
        except (StorageError, OSError, SharedFailure):
            raise
        except Exception as error:
            self.summaries[index] = PointSummary({}, [f"{type(error).__name__}: {error}"])
            self.first_error = self.first_error or error

    def run(self, points: list[Point]) -> None:
        """Until all have ended, or the time is up, or the user interrupts."""
        queue, monitor, done = collections.deque(batches_of(points)), self._monitor, 0
        while queue and not monitor.is_interrupted:
            batch = queue.popleft()
            last = f"-{done + len(batch)}" * (len(batch) > 1)
            monitor.prefix = f"point{'s' * bool(last)} {done + 1}{last}/{len(points)}, "
            monitor.clock.begin_run((len(points) - done) / len(batch))
            if done and monitor.clock.is_late():
                break
            if batch[0].inputs.batch is None:
                alone(self._steps(batch[0], None))
            else:
                neighbours = Neighbours(is_replayed=not all(point.is_saved for point in batch))
                with one_blas_thread(batch[0].inputs.model.layout.size):
                    collections.deque(
                        in_step([self._steps(point, neighbours) for point in batch]), 0
                    )
            # Alone, a point that a shared call failed for either runs or shows its own error.
            again = [point for point in batch if point.place not in self.summaries]
            for point in reversed(again):
                queue.appendleft(
                    [point._replace(inputs=dataclasses.replace(point.inputs, batch=None))]
                )
            done += len(batch) - len(again)

    def _steps(self, point: Point, neighbours: Neighbours | None) -> Steps[None]:
        if self._monitor.is_interrupted:
            raise KeyboardInterrupt
        with (
            contextlib.suppress(SharedFailure),
            self.failing_alone(point.place),
            collected() as messages,
        ):
            messages += point.messages
            given = (self._monitor, point.folder, self._every, neighbours)
            with Driver(point.inputs, point.plan, *given) as driver:
                yield from driver.warm_up()
                yield from driver.draw()
                result = driver.build_result()
            messages += result.diagnostics.warnings
            self.summaries[point.place] = PointSummary(self._measure(result), messages)
