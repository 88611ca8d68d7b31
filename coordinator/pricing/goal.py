"""The goal of a design, which is its objective and its SINR floor, and how beams are ranked by that goal."""

import math
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.sinr import TINY_SINR, decibels, spectral_efficiency
from vhetnet.common.objectives import Objective
from vhetnet.coordinator.pricing.tuning import TUNING

MISSING_THE_FLOOR = 1e9
"""What beams lose in their rank for missing the floor at all, so that any which meet it come first."""


class Rank(NamedTuple):
    """Each is (lanes,)."""

    score: Array  # higher is better
    objective: Array


class Goal(NamedTuple):
    objective: Objective
    least_sinr: float = 0

    def aim(self, weights: Array) -> Array:
        """The SINR that each layer should have at least, which is a little above the floor; or 0."""
        return (weights > 0) * (self.least_sinr * TUNING.floor_margin)

    def rank(self, sinr: Array, weights: Array) -> Rank:
        value = self.objective.value(sinr, weights)
        if not self.least_sinr:
            return Rank(value, value)
        missed_db = np.maximum(10 * math.log10(self.least_sinr) - decibels(sinr), 0).sum(1, where=weights > 0)
        penalty = np.where(missed_db > 0, MISSING_THE_FLOOR + TUNING.cost_per_db_missed * missed_db, 0)
        return Rank(value - penalty, value)

    def meets_floor(self, score: Array) -> Array:
        return score > (-MISSING_THE_FLOOR / 2 if self.least_sinr else -np.inf)

    def rates(self, sinr: Array, weights: Array) -> Array:
        """Each user's total SE, (lanes, users), and never 0."""
        return np.maximum(self.objective.rates(np.where(weights > 0, spectral_efficiency(sinr), 0)), TINY_SINR)

    def worth(self, sinr: Array, weights: Array) -> Array:
        """What the objective gains when every rate doubles, (lanes,). Tolerances are shares of this."""
        objective = self.objective
        return np.maximum(
            objective.utility.worth(self.rates(sinr, weights), objective.user_weights(weights)), TINY_SINR
        )


class Stall:
    """Tells when a search has stopped gaining. The best beams are kept, so it may end although its prices oscillate."""

    def __init__(self, goal: Goal, lanes: int, moves: int) -> None:
        self._goal, self._moves = goal, 0
        self._best = np.full((lanes, moves), -np.inf)  # a ring of the best score up to each of the last moves

    def recent_gain(self, lanes: Lanes, score: Array, sinr: Array, weights: Array) -> Array:
        """Take in a move's beams. Return the share of the rates that the last moves have gained, (lanes,).

        It is infinite for a lane that has yet to meet the floor.
        """
        place = self._moves % self._best.shape[1]
        best = np.maximum(score, self._best[lanes, place - 1])
        gain = best - self._best[lanes, place]
        self._best[lanes, place], self._moves = best, self._moves + 1
        share = np.where(self._goal.meets_floor(best), gain / self._goal.worth(sinr, weights), np.inf)
        return self._goal.objective.band.most(share)
