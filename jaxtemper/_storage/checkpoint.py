"""Saving a run as it goes, and taking it up again.

A save first adds the new draws as an entry of their own, and then a state that lists all such
entries. The state's appearance is the one moment at which the save takes effect.
"""

import dataclasses
import functools
import itertools
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxtemper._chains import Coordinates, RunInputs, RunPlan, processes
from jaxtemper._errors import checks
from jaxtemper._modes.gaussians import Gaussians, Spread
from jaxtemper._modes.prior import Copula
from jaxtemper._modes.reference import Reference
from jaxtemper._result.record import Record
from jaxtemper._storage import archive, identity
from jaxtemper._storage.codec import StorageError
from jaxtemper._storage.folder import REMEDY, Folder
from jaxtemper._targets import State
from jaxtemper._warmup.schedule import WarmUp
from jaxtemper._warmup.stage import Gait, Settings, Stage
from jaxtemper.kernels._frames import Dense, LowRank
from jaxtemper.kernels._mixture import Mixture

FORMAT, VERSION = "jaxtemper checkpoint", 8
TREES = ("position", "reduced", "stats")  # The draws after the energy and the label.
ENTRIES = r"state-\d{10}|draws-\d{10}-\d{10}"
_OF_MODES = (Reference, Gaussians, Spread, Copula, Mixture)
CLASSES = (*archive.CLASSES, Stage, Settings, Gait, Coordinates, Dense, LowRank, *_OF_MODES)
# An entry is read whole before it is copied into place, so it is kept to a share of the draws.
_LEAST_ENTRY_BYTES, _ENTRIES_IN_A_RUN = 2**24, 16
_LEAST_SECONDS = 30.0
_PATIENCE = 50  # The time between saves, in units of the last one's cost.
_PATIENCE_IN_A_BATCH = 10  # In units of the cost of saving all its runs.


def checked_interval(checkpoint: Any, every: Any) -> int | None:
    if every is None:
        return None
    if checkpoint is None:
        raise ValueError("checkpoint_every needs a folder to save to. Pass checkpoint as well.")
    return checks.count("checkpoint_every", every)


def saved_chains(path: Any) -> int | None:
    """The number of chains of the run in this folder, if it holds one."""
    try:
        return int(Folder(path, FORMAT, VERSION, ENTRIES, {}).header()["arguments"]["num_chains"])
    except (ValueError, OSError, KeyError):  # Entering the folder will say what is wrong with it.
        return None


