"""What every utility has. A new one extends `Utility` in a file of its own, and is listed in `UTILITIES`."""

import math
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.sinr import TINY_SINR, spectral_efficiency

if TYPE_CHECKING:
    import cvxpy as cp

SWITCHED_OFF_SE = 1e-3
"""In b/s/Hz. A user or a layer with less than this counts as switched off."""


class Utility:
    """A concave function of the users' total rates. Arrays are (..., users), and an unserved user has weight 0.

    The methods see it through the elasticity e, its slope in ln(SINR). At an optimum the prices are c = e/S and
    μ = e/β for every utility, so a subclass needs to give only `of_user` and `slope`.
    """

    name: ClassVar[str]
    """The value of the scenario's key `objective`."""
    label: ClassVar[str]
    """What its value is called in summaries and reports."""
    unit: ClassVar[str] = ""
    reported_as_pf: ClassVar[bool] = False
    """Whether its value is the PF that every result states anyway. Any other is recorded as `objective_value`."""
    switches_off: ClassVar[bool] = False
    """Whether its slope stays finite as a rate falls to 0, so that it may leave a user without any."""
    balances: ClassVar[bool] = False
    """Whether it has no slope and holds all users at one level, which the methods then find by power control."""
    exponent: ClassVar[float | None] = None
    """α ≥ 1, if the slope is SE^−α / ln 2. The C kernel can run such a utility."""

    def of_user(self, se: Array) -> Array:
        """Each user's term, from its SE > 0 in b/s/Hz."""
        raise NotImplementedError

    def slope(self, se: Array) -> Array:
        """The derivative of `of_user`."""
        raise NotImplementedError

    def value(self, se: Array, weights: Array) -> Array:
        """The utility over the last axis. It is 0 where nobody is served."""
        return np.vecdot(weights, self.of_user(np.maximum(se, TINY_SINR)))

    def of_sinr(self, sinr: Array, weights: Array) -> Array:
        """`value` for users with one layer each."""
        return self.value(spectral_efficiency(np.maximum(sinr, TINY_SINR)), weights)

    def elasticity(self, sinr: Array, se: Array | None = None) -> Array:
        """A layer's e at weight 1. `se` is its user's total, if the user has other layers or subcarriers too."""
        sinr = np.maximum(sinr, TINY_SINR)
        return sinr / (1 + sinr) * self.slope(spectral_efficiency(sinr) if se is None else np.maximum(se, TINY_SINR))

    def worth(self, se: Array, weights: Array) -> Array:
        """To first order, what the value gains when every rate doubles. Tolerances are shares of this."""
        se = np.maximum(se, TINY_SINR)
        return np.vecdot(weights, se * self.slope(se)) * math.log(2)

    def conic_weights(self, se: Array, weights: Array) -> Array:
        """The weights for `conic_gain` at the users' current SE."""
        return weights * se * self.slope(se) * math.log(2)

    def conic_gain(
        self, growth: "cp.Expression", weights: "cp.Parameter"
    ) -> tuple["cp.Expression", list["cp.Constraint"]]:
        """The utility for CVXPY, with any constraints that it needs. `growth` is each rate over the current one.

        This default has the right slope for every utility, and the curvature that `exponent` states.
        """
        import cvxpy as cp

        if self.exponent in (None, 1):
            return weights @ cp.log(growth), []
        assert self.exponent is not None
        return weights @ cp.power(growth, 1 - self.exponent) / (1 - self.exponent), []


def switched_off(se: Array) -> Array:
    """A mask of the SEs that are as good as none."""
    return se < SWITCHED_OFF_SE
