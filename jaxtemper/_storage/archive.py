"""A result as one file: a NumPy archive with a JSON header."""

import json
import os
from pathlib import Path

import numpy as np

from jaxtemper._estimate.result import Result
from jaxtemper._record import Draws, Record
from jaxtemper._storage import codec, released, schema
from jaxtemper._storage.codec import StorageError
from jaxtemper._storage.files import reading, write_archive
from jaxtemper._targets import UserTarget
from jaxtemper._tempering.method import Method

FORMAT, VERSIONS = "jaxtemper result", (1, 8, 9)


def result_of(
    record: Record, method: Method | None = None, target: UserTarget | None = None
) -> Result:
    """The result of a record. It gets its writer here, so that it need know of no format."""
    return Result(record, method, save, target)


def save(record: Record, path: str | os.PathLike[str]) -> None:
    tree, arrays = codec.encode(schema.RECORD.stored(record))
    header = {"format": FORMAT, "version": VERSIONS[-1], "record": tree}
    # A table of sums is mostly zeros, but draws would take long to shrink by a tenth.
    write_archive(
        Path(path).expanduser().resolve(), header, arrays, is_packed=record.get(Draws) is None
    )


def read(path: Path) -> Record:
    foreign = StorageError(f"{path} is not a {FORMAT}. Pass a file that Result.save wrote.")
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise foreign
        file.seek(0)
        with reading(path, "Restore a copy, or save it again."), np.load(file) as members:
            if "header" not in members:
                raise foreign
            header = json.loads(members["header"].tobytes())
            codec.check_format(header, FORMAT, VERSIONS, path)
            data = codec.decode(header["record"], members)
            return schema.RECORD.rebuilt(data if header["version"] > 8 else released.record(data))
