"""How far the stations disagree about the phase jumps of the users' estimates, and a prediction of that difference.

A user's oscillator rotates the estimates of all stations alike, and cancellation survives that if all rotate their
targets alike. But a station cannot tell the jump from the part of its own fading that rotates all its antennas
together. That part differs between stations, and is smooth. So the coordinator predicts each station's difference from
the others, and counts what it cannot predict as a phase error.
"""

from collections import deque

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.joint_tuning import TUNING


class JumpPredictor:
    """One linear predictor serves all stations, users and subbands, since all see the same kind of fading."""

    def __init__(self, period: int, users: int) -> None:
        self._period = period
        self._last: tuple[int, Array, Array] | None = None  # the arguments of the last call
        self._differences: deque[Array] = deque(maxlen=TUNING.jump_order)  # over one period each, the newest first
        self._moments, self._taps = np.zeros((TUNING.jump_order + 1,) * 2), np.zeros(TUNING.jump_order)
        self._squared_error, self._weight = 0.0, 0.0
        self._spreads = np.zeros((2, users))  # running means of the squared common jump, and of the differences
        self.followed = np.zeros(users, bool)
        """A mask of the users whose jumps the stations should follow."""

    @property
    def variance(self) -> float:
        """Of a station's unpredicted phase over one period, in rad²."""
        return self._squared_error / self._weight if self._weight else 0.0

    def slopes(self, frame: int, phases: Array, aligned: Array) -> Array:
        """Take the summed jumps (stations, subbands, users) so far, and return the predicted rate at which they drift
        apart, in rad per frame.

        `aligned` is a mask of the users whose estimates jump at all stations.
        """
        last, self._last = self._last, (frame, phases, aligned)
        if last is None or frame - last[0] != self._period:
            self._differences.clear()
            return np.zeros(phases.shape)
        jumps = np.exp(1j * (phases - last[1]) * (aligned & last[2]))
        difference = np.angle(jumps * jumps.sum(0).conj())
        spreads = np.mean(np.angle(jumps.sum(0)) ** 2, 0), np.mean(difference**2, (0, 1))
        self._spreads += (spreads - self._spreads) / min(self._weight + 1, TUNING.jump_periods)
        common, own = self._spreads
        self.followed = aligned & (common > TUNING.common_jumps * own)
        difference *= self.followed | (own > TUNING.scrambled_variance)
        miss = float(np.mean((difference - self._predicted()) ** 2)) * len(phases) / (len(phases) - 1)
        self._squared_error = TUNING.jump_forgetting * self._squared_error + miss
        self._weight = TUNING.jump_forgetting * self._weight + 1
        if len(self._differences) == TUNING.jump_order:
            samples = np.reshape([difference, *self._differences], (TUNING.jump_order + 1, -1))
            self._moments = TUNING.jump_forgetting * self._moments + samples @ samples.T
            past = self._moments[1:, 1:]
            ridge = (TUNING.jump_ridge * past[0, 0] + 1e-30) * np.eye(TUNING.jump_order)
            self._taps = np.linalg.solve(past + ridge, self._moments[1:, 0])
        self._differences.appendleft(difference)
        return np.zeros(phases.shape) + self._predicted() / self._period

    def _predicted(self) -> Array | float:
        if len(self._differences) < TUNING.jump_order:
            return 0.0
        return np.tensordot(self._taps, np.array(self._differences), 1)
