"""How frames reach a station's steerer: the interface, and frames in simulated time. See also `live` and `fed`."""

import threading
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from typing import ClassVar

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.tracking.period import Period
from vhetnet.bs_agent.tracking.steerer import Steerer
from vhetnet.bs_agent.tracking.timing import UNKNOWN_GAP, Arrival
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.wire.tracking import Pace, PacedBy, Refresh

KeptFrame = tuple[Snapshot, Array]
"""The channel on which a frame's beams were sent, and those beams as `Steerer.last_beams` returns them."""


class FrameFeed(ABC):
    """Brings frames to a `Steerer`. Each is steered in whichever `period` holds at its start."""

    paced_by: ClassVar[PacedBy]

    def __init__(self, steerer: Steerer) -> None:
        self._steerer = steerer
        self.period: Period | None = None
        self.next_frame = 0
        self.kept: list[KeptFrame] = []
        """The frames of the last period that were kept for an evaluation."""

    @abstractmethod
    def snapshot(self, frame: int) -> Snapshot:
        """The channel on which an epoch opens."""

    @abstractmethod
    def time_of(self, frame: int) -> float:
        """The frame's time in seconds, on the clock that the age of the prices is read from."""

    @abstractmethod
    def complete(self, period: Period, request: Refresh) -> None:
        """Return once the period's means are due."""

    def advance(self, period: Period, request: Refresh, last: int) -> None:
        """Steer the period's frames up to `last`, where it is the coordinator that calls for them."""
        return None

    def pace(self) -> Pace:
        return Pace(
            next_frame=self.next_frame,
            frames=self._steerer.frames,
            predicted_share=self._steerer.predicted_share,
            prices_age_s=self._prices_age_s(self.period, self.next_frame),
        )

    @property
    def steers_alone(self) -> bool:
        """Whether frames go on now, without the coordinator."""
        return False

    def disconnected(self) -> None:
        """Note that the coordinator is lost."""
        return None

    def reconnected(self) -> None:
        """Note that a request has come, so the coordinator is back."""
        return None

    def close(self) -> None:
        return None

    def _prices_age_s(self, period: Period | None, frame: int) -> float | None:
        return None if period is None else period.prices_age_s(self.time_of(frame))


class RecordedFrames(FrameFeed):
    """The frames of a simulation, or the snapshots of a file.

    Each `refresh` names the frames to steer, so the result does not depend on the speed of any machine. Only
    while the coordinator is lost does a moving channel go on by the wall clock, as a real one would.
    """

    paced_by = "coordinator"

    def __init__(self, steerer: Steerer, source: Source) -> None:
        super().__init__(steerer)
        self._source = source
        self._ahead: tuple[int, Snapshot] | None = None  # the last one drawn, which the next frame often needs
        self._alone: threading.Thread | None = None
        self._stop = threading.Event()

    def snapshot(self, frame: int) -> Snapshot:
        if self._ahead is None or self._ahead[0] != frame:
            self._ahead = frame, self._source.snapshot(frame, self._steerer.terms)
        return self._ahead[1]

    def time_of(self, frame: int) -> float:
        return frame * (self._source.step_s or 0)

    def complete(self, period: Period, request: Refresh) -> None:
        self.advance(period, request, request.first_frame + request.frames - 1)

    def advance(self, period: Period, request: Refresh, last: int) -> None:
        """A request that has come again, on a new connection, finds its frames steered already."""
        count = min(request.keep, request.frames)
        to_keep = {request.frames - 1 - n * request.frames // count for n in range(count)}
        if not period.steered:
            self.kept = []
        for offset in range(period.steered, min(last + 1 - request.first_frame, request.frames)):
            frame = request.first_frame + offset
            self._steer(frame, period)
            if offset in to_keep:
                self.kept.append((self.snapshot(frame + self._steerer.settings.lead), self._steerer.last_beams()))

    def pace(self) -> Pace:
        return super().pace().model_copy(update={"step_s": self._source.step_s})

    @property
    def steers_alone(self) -> bool:
        """A moving channel of a continuous run goes on as soon as the station is cut off."""
        return self.period is not None and self._source.step_s is not None and self._steerer.terms.continuous

    def disconnected(self) -> None:
        if self.steers_alone and self._alone is None:
            self._stop.clear()
            self._alone = threading.Thread(target=self._steer_alone, name="frames", daemon=True)
            self._alone.start()

    def reconnected(self) -> None:
        self.close()

    def close(self) -> None:
        if self._alone is not None:
            self._stop.set()
            self._alone.join()
            self._alone = None

    def _prices_age_s(self, period: Period | None, frame: int) -> float | None:
        return None if self._source.step_s is None else super()._prices_age_s(period, frame)

    def _steer(self, frame: int, period: Period) -> None:
        snapshot = self.snapshot(frame)
        self._steerer.check(snapshot.estimate)
        dropped = frame - self.next_frame if frame >= self.next_frame else UNKNOWN_GAP
        self.next_frame = frame + 1
        arrival = Arrival(frame, dropped, self._source.time_s(frame))
        self._steerer.steer(snapshot.estimate, arrival, period, self._prices_age_s(period, frame), snapshot.error)

    def _steer_alone(self) -> None:
        """Steer one frame each `step_s`, on half of a core at most. An error shows at the next request."""
        assert self.period is not None and self._source.step_s is not None
        last, pause_s = self.period, 0.0
        period = Period(last.layout, last.prices, last.epoch, last.status, goal=last.goal, carried=last.carried)
        with suppress(VhetnetError):
            while not self._stop.wait(pause_s):
                started = time.monotonic()
                self._steer(self.next_frame, period)
                busy_s = time.monotonic() - started
                pause_s = max(self._source.step_s - busy_s, busy_s)
