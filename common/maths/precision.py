"""Beams in either precision on their way out of a station, where the power limit must hold in double precision.

Single precision runs in the C kernel where that is built: c/arrays.c.
"""

from typing import NamedTuple, Self

import numpy as np

from vhetnet.common import kernel
from vhetnet.common.basics.arrays import Array
from vhetnet.common.maths.batch import total_power
from vhetnet.common.maths.subcarriers import Band


class FormedBeams(NamedTuple):
    """Beams as a solver has left them, and the factor that each lane still needs. One pass then applies all factors."""

    values: Array  # (lanes, antennas, users), complex64 or complex128
    power: Array  # (lanes,): ‖values‖²
    mean_power: float
    factors: Array | float  # (lanes,)

    @classmethod
    def of(cls, values: Array, band: Band) -> Self:
        """From beams that keep the budget, as far as their own precision can tell."""
        power = exact_power(values)
        factors = 1 / np.sqrt(np.maximum(band.mean(power), 1)) if is_single(values) else 1.0
        return cls(values, power, float(np.add.reduce(power)) / len(power), factors)

    def at_full_power(self) -> Self:
        return self._replace(factors=1 / np.sqrt(np.maximum(self.power, 1e-200)))

    def finished(self, scale: float = 1, lanes: slice = slice(None)) -> Array:
        """Return a new array of the beams times `scale`, in double precision."""
        values = self.values[lanes]
        if isinstance(self.factors, float):
            return values * (self.factors * scale)
        return scaled_lanes(values, self.factors[lanes] * scale)


def is_single(values: Array) -> bool:
    return bool(values.dtype == np.complex64)


def exact_power(matrix: Array) -> Array:
    """`total_power`, summed in double precision."""
    if is_single(matrix) and kernel.compiled():
        power = np.empty(len(matrix))
        kernel.native().single_power(np.ascontiguousarray(matrix), power)
        return power
    return total_power(matrix.astype(complex, copy=False))


def scaled_lanes(matrix: Array, factors: Array) -> Array:
    """Each lane's matrix times its factor, in double precision."""
    if is_single(matrix) and kernel.compiled():
        scaled = np.empty(matrix.shape, complex)
        kernel.native().scale_single(np.ascontiguousarray(matrix), factors, scaled)
        return scaled
    return np.asarray(matrix * factors[:, None, None])
