"""What every format tells about an array before any of its values is read."""

import json
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vhetnet.common.errors import InputError
from vhetnet.common.limits import MAX_ENTRIES

MAX_ITEMS = 100_000
"""Variables, fields and cells that are looked through in one file."""
MAX_DEPTH = 32
"""Levels of groups, structs and cells."""

Index = tuple[int | slice, ...]
_COMPOUNDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


@dataclass(frozen=True)
class Stored:
    """One array of a file. `load` takes an index or a slice per axis, and works while the file is open."""

    name: str
    shape: tuple[int, ...]
    type: str
    is_complex: bool = False
    load: Callable[[Index], np.ndarray] | None = None
    """None for what is not an array of numbers; `type` then says what it is."""
    labels: tuple[str, ...] = ()
    """The file's own name for each axis, where it has them."""
    matlab: bool = False
    """MATLAB leaves out trailing axes of length 1."""
    parts: tuple[str, str] | None = None
    """The two variables that this array joins."""
    note: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Census:
    """Counts the items of a file, so that a search through it ends."""

    def __init__(self, what: str) -> None:
        self._what = what
        self._items = 0

    def count(self, depth: int) -> None:
        self._items += 1
        if self._items > MAX_ITEMS or depth > MAX_DEPTH:
            raise InputError(
                f"{self._what} is over the limit of {MAX_ITEMS} variables, fields and cells, nested up to "
                f"{MAX_DEPTH} deep; save the channel in a file of its own"
            )


def check_entries(shape: tuple[int, ...], what: str) -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"{what} has {math.prod(shape)} entries, over the limit of {MAX_ENTRIES}; save the part you need"
        )


def _compound_fields(dtype: np.dtype) -> tuple[str, str] | None:
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in _COMPOUNDS:
        if len(dtype.names or ()) == 2 and fields.keys() == {real, imaginary}:
            return fields[real], fields[imaginary]
    return None


def typed(
    name: str, shape: tuple[int, ...], dtype: np.dtype, load: Callable[[Index], np.ndarray], **extra: Any
) -> Stored:
    """Describe an array by its NumPy type; a compound of a real and an imaginary field counts as complex."""
    if dtype.kind in "iufc":
        return Stored(name, shape, dtype.name, dtype.kind == "c", load, **extra)
    fields = _compound_fields(dtype)
    if fields is None:
        kinds = {"O": "objects, which are never unpickled", "b": "logical values", "S": "text", "U": "text"}
        return Stored(name, shape, kinds.get(dtype.kind, f"records of type {dtype!s:.60}"))

    def load_compound(index: Index) -> np.ndarray:
        records = load(index)
        return join(records[fields[0]], records[fields[1]])

    return Stored(name, shape, f"complex {dtype[0].name}", True, load_compound, **extra)


def join(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Complex values from their parts, with no arithmetic that an infinite part would disturb."""
    values = np.empty(np.shape(real), np.complex128)
    values.real, values.imag = real, imaginary
    return values


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def toml_text(value: Any) -> str:
    """A string, number, truth value or list of them, as a scenario spells it."""
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
