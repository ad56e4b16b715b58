"""`jt.load`: a saved result, or what a checkpoint holds so far."""

import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxtemper._errors import checks
from jaxtemper._result.observables import column_numbers
from jaxtemper._result.record import Record
from jaxtemper._result.result import Result
from jaxtemper._storage import archive, checkpoint, sweeps
from jaxtemper._storage.codec import StorageError
from jaxtemper._storage.folder import IDENTITY, REMEDY, Folder
from jaxtemper._targets import Family, Posterior
from jaxtemper._xla import aligned_empty

_UNCHECKED = (
    "This checkpoint is of format 1, which does not hold the checks of rounding and of the step "
    "size. Make the same call of jt.sample again to have them made."
)


def load(path: str | os.PathLike[str], *, target: Any = None) -> Result:
    """Open a file that `Result.save` wrote, or a checkpoint's folder. It needs no target or pickle.

    A checkpoint gives the draws of its last save, also while its run goes on.

    Dicts, lists and tuples in a position come back as themselves, a named tuple as a new one with
    the same fields, and any other pytree node as a dict of its children. `method` is `None`.

    Args:
        path: The file or the folder.
        target: The run's `Family`, for estimates off its ladder; or its NumPyro posterior, for the
            data and the log likelihood in `to_arviz`.

    Raises:
        ValueError: If it is damaged, is neither of the two, has a newer format or has no draws.
    """
    if target is not None:
        checks.instance("target", target, Family | Posterior, "the run's jt.Family or posterior")
    path = Path(path).expanduser()
    if not path.is_dir():
        return archive.result_of(archive.read(path), None, target)
    if not (path / IDENTITY).exists():
        raise StorageError(
            f"{path} holds no checkpoint. Pass one, or a file that Result.save wrote."
        )
    if sweeps.FORMAT.encode() in (path / IDENTITY).read_bytes()[:80]:
        raise StorageError(
            f"{path} holds a sweep. Make the same call of jt.sweep again for its Dataset, or load "
            "one of its folders point-... for that point's result."
        )
    folder = Folder(path, checkpoint.FORMAT, checkpoint.VERSION, checkpoint.ENTRIES, {})
    while True:
        entries = folder.entries()
        try:
            return archive.result_of(_record(folder), None, target)
        except StorageError:
            if folder.entries() == entries:  # Or a live run replaced the state that was being read.
                raise


def _record(folder: Folder) -> Record:
    arguments = folder.header()["arguments"]
    if not folder.entries():
        raise StorageError(f"{folder.path} is damaged: its state is missing. {REMEDY}")
    saved = checkpoint.last_state(folder)
    if saved["record"] is None or not saved["record"].num_samples:
        raise StorageError(
            f"{folder.path} holds no draws yet, only warm-up. Make the same call of jt.sample "
            "again to go on."
        )
    record, leaves = saved["record"].at_step(saved["step"]), []
    if segments := saved["draws"]:
        first = folder.read(segments[0]["entry"], checksum=segments[0]["sha256"])
        arrays = first
        if len(segments) > 1:
            arrays = [aligned_empty((record.num_samples, *x.shape[1:]), x.dtype) for x in first]
            del first
            checkpoint.fill(folder, segments, arrays)
        record.energy, record.label, *leaves = arrays
    if saved["closing"] is not None:
        for name in checkpoint.TREES:
            setattr(record, name, jax.tree.map(lambda n: leaves[n], getattr(record, name)))
        return record.closed(*saved["closing"])
    _name_format_1(record, leaves, arguments, saved["functions"]["values"])
    return record.closed([_UNCHECKED], 0.0, saved["horizon"])


def _name_format_1(record: Record, leaves: list[Any], arguments: Any, functions: Any) -> None:
    """Format 1 kept only the dotted paths of the leaves, and none for a `transform`'s."""
    if arguments["observables"] is None:
        paths = dict(arguments["position"])
        is_named = "transform" not in functions
        record.position = _nested(dict(zip(paths, leaves, strict=True))) if is_named else leaves
        return
    shapes = arguments["observables"]
    columns = dict(zip(shapes, column_numbers([np.empty(s) for s in shapes.values()]), strict=True))
    record.observables = {}
    for name in {".".join(p.split(".")[: n + 1]) for p in shapes for n in range(p.count(".") + 1)}:
        if f"observable {name!r}" in functions:
            own = [path for path in shapes if f"{path}.".startswith(f"{name}.")]
            record.observables[name] = _nested({p[len(name) + 1 :]: columns[p] for p in own})


def _nested(leaves: dict[str, Any]) -> Any:
    if "" in leaves:
        return leaves[""]
    groups: dict[str, dict[str, Any]] = {}
    for path, leaf in leaves.items():
        first, _, rest = path.partition(".")
        groups.setdefault(first, {})[rest] = leaf
    if list(groups) == [str(i) for i in range(len(groups))]:
        return [_nested(group) for group in groups.values()]
    return {name: _nested(group) for name, group in groups.items()}
