"""The weighted elasticity e, through which every method sees the objective.

e is the slope of the objective in the logarithm of a stream's SINR. At an optimum the prices are c = e/S and μ = e/β
whatever the objective, so the objectives differ in e alone. Arrays are (lanes, streams), and a stream that no station
reaches has weight 0.
"""

import dataclasses

import numpy as np

from vhetnet.common.arrays import Array, every
from vhetnet.common.maths.batch import Lanes
from vhetnet.common.maths.sinr import TINY_SINR, spectral_efficiency
from vhetnet.common.objectives import PF, Objective

LEAST_WEIGHT = 1e-6
"""An unserved user is priced as if it had this weight."""
LEAST_SHARE = 1e-9
"""No e falls below this share of its lane's sum, so that prices stay positive and a user can come back."""
LEAST_SHARE_OF_USER = 1e-4
"""No e falls below this share of its user's e over all streams and subcarriers, so that a stream can come back."""
RETURNING_SHARE = 0.05
"""A stream that asks to come back counts as unsettled as if it had at least this share of its user's e."""
FIRST_SPREAD = 1.0
"""The standard deviation of ln e at the start, where streams compete. From an even start, equal ones never split."""
TIE_BREAKING_SPREAD = 0.05
"""A utility that switches users off gets this spread. Its users take no turns, and a wide one would pick winners."""
BALANCING_STEP = 0.7
MOST_BALANCING = np.log(3)
POOLED_BALANCING_STEP, MOST_POOLED_BALANCING = 0.3, np.log(2)
"""These steps are shorter, since a user's streams take some rounds to share out what it gains."""
LEVEL_SLACK = 5
"""Over several streams, max-min ends with its users within this multiple of the tolerance of one level."""
MOST_POWER_CONTROL = np.log(10)
"""The longest step of a logarithmic price toward a user's target SINR."""


def next_elasticity(
    objective: Objective, sinr: Array, weights: Array, previous: Array, floor: Array | float = 0
) -> Array:
    """The e > 0 that these SINRs ask for.

    Only a utility that balances reads `previous`, the e that led to these SINRs, and `floor`, the least SINR. It has no
    slope, so there e is the multiplier of each user's constraint and is found step by step. The others meet a floor
    through a multiplier on `weights`.
    """
    utility = objective.utility
    if objective.pooled:
        return _pooled(objective, sinr, weights, previous)
    if utility.balances:
        return _above_least(_balanced(sinr, weights, previous, floor))
    if utility.switches_off:
        return _above_least(weights * utility.elasticity(sinr))
    return np.maximum(weights, LEAST_WEIGHT) * utility.elasticity(sinr)


def first_elasticity(objective: Objective, sinr: Array, weights: Array) -> Array:
    """The e to start from. It is that of proportional fairness, under which nobody is switched off yet."""
    start = next_elasticity(dataclasses.replace(objective, utility=PF), sinr, weights, weights)
    if objective.utility.balances or objective.utility.switches_off:  # their e sum to about the weights
        start *= np.maximum(weights.sum(-1, keepdims=True), 1e-6) / start.sum(-1, keepdims=True)
    return start * scatter(objective, start.shape)


def scatter(objective: Objective, shape: tuple[int, ...]) -> Array | float:
    """Seeded factors on the first e, where a user's streams and subcarriers have to find out which of them serve it."""
    if not objective.pooled:
        return 1.0
    lanes, streams = shape
    draws = np.random.default_rng(0).standard_normal((lanes if objective.band.shared else 1, streams))
    return np.exp((TIE_BREAKING_SPREAD if objective.utility.switches_off else FIRST_SPREAD) * draws)


