"""How `price` moves its prices after a round, for each objective. At rest they are c = e/S and μ = e/β for all.

Prices are (lanes, 2, users), and the other arrays (lanes, users), for the lanes that are named.
"""

from typing import NamedTuple, Protocol

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes
from vhetnet.common.maths.utility import LEAKAGE, SIGNAL, TINY_SINR, elasticity, pair
from vhetnet.coordinator.solve import Solve
from vhetnet.coordinator.solvers.objectives import MOST_POWER_CONTROL, imbalance, next_elasticity
from vhetnet.coordinator.solvers.step_sizes import Damping, Hastening

AT_REST = 0.03
"""Max-min calls a floor out of reach when its prices are this much closer to rest than the users are to the floor."""


class Totals(NamedTuple):
    """Over all stations."""

    signal: Array  # S
    interference: Array  # β

    @property
    def sinr(self) -> Array:
        return self.signal * self.signal / self.interference

    def uplink_sinr(self, posted: Array) -> Array:
        """μ·S/c: the SINR in the dual network, where each user sends with the power μ. At rest it equals `sinr`."""
        return posted[:, LEAKAGE] * self.signal / posted[:, SIGNAL]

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
        self._problem = solve.problem

    def move(self, lanes: Lanes, posted: Array, totals: Totals) -> Move:
        ratio = self._gradient(lanes, totals) / posted
        return Move(posted * np.sqrt(ratio), self._error(lanes, totals.sinr, ratio))

    def _gradient(self, lanes: Lanes, totals: Totals) -> Array:
        weights = self._problem.weights[lanes]
        return totals.prices(next_elasticity("sum-rate", totals.sinr, weights, weights))

    def _error(self, lanes: Lanes, sinr: Array, ratio: Array) -> Array:
        weights = self._problem.weights[lanes]
        rate = np.vecdot(weights, np.log1p(sinr)) + TINY_SINR
        return np.vecdot(weights * sinr / (1 + sinr), _distance(ratio)) / rate


class SumRateAboveFloor(SumRate):
    """Balance the SINRs until the floor is met or proves out of reach. Then power control holds weak users on it."""

    def __init__(self, solve: Solve) -> None:
        super().__init__(solve)
        self._best, self._balancing = solve.best, MaxMin(solve, weighted=False)
        self._damping = Damping(solve.problem.lanes, solve.problem.users, most_share=0.5)

    def move(self, lanes: Lanes, posted: Array, totals: Totals) -> Move:
        floor, met = self._problem.floor[lanes], self._best.meets_floor[lanes]
        lacking = np.minimum(floor[:, None] / pair(totals.sinr, totals.uplink_sinr(posted)), np.exp(MOST_POWER_CONTROL))
        for_rate = self._gradient(lanes, totals) / posted
        ratio = np.maximum(for_rate, lacking)
        prices = posted * np.exp(self._damping.damped(lanes, np.log(ratio)))
        if not met.all():
            prices = np.where(met[:, None, None], prices, self._balancing.move(lanes, posted, totals).prices)
        held = lacking[:, SIGNAL] > for_rate[:, SIGNAL]
        floor_error = np.abs(np.log(np.where(held, lacking[:, SIGNAL], 1))).max(1)
        return Move(prices, self._error(lanes, totals.sinr, ratio), floor_error)


class MaxMin:
    """Power control: c brings each user's SINR to the common level, and μ does so in the dual uplink.

    Moving μ toward e/β would be unstable here, for a strong user who can be nulled but need not be. A common factor on
    all μ sets how much power the stations use. Where interference outweighs the noise it has little effect on any
    SINR, so that move is hastened.
    """

    def __init__(self, solve: Solve, weighted: bool = True) -> None:
        self._solve, self._weighted = solve, weighted
        self._damping = Damping(solve.problem.lanes, solve.problem.users, most_share=0.8)
        self._hastening = Hastening(solve.problem.lanes)

    def move(self, lanes: Lanes, posted: Array, totals: Totals) -> Move:
        solve, sinr = self._solve, totals.sinr
        served, floor = solve.problem.weights[lanes] > 0, solve.problem.floor[lanes]
        weights = solve.problem.weights[lanes] if self._weighted else served.astype(float)
        multipliers = np.where(served, posted[:, SIGNAL] * totals.signal, 0)  # e = c·S
        total = np.where(served.any(1), multipliers.sum(1), 1)[:, None]
        shares = multipliers / total
        # Logarithms: each user's shortfall in the downlink and in the uplink, and the uplink's mean lead.
        downlink, below_floor = imbalance(sinr, weights, shares, floor)
        lead = np.log(totals.uplink_sinr(posted) / sinr)
        mean_lead = np.vecdot(shares, lead)
        uplink = np.where(served, downlink - (lead - mean_lead[:, None]), 0)

        moves = pair(downlink / 2, uplink - self._hastening.hastened(lanes, mean_lead)[:, None])
        moves = self._damping.damped(lanes, np.clip(moves, -MOST_POWER_CONTROL, MOST_POWER_CONTROL))
        scale = np.maximum(weights.sum(1, keepdims=True), 1) / total  # of all prices, which no station notices
        slope = elasticity(sinr)
        error = (slope * downlink).max(1) + np.vecdot(shares * slope, uplink**2 + np.abs(mean_lead)[:, None])
        if solve.problem.least_sinr:
            unrest = np.sqrt(np.vecdot(shares, uplink**2 + downlink**2)) + np.abs(mean_lead)
            hopeless = (unrest < AT_REST * np.minimum(below_floor, 1)) & ~solve.best.meets_floor[lanes]
            solve.floor.out_of_reach[lanes] = hopeless[:, None] & (sinr < floor)
        return Move(posted * np.exp(moves) * scale[..., None], error)


def rule_for(solve: Solve) -> Rule:
    if solve.scenario.objective == "pf":
        return Fairness(solve)
    if solve.scenario.objective == "max-min":
        return MaxMin(solve)
    return SumRateAboveFloor(solve) if solve.problem.least_sinr else SumRate(solve)


def _distance(ratio: Array) -> Array:
    """Each user's ln²(gradient/price), summed over its two prices."""
    return (np.log(ratio) ** 2).sum(1)
