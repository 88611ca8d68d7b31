"""Arrays that travel in a code, as [its name, shape, bytes], and not as floats.

To add a code, write its `decode(data, shape)` and give it a line in `CODES`. That function takes bytes from the
network. It returns the same values on any CPU, or raises a `ValueError`.
"""

import math
from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name
from typing import Any

import numpy as np

from vhetnet.common.maths.batch import Array

CODES = {
    "log": "vhetnet.common.wire.coded_logarithms:decode",
    "rice": "vhetnet.common.wire.coded_matrices:decode",
}
"""The decoder of each name. It is loaded when a message needs it."""


class CodedArray(np.ndarray):
    """Rounded values that carry the form in which they travel. A slice or a copy travels as plain floats."""

    wire_form: list[Any] | None = None


def coded(values: Array, code: str, data: bytes) -> CodedArray:
    """Mark the values that `data` stands for, so that these bytes travel in their place."""
    marked = values.view(CodedArray)
    marked.wire_form = [code, values.shape, data]
    return marked


def decoded(code: str, data: bytes, shape: tuple[int, ...]) -> Array:
    """Read an array that came in a code. An entry takes a bit at least, which bounds the time and the memory."""
    entries = math.prod(shape)
    if not entries:
        raise ValueError("an array in a code cannot be empty")
    if entries > 8 * len(data):
        raise ValueError("an array's bytes are too few for its shape")
    return _decoder(CODES[code])(data, shape)


@cache
def _decoder(path: str) -> Callable[[bytes, tuple[int, ...]], Array]:
    decoder: Callable[[bytes, tuple[int, ...]], Array] = resolve_name(path)
    return decoder