def unrest(objective: Objective, sinr: Array, weights: Array, elasticity: Array, moves: Array) -> Array:
    """About the share of the rates that is left to gain, (lanes,).

    `moves` (lanes, 2, streams) are the logarithms of the factors by which each stream's two prices ask to change.
    """
    utility, distance = objective.utility, (moves * moves).sum(1) * (weights > 0)
    if not objective.pooled:
        return np.vecdot(elasticity, distance) / np.maximum(
            utility.worth(spectral_efficiency(sinr), weights), TINY_SINR
        )
    of_user, rates = objective.rates(elasticity), _rates(objective, sinr, weights)
    returning = np.where(moves[:, 0] > 0, RETURNING_SHARE * objective.streams.for_streams(of_user), 0)
    left = objective.band.mean(np.vecdot(np.maximum(elasticity, returning), distance))
    user_weights = objective.user_weights(weights)
    if not utility.balances:
        return objective.band.most(left / np.maximum(utility.worth(rates, user_weights), TINY_SINR))
    multipliers = of_user / objective.rates(_fair_shares(objective, sinr, weights, rates))
    shortfall = _below_level(rates, user_weights, multipliers).max(1)
    return objective.band.most(left / multipliers.sum(1) + shortfall / LEVEL_SLACK)


class Patience:
    """Ends a search over streams that circles. It can, since a subcarrier often goes to one user whole.

    Max-min then has no point of rest, but the best beams are kept, and they soon stop improving.
    """

    STEPS = 60

    def __init__(self, objective: Objective, lanes: int) -> None:
        self._objective, self._steps = objective, 0
        self._best = np.full((lanes, self.STEPS), -np.inf)  # a ring of the best value up to each of the last steps

    def recent_gain(self, lanes: Lanes, sinr: Array, weights: Array) -> Array:
        """Take in a step's SINRs. Return the share of the rates that the last `STEPS` steps have gained, (lanes,)."""
        objective, place = self._objective, self._steps % self.STEPS
        best = np.maximum(objective.value(sinr, weights), self._best[lanes, place - 1])
        gain = best - self._best[lanes, place]
        self._best[lanes, place], self._steps = best, self._steps + 1
        worth = objective.utility.worth(_rates(objective, sinr, weights), objective.user_weights(weights))
        return objective.band.most(gain / np.maximum(worth, TINY_SINR))


def _above_least(wanted: Array) -> Array:
    total = wanted.sum(-1, keepdims=True)
    return np.maximum(wanted, LEAST_SHARE * np.where(total > 0, total, 1))


def _rates(objective: Objective, sinr: Array, weights: Array) -> Array:
    return np.maximum(objective.rates(np.where(weights > 0, spectral_efficiency(sinr), 0)), TINY_SINR)


def _fair_shares(objective: Objective, sinr: Array, weights: Array, rates: Array) -> Array:
    """Each stream's slope of the logarithm of its user's rate."""
    return PF.elasticity(np.where(weights > 0, sinr, 0), objective.streams.for_streams(rates))


def _pooled(objective: Objective, sinr: Array, weights: Array, previous: Array) -> Array:
    """e = weight · slope(R) · γ/(1 + γ), for the user's total rate R. It fades where a stream is weak or in the way."""
    for_streams, rates = objective.streams.for_streams, _rates(objective, sinr, weights)
    if objective.utility.balances:
        wanted = _pooled_balanced(objective, sinr, weights, previous, rates)
    else:
        wanted = weights * objective.utility.elasticity(sinr, for_streams(rates))
    return _above_least(np.maximum(wanted, LEAST_SHARE_OF_USER * for_streams(objective.rates(wanted))))


def _pooled_balanced(objective: Objective, sinr: Array, weights: Array, previous: Array, rates: Array) -> Array:
    """Max-min as proportional fairness with multipliers for weights, which rise for the users below the common level.

    A rate answers to its multiplier in proportion to its slope in the SINRs, so the step is divided by that slope.
    """
    user_weights, shares = objective.user_weights(weights), _fair_shares(objective, sinr, weights, rates)
    slope = objective.rates(shares)
    multipliers = np.where(user_weights > 0, objective.rates(np.where(weights > 0, previous, 0)) / slope, 0)
    step = POOLED_BALANCING_STEP * _below_level(rates, user_weights, multipliers) / slope
    multipliers *= np.exp(np.clip(step, -MOST_POOLED_BALANCING, MOST_POOLED_BALANCING))
    multipliers *= user_weights.sum(1, keepdims=True) / np.maximum(multipliers.sum(1, keepdims=True), 1e-200)
    return np.where(weights > 0, objective.streams.for_streams(multipliers) * shares, 0)


