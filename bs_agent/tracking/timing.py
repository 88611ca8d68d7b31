"""When a station's frames were measured, and how to read an uneven history at even steps."""

from collections import deque
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array

LONGEST_BRIDGE = 4
"""A longer run of dropped frames starts the history anew."""
UNKNOWN_GAP = LONGEST_BRIDGE + 1
"""The value of `dropped` for a frame that does not follow the last one."""
LONGEST_PAUSE = 10
"""Where frames have times, a pause of more than this many usual intervals starts the history anew."""
LATE = 1.75
"""A frame that comes this many usual intervals after the last is not the one that was predicted."""
EVEN = 0.01
"""An interval that differs from the usual one by less than this share counts as equal to it."""
TIMED_INTERVALS = 64
"""The usual interval is the mean of the middle half of this many latest ones."""


class Arrival(NamedTuple):
    """Where an estimate stands among a station's frames."""

    frame: int
    dropped: int = 0  # frames that were lost since the last estimate
    time_s: float | None = None  # when it was measured, on the radio's own clock
    numbered: bool = True  # whether `frame` is a number that other stations may share, and not a local count


class EvenSteps(NamedTuple):
    """A history read at whole usual intervals before one of its frames, by linear interpolation."""

    weights: Array  # [j, i]: the share of the frame i lags back in the channel j intervals back
    reached: Array  # [n]: how many of those readings need only the first n frames


class FrameClock:
    """The spacing of the last `order + lead` frames, counted in usual intervals."""

    def __init__(self, order: int, lead: int) -> None:
        self._order, self._lead = order, lead
        self._gaps = deque([1.0] * (order + lead - 1), maxlen=order + lead - 1)  # the newest first
        self._intervals_s: deque[float] = deque(maxlen=TIMED_INTERVALS)
        self._last_s: float | None = None
        self.interrupted = False
        """Whether the newest frame has no usable past."""
        self.on_time = True
        """Whether the newest frame came when the last forecast expected it, so that it can test and train a fit."""
        self.from_newest: EvenSteps | None = None
        """The frames that the next forecast rests on. It is None where they are evenly spaced."""
        self.from_lead: EvenSteps | None = None
        """The same for the forecast of the newest frame."""

    def advance(self, dropped: int, time_s: float | None) -> None:
        gap = self._gap(dropped, time_s)
        self.interrupted = dropped > LONGEST_BRIDGE or not 0 < gap <= LONGEST_PAUSE
        self.on_time = not (self.interrupted or dropped or gap > LATE)
        self._gaps.appendleft(1.0 if self.interrupted or abs(gap - 1) < EVEN else gap)
        last, self.from_newest = self.from_newest, self._even_steps(0)
        self.from_lead = last if self._lead == 1 else self._even_steps(self._lead)

    def _gap(self, dropped: int, time_s: float | None) -> float:
        """The time since the last frame. It is negative where the radio's clock has gone back."""
        last_s, self._last_s = self._last_s, time_s
        if time_s is None or last_s is None or time_s == last_s:  # a coarse clock may repeat a time
            return dropped + 1
        if time_s < last_s or dropped > LONGEST_BRIDGE:
            return -1
        self._intervals_s.append((time_s - last_s) / (dropped + 1))
        quarter = (len(self._intervals_s) + 1) // 4
        middle = sorted(self._intervals_s)[quarter : len(self._intervals_s) - quarter]
        return (time_s - last_s) * len(middle) / sum(middle)

    def _even_steps(self, lag: int) -> EvenSteps | None:
        gaps = list(self._gaps)[lag : lag + self._order - 1]
        if gaps.count(1.0) == len(gaps):
            return None
        lags = np.arange(self._order)
        places = np.interp(lags, np.cumsum([0, *gaps]), lags)
        return EvenSteps(
            np.maximum(1 - np.abs(places[:, None] - lags), 0),
            np.searchsorted(places + 1, np.arange(self._order + 1), "right"),
        )
