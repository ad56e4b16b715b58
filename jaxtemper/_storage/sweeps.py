"""A sweep's folder: one checkpoint for each point."""

import contextlib
import hashlib
import json
import os
import pathlib
from collections.abc import Iterator
from typing import Any

from jaxtemper._backend import processes
from jaxtemper._storage.folder import Folder
from jaxtemper._storage.identity import plain

FORMAT, VERSIONS = "jaxtemper sweep", (1,)
_ENTRIES = r"point-[0-9a-f]{16}"


@contextlib.contextmanager
def point_folders(
    path: str | os.PathLike[str] | None, points: dict[tuple[int, ...], dict[str, Any]]
) -> Iterator[dict[tuple[int, ...], pathlib.Path | None]]:
    """The checkpoint of each point `{axis: [label, value]}`, in the order in which to run them."""
    if path is None:
        yield dict.fromkeys(points)
        return
    arguments = {"axes": sorted(next(iter(points.values())))}
    with Folder(path, FORMAT, VERSIONS, _ENTRIES, arguments) as folder:
        saved = {name for name in folder.entries() if any((folder.path / name).iterdir())}
        processes.in_first(folder.sign, OSError)
        names = {index: _entry(point) for index, point in points.items()}
        # Saved points go first, so that another run's folder is refused before it is added to.
        order = sorted(points, key=lambda index: names[index] not in saved)
        yield {index: folder.path / names[index] for index in order}


def _entry(point: dict[str, object]) -> str:
    """Named for the point's values and not for its place, so that the grid may grow."""
    text = json.dumps(plain(point), sort_keys=True)
    return "point-" + hashlib.sha256(text.encode()).hexdigest()[:16]
