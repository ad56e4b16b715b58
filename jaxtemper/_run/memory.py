"""Whether a run fits in the memory of the host, of its container, and of the devices."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

from jaxtemper._backend import chosen_devices, memory_of, num_bytes, processes
from jaxtemper._problem import Problem
from jaxtemper._record import PairObserver, Pairs, Sums, draw_shapes, sample_budget

_USABLE = 0.7
_COPIES = 6  # Of the positions during a step: gradients, momenta and the proposal.
_ANALYSIS = 24  # The bytes that it adds to each stored replica.
_UNASKED = 0.1  # The share of the memory that a run may fill if it chooses its own length.
_ROUND, _BATCH_BYTES = 8, 2**31  # The second is for each device.
_ROOT = Path("/")


def check_memory(problem: Problem, size: int) -> None:
    """Refuse a run of `size` rungs that would not fit, before anything is allocated."""
    if (
        problem.batch is not None and size <= 2 * problem.batch.num_rungs
    ):  # It has room for several.
        return
    method = problem.plan.method
    num_chains = problem.plan.num_chains
    num_samples = problem.plan.num_samples
    replicas, space, devices = method._num_replicas(size), problem.space, chosen_devices()
    moving = _bytes_in_motion(problem, size) / jax.process_count()
    table = _table_bytes(problem, size)
    fewer = "Use fewer chains with num_chains=."
    if not problem.is_streaming:
        kept = _stored_bytes(problem, size) * num_chains * num_samples + 2 * table
        remedy = "Keep fewer draws with thin= and num_samples=, or only sums with observables=."
    else:
        kept = 2 * table
        remedy = "Pass observables with fewer entries."
    shared = moving if devices[0].platform == "cpu" else 0
    if getattr(method._kernel._lead, "metric", None) == "dense":
        # Its fit takes four draws for each coordinate on every rung, and works in float64.
        dense = 100 * space.size**2 * (size + 2)
        if dense > kept + shared:
            remedy = 'A dense metric is the most of that: use metric="low_rank".'
        kept += dense
    places = [(*min(_host_limits()), kept + shared, remedy if kept > shared else fewer)]
    share, name = moving / len(devices), f"the device {devices[0]} has"
    places.append((memory_of(devices[0]), name, share + table, remedy if table > share else fewer))
    for limit, name, need, advice in places:
        if need > _USABLE * limit:
            raise ValueError(
                f"This run would need {need / 1e9:,.1f} GB for {num_chains:,} chains × {replicas} "
                f"replicas × {num_samples:,} draws, and {name} {limit / 1e9:.1f} GB. {advice}"
            )


def most_runs(problem: Problem, size: int, own: int) -> int:
    """The runs of `size` rungs that a batch has room for, if each has `own` bytes of data."""
    devices, tables = chosen_devices(), _table_bytes(problem, size)
    moving = _bytes_in_motion(problem, size)
    # Warm-up looks at a round's states, and the search keeps a copy of the data.
    each = _ROUND * moving + 2 * tables + sample_budget(problem)[0] + 3 * own
    most = min(_UNASKED * min(_host_limits())[0], _BATCH_BYTES * len(devices)) / each
    return _agreed(min(most, _room_on_devices() / (moving + tables + 2 * own), 2**20))


def most_chains(problem: Problem, size: int) -> tuple[int, int]:
    """On `size` rungs, the chains whose draws the host may store unasked, and the devices hold."""
    stored = _stored_bytes(problem, size) * problem.plan.num_samples * (not problem.is_streaming)
    moving = _bytes_in_motion(problem, size) / problem.plan.num_chains / jax.process_count()
    on_host = _UNASKED * min(_host_limits())[0] / max(stored, 1)
    return _agreed(on_host), _agreed(_room_on_devices() / moving)


def _table_bytes(problem: Problem, size: int) -> int:
    return sum(
        sums.table_bytes(problem, size) for kind in (Sums, Pairs) if (sums := kind.of(problem))
    )


def _pair_bytes(problem: Problem) -> int:
    functions = problem.measures.pair_observables
    return num_bytes(PairObserver(functions).shapes(problem, 1, 2)) if functions else 0


def _room_on_devices() -> float:
    devices = chosen_devices()
    return _USABLE / 2 * memory_of(devices[0]) * len(devices)


def _agreed(count: float) -> int:
    return min(processes.gathered(int(np.clip(count, 1, 2e9))))


def _stored_bytes(problem: Problem, size: int) -> int:
    """Of one draw of one chain."""
    return (num_bytes(draw_shapes(problem)) + _ANALYSIS) * problem.plan.method._num_replicas(size)


def _bytes_in_motion(problem: Problem, size: int) -> float:
    space = problem.space
    replicas = problem.plan.method._num_replicas(size) * problem.plan.num_chains
    each = _COPIES * (space.size + 4) * space.dtype.itemsize + num_bytes(draw_shapes(problem))
    return (each + _pair_bytes(problem) / 2) * replicas


def most_draws(problem: Problem, size: int) -> int:
    """The length past which a run with a goal would store too much."""
    if problem.is_streaming:
        return 2**31
    share = _USABLE / 2 if problem.plan.has_given_length else _UNASKED
    return _agreed(
        share * min(_host_limits())[0] / _stored_bytes(problem, size) / problem.plan.num_chains
    )


def _host_limits() -> Iterator[tuple[float, str]]:
    has_pages = hasattr(os, "sysconf")
    total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if has_pages else 2**34
    yield total, "the machine has"
    for path in _control_group_files():
        with contextlib.suppress(OSError, ValueError):
            yield int(path.read_text()), "this container or job is limited to"
    if sys.platform != "win32":
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            yield limit, "this process is limited to"


def _control_group_files() -> Iterator[Path]:
    """The limits of this process's group and of each above it, in both versions of cgroups."""
    lines = ["0::/", "0:memory:/"]
    with contextlib.suppress(OSError):
        lines += (_ROOT / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or "memory" in controllers.split(","):
            mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
            own = Path(group.lstrip("/"))
            yield from (_ROOT / "sys/fs/cgroup" / mount / g / name for g in (own, *own.parents))
