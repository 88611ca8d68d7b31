"""The quantizers of `quantize = true`, named bits-6 to bits-12 after `quantize_bits`."""

import numpy as np

from vhetnet.common.arrays import Array
from vhetnet.common.maths.batch import column_power
from vhetnet.common.maths.offsets_rounding import MOST_STEP_LEVEL, Multiples, step_at
from vhetnet.common.maths.sinr import LEAKAGE
from vhetnet.common.wire.coded_logarithms import coded_logarithms
from vhetnet.common.wire.coded_matrices import coded_multiples
from vhetnet.common.wire.quantizer import USUAL_BITS, OffsetSteps, SinglePrecision

USUAL_STEPS = OffsetSteps(factor=0.04, offsets=0.0125)
"""At 8 bits. Each further bit halves them."""
USUAL_ENTRIES = 5 * 16 * 16
LEAST_LEAKAGE = 2.0**-12
"""Less than this share of the noise is sent as 0, so that it does not widen the range that the bits must span."""


class FewBits(SinglePrecision):
    """Prices and reports travel as logarithms, and `compressed` sends a rounded factor and gets offsets back.

    The one or two numbers that `users_per_station` adds to a message travel in single precision.
    """

    coarse = True

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self._bits = int(name.rpartition("-")[2])
        self._logarithm_bits = max(self._bits, USUAL_BITS)  # with fewer, `price` needs more rounds and more bytes
        self.column_error = 4.0 ** (1 - self._bits)

    def columns(self, matrices: Array) -> Array:
        """A step of d adds d²/6 to the power of an entry. Steps are whole half octaves, rounded down."""
        lanes, rows, _ = matrices.shape
        squared_step = 6 * self.column_error * column_power(np.ascontiguousarray(matrices)) / rows
        is_zero = squared_step == 0
        levels = np.floor(np.log2(np.where(is_zero, squared_step.max() or 1, squared_step))).astype(np.int64)
        levels = levels.clip(-MOST_STEP_LEVEL, MOST_STEP_LEVEL)
        numbers = np.ascontiguousarray(np.round(matrices / step_at(levels)[:, None]))
        return coded_multiples(Multiples(numbers, np.zeros((lanes, rows), np.int64), levels))

    def offset_steps(self, users: int, stations: int) -> OffsetSteps:
        """Each entry loses about as much PF, so a network with more entries than the paper's gets finer steps."""
        entries = max(1, stations * users * users / USUAL_ENTRIES)
        return OffsetSteps(*(step * 2.0 ** (USUAL_BITS - self._bits) / entries**0.5 for step in USUAL_STEPS))

    def prices(self, prices: Array) -> Array:
        return coded_logarithms(prices, self._logarithm_bits)

    def achieved(self, achieved: Array) -> Array:
        least = np.zeros((2, 1))
        least[LEAKAGE] = LEAST_LEAKAGE
        return coded_logarithms(np.where(achieved > least, achieved, 0), self._logarithm_bits)
