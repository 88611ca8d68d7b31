"""The price rule: find the elasticity e at the SINRs, and move c toward e/S and μ toward e/β, in the logarithm."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.adaptive_step import AdaptiveStep
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL, TINY_SINR, pair
from vhetnet.coordinator.pricing.elasticity import balance, by_slope, held_on_floor
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.pricing.tuning import IN_ROUNDS, TUNING, Pace


class Feedback(NamedTuple):
    """Some prices, and what the beams at those prices have given, summed over all stations."""

    prices: Array  # (lanes, 2, layers): c and μ
    signal: Array  # S
    interference: Array  # β

    @property
    def sinr(self) -> Array:
        return self.signal * self.signal / self.interference

    @property
    def elasticity(self) -> Array:
        """The e that these prices stand for."""
        return self.prices[:, SIGNAL] * self.signal

    def gradient(self, elasticity: Array) -> Array:
        """e/S and e/β: the prices at which the stations would stay where they are."""
        return pair(elasticity / self.signal, elasticity / self.interference)


class Move(NamedTuple):
    step: Array  # (lanes, 2, layers): the logarithms of the factors to put on the prices
    distance: Array  # of the same shape: from the prices to the gradient
    wanted: Array  # the e of that gradient
    left_to_gain: Array  # (lanes,): about that share of the rates, or infinite while a floor is not settled
    out_of_reach: Array  # (lanes,): whether no beams can meet the floor


class PriceRule:
    """It takes the same lanes, or fewer, in each move."""

    def __init__(self, goal: Goal, lanes: int, pace: Pace = IN_ROUNDS) -> None:
        self._goal, self._pace, self._moves = goal, pace, 0
        self._damping, self._hastening = (
            AdaptiveStep(TUNING.damping, (lanes,)),
            AdaptiveStep(TUNING.hastening, (lanes,)),
        )
        self._level_step = AdaptiveStep(TUNING.level_step, (lanes,))
        self._wanted: Array | None = None  # by max-min, in the last move
        self.caution = 1.0
        """A factor on the gain of max-min's power control."""
        self._doubtful, self._missed = np.zeros(lanes, bool), np.full(lanes, np.inf)  # see `_doubts_floor`

    def move(self, lanes: Lanes, feedback: Feedback, weights: Array) -> Move:
        """Undamped, the prices would diverge, so each move is a share of the distance."""
        goal, self._moves = self._goal, self._moves + 1
        if goal.objective.utility.balances:
            move = self._balancing(lanes, feedback, weights)
        else:
            move = self._by_slope(feedback, weights)
            if self._pace.moves_level and not (goal.least_sinr or goal.objective.pooled):
                move = self._with_level(lanes, move, feedback, weights)
            if goal.least_sinr and (doubtful := self._doubts_floor(lanes, feedback.sinr, weights)).any():
                test = self._balancing(lanes, feedback, (weights > 0) * 1.0)
                test = test._replace(left_to_gain=np.full(len(weights), np.inf))
                move = Move(*(np.where(doubtful, new.T, old.T).T for new, old in zip(test, move, strict=True)))
        if not self._pace.adapts or not (goal.least_sinr or goal.objective.utility.balances):
            return move
        return move._replace(step=self._damping.scaled(lanes, move.step))

    def _doubts_floor(self, lanes: Lanes, sinr: Array, weights: Array) -> Array:
        """A mask of the lanes that have never met the floor, and no longer come nearer to it.

        A floor can be met exactly if max-min meets it, so they balance their SINRs until that is known.
        """
        missed = np.log(self._goal.least_sinr / np.maximum(sinr, TINY_SINR)).max(1, where=weights > 0, initial=0)
        missed = np.where(self._missed[lanes] > 0, missed, 0)
        if self._moves % TUNING.floor_patience == 0:
            self._doubtful[lanes] |= missed > TUNING.floor_progress * self._missed[lanes]
            self._missed[lanes] = missed
        self._missed[lanes] = np.where(missed > 0, self._missed[lanes], 0)
        return np.asarray(self._doubtful[lanes] & (missed > 0))

    def _by_slope(self, feedback: Feedback, weights: Array) -> Move:
        """A user who would fall below the floor is held on it by power control."""
        goal, sinr = self._goal, feedback.sinr
        wanted = for_rate = by_slope(goal, sinr, weights)
        if goal.least_sinr:
            wanted = np.maximum(wanted, held_on_floor(goal, sinr, weights, feedback.elasticity))
        distance = np.log(feedback.gradient(wanted) / feedback.prices)
        left = self._squared_distance(wanted, distance, weights) / goal.worth(sinr, weights)
        if goal.least_sinr:
            off_floor = np.abs(distance[:, SIGNAL]).max(1, where=wanted > for_rate, initial=0)
            left[(off_floor > TUNING.floor_tolerance) | (sinr < goal.least_sinr).any(1, where=weights > 0)] = np.inf
        shares = self._pace.pooled if goal.objective.pooled else self._pace.single
        step = distance * (np.array(shares)[:, None] / (goal.objective.utility.exponent or 1))
        return Move(step, distance, wanted, goal.objective.band.most(left), np.zeros(len(sinr), bool))

    def _with_level(self, lanes: Lanes, move: Move, feedback: Feedback, weights: Array) -> Move:
        """Add a step that changes only the power of all beams together, and what that has left to gain.

        At the optimum Σ c·S = Σ μ·β. Where interference outweighs the noise, the two differ by only about 1/β at any
        power, so plain steps would take tens of rounds to fill the budgets. With c/√x and μ/x, a station that has power
        to spare sends x times as much along the same beams, and each price stays as far from its gradient as it was.
        """
        prices = feedback.prices * (weights > 0)[:, None]
        earned, paid = np.vecdot(prices, pair(feedback.signal, feedback.interference)).T + 1e-200
        lag, mean_interference = np.log(earned / paid), paid / (prices[:, LEAKAGE].sum(1) + 1e-200)
        longest = np.clip(np.abs(lag) * (mean_interference - TUNING.mild_interference), 0, TUNING.longest_hastened)
        further = np.clip(self._level_step.scaled(lanes, lag) - lag, -longest, longest)
        step = move.step + further[:, None, None] * np.array([[0.5], [1]])
        return move._replace(step=step, left_to_gain=move.left_to_gain + np.abs(further * lag))

    def _balancing(self, lanes: Lanes, feedback: Feedback, weights: Array) -> Move:
        """Max-min.

        A common factor on all μ sets how much power the stations use, and that factor takes larger steps.
        """
        goal, objective, band = self._goal, self._goal.objective, self._goal.objective.band
        multipliers = feedback.elasticity
        if self._pace.remembers[objective.pooled] and self._wanted is not None:
            multipliers = self._wanted[lanes]
        found = balance(goal, feedback.sinr, weights, multipliers, self.caution * self._pace.gains[objective.pooled])
        # A factor on all prices changes no beam. This one keeps Σ e near the sum of the weights.
        total = np.maximum(band.mean(found.wanted.sum(1)), 1e-200)
        scale = np.maximum(objective.user_weights(weights).sum(1), 1) / total
        if self._wanted is None:
            self._wanted = np.ones((len(self._doubtful), weights.shape[1]))
        self._wanted[lanes] = found.wanted * scale[:, None]
        distance = np.log(feedback.gradient(found.wanted) / feedback.prices)
        used = np.where(weights > 0, found.wanted, 0)
        lag = band.mean(np.vecdot(used, distance[:, LEAKAGE] - distance[:, SIGNAL])) / total
        step = distance.copy() if objective.pooled else np.clip(distance, -TUNING.longest_move, TUNING.longest_move)
        if self._pace.adapts and not objective.pooled:
            longest = np.maximum(np.abs(lag), TUNING.longest_hastened)
            step[:, LEAKAGE] += (np.clip(self._hastening.scaled(lanes, lag), -longest, longest) - lag)[:, None]

        spread = self._squared_distance(found.wanted, distance, weights) / total
        mean_slope, below_level = np.vecdot(found.shares, found.slope), (found.slope * found.shortfall).max(1)
        if objective.pooled:
            left = below_level / TUNING.pooled_level_slack + mean_slope * spread
        else:
            left = below_level + mean_slope * (spread + np.abs(lag))
        hopeless = np.sqrt(spread) + np.abs(lag) < TUNING.at_rest * np.minimum(found.below_floor, 1)
        if goal.least_sinr:
            left[(feedback.sinr < goal.least_sinr).any(1, where=weights > 0)] = np.inf
        hopeless &= found.below_floor > 1e-9
        step *= np.array(IN_ROUNDS.pooled if objective.pooled else self._pace.balancing)[:, None]
        step += np.where(total > 1e-200, np.log(scale), 0)[:, None, None] / 2
        return Move(step, distance, found.wanted, band.most(left), hopeless)

    def _squared_distance(self, wanted: Array, distance: Array, weights: Array) -> Array:
        """Σ e·distance², (lanes,). To second order it is what the objective has left to gain."""
        objective = self._goal.objective
        if objective.pooled:
            of_user = objective.layers.for_layers(objective.rates(wanted))
            wanted = np.maximum(wanted, np.where(distance[:, SIGNAL] > 0, TUNING.returning_share * of_user, 0))
        return objective.band.mean(np.vecdot(wanted, (distance * distance).sum(1) * (weights > 0)))
