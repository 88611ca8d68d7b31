"""What every format tells about an array before any of its values is read."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_ENTRIES

MAX_ITEMS = 100_000
"""Variables, fields and cells that are looked through in one file."""
MAX_DEPTH = 32
"""Levels of groups, structs and cells."""
MAX_LABEL_BYTES = 1 << 22
"""Of an array of text that may label an axis."""

Shape = tuple[int, ...]
Picks = tuple[Sequence[int], ...]
"""For each axis, the indices to read, in ascending order."""
Labels = tuple[str, ...]
"""What a file calls each entry of one axis."""
Loader = Callable[[Picks], np.ndarray]

_COMPOUNDS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))


class Shortfall(NamedTuple):
    """The length that all entries of a stack reach along one axis, and a sentence on two that differ."""

    length: int
    finding: str


@dataclass(frozen=True)
class StoredArray:
    """One array of a file. Its functions work while the file is open."""

    name: str
    shape: Shape
    type: str
    is_complex: bool = False
    load: Loader | None = None
    """Reads the picked entries, and keeps every axis. None unless the array holds numbers; `type` then says why."""
    text: Callable[[], list[str]] | None = None
    """Reads the strings of an array of text."""
    axis_names: tuple[str, ...] = ()
    """The file's own name for each axis, where it has them."""
    labels: tuple[Labels | None, ...] = ()
    """The labels along each axis, where they are part of the array."""
    unit: str | None = None
    """As the `units` attribute gives it."""
    matlab: bool = False
    """MATLAB leaves out trailing axes of length 1."""
    cell_shapes: tuple[Shape, ...] = ()
    """Of the cell and struct arrays around this one: one for each index in `name`."""
    dataset_path: str | None = None
    """Where Octave has put the array in HDF5, with its axes reversed."""
    halves: tuple[str, str] | None = None
    """The two variables that this array joins."""
    entry_axes: int = 0
    """How many leading axes run over entries that are stored apart, such as cells. Their sizes may differ."""
    narrow: Callable[[Picks], "StoredArray"] | None = None
    """Takes the picks of `entry_axes`, and gives the array with the shape of the largest of those entries."""
    uneven: "Mapping[int, Shortfall] | None" = None
    """In what `narrow` gives: the axes along which some entries are shorter. Past their ends they read as zeros."""
    fills_with_zeros: bool = False
    """An entry that was never written reads as 0, and nothing else marks it."""
    times: "StoredArray | None" = None
    """The snapshots' times, where they are part of the array, as a column of a CSV table is."""
    explain: Callable[[Shape], str] | None = None
    """Says where in the file the unusable value at an index stands."""
    note: str = ""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def axis_name(self, position: int) -> str:
        return self.axis_names[position] if position < len(self.axis_names) else ""

    def reversed(self) -> Self:
        """The same array with its axes in the opposite order."""
        load = self.load
        return replace(
            self,
            shape=self.shape[::-1],
            axis_names=self.axis_names[::-1],
            labels=self.labels[::-1],
            load=None if load is None else lambda picks: load(picks[::-1]).T,
        )


class ItemCounter:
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


def check_entries(shape: Sequence[int], what: str, fix: str = "read a part of it with `select`") -> None:
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(f"{what} has {math.prod(shape)} entries, over the limit of {MAX_ENTRIES}; {fix}")


def everything(shape: Shape) -> Picks:
    return tuple(range(length) for length in shape)


def take(values: np.ndarray, picks: Picks) -> np.ndarray:
    """The picked entries of an array in memory."""
    slices = tuple(
        slice(each.start, each.stop, each.step) if isinstance(each, range) else slice(None) for each in picks
    )
    values = values[(*slices, ...)]
    for axis, each in enumerate(picks):
        if not isinstance(each, range):
            values = values.take(each, axis)
    return values


def compound_fields(dtype: np.dtype) -> tuple[str, str] | None:
    fields = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imaginary in _COMPOUNDS:
        if len(dtype.names or ()) == 2 and fields.keys() == {real, imaginary}:
            return fields[real], fields[imaginary]
    return None


def typed(name: str, shape: Shape, dtype: np.dtype, load: Loader, **extra: Any) -> StoredArray:
    """Describe an array by its NumPy type; a compound of a real and an imaginary field counts as complex."""
    if dtype.kind in "iufc":
        return StoredArray(name, shape, dtype.name, dtype.kind == "c", load, **extra)
    if dtype.kind in "SU":
        if not 0 < math.prod(shape) * dtype.itemsize <= MAX_LABEL_BYTES:
            return StoredArray(name, shape, "text")
        return StoredArray(name, shape, "text", text=lambda: strings(load(everything(shape))))
    fields = compound_fields(dtype)
    if fields is None:
        kinds = {"O": "objects, which are never unpickled", "b": "logical values"}
        return StoredArray(name, shape, kinds.get(dtype.kind, f"records of type {dtype!s:.60}"))

    def load_compound(picks: Picks) -> np.ndarray:
        records = load(picks)
        return join(records[fields[0]], records[fields[1]])

    return StoredArray(name, shape, f"complex {dtype[0].name}", True, load_compound, **extra)


def in_memory(name: str, values: np.ndarray, **extra: Any) -> StoredArray:
    return typed(name, values.shape, values.dtype, lambda picks: take(values, picks), **extra)


def as_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def strings(values: np.ndarray) -> list[str]:
    """The strings of an array of text. A matrix of single bytes, as NetCDF stores names, has one in each row."""
    if values.dtype == "S1" and values.ndim == 2:
        return [as_text(row.tobytes().rstrip(b"\0")).strip() for row in values]
    return [as_text(value).strip() for value in values.ravel().tolist()]


def rows_of_characters(codes: np.ndarray) -> list[str]:
    """The rows of a MATLAB character matrix, from their UTF-16 code units."""
    rows = np.atleast_2d(codes).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace").strip("\0 ") for row in rows]


def join(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Complex values from their parts, with no arithmetic that an infinite part would disturb."""
    values = np.empty(np.shape(real), np.complex128)
    values.real, values.imag = real, imaginary
    return values


def element_name(name: str, position: int, count: int, brackets: str) -> str:
    """MATLAB's name for one element of a cell array, `c{2}`, or of a struct array, `s(2)`."""
    return name if count == 1 and brackets == "()" else f"{name}{brackets[0]}{position + 1}{brackets[1]}"


def shape_text(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape)) or "scalar"


def listing(names: Sequence[str], most: int = 12) -> str:
    shown = ", ".join(f"'{name:.60}'" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
