"""Max-min fairness: min_u SE_u / weight_u, so that each user's SE is in proportion to its weight."""

import math
from typing import TYPE_CHECKING

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.sinr import TINY_SINR
from vhetnet.common.objectives.utility import Utility

if TYPE_CHECKING:
    import cvxpy as cp


class MaxMin(Utility):
    """It has no slope. Each user's e is the multiplier of its constraint, which the methods find step by step."""

    name, label, unit = "max-min", "least SE", "b/s/Hz"
    balances = True

    def value(self, se: Array, weights: Array) -> Array:
        served = weights > 0
        least = np.min(se / np.where(served, weights, 1), axis=-1, where=served, initial=np.inf)
        return np.where(served.any(-1), least, 0)

    def worth(self, se: Array, weights: Array) -> Array:
        return self.value(se, weights) * math.log(2)

    def conic_weights(self, se: Array, weights: Array) -> Array:
        return weights / se / (weights / se).max(initial=TINY_SINR)

    def conic_gain(
        self, growth: "cp.Expression", weights: "cp.Parameter"
    ) -> tuple["cp.Expression", list["cp.Constraint"]]:
        import cvxpy as cp

        level = cp.Variable()
        return level, [growth >= level * weights]
