"""The chains of one run, on the host between two rounds."""

from typing import NamedTuple

import jax
import numpy as np

from jaxtemper._problem import Problem
from jaxtemper._targets import State
from jaxtemper._tempering.method import Method
from jaxtemper.integrators._langevin import Integrator


class Chains(NamedTuple):
    """Every array ends in the chains."""

    keys: np.ndarray
    state: State
    is_returning: np.ndarray  # Which replicas have been hottest since they were last coldest.
    step: int  # The index of the next.
    is_prepared: bool  # The state has what the method carries, such as momenta.

    @classmethod
    def of(cls, problem: Problem, method: Method, state: State, step: int) -> "Chains":
        """New chains at these positions, energies and rungs."""
        rung = state.rung.astype(np.int32)
        carried = dict.fromkeys(("momentum", "drift_scale", "hottest_share", "threshold"))
        state = state._replace(rung=rung, replica=in_order(*rung.shape), **carried)
        is_inertial = isinstance(method._kernel, Integrator)
        keys = problem.chain_keys(rung.shape[1])
        return cls(keys, state, np.zeros(rung.shape, bool), step, not is_inertial)

    @property
    def num_replicas(self) -> int:
        return self.is_returning.shape[0]

    @property
    def num_chains(self) -> int:
        return self.is_returning.shape[1]

    def first(self, count: int | None) -> State:
        """The state of the first chains."""
        return jax.tree.map(lambda x: x[..., :count], self.state)


def in_order(size: int, num_chains: int) -> np.ndarray:
    return np.broadcast_to(np.arange(size, dtype=np.int32)[:, None], (size, num_chains))
