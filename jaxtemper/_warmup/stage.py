"""Where warm-up stands between two windows. With the chains, it is all that a resume needs."""

import dataclasses
from typing import Any

import numpy as np

from jaxtemper._result.batches import Batches

FIRST_BAND = 3  # The half-width that suits the gaps that warm-up makes.


@dataclasses.dataclass
class Settings:
    """The kernel's tuned values; `None` where the user gave the value, or the kernel has none."""

    step_size: Any = None
    scale: Any = None
    num_leapfrog_steps: Any = None

    def applied(self, method: Any, dtype: Any) -> Any:
        values = {
            name: np.asarray(value, np.int32 if name == "num_leapfrog_steps" else dtype)
            for name, value in vars(self).items()
            if value is not None
        }
        return method._with_kernel(**values) if values else method

    def interpolate(self, where: np.ndarray) -> None:
        """Carry the values of each rung to new rungs, at the fractional indices `where`."""
        for name, values in vars(self).items():
            if np.ndim(values):
                logs, lower = np.log(values), np.minimum(where.astype(int), len(values) - 2)
                part = (where - lower).reshape(-1, *[1] * (logs.ndim - 1))
                setattr(self, name, np.exp((1 - part) * logs[lower] + part * logs[lower + 1]))


@dataclasses.dataclass
class Stage:
    """Checkpoints store it by its name and fields, so a new field needs a default."""

    is_pilot: bool
    began: int = 0
    window: int = 0
    resizes: int = 0
    calm_windows: int = 0
    settled_windows: int = 0
    round_trips: float = 0.0
    is_closing: bool = False
    is_done: bool = False
    is_capped: bool = False
    band: int = FIRST_BAND
    log_weights: Any = None
    most_scale: Any = 1e15  # For each coordinate. One that feels no force would grow without end.
    settings: Settings = dataclasses.field(default_factory=Settings)
    history: Batches = dataclasses.field(default_factory=Batches.empty)
