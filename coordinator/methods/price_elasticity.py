"""How each objective enters `price`: through the weighted elasticity e that the prices e/S and e/β are made of.

Arrays are (lanes, users), for the lanes that are named.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.maths.utility import TINY_SINR, elasticity
from vhetnet.coordinator.solve import ALL_LANES, Solve
from vhetnet.coordinator.solve.floor import FLOOR_TOLERANCE
from vhetnet.coordinator.solvers.objectives import first_elasticity, imbalance, next_elasticity

AT_REST = 0.01


class Residual(NamedTuple):
    """Each is (lanes,)."""

    error: Array  # about the share of the SE that is left to gain
    floor_settled: Array  # whether no more is to be done for the floor


class Fairness:
    """e = weight · d ln(SE) / d ln(SINR), times the floor's multiplier."""

    def __init__(self, solve: Solve) -> None:
        self._problem, self._floor, self._best = solve.problem, solve.floor, solve.best
        self._floor_error: Array | float = 0

    @property
    def multipliers(self) -> Array:
        """All that the next epoch needs beside the prices."""
        return self._floor.values

    def resume(self, multipliers: Array) -> None:
        self._floor.values = multipliers

    def first(self, sinr: Array) -> Array:
        """The e of all lanes at the start."""
        return self.at(ALL_LANES, sinr)

    def next(self, lanes: Lanes, sinr: Array) -> Array:
        """The e that a round's SINRs ask for. The multipliers take a step."""
        self._floor_error = self._floor.update(lanes, sinr)
        return self.at(lanes, sinr)

    def at(self, lanes: Lanes, sinr: Array) -> Array:
        return np.maximum(self._problem.weights[lanes], 1e-6) * self._floor.values[lanes] * elasticity(sinr)

    def residual(self, lanes: Lanes, sinr: Array, distance: Array) -> Residual:
        """After `next`. `distance` is each user's ln²(price asked for / price posted), summed over its two prices."""
        weights = self._problem.weights[lanes]
        error = np.vecdot(weights * elasticity(sinr), distance) / np.maximum(weights.sum(1), 1e-9)
        return Residual(error, np.less(self._floor_error, FLOOR_TOLERANCE))


class SumRate(Fairness):
    """e = weight · SINR / (1 + SINR), times the floor's multiplier."""

    def first(self, sinr: Array) -> Array:
        return first_elasticity("sum-rate", sinr, self._problem.weights)

    def at(self, lanes: Lanes, sinr: Array) -> Array:
        weights = self._problem.weights[lanes] * self._floor.values[lanes]
        return next_elasticity("sum-rate", sinr, weights, weights)

    def residual(self, lanes: Lanes, sinr: Array, distance: Array) -> Residual:
        weights = self._problem.weights[lanes]
        error = np.vecdot(weights * sinr / (1 + sinr), distance) / (np.vecdot(weights, np.log1p(sinr)) + TINY_SINR)
        return Residual(error, np.less(self._floor_error, FLOOR_TOLERANCE))


class MaxMin(Fairness):
    """e is the multiplier of each user's constraint. It rises while the user is below the common level."""

    _elasticity: Array  # what the posted prices stand for

    @property
    def multipliers(self) -> Array:
        return self._elasticity

    def resume(self, multipliers: Array) -> None:
        self._elasticity = multipliers

    def first(self, sinr: Array) -> Array:
        self._elasticity = first_elasticity("max-min", sinr, self._problem.weights)
        return self._elasticity

    def next(self, lanes: Lanes, sinr: Array) -> Array:
        problem, previous = self._problem, self._elasticity[lanes]
        wanted = next_elasticity("max-min", sinr, problem.weights[lanes], previous, problem.floor[lanes])
        self._elasticity[lanes] = np.sqrt(previous * wanted)  # as far as the prices move
        return wanted

    def residual(self, lanes: Lanes, sinr: Array, distance: Array) -> Residual:
        problem, multipliers = self._problem, self._elasticity[lanes]
        own, common = imbalance(sinr, problem.weights[lanes], multipliers, problem.floor[lanes])
        slope = elasticity(sinr)
        of_prices = np.vecdot(multipliers * slope, distance) / multipliers.sum(1)
        if problem.least_sinr:
            # All users lack `common` even in the balance, and the prices are too near to rest to make up for it.
            unrest = np.sqrt(np.vecdot(multipliers, distance) / multipliers.sum(1))
            hopeless = (unrest < AT_REST * np.minimum(common, 1)) & ~self._best.meets_floor[lanes]
            self._floor.out_of_reach[lanes] = hopeless[:, None] & (sinr < problem.floor[lanes])
        return Residual(of_prices + (slope * own).max(1), np.ones(len(sinr), bool))


def elasticity_for(solve: Solve) -> Fairness:
    return {"pf": Fairness, "sum-rate": SumRate, "max-min": MaxMin}[solve.scenario.objective](solve)
