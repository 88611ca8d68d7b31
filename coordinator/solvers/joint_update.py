"""One step of the joint design's prices toward the KKT conditions.

The price rule moves e and μ, as in a round of `price`. There each station finds its own power price. Here λ moves too,
until each budget is used up or has λ = 0.
"""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.adaptive_step import AdaptiveStep, StepRange
from vhetnet.common.maths.batch import diagonal
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL, pair
from vhetnet.coordinator.pricing.goal import Goal, Stall
from vhetnet.coordinator.pricing.rule import Feedback, PriceRule
from vhetnet.coordinator.pricing.tuning import IN_JOINT_STEPS, TUNING
from vhetnet.coordinator.solvers.joint import JointPrices, Transmission

LEAST_POWER_PRICE = 1e-12
"""The price of a slack budget stays at this share of the sum of all λ, and does not fall to 0."""
POWER_STEP = StepRange(first=0.5, least=0.5, most=15, growth=1.1)
"""Where nulls fix a budget's power, that power hardly answers to its λ, and the step must grow."""
CYCLING_STEPS, LEAST_POWER_STEP = 40, 0.1
"""Where a budget's power is very sensitive to its λ, even the first step swings for ever. So a lane that is unsettled
after this many steps may take shorter ones. From the start they would slow the others down."""
LONGEST_POWER_MOVE = 2
SLACK_SHARE = 0.01
"""A λ below this share of all that its power costs can fall no further to any effect, so its step does not grow."""
COST_OF_EXCESS = 0.01
"""In what is left to gain, a budget's excess counts with this weight beside its square."""
MIXING_STEPS, RESTING_STEPS = 100, 50
"""Mixing can hold a lane near a saddle point, which plain steps leave.

So the two alternate, and each run of plain steps is twice as long as the one before.
"""
NEARLY_SETTLED = 100
"""A lane is nearly settled while the share of its rates that is left to gain is below this many tolerances."""
POLISHING_WORK = 2e7
"""The work that a lane gets while it is nearly settled, where a step counts as its layers cubed.

Some price can keep moving for hundreds of steps after the rates have settled. This allows 4,900 such steps for 16
layers, 76 for 64 and 3 for 190.
"""


class Stepped(NamedTuple):
    """Each has a row for each lane."""

    prices: Array  # their logarithms
    settled: Array  # whether the lane needs no further step, if only because no beams can meet the floor


class AndersonMixing:
    """Step to the mix of the last values of F whose residuals F(x) − x cancel best.

    Mixing only once in a few steps cycles far less often on interference-limited networks. No entry moves more than 1
    beyond F(x), so x should be a logarithm.
    """

    DEPTH, PERIOD = 8, 4

    def __init__(self, lanes: int, size: int) -> None:
        self._steps, self._resting_steps, self._steps_in_cycle = 0, RESTING_STEPS, 0
        self._last = np.zeros((2, lanes, size))  # F(x) and F(x) − x of the last step
        self._changes = np.zeros((2, lanes, self.DEPTH, size))  # of both

    def next(self, lanes: Array, point: Array, mapped: Array) -> Array:
        """The next x, from x and F(x); each has a row per lane."""
        self._steps, self._steps_in_cycle = self._steps + 1, self._steps_in_cycle + 1
        if self._steps_in_cycle > MIXING_STEPS + self._resting_steps:
            self._steps_in_cycle, self._resting_steps = 1, 2 * self._resting_steps
        now, last = np.stack([mapped, mapped - point]), self._last[:, lanes]
        self._last[:, lanes] = now
        if self._steps <= 2:  # the first step is far from the linear regime
            return mapped
        self._changes[:, lanes, self._steps % self.DEPTH] = now - last
        self._changes[:, lanes[np.vecdot(now[1], now[1]) > 4 * np.vecdot(last[1], last[1])]] = 0
        if self._steps % self.PERIOD or self._steps_in_cycle > MIXING_STEPS:
            return mapped
        moves, differences = self._changes[:, lanes]
        gram = np.ascontiguousarray(differences @ differences.mT)
        diagonal(gram)[:] += 1e-8 * diagonal(gram).sum(1, keepdims=True) + 1e-100
        correction = (np.linalg.solve(gram, differences @ now[1][..., None]).mT @ moves)[:, 0]
        return mapped - correction / np.maximum(np.abs(correction).max(1, keepdims=True), 1)


