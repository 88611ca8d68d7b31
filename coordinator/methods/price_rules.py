"""How `price` moves its prices after a round, for each objective. At rest they are c = e/S and μ = e/β for all.

Prices are (lanes, 2, streams), and the other arrays (lanes, streams), for the lanes that are named.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.arrays import Array
from vhetnet.common.kernel.price_round import toward_gradient
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL, pair
from vhetnet.common.objectives import PF
from vhetnet.coordinator.epoch.solve import Solve
from vhetnet.coordinator.solvers.elasticities import (
    LEAST_WEIGHT,
    MOST_POWER_CONTROL,
    Patience,
    imbalance,
    next_elasticity,
    scatter,
    unrest,
)

AT_REST = 0.03
"""Max-min calls a floor out of reach when its prices are this much closer to rest than the users are to the floor."""


class NetworkTotals(NamedTuple):
    """Each stream's signal and interference, summed over all stations."""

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
    def move(self, lanes: Lanes, posted: Array, totals: NetworkTotals) -> Move:
        """The next prices, from those that were posted and what the stations made of them."""


def fair_elasticity(solve: Solve, lanes: Lanes, sinr: Array) -> Array:
    """The e at which every objective starts: that of proportional fairness, times the floor's multiplier."""
    fair, weights = replace(solve.problem.objective, utility=PF), solve.problem.weights[lanes]
    return (
        solve.floor.values[lanes]
        * next_elasticity(fair, sinr, weights, weights)
        * scatter(solve.problem.objective, sinr.shape)
    )


class SlopeRule:
    """Go to the geometric mean of the prices and the objective's gradient. Undamped, the prices would diverge."""

    def __init__(self, solve: Solve) -> None:
        self._problem, self._floor, self._objective = solve.problem, solve.floor, solve.problem.objective

    def move(self, lanes: Lanes, posted: Array, totals: NetworkTotals) -> Move:
        sinr, weights = totals.sinr, self._problem.weights[lanes]
        floor_error = self._floor.update(lanes, sinr)
        wanted = self._elasticity(lanes, sinr, posted, totals)
        ratio = totals.prices(wanted * self._floor.values[lanes] if self._problem.least_sinr else wanted) / posted
        error = unrest(self._objective, sinr, weights, wanted, np.log(ratio))
        return Move(posted * ratio**self._objective.utility.step, error, floor_error)

    def _elasticity(self, lanes: Lanes, sinr: Array, posted: Array, totals: NetworkTotals) -> Array:
        weights = self._problem.weights[lanes]
        return next_elasticity(self._objective, sinr, weights, weights)


class CompiledSlopeRule(SlopeRule):
    """The same rule in the C kernel, for a utility that states its exponent."""

    def __init__(self, solve: Solve, exponent: float) -> None:
        super().__init__(solve)
        self._constants = LEAST_WEIGHT, exponent, self._objective.utility.step

    def move(self, lanes: Lanes, posted: Array, totals: NetworkTotals) -> Move:
        floor_error: Array | float = 0
        multipliers, weights = None, self._problem.weights[lanes]
        if self._problem.least_sinr:
            floor_error, multipliers = self._floor.update(lanes, totals.sinr), self._floor.values[lanes]
        return Move(*toward_gradient(posted, totals, weights, multipliers, *self._constants), floor_error)


class PooledRule(SlopeRule):
    """The rule for users with several streams or subcarriers. Under max-min, each round's e grows from the last."""

    def __init__(self, solve: Solve) -> None:
        super().__init__(solve)
        self._patience = Patience(self._objective, solve.problem.lanes)
        self._last: Array | None = None

    def move(self, lanes: Lanes, posted: Array, totals: NetworkTotals) -> Move:
        prices, error, _ = super().move(lanes, posted, totals)
        return Move(
            prices, np.minimum(error, self._patience.recent_gain(lanes, totals.sinr, self._problem.weights[lanes]))
        )

    def _elasticity(self, lanes: Lanes, sinr: Array, posted: Array, totals: NetworkTotals) -> Array:
        if self._last is None:  # in the first round, which has every lane
            self._last = posted[:, SIGNAL] * totals.signal
        wanted = next_elasticity(self._objective, sinr, self._problem.weights[lanes], self._last[lanes])
        self._last[lanes] = wanted
        return wanted


