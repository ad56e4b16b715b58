"""The chains of one run: on the host, or in an `Ensemble` on the devices."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxtemper._chains import gauge, processes
from jaxtemper._chains.ensemble import BlockReport, Ensemble
from jaxtemper._chains.inputs import RunInputs
from jaxtemper._chains.loop import Setup
from jaxtemper._methods.method import Method
from jaxtemper._result.bias import Gauge
from jaxtemper._targets import State
from jaxtemper._xla import shapes_of

_T = TypeVar("_T")


class Chains:
    """Runs whose chains are of one `kind` can share an ensemble.

    Args:
        inputs: The target and the key.
        method: A method whose settings are all given.
        betas: The ladder.
        state: Every replica's position, energies, gradients and rung, ending in `(replica, chain)`.
        step: The index of the next step.
        should_stop: Asked after every compiled call, with the steps that it took.
        room: The number of chains that the tiles are cut for, if there will be more later. The
            same program then serves both.
        keeps_ends: Whether the loop keeps the coldest and the hottest replica as they are held.
    """

    def __init__(
        self,
        inputs: RunInputs,
        method: Method,
        betas: np.ndarray,
        state: State,
        step: int,
        should_stop: Callable[[int], bool],
        room: int = 0,
        keeps_ends: bool = False,
    ) -> None:
        rung = state.rung.astype(np.int32)
        self.inputs, self.model, self.step = inputs, inputs.model, step
        self.num_replicas, self.num_chains = rung.shape
        self.thin = 1  # That of the run, once it draws.
        self.should_stop, self.keeps_ends = should_stop, keeps_ends
        self.room = max(room, self.num_chains)
        self.keys = inputs.chain_keys(self.num_chains)
        self.retune(method, betas)
        sizes = (self.num_chains, self.room, keeps_ends)
        self.kind: Hashable = (inputs.digest, sizes, shapes_of(self.setup))
        replica = np.broadcast_to(np.arange(len(rung), dtype=np.int32)[:, None], rung.shape)
        # What another method carried is left behind.
        state = State(
            state.position, state.energy, rung, replica, *state[4:7], features=state.features
        )
        # The state, and which replicas are on their way back; the second only once the method
        # has added what it carries. Both are in the `home` instead, while there is one.
        self.held: Any = (state, None)
        self.home: Ensemble | None = None
        self.place = 0
        self._copy: State | None = None  # Of the state, while one process looks at it alone.

    def retune(self, method: Any, betas: np.ndarray) -> None:
        """Go on with a method and a ladder of the same shapes."""
        self.method, self.betas = method, betas

    @property
    def setup(self) -> Setup:
        """Here β takes the device's form."""
        inputs, column = self.inputs, self.betas.astype(self.model.layout.dtype)[:, None]
        functions = (inputs.observables, inputs.probes[0], inputs.pair_observables)
        return Setup(self.method, column, inputs.loop_model(self.room), *functions)

    def state(self, num_chains: int | None = None) -> State:
        """The state of the first chains, or of all."""
        if self._copy is None and self.home is not None:
            return self.home.held(self.place, num_chains)[0]
        return jax.tree.map(lambda x: x[..., :num_chains], self._copy or self.held[0])

    def judged_once(self, job: Callable[[], _T]) -> _T:
        """`processes.from_first`, for a job that may ask for the `state`."""
        self._copy = self.state() if jax.process_count() > 1 else None
        try:
            return processes.from_first(job)
        finally:
            self._copy = None

    def export(self) -> list[np.ndarray]:
        """Everything that the next step depends on."""
        return jax.tree.leaves(self._prepared())

    def restore(self, leaves: list[np.ndarray]) -> None:
        """The inverse of `export`."""
        self.held = jax.tree.unflatten(jax.tree.structure(self._prepared()), leaves)
        self.home = None

    def _prepared(self) -> Any:
        if self.home is None and self.held[1] is None:
            Ensemble.of([self])
        return self.held if self.home is None else self.home.held(self.place)

    def evaluations(self, block: BlockReport) -> int:
        """Of the target, in this run's part of some reports."""
        count = np.sum(block.num_steps) * self.method._evaluations(self.model, self.num_replicas)
        each = self.num_replicas * (gauge.NUM_LEAPS + self.model.is_family)
        count += np.sum(block.num_readings) * each
        return int(self.num_chains * count + block.total("num_evaluations").sum(dtype=float))


def empty_gauge(chains: Chains) -> Gauge:
    """For the readings of these chains, which run an integrator."""
    integrator: Any = chains.method._kernel
    units = gauge.units(chains.betas, np)
    return Gauge.empty(units, float(integrator.step_size), integrator._order, chains.num_chains)
