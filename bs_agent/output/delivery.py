"""Where a station's beams go: first to its sink, then to its folder of the run. No sink makes its caller wait."""

import dataclasses
import math
import threading
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import Future
from pathlib import Path
from typing import Protocol

import numpy as np

from vhetnet.bs_agent.local.channel import units
from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.output.beam_files import BeamFiles, DatedRelease, DiskWriter
from vhetnet.bs_agent.sources.base import Shape
from vhetnet.common.settings.feeds import beam_address, is_feed
from vhetnet.common.settings.stations import Station
from vhetnet.common.system.plugins import load_plugin
from vhetnet.common.system.process import Notice
from vhetnet.common.system.worker import Worker
from vhetnet.common.wire.messages import Welcome

SINK_PATIENCE_S = 2.5
"""At its end, the agent waits this long for the sink to take the last release."""
DETOUR_AFTER_S = 0.3
"""Stale beams wait this long for the worker, which a hung source may hold, and then take a thread of their own."""


class Sink(Protocol):
    def __call__(self, release: Release) -> Future[None] | None:
        """Returns a future if the beams reach the radio later."""

    def close(self) -> None:
        """Wait a limited time for the radio to take the last release."""


class PluginSink:
    """Calls the user's function on a worker. While one call lasts, only the newest release waits for the next."""

    def __init__(self, function: Callable[[Release], object], worker: Worker, notice: Notice) -> None:
        self._function, self._worker, self._notice = function, worker, notice
        self._lock, self._calling = threading.Lock(), threading.Lock()
        self._waiting: tuple[Release, Future[None]] | None = None
        self._newest: Future[None] | None = None
        self.frame_failure: Exception | None = None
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
            self._waiting, self._newest = (release, delivered), delivered
        if release.stale:
            detour = threading.Timer(DETOUR_AFTER_S, self._deliver_if_overdue, [release])
            detour.daemon = True
            detour.start()
        return delivered

    def close(self) -> None:
        if self._newest is not None:
            futures.wait([self._newest], SINK_PATIENCE_S)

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
            except Exception as error:
                if release.stale:
                    self._notice(f"the radio was not told that its beams are stale: {error}")
                elif release.frame is not None:
                    self.frame_failure = error
                delivered.set_exception(error)
            else:
                delivered.set_result(None)


def open_sink(name: str, folder: Path | None, insecure: bool, worker: Worker, notice: Notice) -> Sink:
    """Open the sink `name`, which is a feed's address or module:function. `folder` is the scenario's."""
    if is_feed(name):
        from vhetnet.bs_agent.output.feed import FeedSink

        return FeedSink(name, insecure, notice)
    return PluginSink(load_plugin(name, folder), worker, notice)


class IntegerScale:
    """The full scale of integer beams. It is doubled for beams that exceed it, as clipping would spoil their nulls."""

    def __init__(self, chosen: float | None, warn: Notice) -> None:
        self._chosen, self._warn = chosen, warn
        self._usual = self._largest = chosen or 1.0

    @staticmethod
    def is_needed(station: Station) -> bool:
        in_feed = is_feed(station.sink or "") and beam_address(str(station.sink)).format == "int16"
        return in_feed or station.beam_format in ("int16", "oran") or station.full_scale is not None

    def accept(self, terms: Welcome, subcarriers: int) -> None:
        """The default holds a subcarrier's whole share of the power on one antenna.

        It is a power of two, so that weights that were rounded to `weight_bits` are not rounded a second time.
        """
        watts, _ = units(terms, subcarriers)
        self._usual = self._largest = self._chosen or _doubled_to_hold(1.0, math.sqrt(watts))

    def stamped(self, release: Release) -> Release:
        peak = float(max(np.abs(release.beams.real).max(), np.abs(release.beams.imag).max()))
        full_scale = max(self._usual, _doubled_to_hold(self._usual, peak or self._usual))
        if full_scale > self._largest:
            self._largest = full_scale
            self._warn(
                f"a weight of {peak:.3g} √W exceeds the full scale of {self._usual:g} √W, so those beams leave with a "
                f"full scale of {full_scale:g} √W; a radio that keeps the usual one sends them too weakly, so raise "
                "full_scale"
            )
        return dataclasses.replace(release, full_scale=full_scale)


