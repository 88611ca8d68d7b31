"""What the ways of pacing a station's frames have in common."""

from abc import ABC, abstractmethod

from vhetnet.bs_agent.site.channel import Snapshot
from vhetnet.bs_agent.tracking.period import Period
from vhetnet.bs_agent.tracking.steerer import Steerer
from vhetnet.common.maths.batch import Array
from vhetnet.common.wire.tracking import Pace, Refresh

KeptFrame = tuple[Snapshot, Array]
"""The channel on which a frame's beams were sent, and those beams as `Steerer.steer` returns them."""


class Frames(ABC):
    """Brings frames to a `Steerer`. Each is steered in whichever `period` holds at its start."""

    def __init__(self, steerer: Steerer) -> None:
        self._steerer = steerer
        self.period: Period | None = None
        self.next_frame = 0
        self.kept: list[KeptFrame] = []
        """Of the last period, for an evaluation."""

    @abstractmethod
    def snapshot(self, frame: int) -> Snapshot:
        """The channel on which an epoch opens."""

    @abstractmethod
    def time_of(self, frame: int) -> float:
        """In seconds, on the clock that the age of the prices is read from."""

    @abstractmethod
    def complete(self, period: Period, request: Refresh) -> None:
        """Return once the period's means are due."""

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
        """The coordinator is lost."""
        return None

    def reconnected(self) -> None:
        """A request has come."""
        return None

    def close(self) -> None:
        return None

    def _prices_age_s(self, period: Period | None, frame: int) -> float | None:
        return None if period is None else period.prices_age_s(self.time_of(frame))
