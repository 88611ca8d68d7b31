"""Standard output and error that may go away, as when a terminal is closed or the reader of a pipe ends."""

import io
import os
import sys
from typing import Any, TextIO


class _ForgivingFile(io.FileIO):
    def write(self, data: Any) -> int:
        try:
            written = super().write(data)
        except OSError:
            written = None
        return len(data) if written is None else written


def survive_lost_streams(stdout_too: bool) -> None:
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
    buffered = io.BufferedWriter(_ForgivingFile(descriptor, "w", closefd=False))
    encoding = None if stream is None else stream.encoding
    return io.TextIOWrapper(buffered, encoding, errors="backslashreplace", line_buffering=True)
