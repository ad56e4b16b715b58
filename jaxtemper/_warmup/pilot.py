"""A first stage of the default method, for methods built on an integrator.

Those move hot replicas slowly, and some hold no permutation. So the pilot places their rungs, and
finds the weights of simulated tempering.
"""

from typing import Any

import numpy as np

from jaxtemper._chains import Ensemble, RunPlan
from jaxtemper._methods.simulated_tempering import SimulatedTempering
from jaxtemper._warmup.window import in_order
from jaxtemper.integrators._langevin import Integrator

# The most is a multiple of the error bars' groups, so that copies of a chain share one.
_FEWEST_CHAINS, _MOST_CHAINS = 16, 64


def learns_weights(method: Any) -> bool:
    return isinstance(method, SimulatedTempering) and method.log_weights is None


def has_pilot(plan: RunPlan) -> bool:
    has_work = plan.moves_rungs or learns_weights(plan.method)
    has_time = plan.num_warmup not in (0, 1)
    return has_work and has_time and isinstance(plan.method._kernel, Integrator)


def first_shape(plan: RunPlan, size: int) -> tuple[int, int]:
    """The numbers of replicas and of chains with which warm-up begins."""
    if has_pilot(plan):
        return size, int(np.clip(plan.num_chains, _FEWEST_CHAINS, _MOST_CHAINS))
    return plan.method._num_replicas(size), plan.num_chains


def handed_over(plan: RunPlan, pilot: Ensemble) -> tuple[np.ndarray, np.ndarray]:
    """The positions and rungs from which the user's method goes on."""
    size, chain = len(pilot.betas), np.arange(plan.num_chains)
    rung = chain[None] % size if plan.method._is_single else in_order(size, plan.num_chains)
    return pilot.state().position[:, rung, chain % pilot.num_chains], rung
