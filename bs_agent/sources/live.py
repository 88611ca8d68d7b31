"""What the sources that follow a radio have in common: frames, their age, and the limit on it."""

import math
import time
from abc import abstractmethod
from typing import NamedTuple

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.sources.base import Source
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.system.process import Notice
from vhetnet.common.wire.messages import Welcome

FRESH_WAIT_S = 1.0
"""An epoch waits for a new frame until this long after the last one. So a radio that has stopped delays one epoch."""
OLD_S = 60
"""Where no limit is set, a channel that is older than this gets a warning."""


class Frame(NamedTuple):
    """One channel estimate from a radio."""

    estimate: Array
    """complex128, (subcarriers, antennas, users), such that a user receives hᴴw."""
    sequence: int
    """The radio's number for it, or else a count from 0 of all frames that the source has seen, dropped ones too."""
    arrived: float
    """On the clock of `time.monotonic`."""
    dropped: int = 0
    """Frames that newer ones replaced since the last that was handed over."""
    time_s: float | None = None
    """When it was measured, on the radio's own clock, if the radio says so."""
    numbered: bool = False
    """Whether `sequence` is the radio's number."""


class LiveSource(Source):
    """A source whose channel changes in real time. Its calls may wait, and one thread at a time may make them.

    A subclass implements `receive`. A method that solves epochs gets `snapshot`, and one that steers every frame
    calls `next_frame`.
    """

    what: str
    """The source as messages name it, such as a file's path."""
    stands_still = False
    """Whether the last channel holds while no new one comes. A feed that sends none has stopped."""
    max_age_s: float | None = None
    """The station's own limit on the age of its channel."""
    warn: Notice | None = None
    latest: Frame | None = None
    """The last frame that was handed over."""
    _warned_of: Frame | None = None

    @abstractmethod
    def receive(self, wait_s: float) -> Frame | None:
        """The newest frame that has not been handed over yet, or None if none comes within `wait_s`.

        Raises `InputError` while the source is broken. It may be called again after that.
        """

    def next_frame(self, wait_s: float) -> Frame | None:
        """As `receive`, but the frame is calibrated, and becomes the `latest`."""
        frame = self.receive(wait_s)
        return None if frame is None else self._hand_over(frame)

    def _hand_over(self, frame: Frame) -> Frame:
        self.latest = frame if self.calibration is None else frame._replace(estimate=frame.estimate * self.calibration)
        return self.latest

    def age_s(self) -> float | None:
        """Seconds since the latest frame arrived."""
        return None if self.latest is None else max(time.monotonic() - self.latest.arrived, 0)

    def check_age(self, terms: Welcome) -> None:
        """Raise `InputError` if the latest frame is older than the station or the run allows."""
        limit_s = min(self.max_age_s or math.inf, terms.max_age_s or math.inf)
        age_s = self.age_s() or 0
        if age_s > limit_s:
            raise InputError(
                f"{self.what} has had no new channel for over {limit_s:g} s (max_age_s); check the radio that feeds it"
            )
        if age_s > OLD_S and limit_s == math.inf and self.warn is not None and self._warned_of is not self.latest:
            self._warned_of = self.latest
            self.warn(
                f"{self.what} has had no new channel for over {OLD_S} s, and the beams are still made for the last "
                "one; set max_age_s (--max-age) to sit out instead"
            )

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        self._wait_for_fresh_frame(terms)
        return self._latest_snapshot(terms)

    def _wait_for_fresh_frame(self, terms: Welcome) -> None:
        longest_wait_s = min(FRESH_WAIT_S, terms.timeout_s / 4)
        self.next_frame(max(longest_wait_s - (self.age_s() or 0), 0))

    def _latest_snapshot(self, terms: Welcome) -> Snapshot:
        if self.latest is None:
            raise InputError(f"{self.what} has given no channel yet; check the radio that feeds it")
        self.check_age(terms)
        return Snapshot(self.latest.estimate, age_s=self.age_s())
