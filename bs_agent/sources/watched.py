"""A channel file that a radio keeps rewriting."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from vhetnet.bs_agent.readers import Channel, read_channel
from vhetnet.bs_agent.sources.arrays import ArraySource
from vhetnet.bs_agent.sources.live import Frame
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.csi import Csi
from vhetnet.common.system.process import Notice

POLL_S = 0.002
RETRY_S = 0.02
SETTLE_S = 0.02
"""A file that is written in place counts as whole once it has stayed the same for this long."""
MISSING_S = 0.1
"""How long a file may be missing, as it is while some programs save it."""
STALLED_S = 1.0
"""How long a half-written file may stay as it is."""
QUIET_S = 1.0
"""At the start, the agent waits this long for the file before it says so."""


class Version(NamedTuple):
    inode: int
    size: int
    modified_ns: int

    @property
    def age_s(self) -> float:
        return max(time.time() - self.modified_ns / 1e9, 0)


class WatchedFile(ArraySource):
    """A file that is being written is waited for, up to `patience_s`. That wait is spent once for each fault: from
    then on the source fails at once, until the file is whole again, so that it delays no further epoch."""

    def __init__(self, csi: Csi, users: int | None, patience_s: float, first_wait_s: float, notice: Notice) -> None:
        self._csi, self._users, self._patience_s = csi, users, patience_s
        self._path = Path(str(csi.file))
        self.what = str(self._path)
        self._sequence = 0
        self._version: Version | None = None  # of the last frame
        self._looked = -math.inf  # when that version was last seen to be the current one
        self._broken_since: float | None = None
        first, version = self._wait_for_first(first_wait_s, notice)
        self._adopt_layout(first, csi.convention)
        self._first: Frame | None = self._frame(first, version)

    def receive(self, wait_s: float) -> Frame | None:
        first, self._first = self._first, None
        until = time.monotonic() + wait_s
        while self._current_version() == self._version:
            self._looked, self._broken_since = time.monotonic(), None
            if first is not None or self._looked >= until:
                return first
            time.sleep(POLL_S)
        return self._read_patiently()

    def _wait_for_first(self, wait_s: float, notice: Notice) -> tuple[Channel, Version]:
        began, said = time.monotonic(), ""
        while True:
            try:
                return self._read_whole()
            except InputError as error:
                waited_s = time.monotonic() - began
                if waited_s > wait_s:
                    raise InputError(f"{error} (still so after {wait_s:g} s of waiting for the writer)") from None
                if waited_s > QUIET_S and str(error) != said:
                    said = str(error)
                    notice(f"waiting for the first channel: {said}")
                time.sleep(RETRY_S if waited_s < QUIET_S else 10 * RETRY_S)

    def _read_patiently(self) -> Frame:
        if self._broken_since is None:
            self._broken_since = time.monotonic()
        missing_since = math.inf
        while True:
            before = self._current_version()
            try:
                channel, version = self._read_whole()
            except InputError:
                now, current = time.monotonic(), self._current_version()
                missing_since = min(missing_since, now) if current is None else math.inf
                abandoned = now - missing_since > MISSING_S if current is None else current.age_s > STALLED_S
                if abandoned or now - self._broken_since > self._patience_s:
                    self._broken_since = -math.inf
                    raise
                time.sleep(RETRY_S if current == before else POLL_S)
            else:
                self._broken_since = None
                return self._frame(channel, version)

    def _read_whole(self) -> tuple[Channel, Version]:
        """A file that was renamed into place is whole, however soon the next one replaces it."""
        with _inode_kept(self._path):
            version = self._current_version()
            channel = read_channel(self._csi, self._users)
            if version is None:
                raise InputError(f"{self._path} has only just appeared")
            renamed = self._version is not None and version.inode != self._version.inode
            settled = time.monotonic() + (0 if renamed else SETTLE_S - version.age_s)
            while (current := self._current_version()) == version and time.monotonic() < settled:
                time.sleep(POLL_S)
        if current is not None and current.inode == version.inode and current != version:
            raise InputError(f"{self._path} keeps changing; write it under another name, then rename it")
        return channel, version

    def _frame(self, channel: Channel, version: Version) -> Frame:
        """A new version of the file was written after the last check, whatever the writer's clock or a copied time
        stamp says.
        """
        now = time.monotonic()
        frame = Frame(self._estimate(channel), self._sequence, max(now - version.age_s, self._looked))
        self._version, self._looked = version, now
        self._sequence += 1
        return frame

    def _current_version(self) -> Version | None:
        try:
            status = os.stat(self._path)
        except (OSError, ValueError):
            return None
        return Version(status.st_ino, status.st_size, status.st_mtime_ns)


@contextmanager
def _inode_kept(path: Path) -> Iterator[None]:
    """Keep the file open. Otherwise a later file may get its inode, and look like a change in place."""
    with ExitStack() as stack:
        if sys.platform != "win32":  # where an open file cannot be replaced
            with suppress(OSError, ValueError):
                stack.callback(os.close, os.open(path, os.O_RDONLY | os.O_NONBLOCK))
        yield
