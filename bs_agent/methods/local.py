"""`mrt`: each beam along its user's channel."""

from vhetnet.bs_agent.methods.base import StationMethod
from vhetnet.bs_agent.methods.flags import Flags
from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.steering import equal_power


class MaximumRatioStation(StationMethod):
    def beams(self, flags: Flags) -> Array:
        return equal_power(self.site.matrix)
