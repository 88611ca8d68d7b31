"""Arguments as the C functions take them."""

import numpy as np

from vhetnet.common.maths.batch import Array


def doubles(values: Array) -> Array:
    """Contiguous float64; the array itself if it is that already."""
    return np.ascontiguousarray(values, float)


def optional(values: Array) -> Array | None:
    """None in place of an empty array."""
    return doubles(values) if values.size else None
