"""Where warm-up stands between two windows. With the chains, it is all that a resume needs."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxtemper._result.batches import Batches

FIRST_BAND = 3  # The half-width that suits the gaps that warm-up makes.


@dataclasses.dataclass
class Settings:
    """The kernel's tuned values; `None` where the user gave the value, or the kernel has none."""

    step_size: Any = None
    scale: Any = None
    num_leapfrog_steps: Any = None
    frame: Any = None
    mixture: Any = None  # The method's, for jumps between modes.

    def applied(self, method: Any, dtype: Any) -> Any:
        kinds = {"step_size": dtype, "scale": dtype, "num_leapfrog_steps": np.int32}
        values: dict[str, Any] = {
            name: np.asarray(value, kind)
            for name, kind in kinds.items()
            if (value := getattr(self, name)) is not None
        }
        values |= {} if self.frame is None else {"_frame": self.frame, "metric": self.frame._name}
        return method._with_kernel(**values) if values else method

    def interpolate(self, where: np.ndarray) -> None:
        """Carry the values of each rung to new rungs, at the fractional indices `where`."""
        if self.step_size is not None:
            self.step_size = between(self.step_size, where)
        if self.scale is not None:
            self.scale = (between if self.frame is None else in_proportion)(self.scale, where)
        nearest = where.round().astype(int)
        self.frame = self.frame and jax.tree.map(lambda x: x[nearest], self.frame)
        self.mixture = self.mixture and jax.tree.map(lambda x: x[:, nearest], self.mixture)


def between(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    """Positive values at fractional indices, interpolated in their logs."""
    logs, lower = np.log(values), where.astype(int)
    part = (where - lower).reshape(-1, *[1] * (logs.ndim - 1))
    return np.exp((1 - part) * logs[lower] + part * logs[np.minimum(lower + 1, len(logs) - 1)])


def in_proportion(scales: np.ndarray, where: np.ndarray) -> np.ndarray:
    """As `between`, but with the nearest row's proportions, on which its frame depends."""
    nearest = scales[where.round().astype(int)]
    return nearest * np.exp(np.log(between(scales, where) / nearest).mean(1, keepdims=True))


@dataclasses.dataclass
class Gait:
    """An integrator's tuned values, with `None` for what it lacks or the user gave.

    Checkpoints store it by its fields.
    """

    leap: float  # The step of BAOAB that moves as far.
    memory: float  # The time for which inertia carries the slowest motion.
    mass: np.ndarray | None
    hot_mass: np.ndarray | None
    num_moves: int = 1
    slack: float = 1.0  # The longest stable leap, over this one.
    gauge: Any = None  # Its readings at this leap.
    precision: Any = None  # What turns those into error bars of the run.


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
    is_cut_short: bool = False  # By the clock.
    is_scouted: bool = False
    is_one_well: bool = False  # Walkers from all over the prior came down to one place.
    num_evaluations: int | None = None  # Since the run began. Older formats did not count them.
    copied_at: int | None = None  # The step at which few chains were copied to make up the rest.
    is_vouched_for: bool = False  # The search of a like point of its sweep found nothing amiss.
    reference: Any = None  # What is known of the modes.
    # If the ladder is not what holds the slowest probe back: the leapfrog steps that suit that.
    slow_leaps: int = 0
    gait: Gait | None = None
    band: int = FIRST_BAND
    log_weights: Any = None
    most_scale: Any = 1e15  # For each coordinate. One that feels no force would grow without end.
    settings: Settings = dataclasses.field(default_factory=Settings)
    history: Batches = dataclasses.field(default_factory=Batches.empty)

    def count(self, evaluations: int) -> None:
        if self.num_evaluations is not None:
            self.num_evaluations += evaluations
