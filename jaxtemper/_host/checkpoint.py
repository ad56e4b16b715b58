"""Saving a run as it goes, and taking it up again.

A save first adds the new draws as an entry of their own, and then a state that lists all such
entries. The state's appearance is the one moment at which the save takes effect.
"""

import dataclasses
import functools
import time
from typing import Any

import jax
import numpy as np

from jaxtemper import _checks
from jaxtemper._host import identity, processes
from jaxtemper._host.driver import Driver
from jaxtemper._host.folder import REMEDY, Folder
from jaxtemper._result import archive
from jaxtemper._result.codec import StorageError
from jaxtemper._result.record import Record
from jaxtemper._result.result import Result
from jaxtemper._state import State
from jaxtemper._tuning.adaptation import Settings
from jaxtemper._tuning.warmup import Stage

FORMAT, VERSION = "jaxtemper checkpoint", 1
_ENTRIES = r"state-\d{10}|draws-\d{10}-\d{10}"
_CLASSES = (*archive.CLASSES, Stage, Settings)
_LEAST_SECONDS = 30.0
_PATIENCE = 50  # The time between saves, in units of the last one's cost.


def checked_interval(checkpoint: Any, every: Any) -> int | None:
    if every is None:
        return None
    if checkpoint is None:
        raise ValueError("checkpoint_every needs a folder to save to. Pass checkpoint as well.")
    return _checks.count("checkpoint_every", every)


def run(driver: Driver, path: Any, every: int | None) -> Result:
    """Take `driver` to its result, from the start or from the checkpoint at `path`, if any."""
    if path is None:
        driver.start()
        return driver.run()
    arguments = identity.arguments(driver.problem, driver.request)
    with Folder(path, FORMAT, VERSION, _ENTRIES, arguments) as folder:
        checkpoint = Checkpoint(folder, driver, every)
        if not checkpoint.resume():
            driver.start()
        return driver.run(checkpoint)


