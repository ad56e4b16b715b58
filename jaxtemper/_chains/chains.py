"""The chains of one run between two rounds."""

import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxtemper._backend import PyTree, Tiles, collect, unstacked
from jaxtemper._chains.loop import Carry
from jaxtemper._problem import Problem
from jaxtemper._targets import State
from jaxtemper._tempering.method import Method
from jaxtemper.integrators._langevin import Integrator


class Resident:
    """Chains that stay on an accelerator. They cross to the host only if it looks at them."""

    def __init__(self, tiles: Tiles, carries: list[Carry]) -> None:
        self.tiles, self.carries = tiles, [x._replace(buffers=None) for x in carries]
        self.shape = len(carries[0].is_returning), tiles.count

    def first(self, count: int | None) -> PyTree:
        return unstacked(collect(self.tiles.send([x[1:3] for x in self.carries], count)), 1)[0]

    @functools.cached_property
    def whole(self) -> PyTree:
        return self.first(None)


class Chains(NamedTuple):
    """Every array ends in the chains."""

    keys: np.ndarray
    held: tuple[State, np.ndarray] | Resident  # The `state`, and `is_returning`.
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
        return cls(keys, (state, np.zeros(rung.shape, bool)), step, not is_inertial)

    @property
    def arrays(self) -> tuple[State, np.ndarray]:
        return self.held.whole if isinstance(self.held, Resident) else self.held

    @property
    def state(self) -> State:
        return self.arrays[0]

    @property
    def is_returning(self) -> np.ndarray:
        """Which replicas have been hottest since they were last coldest."""
        return self.arrays[1]

    @property
    def shape(self) -> tuple[int, int]:
        return self.held.shape if isinstance(self.held, Resident) else self.held[1].shape

    @property
    def num_replicas(self) -> int:
        return self.shape[0]

    @property
    def num_chains(self) -> int:
        return self.shape[1]

    def first(self, count: int | None) -> State:
        """The state of the first chains."""
        if isinstance(self.held, Resident):
            return self.held.first(count)[0]
        return jax.tree.map(lambda x: x[..., :count], self.state)


def in_order(size: int, num_chains: int) -> np.ndarray:
    return np.broadcast_to(np.arange(size, dtype=np.int32)[:, None], (size, num_chains))
