"""The process in which the HDF5 library runs. A step that takes too long ends it, which the parent reports."""

import faulthandler
import math
import os
import pickle
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import h5py

from vhetnet.bs_agent.readers.containers.hdf5 import ChildRequest, Listed
from vhetnet.bs_agent.readers.containers.hdf5_layouts import Walk
from vhetnet.bs_agent.readers.stored import StoredArray
from vhetnet.common.basics.errors import InputError

STEP_CPU_S = 2.0
"""Processor time for one step through the metadata. A busy host does not use it up."""
SLOWEST_BYTES_PER_S = 20e6
"""Loading gets more time, for the array's bytes and for the values that come out."""
WALL_TIME_FACTOR = 15
"""Against a deadlock, and where processor time cannot be limited: wall time for each second of it."""
IDLE_S = 60
MEMORY_BYTES = 12 << 30
_BATCH = 256
_ENTRY_BYTES = 16
_BEST_COMPRESSION = 1000


def _allow(cpu_s: float) -> None:
    """End this process after so much more time. Both timers work while the library holds the interpreter's lock."""
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_PROF, cpu_s)
    faulthandler.dump_traceback_later(WALL_TIME_FACTOR * cpu_s, exit=True)


class _OpenFile:
    def __init__(self, path: str, is_matlab: bool, what: str) -> None:
        self.stack = ExitStack()
        self._size = 0
        self._arrays: list[StoredArray] = []
        self._listed = self._list(path, is_matlab, what)

    def _list(self, path: str, is_matlab: bool, what: str) -> Iterator[Listed]:
        file = self.stack.enter_context(open(path, "rb"))  # noqa: SIM115 (as a Python file, which HDF5 does not lock)
        self._size = os.fstat(file.fileno()).st_size
        root = self.stack.enter_context(h5py.File(file, "r"))
        for array in Walk(root, is_matlab, what).arrays():
            self._arrays.append(array)
            plain = replace(array, load=None, text=None)
            yield Listed(len(self._arrays) - 1, plain, array.load is not None, array.text is not None)
            if sys.platform != "win32":
                signal.setitimer(signal.ITIMER_PROF, STEP_CPU_S)

    def answer(self, request: ChildRequest, arguments: tuple[Any, ...]) -> Any:
        if request is ChildRequest.LIST:
            return list(islice(self._listed, _BATCH))
        array = self._arrays[arguments[0]]
        if request is ChildRequest.TEXT:
            assert array.text is not None
            return array.text()
        picks = arguments[1]
        stored_bytes = min(_ENTRY_BYTES * array.size, _BEST_COMPRESSION * self._size)  # its size may be damaged
        _allow(STEP_CPU_S + (stored_bytes + _ENTRY_BYTES * math.prod(map(len, picks))) / SLOWEST_BYTES_PER_S)
        assert array.load is not None
        return array.load(picks)


def _limit_resources() -> None:
    if sys.platform != "win32":
        import resource

        for limit, most in ((resource.RLIMIT_CORE, 0), (resource.RLIMIT_AS, MEMORY_BYTES)):
            with suppress(ValueError, OSError):  # it is lower already, or the system lacks it
                resource.setrlimit(limit, (most, resource.getrlimit(limit)[1]))


def _as_builtin(error: Exception) -> Exception:
    """An exception that the parent can unpickle without h5py."""
    if isinstance(error, InputError | MemoryError):
        return InputError(str(error)) if isinstance(error, InputError) else MemoryError()
    text = str(error) or type(error).__name__
    return OSError(text) if isinstance(error, OSError) else ValueError(text)


def serve() -> None:
    _limit_resources()
    requests, answers = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # what the library prints must not pass for an answer
    file: _OpenFile | None = None
    while True:
        if file is None:
            faulthandler.dump_traceback_later(IDLE_S, exit=True)
        try:
            request, arguments = pickle.load(requests)
        except EOFError:
            os._exit(0)
        _allow(STEP_CPU_S)
        answer = None
        try:
            if request is ChildRequest.OPEN:
                file = _OpenFile(*arguments)
            elif file is not None and request is ChildRequest.CLOSE:
                file.stack.close()
                file = None
            elif file is not None:
                answer = file.answer(request, arguments)
        except Exception as error:  # h5py raises almost any type for a damaged file
            answer = _as_builtin(error)
        faulthandler.cancel_dump_traceback_later()
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    serve()
