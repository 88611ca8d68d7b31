"""`mrt`: each beam along its user's channel."""

from bs_agent.methods.base import Half
from common.maths.batch import Array
from common.maths.steering import equal_power


class MaximumRatioHalf(Half):
    def beams(self, flags: Array) -> Array:
        return equal_power(self.site.matrix)