class JointUpdate:
    """A lane has settled when its error is below the tolerance, or when it has used up its `POLISHING_WORK`.

    With `exact`, the error is the largest distance of any price from rest. Otherwise it is what is left to gain.
    Layers go on fading for thousands of steps to no effect, so users with several are never solved exactly.
    """

    def __init__(self, goal: Goal, prices: Array, budgets: int, tolerance: float, exact: bool) -> None:
        lanes, size = prices.shape
        self._goal, self._rule, pooled = goal, PriceRule(goal, lanes, IN_JOINT_STEPS), goal.objective.pooled
        self._tolerance, self._exact, self._polishing = tolerance, exact and not pooled, np.zeros(lanes)
        self._steps, self._power_step = 0, AdaptiveStep(POWER_STEP, (lanes, budgets))
        self._mixing = None if pooled else AndersonMixing(lanes, size)
        self._stall = Stall(goal, lanes, TUNING.stall_moves)

    def next(self, lanes: Array, prices: JointPrices, sent: Transmission, weights: Array, score: Array) -> Stepped:
        """Where interference outweighs the noise, a common factor on all beams or on all λ hardly changes an SINR, and
        would swing for thousands of steps. Two identities of the optimum fix both: Σ λ·power = Σ λ = Σ μ.
        """
        band, served = self._goal.objective.band, weights > 0
        shares = prices.power / prices.power.sum(1, keepdims=True)
        level = np.maximum(np.vecdot(shares, sent.powers), 1e-200)[:, None]
        elasticity, signal = prices.elasticity / level, np.where(served, np.sqrt(sent.signal / level) + 1e-100, 1)
        feedback = Feedback(pair(elasticity / signal, prices.leakage), signal, 1 + sent.interference / level)
        move = self._rule.move(lanes, feedback, weights)
        elasticity = elasticity * np.exp(2 * move.step[:, SIGNAL])  # as e = c·S, and S follows c
        leakage_price = prices.leakage * np.exp(move.step[:, LEAKAGE])

        self._steps += 1
        if self._steps == CYCLING_STEPS:
            self._power_step.limits = POWER_STEP._replace(least=LEAST_POWER_STEP)
        excess = np.log(np.maximum(sent.powers / level, 1e-30))
        whole_price = prices.power + sent.diffuse_price
        can_move = (excess > 0) | (prices.power > SLACK_SHARE * whole_price)
        step = np.where(can_move, self._power_step.scaled(lanes, excess * can_move), excess)
        factor = np.exp(np.clip(step, -LONGEST_POWER_MOVE, LONGEST_POWER_MOVE))
        moved = np.maximum(prices.power + whole_price * (factor - 1), prices.power * np.exp(-LONGEST_POWER_MOVE))
        total = band.mean(np.sum(leakage_price, 1, keepdims=True, where=served, initial=1e-30))
        power_price = np.maximum(moved / moved.sum(1, keepdims=True), LEAST_POWER_PRICE) * total
        mapped = JointPrices(elasticity, leakage_price, power_price).logarithms()
        if self._mixing is not None:
            mapped = self._mixing.next(lanes, prices.logarithms(), mapped)

        of_budgets = np.vecdot(shares, excess * excess) + np.maximum(excess.max(1), 0) * COST_OF_EXCESS
        recent_gain = self._stall.recent_gain(lanes, score, sent.feasible_sinr(), weights)
        error = left_to_gain = np.minimum(move.left_to_gain + of_budgets + sent.inexact, recent_gain)
        if self._exact:  # a slack budget, or a user who is being switched off, is settled once its price is negligible
            significance = np.minimum(100 * prices.elasticity / prices.elasticity.sum(1, keepdims=True), 1)
            fades = (move.distance[:, SIGNAL] < 0) & self._goal.objective.utility.switches_off
            of_users = np.abs(move.distance).max(1) * np.where(fades, significance, 1) * served
            error = np.maximum((np.abs(excess) * np.where(excess > 0, 1, shares)).max(1), of_users.max(1))
            error[np.isinf(move.left_to_gain)] = np.inf
            if self._goal.least_sinr:
                error = np.minimum(error, recent_gain)
        return Stepped(mapped, self._has_settled(lanes, error, left_to_gain, weights) | move.out_of_reach)

    def _has_settled(self, lanes: Array, error: Array, left_to_gain: Array, weights: Array) -> Array:
        band = self._goal.objective.band
        in_use = band.most(weights.max(1)) > 0
        error, left_to_gain = (band.most(np.where(in_use, values, 0)) for values in (error, left_to_gain))
        self._polishing[lanes] += (left_to_gain < NEARLY_SETTLED * self._tolerance) * float(weights.shape[1]) ** 3
        return np.asarray((error < self._tolerance) | (self._polishing[lanes] > POLISHING_WORK))
