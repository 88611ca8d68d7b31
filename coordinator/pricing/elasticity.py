"""The elasticity e at given SINRs: the utility's slope, or under max-min a multiplier that power control moves."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.sinr import TINY_SINR
from vhetnet.common.objectives import PF, Objective
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.pricing.tuning import TUNING


def by_slope(goal: Goal, sinr: Array, weights: Array) -> Array:
    """e = weight · slope(R) · γ/(1 + γ), for the user's total rate R. It falls toward 0 for a weak layer."""
    objective, utility = goal.objective, goal.objective.utility
    if objective.pooled:
        rates = objective.layers.for_layers(goal.rates(sinr, weights))
        return _able_to_return(objective, weights * utility.elasticity(sinr, rates))
    if utility.switches_off:
        return _able_to_return(objective, weights * utility.elasticity(sinr))
    return np.maximum(weights, TUNING.least_weight) * utility.elasticity(sinr)


def first_elasticity(goal: Goal, sinr: Array, weights: Array) -> Array:
    """The e to start from. It is that of proportional fairness, under which nobody is switched off yet."""
    fair = by_slope(Goal(replace(goal.objective, utility=PF)), sinr, weights)
    return fair * scatter(goal.objective, fair.shape)


def scatter(objective: Objective, shape: tuple[int, ...]) -> Array | float:
    """Seeded random factors on the first e. They break the tie among a user's layers and subcarriers."""
    if not objective.pooled:
        return 1.0
    lanes, layers = shape
    draws = np.random.default_rng(0).standard_normal((lanes if objective.band.shared else 1, layers))
    return np.exp((TUNING.tie_breaking_spread if objective.utility.switches_off else TUNING.first_spread) * draws)


class Balance(NamedTuple):
    """Arrays of users are (lanes, users)."""

    wanted: Array  # the next e
    shortfall: Array  # of each user: ln(its target SINR over its SINR), which is 0 at the optimum
    slope: Array  # of each user: that of ln(rate) in ln(SINR)
    shares: Array  # of each user: its part of Σ e
    below_floor: Array  # (lanes,): how far the floor lies above what all users can reach together, as ln(SINR)


def balance(goal: Goal, sinr: Array, weights: Array, elasticity: Array, gain: float) -> Balance:
    """Max-min, as proportional fairness with multipliers for weights, which rise for the users below the common level.

    Moving power between users leaves Σ e·ln(SINR) as it is, which gives the level that all can reach to first order.
    Each user's e moves by the share `gain` of what would take it there.
    """
    objective, for_layers = goal.objective, goal.objective.layers.for_layers
    rates, user_weights = goal.rates(sinr, weights), objective.user_weights(weights)
    served = user_weights > 0
    slopes = PF.elasticity(np.where(weights > 0, sinr, 0), for_layers(rates))
    slope, of_user = objective.rates(slopes), objective.rates(np.where(weights > 0, elasticity, 0))
    slope, shares = np.where(served, slope, 1), of_user / np.maximum(of_user.sum(1, keepdims=True), 1e-200)
    own_level = np.log(rates / np.where(served, user_weights, 1))
    to_floor = _to_floor(goal, sinr, weights) if goal.least_sinr else np.full(rates.shape, -np.inf)
    held = np.zeros(rates.shape, bool)  # on the floor, which lies above the level
    while True:
        free = np.where(held, 0, shares / slope)
        spent = np.vecdot(shares, np.where(held, to_floor, 0))
        level = (np.vecdot(free, own_level) - spent) / np.maximum(free.sum(1), 1e-200)
        shortfall = np.where(held, to_floor, (level[:, None] - own_level) / slope)
        if not (newly_held := served & ~held & (shortfall < to_floor)).any():
            break
        held |= newly_held
    below_floor = np.vecdot(shares, np.where(served, shortfall, 0))
    shortfall = np.where(served, shortfall - below_floor[:, None], 0)
    multipliers = of_user / slope * np.exp(gain * np.clip(shortfall, -TUNING.longest_move, TUNING.longest_move))
    wanted = np.where(weights > 0, for_layers(multipliers) * slopes, 0)
    return Balance(_able_to_return(objective, wanted), shortfall, slope, shares, below_floor)


def held_on_floor(goal: Goal, sinr: Array, weights: Array, elasticity: Array) -> Array:
    """The e with which power control would bring each layer to the floor."""
    factor = np.exp(np.minimum(_to_floor(goal, sinr, weights), TUNING.longest_move))
    return np.minimum(elasticity * factor, TUNING.most_for_a_floor * weights)


def _to_floor(goal: Goal, sinr: Array, weights: Array) -> Array:
    return np.log(np.maximum(goal.aim(weights), TINY_SINR) / np.maximum(sinr, TINY_SINR))


def _able_to_return(objective: Objective, wanted: Array) -> Array:
    if objective.pooled:
        wanted = np.maximum(wanted, TUNING.least_share_of_user * objective.layers.for_layers(objective.rates(wanted)))
    total = wanted.sum(-1, keepdims=True)
    return np.maximum(wanted, TUNING.least_share * np.where(total > 0, total, 1))
