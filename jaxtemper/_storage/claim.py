"""One writer for a folder, on any file system.

Locks cannot be relied on: NFS keeps those of a folder to one host, and some mounts have none. So
a run leaves an empty file in the folder and touches it while it lives. It goes on only if it then
sees no other live one. The lock libraries that we know need locks, or leave a killed run's file for
the user to clear.
"""

import contextlib
import hashlib
import os
import random
import socket
import threading
import time
import uuid
from pathlib import Path

from jaxtemper._storage.codec import StorageError

CLAIM = ".claim-"
_BEAT, _LEASE = 1.0, 30.0  # In seconds: between touches, and until silence is taken for death.
_held: set[str] = set()  # The claims of this process.


class Claim:
    """A file named for its folder, its machine, its process and itself."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._is_over = folder, threading.Event()
        # A copy of a folder has another inode, so the claims that came with it do not count.
        self._words = [str(folder.stat().st_ino), _machine(), str(os.getpid()), uuid.uuid4().hex]
        self._path = folder / (CLAIM + "-".join(self._words))

    def __enter__(self) -> "Claim":
        _held.add(self._path.name)
        try:
            # Two that come at once see each other, so each steps back and tries again.
            for _ in range(3):
                self._path.touch(exist_ok=False)
                others = [p for p in self._folder.glob(CLAIM + "*") if p != self._path]
                if not any(map(self._is_alive, others)):
                    break
                self._path.unlink()
                time.sleep(random.SystemRandom().uniform(0.01, 0.1))
            else:
                raise StorageError(
                    f"{self._folder} is in use by a run that is still going. Wait for it, or pass "
                    "another folder."
                )
            for other in others:
                other.unlink(missing_ok=True)
        except BaseException:
            self.__exit__()
            raise
        threading.Thread(target=self._beat, name="jaxtemper claim", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._is_over.set()
        _held.discard(self._path.name)
        with contextlib.suppress(OSError):
            self._path.unlink()

    def confirm(self) -> None:
        """Before any change: a run that was stopped for longer than the lease may have lost it."""
        try:
            os.utime(self._path)
        except FileNotFoundError:
            raise StorageError(
                f"{self._folder} was taken over by another run, or removed, while this one went "
                "on. This run has changed nothing in it since. Let the other one finish."
            ) from None

    def _beat(self) -> None:
        while not self._is_over.wait(_BEAT):
            with contextlib.suppress(OSError):
                os.utime(self._path)

    def _is_alive(self, other: Path) -> bool:
        inode, machine, process, *_ = *other.name.removeprefix(CLAIM).split("-"), "", ""
        if machine == self._words[1] and os.name == "posix" and process.isdigit():
            if inode != self._words[0]:
                return False
            return (
                other.name in _held
                if process == self._words[2]
                else _is_running(int(process), other)
            )
        try:
            # Both times are the file server's, so the hosts' clocks need not agree.
            first = _touched(other)
            while _touched(other) == first:
                os.utime(self._path)
                if _touched(self._path) - first > _LEASE:
                    return False
                time.sleep(_BEAT / 4)
        except FileNotFoundError:
            return False
        return True


def _touched(path: Path) -> float:
    with path.open("rb") as file:  # Opening makes NFS ask its server.
        return os.fstat(file.fileno()).st_mtime


def _is_running(process: int, claim: Path) -> bool:
    try:
        os.kill(process, 0)
        state = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0]
    except ProcessLookupError:
        return False
    except OSError:
        state = "?"
    # A number may have passed to another program, which does not touch the claim.
    with contextlib.suppress(FileNotFoundError):
        return state == "T" or (state != "Z" and time.time() - _touched(claim) < 10 * _LEASE)
    return False


def _machine() -> str:
    """Equal for two processes only if each can see whether the other runs."""
    facts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        facts += [
            Path("/proc/sys/kernel/random/boot_id").read_text(),
            os.readlink("/proc/self/ns/pid"),
        ]
    return hashlib.sha256(" ".join(facts).encode()).hexdigest()[:12]
