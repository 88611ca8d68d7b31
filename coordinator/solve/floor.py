"""Meeting `min_sinr_db`, and telling when it cannot be met."""

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.maths.utility import decibels
from vhetnet.coordinator.solve.best_beams import BestBeams
from vhetnet.coordinator.solve.problem import Problem

FLOOR_TOLERANCE = 0.005
"""Of |ln(γ_min/γ)|, for a user whose floor binds."""
OUT_OF_REACH = 1e6
"""A floor whose multiplier passes this cannot be met."""


class FloorMultiplier:
    """m ≥ 1 on each user's weight, raised while the user is below the floor: m ← max(1, m·(γ_min/γ)^step).

    The step starts at 1/2 and grows while m rises to no effect, so that a floor just out of reach shows soon.
    """

    def __init__(self, problem: Problem, best: BestBeams) -> None:
        self._problem, self._best = problem, best
        shape = problem.lanes, problem.users
        self.values = np.ones(shape)
        self.out_of_reach = np.zeros(shape, bool)
        self._step, self._miss = np.full(shape, 0.5), np.zeros(shape)

    def update(self, lanes: Lanes, sinr: Array) -> Array | float:
        """Return how far each lane is from complementary slackness, as |ln(γ_min/γ)|."""
        if not self._problem.least_sinr:
            return 0.0
        miss = (decibels(self._problem.floor[lanes]) - decibels(sinr)) * (np.log(10) / 10)
        previous = self._miss[lanes]
        stuck = (previous > 0) & (np.abs(miss - previous) < 0.1 * previous)
        self._step[lanes] = step = np.where(
            stuck, 1.3 * self._step[lanes], np.where(miss * previous > 0, self._step[lanes], 0.5)
        )
        self._miss[lanes] = miss
        self.values[lanes] = values = np.maximum(1, self.values[lanes] * np.exp(np.clip(step * miss, -1, 1)))
        hopeless = (values > OUT_OF_REACH).any(1) & ~self._best.meets_floor[lanes]
        self.out_of_reach[lanes] = hopeless[:, None] & (miss > 0) & (values > OUT_OF_REACH**0.5)
        return np.abs(miss).max(1, where=values > 1, initial=0)

    def ends(self, lanes: Lanes, settled: Array, floor_error: Array | float) -> Array:
        """A mask of the lanes that are done: their prices have `settled` with the floor met, or it is out of reach."""
        if not self._problem.least_sinr:
            return settled
        met = (floor_error < FLOOR_TOLERANCE) & self._best.meets_floor[lanes]
        return (settled & met) | self.out_of_reach[lanes].any(1)
