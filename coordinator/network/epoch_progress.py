"""How far the epoch that is under way has got, and how long it may still take, as read from its requests."""

from vhetnet.common.settings.tracking import STARTUP_FRAMES
from vhetnet.common.wire.cancellation import Advance
from vhetnet.common.wire.messages import Epoch, Message
from vhetnet.common.wire.tracking import Refresh
from vhetnet.coordinator.records.status import EpochProgress


class EpochWatch:
    """`period` is `track.frames`. An epoch has that many frames, after those in which its prices settle."""

    _round: int | None
    _first_frame: int | None
    _frames: int

    def __init__(self, period: int) -> None:
        self._period = period
        self._begin(0.0)

    def asked(self, request: Message, round: int | None, now: float) -> None:
        if isinstance(request, Epoch):
            self._begin(now)
        self._round = self._round if round is None else round
        if isinstance(request, Refresh):
            if self._first_frame is None:
                self._first_frame, self._steering_since = request.first_frame, now
                self._frames = 0 if request.frames == self._period else STARTUP_FRAMES + self._period
            self._steered = max(request.first_frame - self._first_frame, 0)
            self._asked_for, self._steered_at = self._steered + request.frames, now
            self._frames = max(self._frames, self._asked_for)
        elif isinstance(request, Advance) and self._first_frame is not None:
            self._steered, self._steered_at = max(request.frame - self._first_frame, 0), now

    def progress(self, epoch: int, now: float, share_answered: float) -> EpochProgress:
        """Until the first frames are done, the share of the stations that have answered for them gives the pace."""
        found = EpochProgress(epoch=epoch, seconds=now - self._began, round=self._round)
        if self._first_frame is None:
            return found
        found["frame"], found["frames"] = self._steered, self._frames
        if self._steered:
            frame_s = (self._steered_at - self._steering_since) / self._steered
        elif share_answered:
            frame_s = (now - self._steering_since) / (share_answered * self._asked_for)
        else:
            return found
        if (left_s := frame_s * (self._frames - self._steered) - (now - self._steered_at)) > 0:
            found["seconds_left"] = left_s
        return found

    def _begin(self, now: float) -> None:
        self._began = self._steering_since = self._steered_at = now
        self._round = self._first_frame = None
        self._steered = self._asked_for = self._frames = 0
