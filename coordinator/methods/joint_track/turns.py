"""How far the stations disagree about the jumps of the users' estimates, and how that will go on.

A user's oscillator turns the estimates of all stations alike, and plans survive that if all turn their offsets alike.
But a station cannot tell the jump from the part of its own fading that turns all its antennas together. That part
differs between stations, and is smooth. So the coordinator predicts each station's difference from the others, and
counts what it cannot predict as a phase error.
"""

from collections import deque

import numpy as np

from vhetnet.common.arrays import Array

ORDER = 3
"""A difference is predicted from those of this many earlier plans."""
FORGETTING = 0.9
RIDGE = 1e-3
COMMON = 10
"""A user's turns are followed if their common part has this many times the variance of the stations' differences.
Otherwise they are mostly fading, which on a channel of few modes turns all of a station's antennas together."""
SCRAMBLED = 1.0
"""In rad². Differences this large are no fading: each station's estimates jump by themselves."""


class TurnPredictor:
    """One linear predictor serves all stations, users and subbands, since all see the same kind of fading."""

    def __init__(self, period: int, users: int) -> None:
        self._period = period
        self._last: tuple[int, Array, Array] | None = None  # the arguments of the last call
        self._differences: deque[Array] = deque(maxlen=ORDER)  # over one period each, the newest first
        self._moments, self._taps = np.zeros((ORDER + 1, ORDER + 1)), np.zeros(ORDER)
        self._squared_error, self._weight = 0.0, 0.0
        self._spreads = np.zeros((2, users))  # running means of the squared common jump, and of the differences
        self.followed = np.zeros(users, bool)
        """A mask of the users whose jumps the stations should follow."""

    @property
    def variance(self) -> float:
        """Of a station's unpredicted turn over one period, in rad²."""
        return self._squared_error / self._weight if self._weight else 0.0

    def slopes(self, frame: int, turns: Array, turned: Array) -> Array:
        """Take the turns (stations, subbands, users) of a frame, and return how they will part, in rad a frame.

        `turned` is a mask of the users whom all stations align.
        """
        last, self._last = self._last, (frame, turns, turned)
        if last is None or frame - last[0] != self._period:
            self._differences.clear()
            return np.zeros(turns.shape)
        jumps = np.exp(1j * (turns - last[1]) * (turned & last[2]))
        difference = np.angle(jumps * jumps.sum(0).conj())
        spreads = np.mean(np.angle(jumps.sum(0)) ** 2, 0), np.mean(difference**2, (0, 1))
        self._spreads += (spreads - self._spreads) / min(self._weight + 1, 5)
        common, own = self._spreads
        self.followed = turned & (common > COMMON * own)
        difference *= self.followed | (own > SCRAMBLED)
        miss = float(np.mean((difference - self._predicted()) ** 2)) * len(turns) / (len(turns) - 1)
        self._squared_error, self._weight = FORGETTING * self._squared_error + miss, FORGETTING * self._weight + 1
        if len(self._differences) == ORDER:
            samples = np.reshape([difference, *self._differences], (ORDER + 1, -1))
            self._moments = FORGETTING * self._moments + samples @ samples.T
            past = self._moments[1:, 1:]
            self._taps = np.linalg.solve(past + (RIDGE * past[0, 0] + 1e-30) * np.eye(ORDER), self._moments[1:, 0])
        self._differences.appendleft(difference)
        return np.zeros(turns.shape) + self._predicted() / self._period

    def _predicted(self) -> Array | float:
        if len(self._differences) < ORDER:
            return 0.0
        return np.tensordot(self._taps, np.array(self._differences), 1)
