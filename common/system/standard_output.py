"""Standard output and error that may go away, as when a terminal is closed or the reader of a pipe ends."""

import io
import os
import select
import sys
from typing import Any, TextIO

STUCK_AFTER_S = 1.0


class _ForgivingFile(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            written = super().write(data)
        except OSError:
            written = None
        return len(data) if written is None else written


class _ImpatientFile(_ForgivingFile):
    """Also drops what nobody reads: a full pipe, or a terminal that is paused, must not hold up a network."""

    _stuck = False

    def write(self, data: Any) -> int:
        self._stuck = not select.select([], [self], [], 0 if self._stuck else STUCK_AFTER_S)[1]
        return len(data) if self._stuck else super().write(data[: select.PIPE_BUF])


def survive_lost_output(stdout_too: bool) -> None:
    """From now on, text that cannot be written to standard error is dropped. Call it before any file is opened."""
    for descriptor in (0, 1, 2):
        try:
            os.fstat(descriptor)
        except OSError:  # closed from the start: the next file or socket would take its number, and get our text
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _forgiving(sys.stderr, 2)
    if sys.stdout is None or (stdout_too and sys.stdout is sys.__stdout__):
        sys.stdout = _forgiving(sys.stdout, 1)


def _forgiving(stream: TextIO | None, descriptor: int) -> TextIO:
    if stream is not None and sys.platform == "win32" and stream.isatty():
        return stream  # a console there is no plain file
    kind = _ImpatientFile if descriptor == 2 and sys.platform != "win32" else _ForgivingFile
    buffered = io.BufferedWriter(kind(descriptor, "w", closefd=False))
    encoding = None if stream is None else stream.encoding
    return io.TextIOWrapper(buffered, encoding, errors="backslashreplace", line_buffering=True)
