"""HDF5 and the formats built on it, read through a child process.

Damaged metadata can crash the HDF5 library or send it into an endless loop. So only the child, `hdf5_child`, loads
that library. It is kept for the next file, which spares a watched file the cost of starting it.
"""

import atexit
import os
import pickle
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from vhetnet.bs_agent.readers.stored import StoredArray
from vhetnet.common.basics.errors import InputError, VhetnetError

_CHILD_MODULE = "vhetnet.bs_agent.readers.containers.hdf5_child"


class ChildRequest(Enum):
    OPEN = auto()
    LIST = auto()
    LOAD = auto()
    TEXT = auto()
    CLOSE = auto()


class Listed(NamedTuple):
    """An array of the child's open file, without its functions."""

    number: int
    array: StoredArray
    has_numbers: bool
    has_text: bool


class ChildLost(Exception):
    """The child has ended without an answer."""


class _Child:
    """Takes a pickled request on its standard input, and answers with a pickled value or exception."""

    def __init__(self) -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", _CHILD_MODULE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment | {"OPENBLAS_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the parent; the child ends when its input closes
        )
        assert self._process.stdin is not None and self._process.stdout is not None
        self._requests, self._answers = self._process.stdin, self._process.stdout
        self.is_sound = True
        """False once the library has failed, after which its memory is not trusted."""

    def ask(self, request: ChildRequest, *arguments: Any) -> Any:
        try:
            pickle.dump((request, arguments), self._requests)
            self._requests.flush()
            answer = pickle.load(self._answers)
        except (OSError, EOFError, ValueError, pickle.UnpicklingError):
            self.end()
            raise ChildLost("the HDF5 library crashed or hung on it") from None
        except BaseException:  # interrupted halfway through an exchange
            self.end()
            raise
        if isinstance(answer, Exception):
            self.is_sound = self.is_sound and isinstance(answer, InputError | OSError)
            raise answer
        return answer

    def end(self) -> None:
        self.is_sound = False
        self._process.kill()
        self._process.wait()
        self.close_pipes()

    def close_pipes(self) -> None:
        for pipe in (self._requests, self._answers):
            with suppress(OSError):
                pipe.close()


_idle: list[_Child] = []


@atexit.register
def _end_idle_children() -> None:
    while _idle:
        _idle.pop().end()


def _forget_idle_children() -> None:
    """In a forked process they are still the parent's."""
    while _idle:
        _idle.pop().close_pipes()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_forget_idle_children)


def _child_with(path: Path, is_matlab: bool) -> _Child:
    arguments = str(path.absolute()), is_matlab, str(path)
    with suppress(IndexError, ChildLost):  # none is idle, or it has tired of waiting
        child = _idle.pop()
        child.ask(ChildRequest.OPEN, *arguments)
        return child
    try:
        child = _Child()
        child.ask(ChildRequest.OPEN, *arguments)
    except (OSError, ChildLost):
        raise VhetnetError(
            f"cannot start the process that reads {path}; see what `{sys.executable} -m {_CHILD_MODULE}` says"
        ) from None
    return child


def _release(child: _Child) -> None:
    if child.is_sound:
        with suppress(Exception):
            child.ask(ChildRequest.CLOSE)
            _idle.append(child)
            return
    child.end()


def arrays(file: IO[bytes], path: Path, is_matlab: bool, stack: ExitStack) -> Iterator[StoredArray]:
    """The file's datasets; `stack` keeps it open for their `load`."""
    _check_unlocked(file, str(path))
    child = _child_with(path, is_matlab)
    stack.callback(_release, child)
    while batch := child.ask(ChildRequest.LIST):
        for listed in batch:
            yield replace(
                listed.array,
                load=partial(child.ask, ChildRequest.LOAD, listed.number) if listed.has_numbers else None,
                text=partial(child.ask, ChildRequest.TEXT, listed.number) if listed.has_text else None,
            )


def _check_unlocked(file: IO[bytes], what: str) -> None:
    """Refuse a file that an HDF5 writer has open. No lock is kept, since that would make the next writer fail."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)
    except BlockingIOError:
        raise InputError(f"{what} is still open for writing; close it in the program that writes it") from None
    except OSError:  # a file system without locks
        return
