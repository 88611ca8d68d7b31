"""Arrays that travel in a code, as [its name, shape, bytes], and not as floats.

To add a code, write its `decode(data, shape)` and give it a line in `CODES`. That function takes bytes from the
network. It returns the same values on any CPU, or raises a `ValueError`.
"""

import math
from collections.abc import Callable
from functools import cache
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array


class Code(NamedTuple):
    decoder: str  # loaded when a message needs it
    entry_bytes: int  # of the decoded array


CODES = {
    "log": Code("vhetnet.common.wire.coded_logarithms:decode", 8),
    "int": Code("vhetnet.common.wire.coded_integers:decode", 8),
    "rice": Code("vhetnet.common.wire.coded_matrices:decode", 16),
}
MOST_EXPANSION = 8 * max(code.entry_bytes for code in CODES.values())
"""The bytes of memory that a byte of code can stand for."""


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
    return _decoder(CODES[code].decoder)(data, shape)


@cache
def _decoder(path: str) -> Callable[[bytes, tuple[int, ...]], Array]:
    decoder: Callable[[bytes, tuple[int, ...]], Array] = resolve_name(path)
    return decoder
