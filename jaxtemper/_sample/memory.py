"""Whether a run's draws or sums fit in memory."""

import os
from pathlib import Path

import jax

from jaxtemper._chains import RunInputs
from jaxtemper._methods.method import Method
from jaxtemper._result import tally


def check_memory(
    inputs: RunInputs, method: Method, size: int, num_chains: int, num_samples: int
) -> None:
    """Refuse a run whose draws or sums would not fit, before anything is allocated."""
    replicas = method._num_replicas(size)
    if inputs.observables is None:
        # The analysis adds about three numbers of eight bytes to each stored replica.
        need = (inputs.bytes_per_replica + 24) * replicas * num_chains * num_samples
        remedy = "Keep fewer draws with thin= and num_samples=, or only sums with observables=."
    else:
        values = tally.MOMENTS + sum(leaf.size for leaf in jax.tree.leaves(inputs.kept))
        cells = tally.num_spans(num_chains) * tally.num_groups(num_chains) * tally.num_bins(size)
        need, remedy = 16 * cells * values, "Pass observables with fewer entries."
    if need > 0.7 * _memory():
        raise ValueError(
            f"This run would need {need / 1e9:,.1f} GB for {num_chains:,} chains × {replicas} "
            f"replicas × {num_samples:,} draws, and the machine has {_memory() / 1e9:.1f} GB. "
            + remedy
        )


def _memory() -> float:
    total = 2**34
    if hasattr(os, "sysconf"):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    limit = Path("/sys/fs/cgroup/memory.max")
    text = limit.read_text().strip() if os.access(limit, os.R_OK) else ""
    return min(total, int(text)) if text.isdigit() else total
