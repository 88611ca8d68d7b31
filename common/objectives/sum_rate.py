"""The weighted sum rate: Σ_u weight_u · SE_u. It takes the power from weak users, and may switch them off."""

from typing import TYPE_CHECKING

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.sinr import TINY_SINR
from vhetnet.common.objectives.utility import Utility

if TYPE_CHECKING:
    import cvxpy as cp


class SumRate(Utility):
    name, label, unit = "sum-rate", "sum of SE", "b/s/Hz"
    switches_off = True

    def of_user(self, se: Array) -> Array:
        return se

    def slope(self, se: Array) -> Array:
        return np.ones_like(se)

    def value(self, se: Array, weights: Array) -> Array:
        return np.vecdot(weights, se)

    def conic_weights(self, se: Array, weights: Array) -> Array:
        return weights * se / (weights * se).max(initial=TINY_SINR)

    def conic_gain(
        self, growth: "cp.Expression", weights: "cp.Parameter"
    ) -> tuple["cp.Expression", list["cp.Constraint"]]:
        return weights @ growth, []
