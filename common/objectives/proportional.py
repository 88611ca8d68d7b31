"""Proportional fairness, the paper's utility: Σ_u weight_u · log2(SE_u)."""

import math

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.sinr import TINY_SINR
from vhetnet.common.objectives.utility import Utility


class ProportionalFairness(Utility):
    name, label = "pf", "PF"
    reported_as_pf = True
    exponent = 1

    def of_user(self, se: Array) -> Array:
        return np.log2(se)

    def slope(self, se: Array) -> Array:
        return (1 / math.log(2)) / se

    # These two are the general formulas with the SE cancelled out, since every round of `price` takes them.

    def elasticity(self, sinr: Array, se: Array | None = None) -> Array:
        """γ / ((1 + γ)·ln(1 + γ)) for a user's only layer: 1 at low SINR, and falling slowly."""
        if se is not None:
            return super().elasticity(sinr, se)
        sinr = np.maximum(sinr, TINY_SINR)
        return sinr / ((1 + sinr) * np.log1p(sinr))

    def worth(self, se: Array, weights: Array) -> Array:
        return weights.sum(-1)


PF = ProportionalFairness()