def _doubled_to_hold(scale: float, weight: float) -> float:
    """`scale` times the least power of two at which it holds `weight`, up to the rounding of floats."""
    return math.ldexp(scale, math.ceil(math.log2(weight / scale) - 1e-9))


class Output:
    """Hands beams to the sink and the disk. Any thread may call it, and no call waits for either."""

    def __init__(self, station: Station, files: BeamFiles, writer: DiskWriter, sink: Sink | None, warn: Notice) -> None:
        self._scale = IntegerScale(station.full_scale, warn) if IntegerScale.is_needed(station) else None
        self.files, self._writer, self._sink, self._warn = files, writer, sink, warn
        self._closed: Future[None] | None = None
        self._disk_is_failing = False
        self._lock = threading.Lock()
        self._ended = False
        self.last: Release | None = None
        self.last_at = 0.0
        """When the last release was made, on the clock of `time.monotonic`."""
        self.delivery: Future[None] | None = None
        """Done when the sink has taken the last release, if it does not do so at once."""

    @property
    def sink_may_wait(self) -> bool:
        return isinstance(self._sink, PluginSink)

    @property
    def sink_is_busy(self) -> bool:
        return isinstance(self._sink, PluginSink) and self._sink.is_busy

    def accept(self, terms: Welcome, shape: Shape) -> None:
        """Prepare for the beams of a run, or raise the reason why they could not be written."""
        self.files.accept(terms, shape)
        if self._scale is not None:
            self._scale.accept(terms, shape.subcarriers)

    def release(self, release: Release) -> None:
        if self._scale is not None and release.full_scale is None:
            release = self._scale.stamped(release)
        with self._lock:
            if not self._ended:
                self._pass_on(release)

    def warn_of_abandoned_beams(self) -> bool:
        """Tell the sink that what a killed agent left it is stale. Return whether there was anything."""
        release = self.files.abandoned()
        if release is not None:
            self.release(dataclasses.replace(release, stale=True))
        return release is not None

    def mark_stale(self) -> bool:
        """Say, once, that the other stations may have moved on from the last beams. Return whether that is news."""
        with self._lock:
            return not self._ended and self._mark_stale()

    def end(self, stale: bool) -> None:
        """Take no more beams. The last ones go stale, or else they are the result of the run."""
        with self._lock:
            if self._ended:
                return
            self._ended = True
            if stale:
                self._mark_stale()
            elif self.last is not None and not self.last.stale:
                self._writer.submit(self.files, DatedRelease(self.last, time.time(), final=True))

    def flush(self) -> Future[None]:
        """Write now. The future is done when the files are written, or have failed."""
        return self._writer.flush()

    def check_files(self, may_go_on: bool = False) -> None:
        """Raise what kept the files from being written, such as a full disk.

        With `may_go_on`, a station whose radio gets its beams from a sink only warns, once for each spell.
        """
        failure = self.files.failure
        if failure is not None and not (may_go_on and self._sink is not None):
            raise failure
        if failure is not None and not self._disk_is_failing:
            self._warn(f"{failure}; until then the beams go to the sink alone")
        self._disk_is_failing = failure is not None

    def check_sink(self) -> None:
        """Raise, once, what the sink has raised for a frame."""
        if isinstance(self._sink, PluginSink) and (failure := self._sink.frame_failure) is not None:
            self._sink.frame_failure = None
            raise failure

    def close(self) -> Future[None] | None:
        """Unless the run has ended well, the beams go stale. The future is done when the sink has had them."""
        self.end(stale=True)
        with self._lock:
            if self._sink is not None and self._closed is None:
                self._closed = Worker().submit(self._sink.close)
            return self._closed

    def _mark_stale(self) -> bool:
        if self.last is None or self.last.stale:
            return False
        self._pass_on(dataclasses.replace(self.last, stale=True))
        return True

    def _pass_on(self, release: Release) -> None:
        self.last, self.last_at = release, time.monotonic()
        if self._sink is not None:
            self.delivery = self._sink(release)
        self._writer.submit(self.files, DatedRelease(release, time.time()))
