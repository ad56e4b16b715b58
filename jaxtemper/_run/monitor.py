"""The progress bar, and interrupts and deadlines that wait for the present compiled call to end."""

import signal
import sys
import threading
from typing import Any

import jax
from tqdm import tqdm

from jaxtemper._run.clock import Clock


class Monitor:
    def __init__(self, progress: bool | None, max_seconds: float | None = None) -> None:
        self.clock = Clock(max_seconds)
        # The clock stops the present round so many seconds early; or not at all, if this is `None`.
        self.reserve: float | None = None
        if progress is None:
            progress = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._is_shown = progress and jax.process_index() == 0
        self._bar: tqdm | None = None
        self._previous: Any = None
        self._phase = ("", "")
        self.is_interrupted = self._has_draws = False
        self.prefix = ""  # Shown before the name of each phase.

    def __enter__(self) -> "Monitor":
        # Processes could not agree on where to stop, so with several an interrupt just raises.
        is_main = threading.current_thread() is threading.main_thread()
        is_default = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if is_main and is_default and jax.process_count() == 1:
            self._previous = signal.signal(signal.SIGINT, self._interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        if self._previous is not None:
            signal.signal(signal.SIGINT, self._previous)
        if self._bar is not None:
            self._bar.close()
        self._bar, self._phase = None, ("", "")

    def _interrupt(self, *_: object) -> None:
        if self.is_interrupted:
            raise KeyboardInterrupt
        self.is_interrupted = True

    def begin(self, name: str, done: int, total: int | None, *, has_draws: bool) -> None:
        """Start a phase. An interrupt ends one that `has_draws`, and raises in any other."""
        self._has_draws = has_draws
        if self._phase == (self.prefix, name):
            if self._bar is not None:
                self._bar.total = total
            return
        self._phase = (self.prefix, name)
        if self._bar is not None:
            self._bar.close()
        if self._is_shown:
            name = self.prefix + name
            self._bar = tqdm(desc=name, initial=done, total=total, unit=" steps", leave=False)

    def explain(self, reason: str | None) -> None:
        """Say why the phase goes on."""
        if self._bar is not None and (reason or "") != (self._bar.postfix or ""):
            self._bar.set_postfix_str(reason or "")

    def should_stop(self, steps: int) -> bool:
        if self._bar is not None:
            self._bar.update(steps)
        if self.is_interrupted and not self._has_draws:
            raise KeyboardInterrupt
        return self.is_interrupted or (
            self.reserve is not None and self.clock.is_over(self.reserve)
        )
