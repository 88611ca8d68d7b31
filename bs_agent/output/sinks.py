"""Handing beams to the radio. No sink makes its caller wait."""

import dataclasses
import threading
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Protocol

from vhetnet.bs_agent.site.release import Release
from vhetnet.common.errors import VhetnetError
from vhetnet.common.plugins import load_plugin
from vhetnet.common.process import Notice
from vhetnet.common.settings.streams import is_stream
from vhetnet.common.worker import Worker

DETOUR_AFTER_S = 0.3
"""A warning waits this long for its worker, which a hung source may hold, and then takes a thread of its own."""


class Sink(Protocol):
    def __call__(self, release: Release) -> Future[None] | None:
        """Returns a future if the beams reach the radio later."""

    def close(self) -> None: ...


class PluginSink:
    """Calls the user's function on a worker. While one call lasts, only the newest release waits for the next."""

    def __init__(self, function: Callable[[Release], object], worker: Worker, notice: Notice) -> None:
        self._function, self._worker, self._notice = function, worker, notice
        self._lock, self._calling = threading.Lock(), threading.Lock()
        self._waiting: tuple[Release, Future[None]] | None = None
        self.frame_failure: VhetnetError | None = None
        """What the function has raised for a frame, for which nobody waits."""

    @property
    def is_busy(self) -> bool:
        return self._calling.locked()

    def __call__(self, release: Release) -> Future[None]:
        with self._lock:
            if self._waiting is None:
                delivered: Future[None] = Future()
                delivered.set_running_or_notify_cancel()  # so that one who stops waiting cannot cancel it
                self._worker.submit(self._deliver)
            else:
                delivered = self._waiting[1]
            self._waiting = release, delivered
        if release.stale:
            detour = threading.Timer(DETOUR_AFTER_S, self._deliver_if_overdue, [release])
            detour.daemon = True
            detour.start()
        return delivered

    def close(self) -> None:
        """A function has nothing to close."""

    def _deliver_if_overdue(self, release: Release) -> None:
        waiting = self._waiting
        if waiting is not None and waiting[0] is release and not self.is_busy:
            self._deliver()

    def _deliver(self) -> None:
        with self._calling:
            with self._lock:
                waiting, self._waiting = self._waiting, None
            if waiting is None:
                return
            release, delivered = waiting
            try:
                self._function(dataclasses.replace(release, beams=release.beams.copy()))
            except VhetnetError as error:
                if release.stale:
                    self._notice(str(error))
                elif release.frame is not None:
                    self.frame_failure = error
                delivered.set_exception(error)
            else:
                delivered.set_result(None)


def open_sink(name: str, folder: Path | None, insecure: bool, worker: Worker, notice: Notice) -> Sink:
    """`name` is the address of a stream, or module:function. `folder` is the scenario's."""
    if is_stream(name):
        from vhetnet.bs_agent.output.stream import StreamSink

        return StreamSink(name, insecure, notice)
    return PluginSink(load_plugin(name, folder), worker, notice)