class Checkpoint:
    """One run's saves. `folder` must be entered before anything is read or written."""

    def __init__(self, path: Any, every: int | None, inputs: RunInputs, plan: RunPlan) -> None:
        self.folder = Folder(path, FORMAT, VERSION, ENTRIES, identity.arguments(inputs, plan))
        self._inputs, self._goal, self._every = inputs, plan.num_samples, every
        self._ladder = plan.ladder
        if plan.goals is not None:
            self._goal = plan.goals.most_samples or 2**31
        self._functions = identity.Functions(inputs, plan)
        self._patience = max(_PATIENCE, _PATIENCE_IN_A_BATCH * (inputs.batch or (1,))[0])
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

    def offer(
        self,
        warmup: WarmUp,
        record: Record | None,
        facts: Callable[[], dict[str, Any]],
        *,
        is_needed: bool,
    ) -> None:
        """Save if it is time to. What `facts` returns goes into the state."""
        step = warmup.chains.step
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
            began, name = time.monotonic(), f"state-{step:010d}"
            snapshot = self._snapshot(warmup, record) | facts()
            processes.in_first(functools.partial(self._write, name, snapshot, record), OSError)
            self._state, now = name, time.monotonic()
            self._due = now + max(_LEAST_SECONDS, self._patience * (now - began))

    def _snapshot(self, warmup: WarmUp, record: Record | None) -> dict[str, Any]:
        chains, leaves = warmup.chains, warmup.chains.export()
        structure: Any = jax.tree.structure(chains.state(1))
        state = structure.unflatten(leaves[: structure.num_leaves])
        fields = {n: jax.tree.leaves(x) for n, x in state._asdict().items() if x is not None}
        if record is not None:
            # In place of each leaf of the draws, its number among them.
            numbers = itertools.count()
            trees = {name: record.draws[name] for name in TREES}
            forms = jax.tree.map(lambda _: np.array(next(numbers)), trees)
            record = dataclasses.replace(record, energy=None, label=None, **forms)
        return {
            "step": chains.step,
            "betas": chains.betas,
            "chains": fields,
            "carried": leaves[structure.num_leaves :],
            "stage": warmup.stage,
            "record": record,
            "functions": self._functions.evidence(fields["position"]),
        }

    def _write(self, name: str, snapshot: dict[str, Any], record: Record | None) -> None:
        folder = self.folder
        # A killed save may have left draws under the name that this one needs.
        folder.keep_only([*(s["entry"] for s in self._segments), self._state or ""])
        start = self._segments[-1]["stop"] if self._segments else 0
        while record is not None and record.energy is not None and record.num_samples > start:
            arrays = jax.tree.leaves(record.draws)
            fewest = -(-_LEAST_ENTRY_BYTES // sum(array[0].nbytes for array in arrays))
            stop = min(
                record.num_samples, start + max(fewest, snapshot["horizon"] // _ENTRIES_IN_A_RUN)
            )
            entry = f"draws-{start:010d}-{stop:010d}"
            checksum = folder.write(entry, [array[start:stop] for array in arrays])
            self._segments += [{"entry": entry, "start": start, "stop": stop, "sha256": checksum}]
            start = stop
        folder.write(name, snapshot | {"draws": self._segments}, CLASSES)
        folder.keep_only([*(s["entry"] for s in self._segments), name])

    def read(self) -> dict[str, Any] | None:
        """The last saved state, if there is one. Its record still lacks the stored draws."""
        saved = processes.together(self._read, StorageError)
        if len(set(processes.gathered(self._step))) > 1:
            raise StorageError(
                f"The processes see different checkpoints in {self.folder.path}. It must lie on "
                "a file system that all hosts share."
            )
        return saved

    def restore(self, saved: dict[str, Any], warmup: WarmUp) -> None:
        """Launch the chains as they were in the state `saved`."""
        warmup.stage, fields = saved["stage"], saved["chains"]
        position = identity.held_position(self._inputs, fields["position"])
        others = {name: leaves[0] for name, leaves in fields.items() if name != "position"}
        if "features" in fields:
            structure: Any = jax.tree.structure(self._inputs.features)
            if structure.num_leaves != len(fields["features"]):
                raise self.folder.another("its family had other features")
            others["features"] = structure.unflatten(fields["features"])
        warmup.launch(saved["betas"], State(position, **others), saved["step"])
        chains = warmup.chains
        leaves = [leaf for name in State._fields for leaf in fields.get(name, ())]
        leaves += saved["carried"]
        if [(x.shape, x.dtype) for x in leaves] != [(x.shape, x.dtype) for x in chains.export()]:
            raise self.folder.another("its chains hold other arrays, or another precision")
        chains.restore(leaves)

    def _read(self) -> dict[str, Any] | None:
        folder, entries = self.folder, self.folder.entries()
        if not entries:
            return None
        saved = last_state(folder)
        witnesses, beta = saved["chains"]["position"], saved["betas"][0]
        difference = self._functions.difference(saved["functions"], witnesses, beta)
        if difference is not None:
            raise folder.another(difference)
        self._state, self._segments, record = entries[-1], saved["draws"], saved["record"]
        if record is None:
            return saved
        if record.num_samples > self._goal:
            raise StorageError(
                f"{folder.path} already holds {record.num_samples:,} draws, and a run cannot be "
                f"wound back to {self._goal:,}. Nothing was changed. Pass "
                f"num_samples={record.num_samples} or more, or another folder."
            )
        record.observables, record.ladder = self._inputs.columns, self._ladder
        record.pair_observables = self._inputs.pair_columns
        if (
            record.sample is not None and record.ladder is not None
        ):  # The features get their own containers back.
            reduced = record.sample.draws["reduced"]
            structure: Any = jax.tree.structure(self._inputs.features)
            reduced["features"] = structure.unflatten(jax.tree.leaves(reduced["features"]))
        return saved

    def read_draws(self, record: Record) -> None:
        """Fill the record's arrays with the saved draws."""
        arrays = jax.tree.leaves(record.draws)
        processes.together(lambda: fill(self.folder, self._segments, arrays), StorageError)

    @property
    def has_other_draws(self) -> bool:
        return self._functions.has_other_draws


def last_state(folder: Folder) -> dict[str, Any]:
    """The state in a folder that has entries, in the present format."""
    # The names sort by kind and then by step. A state is always saved before any draws.
    if not (name := folder.entries()[-1]).startswith("state-"):
        raise StorageError(f"{folder.path} is damaged: its state is missing. {REMEDY}")
    saved = folder.read(name, CLASSES)
    if "learned" not in saved:  # Format 1.
        size = sum(leaf[..., 0, 0].size for leaf in saved["chains"]["position"])
        learned = {"coordinates": Coordinates.plain(size), "is_plain": False}
        saved |= {"learned": learned | {"probes_observables": False}, "closing": None}
    saved["learned"].setdefault("keeps_stats", False)
    return saved


def fill(folder: Folder, segments: list[dict[str, Any]], arrays: list[np.ndarray]) -> None:
    """Copy the draws in these entries into `arrays`."""
    for segment in segments:
        parts = folder.read(segment["entry"], checksum=segment["sha256"])
        for array in arrays:
            array[segment["start"] : segment["stop"]] = parts.pop(0)
