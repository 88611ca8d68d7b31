"""The type of every array, and the checks and conversions that both the C kernel's callers and NumPy code need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def all_below(values: Array, limit: float) -> bool:
    """Whether every magnitude is finite and below `limit`. The sum of squares usually shows that in one pass."""
    return float(np.vdot(values, values).real) < limit * limit or float(np.abs(values).max()) < limit


def doubles(values: Array) -> Array:
    """Return contiguous float64, as the C kernel takes it. An array that is so already is not copied."""
    return np.ascontiguousarray(values, float)


def doubles_or_none(values: Array) -> Array | None:
    """Return an optional argument of the C kernel, which takes None in place of an empty array."""
    return doubles(values) if values.size else None
