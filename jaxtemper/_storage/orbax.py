"""Reading the entries of released checkpoints, which Orbax wrote through TensorStore."""

from pathlib import Path

import numpy as np

from jaxtemper._errors.faults import require
from jaxtemper._storage.files import UNFINISHED

_OWN = "ocdbt.process_0"  # The one writer's store. Orbax indexes it again in the folder above.


def read_members(entry: Path) -> dict[str, np.ndarray]:
    """The files are handed over in memory, since TensorStore misreads some characters in a path."""
    tensorstore, folder = require("tensorstore", "checkpoint"), _store_of(entry)
    context = tensorstore.Context()
    memory = tensorstore.KvStore.open("memory://", context=context).result()
    for file in filter(Path.is_file, folder.rglob("*")):
        memory[file.relative_to(folder).as_posix()] = file.read_bytes()
    store = {"driver": "ocdbt", "base": "memory://"}
    keys = tensorstore.KvStore.open(store, context=context).result().list().result()
    return {
        name: tensorstore.open(
            {"driver": "zarr", "kvstore": store | {"path": name}}, context=context
        )
        .result()
        .read()
        .result()
        for name in {key.decode().partition("/")[0] for key in keys}
    }


def _store_of(entry: Path) -> Path:
    """Under a name with a backslash, the data were written where that is read as a slash."""
    beside = Path(str(entry.parent).replace("\\", "/"))
    strays = beside.glob(f"{UNFINISHED}*/{entry.name}.orbax-checkpoint-tmp/{_OWN}")
    if (entry / _OWN).is_dir() or beside == entry.parent:
        return entry / _OWN
    return max(strays, key=lambda path: path.stat().st_mtime, default=entry / _OWN)