class Checkpoint:
    def __init__(self, folder: Folder, driver: Driver, every: int | None) -> None:
        self._folder, self._driver, self._every = folder, driver, every
        self._functions = identity.Functions(driver.problem, driver.request)
        self._segments: list[dict[str, Any]] = []  # The entries that hold the draws.
        self._state: str | None = None  # The entry that holds the state.
        self._due = time.monotonic() + _LEAST_SECONDS

    @property
    def _step(self) -> int:
        """The step of the last save."""
        return -1 if self._state is None else int(self._state.removeprefix("state-"))

    def draws_until_due(self, record: Record) -> int | None:
        """The clock never cuts a block, since that would change the rounding of its sums."""
        if self._every is None:
            return None
        interval = -(-self._every // record.thin)
        return interval - record.num_samples % interval

    def offer(self, *, is_needed: bool = False) -> None:
        """Save if it is time to."""
        step, record = self._driver.warmup.chains.step, self._driver.record
        if step == self._step:
            return
        if is_needed:
            is_due = True
        elif self._every is None:
            is_due = bool(processes.gathered(time.monotonic() >= self._due)[0])
        elif record is None:
            is_due = step - max(self._step, 0) >= self._every
        else:
            is_due = record.num_samples % -(-self._every // record.thin) == 0
        if is_due:
            began = time.monotonic()
            name = f"state-{step:010d}"
            processes.in_first(functools.partial(self._write, name, self._snapshot()), OSError)
            self._state, now = name, time.monotonic()
            self._due = now + max(_LEAST_SECONDS, _PATIENCE * (now - began))

    def _snapshot(self) -> dict[str, Any]:
        driver = self._driver
        chains, record = driver.warmup.chains, driver.record
        leaves = chains.export()
        structure: Any = jax.tree.structure(chains.state(1))
        state = structure.unflatten(leaves[: structure.num_leaves])
        fields = {n: jax.tree.leaves(x) for n, x in state._asdict().items() if x is not None}
        if record is not None:
            absent: Any = dict.fromkeys(("energy", "label", "position", "observables"))
            record = dataclasses.replace(record, **absent)
        return {
            "step": chains.step,
            "betas": chains.betas,
            "chains": fields,
            "carried": leaves[structure.num_leaves :],
            "stage": driver.warmup.stage,
            "notes": driver.notes,
            "horizon": driver.horizon,
            "record": record,
            "functions": self._functions.evidence(fields["position"]),
        }

    def _write(self, name: str, snapshot: dict[str, Any]) -> None:
        folder, record = self._folder, self._driver.record
        # A killed save may have left draws under the name that this one needs.
        folder.keep_only([*(s["entry"] for s in self._segments), self._state or ""])
        start = self._segments[-1]["stop"] if self._segments else 0
        if record is not None and record.energy is not None and record.num_samples > start:
            stop = record.num_samples
            entry = f"draws-{start:010d}-{stop:010d}"
            arrays = jax.tree.leaves((record.energy, record.label, record.position))
            checksum = folder.write(entry, [array[start:stop] for array in arrays])
            self._segments.append(
                {"entry": entry, "start": start, "stop": stop, "sha256": checksum}
            )
        folder.write(name, snapshot | {"draws": self._segments}, _CLASSES)
        folder.keep_only([*(s["entry"] for s in self._segments), name])

    def resume(self) -> bool:
        """Put the driver where the last save left it; return whether there was one."""
        saved = processes.together(self._read, StorageError)
        if len(set(processes.gathered(self._step))) > 1:
            raise StorageError(
                f"The processes see different checkpoints in {self._folder.path}. It must lie on "
                "a file system that all hosts share."
            )
        if saved is None:
            return False
        driver, layout = self._driver, self._driver.problem.model.layout
        driver.notes, driver.record = saved["notes"], saved["record"]
        driver.horizon = max(driver.horizon, saved["horizon"])
        driver.warmup.stage, fields = saved["stage"], saved["chains"]
        position = identity.held_form(driver.problem, fields["position"])
        driver.warmup.resume(
            saved["betas"], position, fields["rung"][0], saved["step"], layout.dtype
        )
        chains = driver.warmup.chains
        leaves = [leaf for name in State._fields for leaf in fields.get(name, ())]
        leaves += saved["carried"]
        if [(x.shape, x.dtype) for x in leaves] != [(x.shape, x.dtype) for x in chains.export()]:
            raise self._folder.another("its chains hold other arrays, or another precision")
        chains.restore(leaves)
        return True

    def _read(self) -> dict[str, Any] | None:
        folder, driver = self._folder, self._driver
        entries = folder.entries()
        if not entries:
            return None
        # The names sort by kind and then by step. A state is always saved before any draws.
        if not entries[-1].startswith("state-"):
            raise StorageError(f"{folder.path} is damaged: its state is missing. {REMEDY}")
        saved = folder.read(entries[-1], _CLASSES)
        difference = self._functions.difference(saved["functions"], saved["chains"]["position"])
        if difference is not None:
            raise folder.another(difference)
        self._state, self._segments, record = entries[-1], saved["draws"], saved["record"]
        if record is None:
            return saved
        if record.num_samples > driver.request.num_samples:
            raise StorageError(
                f"{folder.path} already holds {record.num_samples:,} draws, and a run cannot be "
                f"wound back to {driver.request.num_samples:,}. Nothing was changed. Pass "
                f"num_samples={record.num_samples} or more, or another folder."
            )
        record.observables = driver.problem.columns
        if self._segments:
            driver.check_memory(len(record.betas))
            record.energy, record.label, *position = self._read_draws(record.num_samples)
            record.position = jax.tree.unflatten(jax.tree.structure(driver.problem.kept), position)
        return saved

    def _read_draws(self, count: int) -> list[np.ndarray]:
        arrays: list[np.ndarray] = []
        for segment in self._segments:
            parts = self._folder.read(segment["entry"], checksum=segment["sha256"])
            arrays = arrays or [np.empty((count, *x.shape[1:]), x.dtype) for x in parts]
            for array, part in zip(arrays, parts, strict=True):
                array[segment["start"] : segment["stop"]] = part
        return arrays
