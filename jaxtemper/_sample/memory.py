"""Whether a run fits in the memory of the host, of its container, and of the devices."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

import jax

from jaxtemper._chains import RunInputs, RunPlan, processes
from jaxtemper._result import tally
from jaxtemper._xla import chosen_devices

_USABLE = 0.7
_COPIES = 6  # Of the positions during a step: gradients, momenta and the proposal.
_ANALYSIS = 24  # The bytes that it adds to each stored replica.
_UNASKED = 0.1  # The share of the memory that a run may fill if it chooses its own length.
_ROOT = Path("/")


def check_memory(inputs: RunInputs, plan: RunPlan, size: int) -> None:
    """Refuse a run of `size` rungs that would not fit, before anything is allocated."""
    method, num_chains, num_samples = plan.method, plan.num_chains, plan.num_samples
    replicas, layout, devices = method._num_replicas(size), inputs.model.layout, chosen_devices()
    each = _COPIES * (layout.size + 4) * layout.dtype.itemsize + inputs.bytes_per_replica
    moving, table = each * replicas * num_chains / jax.process_count(), 0
    fewer = "Use fewer chains with num_chains=."
    if inputs.observables is None:
        kept = (inputs.bytes_per_replica + _ANALYSIS) * replicas * num_chains * num_samples
        remedy = "Keep fewer draws with thin= and num_samples=, or only sums with observables=."
    else:
        table = 8 * math.prod(table_shape(inputs, num_chains, size))
        kept = 2 * table
        remedy = "Pass observables with fewer entries."
    shared = moving if devices[0].platform == "cpu" else 0
    if getattr(method._kernel._lead, "metric", None) == "dense":
        # Its fit takes four draws for each coordinate on every rung, and works in float64.
        dense = 100 * layout.size**2 * (size + 2)
        if dense > kept + shared:
            remedy = 'A dense metric is the most of that: use metric="low_rank".'
        kept += dense
    places = [(*min(_host_limits()), kept + shared, remedy if kept > shared else fewer)]
    if limit := (devices[0].memory_stats() or {}).get("bytes_limit"):
        share = moving / len(devices)
        name = f"the device {devices[0]} has"
        places.append((limit, name, share + table, remedy if table > share else fewer))
    for limit, name, need, advice in places:
        if need > _USABLE * limit:
            raise ValueError(
                f"This run would need {need / 1e9:,.1f} GB for {num_chains:,} chains × {replicas} "
                f"replicas × {num_samples:,} draws, and {name} {limit / 1e9:.1f} GB. {advice}"
            )


def table_shape(inputs: RunInputs, num_chains: int, size: int) -> tuple[int, ...]:
    """A streaming run's sums: `(span, group, bin, column)`. A family's bins are pairs of rungs."""
    bins = size**2 if inputs.model.is_family else tally.num_bins(size) + 1
    columns = tally.MOMENTS + sum(leaf.size for leaf in jax.tree.leaves(inputs.kept))
    return tally.num_spans(num_chains), tally.num_groups(num_chains), bins, columns


def most_draws(inputs: RunInputs, plan: RunPlan, size: int) -> int:
    """The length past which a run with a goal would store too much."""
    if inputs.observables is not None:
        return 2**31
    each = (inputs.bytes_per_replica + _ANALYSIS) * plan.method._num_replicas(size)
    share = _USABLE / 2 if plan.has_given_length else _UNASKED
    most = share * min(_host_limits())[0] / each / plan.num_chains
    return min(processes.gathered(int(min(most, 2e9))))


def _host_limits() -> Iterator[tuple[int, str]]:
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
