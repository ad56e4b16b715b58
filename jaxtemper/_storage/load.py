"""`jt.load`: a saved result, or what a checkpoint holds so far."""

import os
from pathlib import Path

from jaxtemper._errors import checks
from jaxtemper._estimate.result import Result
from jaxtemper._record.record import Record
from jaxtemper._storage import archive, checkpoint, sweeps
from jaxtemper._storage.codec import StorageError
from jaxtemper._storage.folder import IDENTITY, REMEDY, Folder
from jaxtemper._targets import Target


def load(path: str | os.PathLike[str], *, target: Target | None = None) -> Result:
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
        checks.instance("target", target, Target, "the run's jt.Family or posterior")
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
    folder = Folder(path, checkpoint.FORMAT, checkpoint.VERSIONS, checkpoint.ENTRIES, {})
    while True:
        entries = folder.entries()
        try:
            return archive.result_of(_record(folder), None, target)
        except StorageError:
            if folder.entries() == entries:  # Or a live run replaced the state that was being read.
                raise


def _record(folder: Folder) -> Record:
    folder.header()
    if not folder.entries():
        raise StorageError(f"{folder.path} is damaged: its state is missing. {REMEDY}")
    data = checkpoint.last_state(folder)
    if (record := checkpoint.record_of(folder, data)) is None:
        raise StorageError(
            f"{folder.path} holds no draws yet, only warm-up. Make the same call of jt.sample "
            "again to go on."
        )
    return record.closed(*data["closing"])
