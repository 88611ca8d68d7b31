"""The quantizers of `quantize = true`, named bits-6 to bits-12 after `quantize_bits`."""

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import column_power
from vhetnet.common.maths.sinr import LEAKAGE
from vhetnet.common.maths.target_rounding import MOST_STEP_LEVEL, Multiples, step_at
from vhetnet.common.wire.coded_logarithms import coded_logarithms
from vhetnet.common.wire.coded_matrices import coded_multiples
from vhetnet.common.wire.quantizer import USUAL_BITS, SinglePrecision

MORE_BITS_FOR_TOTALS = 2
LEAST_LEAKAGE = 2.0**-12
"""Less than this share of the noise is sent as 0, so that it does not widen the range that the bits must span."""


class FewBits(SinglePrecision):
    """Prices, reports and the totals of `admm` travel as logarithms, and matrices as whole multiples of a step.

    The one or two numbers that `users_per_station` adds to a message travel in single precision.
    """

    coarse = True
    bits: int

    def __init__(self, name: str) -> None:
        super().__init__(name)
        self.bits = int(name.rpartition("-")[2])
        self._logarithm_bits = max(self.bits, USUAL_BITS)  # with fewer, `price` needs more rounds and more bytes
        self.column_error = 4.0 ** (1 - self.bits)

    def columns(self, matrices: Array) -> Array:
        """A quantization step of d adds d²/6 to the power of an entry. Steps are whole half octaves, rounded down."""
        lanes, rows, _ = matrices.shape
        squared_step = 6 * self.column_error * column_power(np.ascontiguousarray(matrices)) / rows
        is_zero = squared_step == 0
        levels = np.floor(np.log2(np.where(is_zero, squared_step.max() or 1, squared_step))).astype(np.int64)
        levels = levels.clip(-MOST_STEP_LEVEL, MOST_STEP_LEVEL)
        numbers = np.ascontiguousarray(np.round(matrices / step_at(levels)[:, None]))
        return coded_multiples(Multiples(numbers, np.zeros((lanes, rows), np.int64), levels))

    def totals(self, totals: Array) -> Array:
        return coded_logarithms(totals, self.bits + MORE_BITS_FOR_TOTALS)

    def prices(self, prices: Array) -> Array:
        return coded_logarithms(prices, self._logarithm_bits)

    def achieved(self, achieved: Array) -> Array:
        least = np.zeros((2, 1))
        least[LEAKAGE] = LEAST_LEAKAGE
        return coded_logarithms(np.where(achieved > least, achieved, 0), self._logarithm_bits)
