"""What a design maximizes: a utility, taken on the rates that the users get from their layers and subcarriers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.sinr import TINY_SINR, spectral_efficiency
from vhetnet.common.maths.subcarriers import EACH_LANE_ALONE, Band
from vhetnet.common.objectives.utility import Utility


@dataclass(frozen=True)
class Objective:
    """It takes what the solvers have, arrays (lanes, layers), in which a layer that nobody reaches has weight 0.

    Over the band, every lane has the same rates and the same value, so the beams of all lanes are kept or dropped
    together.
    """

    utility: Utility
    layers: LayerMap
    band: Band = EACH_LANE_ALONE

    @cached_property
    def pooled(self) -> bool:
        """Whether a user's rate is a sum over several layers or subcarriers, some of which may be switched off."""
        return self.band.shares is not None or self.layers.antennas > 1

    def rates(self, se: Array) -> Array:
        """Each user's total SE, (lanes, users), from the SE of the layers."""
        return self.band.mean(self.layers.by_user(se))

    def user_weights(self, weights: Array) -> Array:
        """(lanes, users). A user counts if any of the layers that make up its rate is reached."""
        return self.band.most(self.layers.of_users(weights).max(-1)) if self.pooled else weights

    def value(self, sinr: Array, weights: Array) -> Array:
        """The utility of each lane, (lanes,)."""
        if not self.pooled:
            return self.utility.of_sinr(sinr, weights)
        se = spectral_efficiency(np.maximum(sinr, TINY_SINR))
        rates = self.rates(np.where(weights > 0, se, 0))
        return self.band.most(self.utility.value(rates, self.user_weights(weights)))  # the same to the last bit
