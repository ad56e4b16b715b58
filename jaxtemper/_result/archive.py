"""A result as one file: a NumPy archive with a JSON header."""

import contextlib
import json
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxtemper._result import codec
from jaxtemper._result.batches import Batches
from jaxtemper._result.codec import StorageError
from jaxtemper._result.record import Record
from jaxtemper._result.result import Result
from jaxtemper._result.tally import Grid

FORMAT, VERSION = "jaxtemper result", 1
CLASSES = (Record, Batches, Grid)
UNFINISHED = ".unfinished-"  # Begins the name of whatever is still being written.


def save(record: Record, path: str | os.PathLike[str]) -> None:
    tree, arrays = codec.encode(record, CLASSES)
    header = {"format": FORMAT, "version": VERSION, "num_arrays": len(arrays), "record": tree}
    members = {str(number): array for number, array in enumerate(arrays)}
    members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    # A table of sums is mostly zeros, but draws would take long to shrink by a tenth.
    write = np.savez if record.table is None else np.savez_compressed
    with replacing(Path(path).expanduser().resolve()) as file:
        write(file, **members)  # type: ignore[arg-type]


def load(path: str | os.PathLike[str]) -> Result:
    """Open a file that `Result.save` wrote. It needs neither the target nor pickle.

    Dicts, lists and tuples in a position come back as themselves, a named tuple as a new one with
    the same fields, and any other pytree node as a dict of its children. `method` is `None`.

    Raises:
        ValueError: If the file is damaged, is no saved result, or has a newer format.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        raise StorageError(
            f"{path} is a folder, and jt.load opens a file that Result.save wrote. To open a "
            "checkpoint, make the same call of jt.sample or jt.sweep again."
        )
    foreign = StorageError(f"{path} is not a {FORMAT}. Pass a file that Result.save wrote.")
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise foreign
        file.seek(0)
        with reading(path, "Restore a copy, or save it again."), np.load(file) as members:
            if "header" not in members:
                raise foreign
            header = json.loads(members["header"].tobytes())
            codec.check_format(header, FORMAT, VERSION, path)
            arrays = [members[str(number)] for number in range(header["num_arrays"])]
            return Result(codec.decode(header["record"], arrays, CLASSES))


@contextlib.contextmanager
def reading(path: Path, remedy: str) -> Iterator[None]:
    """Report as damage whatever the readers raise, which is a different class for each fault."""
    try:
        yield
    except (StorageError, MemoryError, PermissionError):
        raise
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise StorageError(f"{path} is damaged ({cause}). {remedy}") from error


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Pass the name of a file.")
    temporary = path.with_name(UNFINISHED + uuid.uuid4().hex)
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    flush(path.parent)


def flush(path: Path) -> None:
    """Force a file, or a folder's list of names, to the disk, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
