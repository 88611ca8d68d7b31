"""Channels from outside: a file, a file that a radio keeps rewriting, or a plug-in."""

import time
from contextlib import suppress
from pathlib import Path

from vhetnet.bs_agent.readers import Channel, arrange, read_channel
from vhetnet.bs_agent.site import Snapshot
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.stored import Stored
from vhetnet.common.errors import InputError
from vhetnet.common.plugins import load_plugin
from vhetnet.common.settings.csi import Csi
from vhetnet.common.wire.messages import Welcome

POLL_S = 0.005
SETTLE_S = 0.02
"""A watched file counts as written once it has stayed the same for this long."""
FRESH_WAIT_S = 1.0
"""How long an epoch waits for a watched file to change, before it takes the last version again."""


class Live(Stored):
    """A channel that is read anew for each epoch. Of several snapshots, the last one counts."""

    def __init__(self, first: Channel, convention: str, what: str) -> None:
        super().__init__(first, convention)
        self.shape, self._what = self.shape._replace(snapshots=None), what

    def _renew(self, channel: Channel) -> None:
        if (shape := channel.values.shape[1:]) != (expected := self._values.shape[1:]):
            raise InputError(
                f"{self._what} now has {shape} subcarriers, antennas and users, but had {expected} at the start; "
                "restart the agent to change the size"
            )
        self._values = channel.values


class Plugin(Live):
    """Calls function(station, epoch) in every epoch, and once before to learn the shape."""

    def __init__(self, station: str, csi: Csi, users: int | None, folder: Path | None) -> None:
        function, what = load_plugin(str(csi.plugin), folder), f"the channel from {csi.plugin}"
        self._read = lambda epoch: arrange(function(station, epoch), csi, users, what)
        super().__init__(self._read(0), csi.convention, what)

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        self._renew(self._read(epoch))
        return self._in_paper_convention(self._values[-1])


class Watched(Live):
    """A version of the file that does not read, or is still growing, is waited for."""

    def __init__(self, csi: Csi, users: int | None, patience_s: float) -> None:
        self._csi, self._users, self._path = csi, users, Path(str(csi.file))
        self._used: tuple[int, ...] | None = None
        self._started = False
        self._read_whole(patience_s)

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        until = time.monotonic() + min(FRESH_WAIT_S, terms.timeout_s / 4)
        while self._version() == self._used and time.monotonic() < until:
            time.sleep(POLL_S)
        self._used = self._read_whole(terms.timeout_s / 2)
        return self._in_paper_convention(self._values[-1])

    def _version(self) -> tuple[int, ...]:
        with suppress(OSError):
            status = self._path.stat()
            return status.st_mtime_ns, status.st_size, status.st_ino
        return ()

    def _read_whole(self, patience_s: float) -> tuple[int, ...]:
        until = time.monotonic() + patience_s
        while (version := self._version()) != self._used:
            try:
                channel = read_channel(self._csi, self._users)
                time.sleep(min(max(version[0] / 1e9 + SETTLE_S - time.time(), 0), SETTLE_S) if version else 0)
                if self._version() != version:
                    raise InputError(f"{self._path} keeps changing; write it under another name, then rename it")
                if not self._started:
                    super().__init__(channel, self._csi.convention, str(self._path))
                    self._started = True
                self._renew(channel)
                break
            except InputError as error:
                if time.monotonic() > until:
                    raise InputError(f"{error} (still so after {patience_s:g} s of waiting for the writer)") from None
                time.sleep(4 * POLL_S)
        return version


def open_source(station: str, csi: Csi, users: int | None, patience_s: float, folder: Path | None = None) -> Source:
    """`folder` is where to look for a plug-in's module."""
    if csi.plugin is not None:
        return Plugin(station, csi, users, folder)
    return Watched(csi, users, patience_s) if csi.watch else Stored(read_channel(csi, users), csi.convention)
