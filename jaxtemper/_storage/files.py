"""Writing a file whole or not at all, and reading one that may be damaged."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np

from jaxtemper._backend import PyTree
from jaxtemper._storage.codec import StorageError

UNFINISHED = ".unfinished-"  # Begins the name of whatever is still being written.


@contextlib.contextmanager
def reading(path: Path, remedy: str) -> Iterator[None]:
    """Report as damage whatever the readers raise, which is a different class for each fault."""
    try:
        yield
    except (StorageError, MemoryError, PermissionError, ImportError):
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
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(path, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror or error}. Any earlier save is whole. Make "
            "room or mend the disk, and make the same call again.",
        ) from None
    finally:
        temporary.unlink(missing_ok=True)
    flush(path.parent)


def write_archive(
    path: Path,
    header: dict[str, PyTree],
    arrays: dict[str, np.ndarray],
    *,
    is_packed: bool = False,
    before: Callable[[], None] = lambda: None,
) -> None:
    """A NumPy archive of the arrays, with the header as JSON. Each member has its own checksum.

    `before` is the last chance to call it off.
    """
    members: PyTree = arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}
    with replacing(path) as file:
        (np.savez_compressed if is_packed else np.savez)(file, **members)
        before()


def flush(path: Path) -> None:
    """Force a file, or a folder's list of names, to the disk, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
