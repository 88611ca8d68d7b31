"""`mrt`: each beam along its user's channel."""

from vhetnet.bs_agent.methods.base import Half
from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.steering import equal_power


class MaximumRatioHalf(Half):
    def beams(self, flags: Array) -> Array:
        return equal_power(self.site.matrix)
