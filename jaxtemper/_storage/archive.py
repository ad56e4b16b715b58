"""A result as one file: a NumPy archive with a JSON header."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxtemper._methods.method import Method
from jaxtemper._result.batches import Batches
from jaxtemper._result.bias import Gauge
from jaxtemper._result.family.sums import Offsets, RungSums
from jaxtemper._result.record import Record
from jaxtemper._result.result import Result
from jaxtemper._result.sample import Sample
from jaxtemper._result.sums import EnergySums
from jaxtemper._result.tally import Grid
from jaxtemper._result.weighing import Weighing
from jaxtemper._storage import codec, older
from jaxtemper._storage.codec import StorageError
from jaxtemper._storage.files import reading, replacing

FORMAT, VERSION = "jaxtemper result", 8
_SUMS = (EnergySums, Grid, RungSums, Offsets, Sample)
# Of two with one name, the later reads.
CLASSES: tuple[Any, ...] = (Record, Batches, Weighing, Gauge, *_SUMS, older.Record)


def result_of(record: Record, method: Method | None = None, target: Any = None) -> Result:
    """The result of a record. It gets its writer here, so that it need know of no format."""
    return Result(record, method, save, target)


def save(record: Record, path: str | os.PathLike[str]) -> None:
    tree, arrays = codec.encode(record, CLASSES)
    header = {"format": FORMAT, "version": VERSION, "num_arrays": len(arrays), "record": tree}
    members = {str(number): array for number, array in enumerate(arrays)}
    members["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    # A table of sums is mostly zeros, but draws would take long to shrink by a tenth.
    write = np.savez if record.sums is None else np.savez_compressed
    with replacing(Path(path).expanduser().resolve()) as file:
        write(file, **members)  # type: ignore[arg-type]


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
            codec.check_format(header, FORMAT, VERSION, path)
            arrays = [members[str(number)] for number in range(header["num_arrays"])]
            return codec.decode(header["record"], arrays, CLASSES)
