"""What warm-up needs from the host layer."""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxtemper._result.batches import Batches
from jaxtemper._state import State
from jaxtemper._targets import Model


class Block(NamedTuple):
    """A stretch of steps. All arrays end in `(replica, chain)`."""

    num_draws: int
    num_steps: int
    totals: dict[str, np.ndarray]  # Sums of `Info` over the steps.
    draws: dict[str, Any]  # `energy`, `label` and `kept`; the first `num_draws` rows count.
    probes: Batches


class Chains(Protocol):
    method: Any
    model: Model
    betas: np.ndarray
    step: int
    num_chains: int
    capacity: int

    def advance(self, num_draws: int, thin: int, into: Any = None) -> Block: ...

    def state(self, num_chains: int | None = None) -> State: ...

    def export(self) -> list[np.ndarray]: ...

    def restore(self, leaves: list[np.ndarray]) -> None: ...
