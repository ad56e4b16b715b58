"""The number of chains, where the user left it to the library."""

import dataclasses
import math

import jax

from jaxtemper._chains import RunInputs, RunPlan
from jaxtemper._sample import memory
from jaxtemper._sample.starts import UNKNOWN_OFFSET
from jaxtemper._warmup.ladder import first_ladder
from jaxtemper._xla import chosen_devices, filling_chains, is_accelerated

# With a goal, by the operations in an evaluation. Warm-up costs the same for every chain, so a
# costly target gets few.
_CHAINS_FOR_A_GOAL = ((3e3, 64), (3e4, 32), (1e5, 16), (math.inf, 8))


def likely_rungs(plan: RunPlan, inputs: RunInputs) -> int:
    """Before the target has been looked at."""
    return len(first_ladder(plan, UNKNOWN_OFFSET, inputs.model.layout.size))


def with_chains(plan: RunPlan, inputs: RunInputs, saved: int | None = None) -> RunPlan:
    """The plan with its number of chains. A run that was `saved` keeps those that it has."""
    if not plan.chooses_chains:
        return plan
    return dataclasses.replace(plan, num_chains=saved or _chosen(plan, inputs))


def _chosen(plan: RunPlan, inputs: RunInputs) -> int:
    chains, devices = plan.num_chains, jax.process_count() * len(chosen_devices())
    if plan.goals is not None:
        chains = next(n for most, n in _CHAINS_FOR_A_GOAL if inputs.cost.operations < most)
        chains = max(chains, 8 * devices)
    if not is_accelerated():
        return chains
    size, widest = likely_rungs(plan, inputs), max(inputs.model.layout.size, inputs.cost.largest)
    filling = devices * filling_chains(plan.method._num_replicas(size) * widest) / plan.num_runs
    stored, held = memory.most_chains(inputs, plan, size)
    return 2 ** int(math.log2(min(max(chains, min(filling, stored)), held)))
