"""How much of a 5G carrier's bandwidth carries data, by the formula of 3GPP TS 38.306, section 4.1.2.

The counts of resource blocks are those of TS 38.104, section 5.3.2, as srsRAN and OpenAirInterface list them.
"""

from typing import NamedTuple

import numpy as np

SUBCARRIERS_IN_A_BLOCK = 12
USEFUL_TIME = 14 / 15
"""What the cyclic prefix leaves: at a spacing of 15 kHz, there are 14,000 symbols a second."""
SIGNALLING_FR1, SIGNALLING_FR2 = 0.14, 0.18
"""The share of the downlink's symbols that control and reference signals take, below 7 GHz and in millimetre waves."""


class Carrier(NamedTuple):
    bandwidth_mhz: float
    spacing_khz: float
    resource_blocks: int
    signalling: float

    @property
    def overhead(self) -> float:
        occupied_mhz = self.resource_blocks * SUBCARRIERS_IN_A_BLOCK * self.spacing_khz / 1000
        return 1 - occupied_mhz / self.bandwidth_mhz * USEFUL_TIME * (1 - self.signalling)


_BLOCKS_AT_30_KHZ = {
    5: 11, 10: 24, 15: 38, 20: 51, 25: 65, 30: 78, 35: 92, 40: 106, 45: 119, 50: 133,
    60: 162, 70: 189, 80: 217, 90: 245, 100: 273,
}  # fmt: skip
CARRIERS = (
    Carrier(3, 15, 15, SIGNALLING_FR1),
    *(Carrier(width, 30, blocks, SIGNALLING_FR1) for width, blocks in _BLOCKS_AT_30_KHZ.items()),
    Carrier(200, 120, 132, SIGNALLING_FR2),
    Carrier(400, 120, 264, SIGNALLING_FR2),
)


def carrier_overhead(bandwidth_mhz: float) -> float:
    """The share of the bandwidth that guard bands, the cyclic prefix and signalling take.

    Between the standard's widths it is interpolated, and outside them it is that of the nearest one. It is rounded, so
    that the figure that a result states can be typed into a scenario.
    """
    widths, overheads = zip(*((carrier.bandwidth_mhz, carrier.overhead) for carrier in CARRIERS), strict=True)
    return round(float(np.interp(bandwidth_mhz, widths, overheads)), 6)