class FloorRule(SlopeRule):
    """The rule for a floor under a utility that switches users off.

    It balances the SINRs until the floor is met or proves out of reach. Then power control holds weak users on it.
    """

    def __init__(self, solve: Solve) -> None:
        super().__init__(solve)
        self._best, self._balancing = solve.best, BalancingRule(solve, weighted=False)
        self._damping = Damping(solve.problem.lanes, solve.problem.streams, most_share=0.5)

    def move(self, lanes: Lanes, posted: Array, totals: NetworkTotals) -> Move:
        floor, met = self._problem.floor[lanes], self._best.meets_floor[lanes]
        lacking = np.minimum(floor[:, None] / pair(totals.sinr, totals.uplink_sinr(posted)), np.exp(MOST_POWER_CONTROL))
        wanted = self._elasticity(lanes, totals.sinr, posted, totals)
        for_rate = totals.prices(wanted) / posted
        ratio = np.maximum(for_rate, lacking)
        prices = posted * np.exp(self._damping.damped(lanes, np.log(ratio)))
        if not met.all():
            prices = np.where(met[:, None, None], prices, self._balancing.move(lanes, posted, totals).prices)
        held = lacking[:, SIGNAL] > for_rate[:, SIGNAL]
        floor_error = np.abs(np.log(np.where(held, lacking[:, SIGNAL], 1))).max(1)
        error = unrest(self._objective, totals.sinr, self._problem.weights[lanes], wanted, np.log(ratio))
        return Move(prices, error, floor_error)


class BalancingRule:
    """Power control: c brings each user's SINR to the common level, and μ does so in the dual uplink.

    Moving μ toward e/β would be unstable here, for a strong user who can be nulled but need not be. A common factor on
    all μ sets how much power the stations use. Where interference outweighs the noise it has little effect on any
    SINR, so that move is hastened.
    """

    def __init__(self, solve: Solve, weighted: bool = True) -> None:
        self._solve, self._weighted = solve, weighted
        self._damping = Damping(solve.problem.lanes, solve.problem.streams, most_share=0.8)
        self._hastening = Hastening(solve.problem.lanes)

    def move(self, lanes: Lanes, posted: Array, totals: NetworkTotals) -> Move:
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
        slope = PF.elasticity(sinr)
        error = (slope * downlink).max(1) + np.vecdot(shares * slope, uplink**2 + np.abs(mean_lead)[:, None])
        if solve.problem.least_sinr:
            distance = np.sqrt(np.vecdot(shares, uplink**2 + downlink**2)) + np.abs(mean_lead)
            hopeless = (distance < AT_REST * np.minimum(below_floor, 1)) & ~solve.best.meets_floor[lanes]
            solve.floor.out_of_reach[lanes] = hopeless[:, None] & (sinr < floor)
        return Move(posted * np.exp(moves) * scale[..., None], error)


def rule_for(solve: Solve) -> Rule:
    objective = solve.problem.objective
    if objective.pooled:
        return PooledRule(solve)
    if objective.utility.balances:
        return BalancingRule(solve)
    if objective.utility.switches_off:
        return FloorRule(solve) if solve.problem.least_sinr else SlopeRule(solve)
    exponent = objective.utility.exponent
    return CompiledSlopeRule(solve, exponent) if exponent is not None and kernel.compiled() else SlopeRule(solve)


class Damping:
    """Takes a share of each move, which shrinks while the moves swing back and forth and recovers when they do not."""

    SHRINKING, RECOVERY, LEAST_SHARE = 0.7, 1.1, 0.05

    def __init__(self, lanes: int, streams: int, most_share: float) -> None:
        self._most, self._share = most_share, np.full(lanes, most_share)
        self._last = np.zeros((lanes, 2, streams))

    def damped(self, lanes: Lanes, moves: Array) -> Array:
        """`moves` is (lanes, 2, streams)."""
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
