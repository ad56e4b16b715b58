"""One window of warm-up, and the form of an adapter."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxtemper._chains import BlockReport, Chains, RunInputs, RunPlan, Steps
from jaxtemper._landscape.terrain import Terrain
from jaxtemper._targets import State
from jaxtemper._warmup.fitting import Fit
from jaxtemper._warmup.stage import Stage

_MOST_ENERGIES = 8192  # For each rung. They fix a swap rate to about 1%.
# After these, settings that still move are taken to move by noise; sooner after a scout.
_PATIENT_WINDOWS, _PATIENT_AFTER_SCOUT = 12, 7
MOST_CALM_CHANGE = 0.7  # In the log of a setting: a factor of two costs little efficiency.


class Guess(NamedTuple):
    """What is known of each rung before the first step. From `fits` on it comes from the scout."""

    inputs: RunInputs
    betas: np.ndarray
    position: Any  # The held form, ending in `(replica, chain)`.
    scales: np.ndarray  # `(rung, coordinate)`.
    fits: list[Fit] | None = None
    step_sizes: np.ndarray | None = None
    is_one_well: bool = False
    is_endless: bool = False  # The prior cannot be normalised.
    walkers: Any = None  # Points `(coordinate, walker)` of the hottest rung.
    reference: Any = None  # What the search for modes found.
    is_vouched_for: bool = False  # That of another run stands in for it.


class Seen(NamedTuple):
    """What one run's blocks showed. The late ones had time to follow the last window's changes."""

    blocks: BlockReport  # With a first axis of blocks.
    draws: dict[str, Any]  # Those of all blocks, one after another.
    first_late: int  # The block.
    states: State | None = None  # Of the first chains, after each late block.
    ends: Any = None  # Of every draw.

    def late(self, draws: Any) -> Any:
        return draws[self.blocks.num_draws[: self.first_late].sum() :]


@dataclasses.dataclass
class Window:
    """What the adapters share. They write to `stage`, `betas` and `restart`, never to `chains`."""

    plan: RunPlan
    stage: Stage
    chains: Chains
    terrain: Terrain
    untuned: Any  # The kernel that is being tuned, as the user gave it.
    betas: np.ndarray
    number: int
    is_last: bool  # Of its stage. It runs with the final settings, but for the step's.
    wants: set[str] = dataclasses.field(default_factory=set)  # Of "states", "ends" and "reduced".
    seen: Seen = dataclasses.field(init=False)
    restart: State | None = None  # Where to launch the chains anew, if the shapes change.

    @property
    def is_overdue(self) -> bool:
        return self.number >= (_PATIENT_AFTER_SCOUT if self.stage.is_scouted else _PATIENT_WINDOWS)

    @property
    def energy(self) -> np.ndarray:
        """The late energies, `(rung, draw)`."""
        energy = self.seen.late(self.seen.draws["energy"])[..., :256]
        energy = energy[:: 1 + energy[:, 0].size // _MOST_ENERGIES]
        return np.moveaxis(energy, 1, 0).reshape(energy.shape[1], -1)


class Steering(Protocol):
    def update(self, block: BlockReport, num_late: int) -> np.ndarray:
        """The runs' step sizes after this block, which follows so many late ones."""

    def close(self) -> None:
        """Put the last values into each run's `Stage`."""


class Adapter:
    """Tunes one quantity. It is made anew for each window; what must last goes into the `Stage`."""

    def __init__(self, window: Window) -> None:
        self.window, self.settings = window, window.stage.settings
        self.kernel: Any = window.chains.method._kernel._lead

    @staticmethod
    def init(plan: RunPlan, stage: Stage, kernel: Any, guess: Guess) -> None:
        """Put the first value into `stage`."""

    @staticmethod
    def applied(method: Any, stage: Stage, size: int) -> Any:
        """The method with the tuned value, if that is not one of the kernel's `Settings`."""
        return method

    @staticmethod
    def steering(windows: list[Window]) -> Steering | None:
        """What moves the step sizes of these runs after each block, if this adapter does."""
        return None

    def measure(self) -> Steps[None]:
        """Do the sums on `window.seen` that many runs can do together, through `stacked`."""
        yield from ()

    def final(self) -> bool:
        """End the window, and return whether the quantity has stopped moving."""
        return True


def in_order(size: int, num_chains: int) -> np.ndarray:
    return np.broadcast_to(np.arange(size)[:, None], (size, num_chains))
