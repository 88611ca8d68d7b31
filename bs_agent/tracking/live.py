"""Frames in real time: a thread that steers each estimate as the radio delivers it."""

import dataclasses
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.sources.live import Frame, LiveSource
from vhetnet.bs_agent.tracking.frames import FrameFeed
from vhetnet.bs_agent.tracking.period import Period
from vhetnet.bs_agent.tracking.steerer import Steerer
from vhetnet.bs_agent.tracking.timing import UNKNOWN_GAP, Arrival
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.wire.tracking import Pace, Refresh

POLL_S = 0.05
QUIET_S = 1.0
"""A feed with no frame for this long has stopped. The channel of a watched file or a plug-in then stands still."""
TIMED_FRAMES = 2000
"""The frame rate and the latencies are those of this many latest frames."""


class LiveFrames(FrameFeed):
    """The thread shares no lock with the network: it reads `period` once in a frame, and a refresh replaces it."""

    paced_by = "radio"

    def __init__(self, steerer: Steerer, source: LiveSource, release: Callable[[Release], None]) -> None:
        super().__init__(steerer)
        self._source, self._release = source, release
        self._quiet_s = min(QUIET_S, steerer.terms.timeout_s / 4)
        self._latest: Frame | None = None  # the last that was steered
        self._first_period: Period | None = None
        self._failure: Exception | None = None  # since the last good frame
        self._dropped = 0
        self._timings: deque[tuple[float, float]] = deque(maxlen=TIMED_FRAMES)  # arrival and latency
        self._started_at, self._has_frame, self._stop = time.monotonic(), threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._run, name="frames", daemon=True)
        self._thread.start()

    def snapshot(self, frame: int) -> Snapshot:
        self._has_frame.wait(max(self._started_at + self._steerer.terms.timeout_s / 2 - time.monotonic(), 0))
        latest = self._check_running()
        return Snapshot(latest.estimate, age_s=max(time.monotonic() - latest.arrived, 0))

    def time_of(self, frame: int) -> float:
        return time.monotonic()

    def complete(self, period: Period, request: Refresh) -> None:
        """A slow source gives the means of fewer frames, since the coordinator waits no longer than its timeout."""
        give_up = time.monotonic() + self._steerer.terms.timeout_s / 2
        while not period.complete.wait(POLL_S):
            out_of_time = time.monotonic() > give_up or self._stop.is_set()
            if period.sums.frames and (out_of_time or self._is_quiet()):
                return
            self._check_running()
            if out_of_time:
                raise InputError(f"{self._source.what} gave no frame in time; check it, or raise run.timeout_s")

    def pace(self) -> Pace:
        live: dict[str, float] = {"frames_dropped": self._dropped}
        if timings := self._timings.copy():
            arrivals, latencies = np.array(timings).T
            live["latency_median_s"], live["latency_p99_s"] = np.percentile(latencies, (50, 99)).tolist()
            if arrivals[-1] > arrivals[0]:
                live["frames_per_second"] = float((len(arrivals) - 1) / (arrivals[-1] - arrivals[0]))
        return super().pace().model_copy(update=live)

    @property
    def steers_alone(self) -> bool:
        return self._thread.is_alive()

    def close(self) -> None:
        self._stop.set()
        self._has_frame.set()
        self._thread.join(QUIET_S)  # a plug-in may hang

    def _is_quiet(self) -> bool:
        return self._latest is not None and time.monotonic() - self._latest.arrived > self._quiet_s

    def _check_running(self) -> Frame:
        """Return the latest frame, or raise the reason why this station has to sit out."""
        if (failure := self._failure) is not None:
            raise failure.with_traceback(None)
        if self._latest is None:
            raise InputError(f"{self._source.what} has given no channel yet; check the radio that feeds it")
        self._check_not_stopped()
        return self._latest

    def _check_not_stopped(self) -> None:
        if self._is_quiet() and not self._source.stands_still:
            raise InputError(f"{self._source.what} has stopped; check the radio that feeds it")

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                if (frame := self._source.next_frame(POLL_S)) is None:
                    self._without_news()
                else:
                    self._take(frame)
            except Exception as error:  # the next request reports it, and the next good frame clears it
                self._fail(error)

    def _take(self, frame: Frame) -> None:
        self._dropped += frame.dropped
        try:
            self._steerer.check(frame.estimate)
        except InputError:
            self._dropped += 1
            raise
        missed = 0 if self._latest is None else frame.sequence - self._latest.sequence - 1
        self._steer(frame, missed if 0 <= missed < UNKNOWN_GAP else UNKNOWN_GAP)
        self._timings.append((frame.arrived, max(time.monotonic() - frame.arrived, 0)))

    def _without_news(self) -> None:
        """Mute a feed that has stopped. A channel that stands still gets new beams for each new set of prices."""
        self._source.check_age(self._steerer.terms)
        if self._latest is None or not self._is_quiet():
            return
        if self._failure is None:  # an earlier failure says more about why no frame comes
            self._check_not_stopped()
        if not self._source.stands_still:
            return
        recovered = self._failure is not None and self._source.latest is self._latest
        if recovered or (self.period is not None and not self.period.sums.frames):
            self._steer(self._latest, 0)

    def _steer(self, frame: Frame, dropped: int) -> None:
        period = self.period or self._first_period
        if period is None:
            period = self._first_period = self._steerer.first_period(frame.estimate)
        arrival = Arrival(frame.sequence, dropped, frame.time_s, frame.numbered)
        self._steerer.steer(frame.estimate, arrival, period, self._prices_age_s(period, frame.sequence))
        self._latest, self._failure, self.next_frame = frame, None, self._steerer.frames
        if not self._has_frame.is_set():
            self._has_frame.set()

    def _fail(self, error: Exception) -> None:
        """Warn the sink, once, that its last beams are stale."""
        last, repeated = self._steerer.last, self._failure is not None
        self._failure = error
        self._has_frame.set()
        if repeated:
            self._stop.wait(POLL_S)
        elif last is not None:
            with suppress(VhetnetError):
                self._release(dataclasses.replace(last, stale=True))
