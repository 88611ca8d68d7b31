"""Step sizes that adapt, lane by lane, for the rules of `price` that do power control. Moves are logarithms."""

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes


class Damping:
    """Takes a share of each move, which shrinks while the moves swing back and forth and recovers when they do not."""

    SHRINKING, RECOVERY, LEAST_SHARE = 0.7, 1.1, 0.05

    def __init__(self, lanes: int, users: int, most_share: float) -> None:
        self._most, self._share = most_share, np.full(lanes, most_share)
        self._last = np.zeros((lanes, 2, users))

    def damped(self, lanes: Lanes, moves: Array) -> Array:
        """`moves` is (lanes, 2, users)."""
        swinging = (moves * self._last[lanes]).sum((1, 2)) < 0
        share = self._share[lanes] * np.where(swinging, self.SHRINKING, self.RECOVERY)
        self._share[lanes], self._last[lanes] = np.clip(share, self.LEAST_SHARE, self._most), moves
        return self._share[lanes][:, None, None] * moves


class Hastening:
    """Lengthens a move that keeps being asked for, and so has had little effect."""

    LITTLE_EFFECT, GROWTH, MOST_GAIN, LONGEST = 0.7, 1.5, 100, 0.5

    def __init__(self, lanes: int) -> None:
        self._gain, self._last = np.ones(lanes), np.zeros(lanes)

    def hastened(self, lanes: Lanes, move: Array) -> Array:
        """`move` is (lanes,)."""
        last, gain = self._last[lanes], self._gain[lanes]
        slow = (move * last > 0) & (np.abs(move) > self.LITTLE_EFFECT * np.abs(last))
        gain = np.where(
            slow, np.minimum(self.GROWTH * gain, self.MOST_GAIN), np.where(move * last > 0, np.maximum(gain / 2, 1), 1)
        )
        self._gain[lanes], self._last[lanes] = gain, move
        longest = np.maximum(np.abs(move), self.LONGEST)
        return np.clip(gain * move, -longest, longest)
