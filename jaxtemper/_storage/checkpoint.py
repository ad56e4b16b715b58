"""Saving a run as it goes, and taking it up again.

A save first adds the new draws as an entry of their own, and then a state that lists all such
entries. The state's appearance is the one moment at which the save takes effect.
"""

import dataclasses
import functools
import itertools
import os
import time
from typing import NamedTuple

import jax
import numpy as np

from jaxtemper._adapt import Schedule, Tuning
from jaxtemper._backend import PyTree, aligned_empty, processes, restructured
from jaxtemper._chains import Chains
from jaxtemper._errors import checks
from jaxtemper._problem import Findings, Problem
from jaxtemper._record import Draws, Pairs, Record, Sums
from jaxtemper._storage import identity, released, schema
from jaxtemper._storage.codec import StorageError
from jaxtemper._storage.folder import REMEDY, Folder
from jaxtemper._targets import Position, State, UserTarget

FORMAT, VERSIONS = "jaxtemper checkpoint", (1, 8, 9)
ENTRIES = r"state-\d{10}|draws-\d{10}-\d{10}"
# An entry is read whole before it is copied into place, so it is kept to a share of the draws.
_LEAST_ENTRY_BYTES, _ENTRIES_IN_A_RUN = 2**24, 16
_LEAST_SECONDS = 30.0
_PATIENCE = 50  # The time between saves, in units of the last one's cost.
_PATIENCE_IN_A_BATCH = 10  # In units of the cost of saving all its runs.
_PLAIN = ("is_plain", "notes", "num_evaluations", "horizon", "leg", "pace", "closing")
Location = str | os.PathLike[str]


class Saved(NamedTuple):
    """All that a run needs to go on, besides its problem."""

    chains: Chains
    tuning: Tuning
    schedule: Schedule
    record: Record | None
    findings: Findings
    is_plain: bool
    notes: list[str]
    num_evaluations: int | None
    horizon: int
    leg: int | None
    pace: float
    closing: tuple[list[str], float, int, bool | None] | None  # The arguments of `Record.closed`.


def checked_interval(checkpoint: Location | None, every: int | None) -> int | None:
    if every is None:
        return None
    if checkpoint is None:
        raise ValueError("checkpoint_every needs a folder to save to. Pass checkpoint as well.")
    return checks.count("checkpoint_every", every)


def saved_argument(location: Location, name: str) -> PyTree:
    """That of the run in this folder, if it holds one."""
    try:
        return Folder(location, FORMAT, VERSIONS, ENTRIES, {}).header()["arguments"][name]
    except (ValueError, OSError, KeyError):  # Entering the folder will say what is wrong with it.
        return None


def as_saved(
    target: UserTarget, start: Position, location: Location | None
) -> tuple[UserTarget, Position]:
    """The target and its start, in the coordinates of the run that this folder holds, if any."""
    former = getattr(target, "_as_released", None)
    if former is None or location is None or saved_argument(location, "coordinates"):
        return target, start
    if saved_argument(location, "key") is None:
        return target, start
    return former, former.sample_prior if start is getattr(target, "sample_prior", 0) else start


