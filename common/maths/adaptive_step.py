"""A step that grows while the moves keep their direction. Every iteration here that adapts its step uses it."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes


class StepRange(NamedTuple):
    first: float
    least: float
    most: float
    growth: float  # the factor after a move that goes on as the one before
    cut: float = 0.5  # and after any other
    persistence: float = 0  # a move goes on only if it is at least this share of the one before


class AdaptiveStep:
    """A step for each entry of `shape`, whose first axis is the lane. Moves with further axes share one step."""

    def __init__(self, limits: StepRange, shape: tuple[int, ...]) -> None:
        self.limits, self._steps = limits, np.full(shape, limits.first)
        self._last: Array | None = None

    def scaled(self, lanes: Lanes, moves: Array) -> Array:
        """Take in these lanes' next moves, and return them times their steps."""
        limits, shared = self.limits, tuple(range(self._steps.ndim, moves.ndim))
        if self._last is None:
            self._last = np.zeros((len(self._steps), *moves.shape[1:]))
        else:
            last = self._last[lanes]
            goes_on = ((moves - limits.persistence * last) * last).sum(shared) > 0
            steps = self._steps[lanes] * np.where(goes_on, limits.growth, limits.cut)
            self._steps[lanes] = np.minimum(np.maximum(steps, limits.least), limits.most)
        self._last[lanes] = moves
        return moves * np.expand_dims(self._steps[lanes], shared)