def _below_level(rates: Array, weights: Array, multipliers: Array) -> Array:
    """ln(level · weight / rate) of each user, for the level that to first order all of them can reach together."""
    served = weights > 0
    own, shares = np.log(rates / np.where(served, weights, 1)), np.where(served, multipliers, 0)
    level = np.vecdot(shares, own) / np.maximum(shares.sum(1), 1e-200)
    return np.where(served, level[:, None] - own, 0)


def _balanced(sinr: Array, weights: Array, previous: Array, floor: Array | float) -> Array:
    """e ← e·(target/SINR)^0.7, by at most a factor of 3, and rescaled so that Σ e = Σ weight."""
    served = weights > 0
    shortfall, _ = imbalance(sinr, weights, previous, floor)
    raised = np.where(
        served, previous * np.exp(np.clip(BALANCING_STEP * shortfall, -MOST_BALANCING, MOST_BALANCING)), 0
    )
    return raised * weights.sum(-1, keepdims=True) / np.maximum(raised.sum(-1, keepdims=True), 1e-200)


def imbalance(sinr: Array, weights: Array, multipliers: Array, floor: Array | float = 0) -> tuple[Array, Array]:
    """Split ln(target/SINR) of max-min into each user's own part, (lanes, users), and the common part, (lanes,).

    The own parts vanish at the optimum. The common part is 0 unless the floor is more than all users can reach.
    """
    served = weights > 0
    shortfall = np.log(_balanced_sinr(sinr, weights, multipliers, floor) / np.maximum(sinr, TINY_SINR))
    shares = np.where(served, multipliers, 0)
    common = np.vecdot(shares, shortfall) / np.maximum(shares.sum(-1), 1e-200)
    return np.where(served, shortfall - common[..., None], 0), common


def _balanced_sinr(sinr: Array, weights: Array, multipliers: Array, floor: Array | float) -> Array:
    """The SINRs max(floor, 2^(weight·t) − 1) at the level t that, to first order, all users can reach together.

    Moving power between users leaves Σ e·ln(SINR) as it is, so t makes that sum the same for the targets as for
    `sinr`. With equal weights and no floor, the target is the geometric mean of the SINRs, weighted by e.
    """
    served = weights > 0
    weights, shares = np.where(served, weights, 1), np.where(served, multipliers, 0)
    sinr = np.maximum(sinr, TINY_SINR)
    log_floor = np.log(np.maximum(floor, TINY_SINR))
    reached = np.vecdot(shares, np.log(sinr))[..., None]
    # The sum is convex in ln t, so Newton's method falls straight to the root from the highest level of any user.
    level = np.max(np.log1p(sinr) / weights, axis=-1, keepdims=True, where=served, initial=TINY_SINR)
    for _ in range(100):
        rate = weights * level  # in nats
        unsaturated = -np.expm1(-rate)
        free = rate + np.log(unsaturated)  # ln(e^rate − 1), which cannot overflow
        log_target = np.maximum(free, log_floor)
        excess = np.vecdot(shares, log_target)[..., None] - reached
        slope = np.vecdot(shares, np.where(free > log_floor, rate / unsaturated, 0))[..., None]
        step = np.where(slope > 0, excess / np.maximum(slope, 1e-200), 0)
        if every(np.abs(step) < 1e-10):
            break
        level = np.maximum(level * np.exp(-np.clip(step, -1, 20)), TINY_SINR)
    return np.exp(np.minimum(log_target, 300))
