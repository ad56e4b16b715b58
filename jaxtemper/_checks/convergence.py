"""The test of convergence. Warm-up, a run's length, its goals and its warnings all go by it."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxtemper._statistics.batches import Batches
from jaxtemper._statistics.cells import MANY_CHAINS
from jaxtemper._statistics.error_bars import Measured, among
from jaxtemper._statistics.memory import HARMLESS, Memory, left_of_start, shown_memories


class Limits(NamedTuple):
    """Those that cost only time are strict. A sound run passes those that warn all but always."""

    drift: float  # Of early draws against late ones, as a normal deviate.
    early: tuple[float, ...]  # The shares of the time that are tried as early.
    r_hat: float
    effective_size: float
    round_trips: float  # Over all chains.
    memory: float  # The evidence that the probes hold their start, as a log likelihood ratio.
    chance: float  # That of the memory which a rung's energies show.
    start: float  # What that may leave of the start, in error bars.

    @classmethod
    def of_warm_up(cls, num_chains: int) -> "Limits":
        """A drift is cheap to wait out, and R-hat falls later by itself.

        Two round trips in each chain have brought the hot rung's modes down the ladder.
        """
        return cls(2, (0.25, 0.5), 1.25, 0, 2 * num_chains, 2, 1e-3, HARMLESS)

    @classmethod
    def of_draws(cls, num_chains: int, may_remember: bool) -> "Limits":
        """The spread of many chains is itself the error bar, so each of them may be shorter.

        But then only warm-up can have lost the start, which a short one `may_remember`.
        """
        r_hat = 1.1 if may_remember or num_chains < MANY_CHAINS else 1.2
        return cls(3.9, (0.125, 0.25, 0.5), r_hat, 50, max(3, num_chains / 2), 10, 1e-5, 1)

    @property
    def strict(self) -> "Limits":
        """For a run that can go on. About one sound run in thirty then does."""
        return self._replace(drift=2.5, r_hat=1.1, memory=2, chance=1e-3, start=HARMLESS)

    def lingering(
        self,
        cells: tuple[int, ...],
        drift: np.ndarray,
        persistence: np.ndarray,
        dropped: float,
        num_chains: int,
    ) -> float | None:
        """The run's length in τ, if it holds its start after `dropped` of such lengths."""
        times = shown_memories(cells, drift, persistence, self.chance)
        is_left = times < np.inf and left_of_start(times, dropped, num_chains) > self.start
        return times if is_left else None


class RungEnergies(NamedTuple):
    """The mean energy on each rung, its effective sample size, and the cells behind them."""

    found: Measured
    effective_size: np.ndarray
    cells: tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Convergence:
    """Of chains with these means of their probes. Each part is worked out when it is asked for.

    `dropped` is the time before the draws and `length` theirs, in the units of the batches' sizes.
    """

    batches: Batches
    round_trips: float
    limits: Limits
    num_chains: int
    dropped: float
    length: float
    rungs: RungEnergies | None = None

    def under(self, limits: Limits) -> "Convergence":
        """With what has been worked out, none of which depends on a strict limit."""
        new = dataclasses.replace(self, limits=limits)
        vars(new).update(vars(self) | vars(new))
        return new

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

    @functools.cached_property
    def memory(self) -> Memory:
        return Memory(self.batches)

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

    @property
    def lingering_probe(self) -> int | None:
        """One that still holds its start; or whose estimate would be doubted as holding it."""
        evidence, probe = self.memory.of_start(self.dropped, self.length, self.num_chains)
        if evidence > self.limits.memory:
            return probe
        if self.rungs is None:
            return None
        cells, persistence = self.memory.persistence(self.rungs.cells[0])
        return self._most_persistent(cells, np.zeros(1), persistence)

    def would_linger(self, time: float) -> bool:
        """Whether a probe would plainly hold its start, were so long dropped and as long drawn."""
        certain = Limits.of_draws(self.num_chains, False).memory
        return self.memory.of_start(time, time, self.num_chains)[0] > certain

    @property
    def unsettled_rung(self) -> int | None:
        """One whose energies drift, or hold their start."""
        if self.rungs is None:
            return None
        found, limits = self.rungs.found, self.limits
        # This deviate is of either sign, and the probes' is of one.
        if found.drift.max() > among(limits.drift + 0.3, found.drift.size):
            return int(found.drift.argmax())
        return self._most_persistent(self.rungs.cells, found.drift, found.persistence)

    def _most_persistent(
        self, cells: tuple[int, ...], drift: np.ndarray, persistence: np.ndarray
    ) -> int | None:
        """If that leaves too much of the start."""
        dropped = self.dropped / self.length
        times = self.limits.lingering(cells, drift, persistence, dropped, self.num_chains)
        return None if times is None else int(persistence.argmax())

    @property
    def holds_start(self) -> bool:
        """Whether the draws are biased, so that more of them are no cure."""
        places = self.lingering_probe, self.unsettled_rung
        return not self.is_stationary or places != (None, None)
