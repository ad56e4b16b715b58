"""A checkpoint's folder: an identity file, and entries that are written whole or not at all."""

import contextlib
import hashlib
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from jaxtemper._backend import PyTree, processes
from jaxtemper._storage import codec, orbax
from jaxtemper._storage.claim import CLAIM, Claim
from jaxtemper._storage.codec import StorageError
from jaxtemper._storage.files import UNFINISHED, reading, replacing, write_archive

IDENTITY = "jaxtemper.json"
REMEDY = "Nothing was changed. Restore a copy, or pass a new folder to start again."
# Left by file managers and by NFS, and not by the user.
_LITTER = re.compile(r"\.DS_Store|\.ipynb_checkpoints|\.nfs\w+|Thumbs\.db")


class Folder:
    """Entering it checks and claims it, and changes nothing. Only process 0 ever writes.

    Args:
        path: Where it is, or will be.
        form: The name of its format.
        versions: The known versions of that format, the newest last.
        pattern: A regular expression for the names of its entries.
        arguments: Plain data that a call must share with the one that made the folder.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        form: str,
        versions: tuple[int, ...],
        pattern: str,
        arguments: dict[str, PyTree],
    ) -> None:
        if not isinstance(path, str | os.PathLike) or not str(path) or "://" in str(path):
            raise ValueError(f"checkpoint must be the path of a folder on a disk, not {path!r}.")
        self.path = Path(path).expanduser().resolve()
        self._form, self._versions, self._pattern = form, versions, pattern
        self._arguments = json.loads(json.dumps(arguments))
        self._exits = contextlib.ExitStack()
        self._claimed: Claim | None = None

    def __enter__(self) -> "Folder":
        with self._exits:
            processes.in_first(self._claim, StorageError)
            processes.together(self._check, StorageError)
            self._exits = self._exits.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exits.close()

    def entries(self) -> list[str]:
        return [name for name in self._names() if re.fullmatch(self._pattern, name)]

    def header(self) -> dict[str, PyTree]:
        """The identity file, if it is of a known format."""
        with reading(self.path / IDENTITY, REMEDY):
            header = json.loads((self.path / IDENTITY).read_bytes())
            codec.check_format(header, self._form, self._versions, self.path)
            return header | {"arguments": dict(header["arguments"])}

    def another(self, difference: str) -> StorageError:
        return StorageError(
            f"{self.path} holds the checkpoint of another run: {difference}. Nothing was changed. "
            "To resume it, make the same call as before; to start anew, pass another folder."
        )

    def sign(self) -> None:
        """Write the identity file. Until then a call that failed early leaves nothing to clear."""
        if not (self.path / IDENTITY).exists() or self.header()["version"] < self._versions[-1]:
            header = {
                "format": self._form,
                "version": self._versions[-1],
                "arguments": self._arguments,
            }
            with replacing(self.path / IDENTITY) as file:
                file.write(json.dumps(header, indent=1).encode() + b"\n")

    def write(self, name: str, value: PyTree, is_packed: bool = False) -> str:
        """Add an entry, and return a checksum that tells it from any other."""
        tree, arrays = codec.encode(value)
        self._confirm()
        self.sign()
        write_archive(
            self.path / name, {"entry": tree}, arrays, is_packed=is_packed, before=self._confirm
        )
        return _checksum(arrays.values())

    def read(self, name: str, checksum: str | None = None) -> PyTree:
        with reading(path := self.path / name, REMEDY):
            if self.is_released(name):
                arrays = orbax.read_members(path)
                text, saved = arrays.pop("tree"), arrays.pop("sha256").tobytes().hex()
                tree, checksum = json.loads(text.tobytes()), checksum or saved
                found = _checksum([text, *(arrays[str(number)] for number in range(len(arrays)))])
            else:
                with np.load(path) as members:
                    arrays = dict(members)
                tree = json.loads(arrays.pop("header").tobytes())["entry"]
                found = _checksum(arrays.values())
            if checksum not in (None, found):
                raise ValueError("its checksum is wrong")
            return codec.decode(tree, arrays)

    def is_released(self, name: str) -> bool:
        """Whether this entry is of the formats 1 or 8."""
        return (self.path / name).is_dir()

    def keep_only(self, names: Sequence[str]) -> None:
        """Delete the other entries, and what a killed save left behind."""
        self._confirm()
        for name in set(self.entries()) - set(names):
            # Renamed first, so that a kill cannot leave half an entry under a good name.
            (self.path / name).rename(self.path / (UNFINISHED + uuid.uuid4().hex))
        for path in self.path.glob(UNFINISHED + "*"):
            if path.is_dir():
                shutil.rmtree(path, ignore_errors=True)
            else:
                path.unlink()

    def clear(self) -> None:
        """Make it as new, for a run that begins again."""
        self.keep_only([])
        (self.path / IDENTITY).unlink(missing_ok=True)

    def _names(self) -> list[str]:
        names = os.listdir(self.path) if self.path.is_dir() else []
        return sorted(
            n for n in names if not n.startswith((UNFINISHED, CLAIM)) and not _LITTER.fullmatch(n)
        )

    def _claim(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise StorageError(f"checkpoint must be a folder, but {self.path} is a file.")
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            self._claimed = self._exits.enter_context(Claim(self.path))
        except OSError:
            # A finished run may be read from a disk that is full or read-only.
            if not self._names():
                raise

    def _confirm(self) -> None:
        if self._claimed is None:
            raise OSError(f"Could not save to {self.path}, which cannot be written to.")
        self._claimed.confirm()

    def _check(self) -> None:
        names = self._names()
        if IDENTITY not in names:
            if names and names == self.entries():
                raise StorageError(f"{self.path} is damaged: {IDENTITY} is missing. {REMEDY}")
            if names:
                raise StorageError(
                    f"{self.path} holds other files, such as {names[0]!r}, and no checkpoint. "
                    "Nothing was changed. Pass a new or empty folder."
                )
            return
        saved = self.header()["arguments"]
        for name in self._arguments | saved:
            old, new = saved.get(name), self._arguments.get(name)
            if not _is_equal(old, new):
                raise self.another(f"its {name} was {old!s:.300}, and is now {new!s:.300}")


def _is_equal(old: object, new: object) -> bool:
    """Another release or machine may round the last bits of a setting in float32 differently."""
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=1e-6)
    if isinstance(old, dict) and isinstance(new, dict):
        return old.keys() == new.keys() and all(_is_equal(old[name], new[name]) for name in old)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(map(_is_equal, old, new))
    return bool(old == new)


def _checksum(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
