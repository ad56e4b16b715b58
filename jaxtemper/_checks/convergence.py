"""The test of convergence. Warm-up, a run's goals and its warnings all go by it."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxtemper._statistics.batches import Batches
from jaxtemper._statistics.cells import MANY_CHAINS


class Limits(NamedTuple):
    drift: float  # Of early draws against late ones, as a normal deviate.
    early: tuple[float, ...]  # The shares of the time that are tried as early.
    r_hat: float
    effective_size: float
    round_trips: float  # Over all chains.

    @classmethod
    def of_warm_up(cls, num_chains: int) -> "Limits":
        """A drift is cheap to wait out, and R-hat falls later by itself.

        Two round trips in each chain have brought the hot rung's modes down the ladder.
        """
        return cls(2, (0.25, 0.5), 1.25, 0, 2 * num_chains)

    @classmethod
    def of_draws(cls, num_chains: int, may_remember: bool) -> "Limits":
        """The spread of many chains is itself the error bar, so each of them may be shorter.

        But then only warm-up can have lost the start, which a short one `may_remember`.
        """
        r_hat = 1.1 if may_remember or num_chains < MANY_CHAINS else 1.2
        return cls(3.9, (0.125, 0.25, 0.5), r_hat, 50, max(3, num_chains / 2))


@dataclasses.dataclass(frozen=True)
class Convergence:
    """Of chains with these means of their probes. Each part is worked out when it is asked for."""

    batches: Batches
    round_trips: float
    limits: Limits

    @functools.cached_property
    def drift(self) -> tuple[float, int]:
        """Its size, and the probe that shows it most."""
        return self.batches.drift(self.limits.early)

    @functools.cached_property
    def r_hat(self) -> np.ndarray:
        return self.batches.r_hat()

    @functools.cached_property
    def effective_size(self) -> np.ndarray:
        return self.batches.effective_size()

    @property
    def is_stationary(self) -> bool:
        return not self.drift[0] > self.limits.drift

    @property
    def chains_agree(self) -> bool:
        """Too few draws to tell do not pass."""
        return bool(self.r_hat.max() <= self.limits.r_hat)

    @property
    def is_long_enough(self) -> bool:
        return bool(self.effective_size.min() >= self.limits.effective_size)

    @property
    def has_circulated(self) -> bool:
        return self.round_trips >= self.limits.round_trips
