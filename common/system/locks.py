"""One writer for a folder. The operating system holds the lock, so a process that is killed frees it."""

import errno
import os
import sys
import time
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path
from typing import Self

from vhetnet.common.basics.errors import InputError
from vhetnet.common.system.files import open_with_folder, writing

LOCK_FILE = ".vhetnet.lock"
PATIENCE_S = 0.5
"""`is_locked` takes the lock for an instant, which must not turn a writer away."""

_held: list["FolderLock"] = []


class _Attempt(Enum):
    GRANTED = auto()
    TAKEN = auto()
    UNSUPPORTED = auto()  # by the file system. Writers go on, and readers go by the lock file's presence


class FolderLock:
    """`with FolderLock(folder):` makes the folder if need be, and raises `InputError` if it has another writer."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._path = folder, folder / LOCK_FILE
        self._descriptor: int | None = None

    def __enter__(self) -> Self:
        self._acquire()
        _held.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        if self in _held:
            _held.remove(self)
            if self._in_place():
                with suppress(OSError):
                    self._path.unlink()
            self._close()

    def _acquire(self) -> None:
        give_up = time.monotonic() + PATIENCE_S
        with writing(self.folder):
            while True:
                self._descriptor = open_with_folder(self._path, lambda at: os.open(at, os.O_RDWR | os.O_CREAT, 0o666))
                if _try_lock(self._descriptor, shared=False) is not _Attempt.TAKEN and self._in_place():
                    return
                self._close()
                if time.monotonic() >= give_up:
                    raise InputError(
                        f"{self.folder} is in use by another vhetnet, which is still running; stop that one, or "
                        "choose another --out"
                    )
                time.sleep(0.02)

    def _in_place(self) -> bool:
        """Whether the open file is still the one in the folder. Its last holder, or a user, may have removed it."""
        try:
            return self._descriptor is not None and os.path.samestat(os.fstat(self._descriptor), self._path.stat())
        except OSError:
            return False

    def _close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None


def renew_locks() -> None:
    """Lock again each folder of this process whose lock file was deleted, or raise if another writer was quicker."""
    for lock in _held:
        if not lock._in_place():
            lock._close()
            lock._acquire()


def is_locked(folder: Path) -> bool:
    """Whether a live process writes to the folder. This needs no more than the right to read it."""
    try:
        with (folder / LOCK_FILE).open("rb") as file:
            return _try_lock(file.fileno(), shared=True) is not _Attempt.GRANTED
    except OSError:
        return False


def _try_lock(descriptor: int, shared: bool) -> _Attempt:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except OSError as error:
        return _Attempt.TAKEN if error.errno in (errno.EAGAIN, errno.EACCES) else _Attempt.UNSUPPORTED
    return _Attempt.GRANTED


def _leave_to_parent() -> None:
    """A forked child would keep its parent's locks alive after the parent's death."""
    while _held:
        _held.pop()._close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_leave_to_parent)
