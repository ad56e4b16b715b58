"""The time that a call may take."""

import math
import time

import jax

from jaxtemper._backend import processes

_RESERVE = 0.05  # Of a run's time, for its last checks and its analysis.
_WARM_UP_SHARE = 0.7  # Of the time that is left once the run has been compiled.


class Clock:
    """It starts when it is made. With several processes, all go by the first one's."""

    def __init__(self, max_seconds: float | None) -> None:
        self.max_seconds = max_seconds
        self._began = time.monotonic()
        self._last = self._end = self._began + (math.inf if max_seconds is None else max_seconds)
        self._runs, self.kept_for_draws = 1.0, 0.0

    def begin_run(self, runs_left: float) -> None:
        """A run or a batch begins, and so many of its size are left to share the time."""
        self._began, self._end, self._runs = time.monotonic(), self._last, runs_left

    def take_share(self) -> None:
        """The run has been compiled, for the later ones too, and gets its part of what is left."""
        now = time.monotonic()
        self._end = now + (self._last - now) * (1 - _RESERVE) / self._runs
        self.kept_for_draws = (1 - _WARM_UP_SHARE) * self.left

    @property
    def spent(self) -> float:
        return self.agreed(time.monotonic() - self._began)

    @property
    def left(self) -> float:
        return math.inf if self._end == math.inf else self.agreed(self._end - time.monotonic())

    def is_late(self) -> bool:
        """Every process must ask at the same point of the run."""
        return self.left <= 0

    def is_late_here(self) -> bool:
        """By this process's own time, for work that it does alone."""
        return time.monotonic() >= self._end

    def is_over(self, reserve: float) -> bool:
        """For use between any two steps. With several processes it is never true."""
        return jax.process_count() == 1 and time.monotonic() >= self._end - reserve

    @staticmethod
    def agreed(seconds: float) -> float:
        if jax.process_count() == 1:
            return seconds
        return processes.gathered(round(max(-1e9, min(100 * seconds, 1e9))))[0] / 100


def duration(seconds: float) -> str:
    units = (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60))
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), ("seconds", 1))
    return f"{float(f'{seconds / size:.2g}'):,g} {name}"
