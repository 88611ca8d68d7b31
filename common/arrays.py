"""The type of every array, and the checks and conversions that both the C kernel's callers and NumPy code need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def every(mask: Array) -> bool:
    """`mask.all()`, for booleans, in a small part of the time for the masks of the inner loops."""
    return b"\0" not in mask.tobytes()


def some(mask: Array) -> bool:
    """`mask.any()`, likewise."""
    return b"\1" in mask.tobytes()


def doubles(values: Array) -> Array:
    """Return contiguous float64, as the C kernel takes it. An array that is so already is not copied."""
    return np.ascontiguousarray(values, float)


def doubles_or_none(values: Array) -> Array | None:
    """Return an optional argument of the C kernel, which takes None in place of an empty array."""
    return doubles(values) if values.size else None