class Checkpoint:
    """One run's saves. `folder` must be entered before anything is read or written."""

    def __init__(self, location: Location, every: int | None, problem: Problem) -> None:
        self.folder = Folder(location, FORMAT, VERSIONS, ENTRIES, identity.arguments(problem))
        self.witness, self._problem, self._every = identity.Witness(problem), problem, every
        self._patience = max(_PATIENCE, _PATIENCE_IN_A_BATCH * (problem.batch or (1,))[0])
        self._segments: list[PyTree] = []  # The entries that hold the draws.
        self._num_dropped = 0  # Their names count from it, so none takes a dropped one's.
        self._step = -1  # Of the last save.
        self._due = time.monotonic() + _LEAST_SECONDS

    def draws_until_due(self, record: Record) -> int:
        """The clock never cuts a round, since that would change the rounding of its sums."""
        interval = -(-(self._every or 2**62) // record.thin)
        return interval - record.num_samples % interval

    def is_due(self, step: int, record: Record | None, *, is_needed: bool) -> bool:
        if step == self._step or is_needed:
            return step != self._step
        if self._every is None:
            return bool(processes.gathered(time.monotonic() >= self._due)[0])
        if record is None or not record.num_samples:
            return step - max(self._step, 0) >= self._every
        return record.num_samples % -(-self._every // record.thin) == 0

    def save(self, saved: Saved) -> None:
        began = time.monotonic()
        processes.in_first(functools.partial(self._write, saved), OSError)
        self._step, now = saved.chains.step, time.monotonic()
        self._due = now + max(_LEAST_SECONDS, self._patience * (now - began))

    def _write(self, saved: Saved) -> None:
        folder, chains, record = self.folder, saved.chains, saved.record
        # A killed save may have left draws under the name that this one needs.
        folder.keep_only([*(x["entry"] for x in self._segments), _state_name(self._step)])
        if record and record.num_dropped != self._num_dropped:
            self._segments, self._num_dropped = [], record.num_dropped
        if record and (draws := record.get(Draws)):
            self._write_draws(jax.tree.leaves(draws.arrays), saved.horizon)
            numbers = itertools.count()  # Each stands in place of that array of an entry.
            forms = Draws(*jax.tree.map(lambda _: np.array(next(numbers)), draws.arrays))
            record = dataclasses.replace(record, recorders=record.recorders | {Draws.name: forms})
        fields = {n: jax.tree.leaves(x) for n, x in chains.state._asdict().items() if x is not None}
        state = {
            "step": chains.step,
            "state": fields,
            "is_returning": chains.is_returning,
            "is_prepared": chains.is_prepared,
            "tuning": schema.TUNING.stored(saved.tuning),
            "schedule": schema.SCHEDULE.stored(saved.schedule),
            "record": record and schema.RECORD.stored(record),
            "findings": schema.FINDINGS.stored(saved.findings),
            "functions": self.witness.evidence(fields["position"]),
            "draws": self._segments,
        }
        is_packed = record is not None and bool(
            record.get(Sums) or record.get(Pairs)
        )  # Mostly zeros.
        folder.write(
            _state_name(chains.step),
            state | {name: getattr(saved, name) for name in _PLAIN},
            is_packed,
        )
        folder.keep_only([*(x["entry"] for x in self._segments), _state_name(chains.step)])

    def _write_draws(self, arrays: list[np.ndarray], horizon: int) -> None:
        start = self._segments[-1]["stop"] if self._segments else 0
        while start < len(arrays[0]):
            fewest = -(-_LEAST_ENTRY_BYTES // sum(array[0].nbytes for array in arrays))
            stop = min(len(arrays[0]), start + max(fewest, horizon // _ENTRIES_IN_A_RUN))
            entry = f"draws-{self._num_dropped + start:010d}-{self._num_dropped + stop:010d}"
            checksum = self.folder.write(entry, [array[start:stop] for array in arrays])
            self._segments += [{"entry": entry, "start": start, "stop": stop, "sha256": checksum}]
            start = stop

    def read(self) -> Saved | None:
        """The last save, if there is one."""
        saved = processes.together(self._read, StorageError)
        if len(set(processes.gathered(self._step))) > 1:
            raise StorageError(
                f"The processes see different checkpoints in {self.folder.path}. It must lie on "
                "a file system that all hosts share."
            )
        return saved

    def _read(self) -> Saved | None:
        folder, problem, plan = self.folder, self._problem, self._problem.plan
        if not folder.entries():
            return None
        data = last_state(folder)
        tuning = schema.TUNING.rebuilt(data["tuning"])
        schedule = schema.SCHEDULE.rebuilt(data["schedule"])
        difference = self.witness.difference(
            data["functions"], data["state"]["position"], tuning.betas[0]
        )
        if difference is not None:
            raise folder.another(difference)
        chains, done = self._chains(data), (data["record"] or {"num_samples": 0})["num_samples"]
        most = plan.num_samples if plan.goals is None else plan.goals.most_samples or 2**31
        if done > most:
            raise StorageError(
                f"{folder.path} already holds {done:,} draws, and a run cannot be wound back to "
                f"{most:,}. Nothing was changed. Pass num_samples={done} or more, or another "
                "folder."
            )
        findings = schema.FINDINGS.rebuilt(data["findings"])
        if (fence := findings.fence) is not None:
            anchor = restructured(fence.anchor, chains.state.position)
            findings = findings._replace(fence=dataclasses.replace(fence, anchor=anchor))
        problem = problem.knowing(findings)
        if record := record_of(folder, data, plan.num_samples):
            recorders = {name: x.resumed(problem) for name, x in record.recorders.items()}
            record = dataclasses.replace(record, ladder=plan.ladder, recorders=recorders)
        self._step, self._segments = chains.step, data["draws"]
        self._num_dropped = record.num_dropped if record else 0
        tuning = released.without_idle_adapters(tuning, schedule, problem)
        return Saved(chains, tuning, schedule, record, findings, *(data[name] for name in _PLAIN))

    def _chains(self, data: PyTree) -> Chains:
        problem, fields = self._problem, data["state"]
        state = {name: leaves[0] for name, leaves in fields.items()}
        for name, like in (
            ("position", problem.starts(1, 1)),
            ("features", problem.trace.features),
        ):
            leaves, structure = jax.tree.flatten(like)
            if [x.dtype for x in fields.get(name, ())] != [x.dtype for x in leaves]:
                raise self.folder.another(f"its chains hold another {name}, or another precision")
            state[name] = jax.tree.unflatten(structure, fields.get(name, ()))
        keys = problem.chain_keys(data["is_returning"].shape[-1])
        return Chains(
            keys, (State(**state), data["is_returning"]), data["step"], data["is_prepared"]
        )


def _state_name(step: int) -> str:
    return f"state-{step:010d}"


def last_state(folder: Folder) -> PyTree:
    """The state in a folder that has entries, as the present format's plain data."""
    # The names sort by kind and then by step. A state is always saved before any draws.
    if not (name := folder.entries()[-1]).startswith("state-"):
        raise StorageError(f"{folder.path} is damaged: its state is missing. {REMEDY}")
    data = folder.read(name)
    return released.state(data, folder.header()["arguments"]) if folder.is_released(name) else data


def record_of(folder: Folder, data: PyTree, rows: int = 0) -> Record | None:
    """That of a state, with any draws in arrays of at least so many rows. `None` before a draw."""
    if data["record"] is None or not data["record"]["num_samples"]:
        return None
    record, arrays = schema.RECORD.rebuilt(data["record"]), list[np.ndarray]()
    if (numbers := record.get(Draws)) is None:
        return record
    for segment in data["draws"]:
        parts = folder.read(segment["entry"], segment["sha256"])
        rows = max(rows, record.num_samples)
        arrays = arrays or [aligned_empty((rows, *x.shape[1:]), x.dtype) for x in parts]
        for array in arrays:
            array[segment["start"] : segment["stop"]] = parts.pop(0)
    draws = Draws.in_room(_filled(numbers.arrays, arrays), record.num_samples)
    return dataclasses.replace(record, recorders=record.recorders | {Draws.name: draws})


def _filled(numbers: PyTree, arrays: list[np.ndarray]) -> PyTree:
    """Unlike `jax.tree.map`, this keeps the order of a dict, which may stand for a user's class."""
    if isinstance(numbers, dict):
        return {name: _filled(item, arrays) for name, item in numbers.items()}
    if isinstance(numbers, list | tuple):
        items = [_filled(item, arrays) for item in numbers]
        return getattr(numbers, "_make", type(numbers))(items)
    return None if numbers is None else arrays[numbers]
