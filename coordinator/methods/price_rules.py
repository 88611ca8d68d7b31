"""How `price` moves its prices after a round, for each objective. At rest they are c = e/S and μ = e/β for all.

Prices are (lanes, 2, users), and the other arrays (lanes, users), for the lanes that are named.
"""

from typing import NamedTuple, Protocol

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.maths.utility import LEAKAGE, SIGNAL, TINY_SINR, elasticity, pair
from vhetnet.coordinator.solve import Solve
from vhetnet.coordinator.solvers.objectives import MOST_POWER_CONTROL, imbalance, next_elasticity

BALANCING_STEP = 0.8
"""Of a whole step of power control, under which two users who disturb each other would swing for ever."""
AT_REST = 0.03
"""Max-min calls a floor out of reach when its prices are this much closer to rest than the users are to the floor."""


class Totals(NamedTuple):
    """Over all stations."""

    signal: Array  # S
    interference: Array  # β

    @property
    def sinr(self) -> Array:
        return self.signal * self.signal / self.interference

    def prices(self, elasticity: Array) -> Array:
        """e/S and e/β, the objective's gradient: the prices at which the stations would stay where they are."""
        return pair(elasticity / self.signal, elasticity / self.interference)


class Move(NamedTuple):
    prices: Array
    error: Array  # (lanes,): about the share of the SE that is left to gain
    floor_error: Array | float = 0  # (lanes,): how far the floor's multipliers are from rest


class Rule(Protocol):
    def move(self, lanes: Lanes, posted: Array, totals: Totals) -> Move:
        """The next prices, from those that were posted and what the stations made of them."""


def fair_elasticity(solve: Solve, lanes: Lanes, sinr: Array) -> Array:
    """e of proportional fairness: d ln(SE) / d ln(SINR), times the user's weight and the floor's multiplier."""
    return np.maximum(solve.problem.weights[lanes], 1e-6) * solve.floor.values[lanes] * elasticity(sinr)


class Fairness:
    """Go to the geometric mean of the prices and the gradient. Undamped, the prices would diverge."""

    def __init__(self, solve: Solve) -> None:
        self._solve = solve

    def move(self, lanes: Lanes, posted: Array, totals: Totals) -> Move:
        sinr, weights = totals.sinr, self._solve.problem.weights[lanes]
        floor_error = self._solve.floor.update(lanes, sinr)
        ratio = totals.prices(fair_elasticity(self._solve, lanes, sinr)) / posted
        error = np.vecdot(weights * elasticity(sinr), _distance(ratio)) / np.maximum(weights.sum(1), 1e-9)
        return Move(posted * np.sqrt(ratio), error, floor_error)


class SumRate:
    """The same with e = weight · SINR / (1 + SINR), which switches weak users off."""

    def __init__(self, solve: Solve) -> None:
        self._solve = solve

    def move(self, lanes: Lanes, posted: Array, totals: Totals) -> Move:
        problem, floor, sinr = self._solve.problem, self._solve.floor, totals.sinr
        weights, floor_error = problem.weights[lanes], floor.update(lanes, sinr)
        # Below the floor the slope stays that of the floor, or the user would be switched off faster than it is helped.
        held = np.maximum(sinr, problem.floor[lanes])
        ratio = totals.prices(next_elasticity("sum-rate", held, weights * floor.values[lanes], weights)) / posted
        rate = np.vecdot(weights, np.log1p(sinr)) + TINY_SINR
        return Move(
            posted * np.sqrt(ratio), np.vecdot(weights * sinr / (1 + sinr), _distance(ratio)) / rate, floor_error
        )


class MaxMin:
    """Power control: c brings each SINR S²/β to the common level, and μ does so for μ·S/c, the dual uplink's SINR.

    Moving μ toward e/β would be unstable here, for a strong user who can be nulled but need not be.
    """

    def __init__(self, solve: Solve) -> None:
        self._solve = solve
        self._common_step = _CommonStep(solve.problem.lanes)

    def move(self, lanes: Lanes, posted: Array, totals: Totals) -> Move:
        solve, sinr = self._solve, totals.sinr
        weights, floor = solve.problem.weights[lanes], solve.problem.floor[lanes]
        shares = np.where(weights > 0, posted[:, SIGNAL] * totals.signal, 0)  # e = c·S
        shares /= np.maximum(shares.sum(1, keepdims=True), TINY_SINR)
        # Logarithms: each user's shortfall in the downlink and in the uplink, and the uplink's mean lead.
        downlink, below_floor = imbalance(sinr, weights, shares, floor)
        lead = np.log(posted[:, LEAKAGE] * totals.signal / (posted[:, SIGNAL] * sinr))
        mean_lead = np.vecdot(shares, lead)
        uplink = np.where(weights > 0, downlink - (lead - mean_lead[:, None]), 0)

        moves = pair(downlink / 2, uplink - self._common_step.next(lanes, mean_lead)[:, None])
        prices = posted * np.exp(BALANCING_STEP * np.clip(moves, -MOST_POWER_CONTROL, MOST_POWER_CONTROL))
        slope = elasticity(sinr)
        error = (slope * downlink).max(1) + np.vecdot(shares * slope, uplink**2 + np.abs(mean_lead)[:, None])
        if solve.problem.least_sinr:
            unrest = np.sqrt(np.vecdot(shares, uplink**2 + downlink**2)) + np.abs(mean_lead)
            hopeless = (unrest < AT_REST * np.minimum(below_floor, 1)) & ~solve.best.meets_floor[lanes]
            solve.floor.out_of_reach[lanes] = hopeless[:, None] & (sinr < floor)
        return Move(prices, error)


class _CommonStep:
    """The move of all ln μ together, which sets how much of their power the stations use.

    Where interference outweighs the noise that hardly changes an SINR, so the step grows while it has little effect.
    """

    LITTLE_EFFECT, GROWTH, MOST_GAIN, LONGEST_GROWN = 0.7, 1.5, 100, 0.5

    def __init__(self, lanes: int) -> None:
        self._gain, self._last_lead = np.ones(lanes), np.zeros(lanes)

    def next(self, lanes: Lanes, lead: Array) -> Array:
        last, gain = self._last_lead[lanes], self._gain[lanes]
        slow = (lead * last > 0) & (np.abs(lead) > self.LITTLE_EFFECT * np.abs(last))
        gain = np.where(slow, np.minimum(self.GROWTH * gain, self.MOST_GAIN), np.maximum(gain / 2, 1))
        self._gain[lanes], self._last_lead[lanes] = gain, lead
        longest = np.maximum(np.abs(lead), self.LONGEST_GROWN)
        return np.clip(gain * lead, -longest, longest)


def rule_for(solve: Solve) -> Rule:
    if solve.scenario.objective == "max-min":
        return MaxMin(solve)
    return SumRate(solve) if solve.scenario.objective == "sum-rate" else Fairness(solve)


def _distance(ratio: Array) -> Array:
    """Each user's ln²(gradient/price), summed over its two prices."""
    return (np.log(ratio) ** 2).sum(1)
