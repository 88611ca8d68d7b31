"""What a design maximizes, and the weighted elasticity e through which every method sees it.

e_u is the slope of the objective in ln(SINR_u). At an optimum the prices are c = e/S and μ = e/β, whatever the
objective, so the objectives differ in e alone. Arrays are (lanes, users); an unserved user has weight 0.

    pf        Σ_u weight_u · log2(SE_u)
    sum-rate  Σ_u weight_u · SE_u
    max-min   min_u SE_u / weight_u, so that each user's SE is in proportion to its weight
"""

import numpy as np

from vhetnet.common.maths.batch import Array, every
from vhetnet.common.maths.utility import TINY_SINR, elasticity, spectral_efficiency
from vhetnet.common.settings.methods import Objective

SWITCHED_OFF_SE = 1e-3
"""In b/s/Hz. The sum rate takes the power from weak users; one with less than this counts as switched off."""
LEAST_SHARE = 1e-9
"""No e falls below this share of its lane's sum, so that prices stay positive and a user can come back."""
BALANCING_STEP = 0.7
MOST_BALANCING = np.log(3)
MOST_POWER_CONTROL = np.log(10)
"""The longest step of a logarithmic price toward a user's target SINR."""


def objective_value(objective: Objective, sinr: Array, weights: Array) -> Array:
    """The objective of each lane, (lanes,), from the SINRs."""
    return value_of_se(objective, spectral_efficiency(np.maximum(sinr, TINY_SINR)), weights)


def value_of_se(objective: Objective, se: Array, weights: Array) -> Array:
    """The objective over the last axis, from the SEs in b/s/Hz. It is 0 where nobody is served."""
    if objective == "pf":
        return np.vecdot(weights, np.log2(np.maximum(se, TINY_SINR)))
    if objective == "sum-rate":
        return np.vecdot(weights, se)
    served = weights > 0
    least = np.min(se / np.where(served, weights, 1), axis=-1, where=served, initial=np.inf)
    return np.where(served.any(-1), least, 0)


def switched_off(se: Array) -> Array:
    """A mask of the SEs that are as good as none."""
    return se < SWITCHED_OFF_SE


def next_elasticity(
    objective: Objective, sinr: Array, weights: Array, previous: Array, floor: Array | float = 0
) -> Array:
    """The weighted elasticity e > 0 that these SINRs ask for.

    Only max-min reads `previous`, the e that led to these SINRs, and `floor`, the least SINR. Its objective has no
    slope, so there e is the multiplier of each user's constraint and is found step by step. The other objectives
    meet a floor through a multiplier on `weights`.
    """
    if objective == "pf":
        return np.where(weights > 0, weights, 1e-6) * elasticity(sinr)
    wanted = weights * sinr / (1 + sinr) if objective == "sum-rate" else _balanced(sinr, weights, previous, floor)
    total = wanted.sum(-1, keepdims=True)
    return np.maximum(wanted, LEAST_SHARE * np.where(total > 0, total, 1))


def first_elasticity(objective: Objective, sinr: Array, weights: Array) -> Array:
    """The e to start from. It is that of proportional fairness, under which nobody is switched off yet."""
    start = next_elasticity("pf", sinr, weights, weights)
    if objective == "pf":
        return start
    return start * np.maximum(weights.sum(-1, keepdims=True), 1e-6) / start.sum(-1, keepdims=True)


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
