"""Arrays that are stored apart, one per user or station, as one array with further leading axes.

A pattern names them: `H{:}` for cells, `bs(:).H` for a struct array, `users[:].h` for a JSON list, `H*` for `H0`,
`H1`, ..., and `users/*/H` for groups with any names.
"""

import re
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from vhetnet.bs_agent.readers.names import axis_of, leaf, numbered_order
from vhetnet.bs_agent.readers.stored import (
    MAX_ITEMS,
    Labels,
    Picks,
    Shape,
    Shortfall,
    StoredArray,
    everything,
    shape_text,
)

_WILDCARD = re.compile(r"(\*|(?<=[{(\[]):(?=[})\]]))")
_INDEX = r"(?<=[{(\[])\d{1,9}(?=[})\]])"
_NUMBER = r"\d{1,18}"
QUADRIGA_TABLES = ("ChannelDims", "Order")


def is_pattern(name: str) -> bool:
    return _WILDCARD.search(name) is not None


def matches(pattern: str, arrays: Sequence[StoredArray]) -> list[tuple[StoredArray, tuple[str, ...]]]:
    """The arrays that a pattern names, each with what stands for its wildcards."""
    pieces = _WILDCARD.split(pattern.strip().strip("/"))
    expression = ""
    for position, piece in enumerate(pieces):
        if position % 2 == 0:
            expression += "[./]".join(map(re.escape, re.split(r"[./]", piece)))
        elif piece == "*" and pieces[position - 1][-1:] in "./" and pieces[position + 1][:1] in "./":
            expression += r"([^./]+)"
        else:
            expression += f"({_NUMBER})"
    for flags in (re.NOFLAG, re.IGNORECASE):
        compiled = re.compile(expression, flags)
        found = [(array, match.groups()) for array in arrays if (match := compiled.fullmatch(array.name))]
        if found:
            return found
    return []


def sibling_pattern(pattern: str, field: str) -> str | None:
    """`users(:).name` for the stack `users(:).H` and the field `name`. None unless the stack is of such a field."""
    entry = re.fullmatch(r"(.*(?::[})\]]|\*)[./])[^*:]+", pattern)
    return None if entry is None else entry[1] + field


def find_patterns(arrays: Sequence[StoredArray], least_size: int = 2) -> dict[str, list[StoredArray]]:
    """The patterns that join two or more of these arrays, with their entries. Cells go before numbers."""
    patterns: dict[str, list[StoredArray]] = {}
    left = [array for array in arrays if array.size >= least_size]
    for split, wildcard in ((_at_indices, ":"), (_at_members, "*"), (_at_numbers, "*")):
        alike: dict[tuple[str, ...], list[tuple[StoredArray, list[str]]]] = defaultdict(list)
        for array in left:
            pieces = split(array.name)  # fixed text and slots in turn
            alike[tuple(pieces[::2])].append((array, pieces))
        left = []
        for group in alike.values():
            entries = [array for array, _ in group]
            if _belong_together(entries):
                columns = zip(*(pieces for _, pieces in group), strict=True)
                patterns["".join(column[0] if len(set(column)) == 1 else wildcard for column in columns)] = entries
            else:
                left += entries
    return patterns


def _at_indices(name: str) -> list[str]:
    return re.split(f"({_INDEX})", name)


def _at_numbers(name: str) -> list[str]:
    return re.split(f"({_NUMBER})", name)


def _at_members(name: str) -> list[str]:
    """The members of a group called `users` or `stations` are slots, whatever their names."""
    for member in re.finditer(r"(?<=[./])[^./]+", name):
        group = leaf(name[: member.start() - 1])
        if group.lower().endswith("s") and group.lower() != "bs" and axis_of(group) in ("user", "station"):
            return [name[: member.start()], member[0], name[member.end() :]]
    return [name]


def _belong_together(entries: list[StoredArray]) -> bool:
    """One complex array among real ones is a channel beside other things."""
    return len(entries) > 1 and sum(entry.is_complex for entry in entries) != 1


@dataclass(frozen=True)
class _Slot:
    """One wildcard, as one axis of the stack, or as several for a cell array of several dimensions."""

    shape: Shape
    name: str
    labels: Labels | None
    indices: list[Shape]
    """Of each entry."""


def stack(pattern: str, arrays: Sequence[StoredArray]) -> StoredArray | None:
    """The numeric arrays that the pattern names, as one. An entry that is absent or empty reads as NaN."""
    found = [(array, keys) for array, keys in matches(pattern, arrays) if array.load is not None and array.size]
    if not found:
        return None
    entries = [array for array, _ in found]
    slots = []
    for position, wildcard in enumerate(_WILDCARD.finditer(pattern)):
        keys = [own_keys[position] for _, own_keys in found]
        grid = _quadriga_grid(keys, arrays) if pattern[: wildcard.end()] == "channel_*" else None
        slots.append(grid or _slot(pattern, wildcard, entries, keys))
    leading = tuple(length for slot in slots for length in slot.shape)
    if np.prod(leading, dtype=float) > 16 * MAX_ITEMS:
        return None
    places = [sum((slot.indices[n] for slot in slots), ()) for n in range(len(entries))]
    if len(set(places)) < len(places):  # such as H1 and H01
        return None
    rank = max(len(entry.shape) for entry in entries)
    largest = tuple(map(max, zip(*(_padded(entry.shape, rank) for entry in entries), strict=True)))
    model = max(entries, key=lambda entry: (entry.is_complex, len(entry.shape)))
    array = StoredArray(
        pattern,
        leading + largest,
        model.type,
        model.is_complex,
        axis_names=(*(slot.name for slot in slots for _ in slot.shape), *map(model.axis_name, range(rank))),
        labels=tuple(slot.labels for slot in slots for _ in slot.shape),
        unit=model.unit,
        matlab=model.matlab,
        entry_axes=len(leading),
    )
    return _Stack(array, dict(zip(places, entries, strict=True))).array


def _slot(pattern: str, wildcard: re.Match[str], entries: list[StoredArray], keys: list[str]) -> _Slot:
    before = pattern[: wildcard.start()]
    name = leaf(before.rstrip("./{([_- "))
    if wildcard[0] == "*":
        distinct = list(dict.fromkeys(keys))
        labels = tuple(distinct[position] for position in numbered_order(distinct))
        positions = {label: position for position, label in enumerate(labels)}
        return _Slot((len(labels),), name, labels, [(positions[key],) for key in keys])
    first = 0 if before.endswith("[") else 1
    offsets = [max(int(key) - first, 0) for key in keys]
    level = len(re.findall(r"[{(\[]", before)) - 1
    shapes = {entry.cell_shapes[level] for entry in entries if level < len(entry.cell_shapes)}
    if len(shapes) == 1:
        shape = tuple(length for length in shapes.pop() if length > 1) or (1,)
        if max(offsets) < np.prod(shape, dtype=float):
            indices = [tuple(map(int, np.unravel_index(offset, shape, order="F"))) for offset in offsets]
            return _Slot(shape, name if len(shape) == 1 else "", None, indices)
    return _Slot((max(offsets) + 1,), name, None, [(offset,) for offset in offsets])


def _quadriga_grid(keys: list[str], arrays: Sequence[StoredArray]) -> _Slot | None:
    """quadriga-lib numbers its channels as they are written. `Order` has the number in each place of a grid."""
    tables = {array.name: array for array in arrays if array.name in QUADRIGA_TABLES and array.size <= 16 * MAX_ITEMS}
    loaded = {name: array.load(everything(array.shape)).ravel() for name, array in tables.items() if array.load}
    if len(loaded) < len(QUADRIGA_TABLES):
        return None
    offsets = {str(loaded["Order"][offset]): offset for offset in np.flatnonzero(loaded["Order"])}
    if not offsets.keys() >= set(keys):
        return None
    places = np.array(np.unravel_index([offsets[key] for key in keys], loaded["ChannelDims"].tolist(), order="F"))
    places -= places.min(1, keepdims=True)
    places = places[places.any(1)] if places.any() else places[:1]
    return _Slot(tuple((places.max(1) + 1).tolist()), "", None, list(map(tuple, places.T.tolist())))


def _padded(shape: Shape, rank: int) -> Shape:
    return shape + (1,) * (rank - len(shape))


class _Stack:
    def __init__(self, array: StoredArray, entries: dict[Shape, StoredArray]) -> None:
        self._entries, self._axes = entries, array.entry_axes
        self._rank = len(array.shape) - array.entry_axes
        self.array = replace(array, load=self._load, narrow=self._narrow, explain=self._explain)

    def _narrow(self, picks: Picks) -> StoredArray:
        picked = [self._entries[place] for place in product(*picks) if place in self._entries]
        if not picked:
            return self.array
        lengths = np.array([_padded(entry.shape, self._rank) for entry in picked], int)
        uneven = {}
        for axis, along in enumerate(lengths.T, self._axes):
            if along.min() < along.max():
                ends = [picked[n] for n in sorted((along.argmin(), along.argmax()))]
                finding = ", but ".join(f"'{entry.name}' is {shape_text(entry.shape)}" for entry in ends)
                uneven[axis] = Shortfall(int(along.min()), finding)
        return replace(self.array, shape=(*self.array.shape[: self._axes], *lengths.max(0).tolist()), uneven=uneven)

    def _load(self, picks: Picks) -> np.ndarray:
        """What lies past the end of a smaller entry is 0, which is right only for paths."""
        outer, inner = picks[: self._axes], picks[self._axes :]
        values = np.full([len(each) for each in picks], np.nan, complex if self.array.is_complex else float)
        for position, place in zip(np.ndindex(values.shape[: self._axes]), product(*outer), strict=True):
            entry = self._entries.get(place)
            if entry is not None and entry.load is not None:
                lengths = zip(inner, _padded(entry.shape, self._rank), strict=True)
                own = tuple(each[: bisect_left(each, length)] for each, length in lengths)
                values[position] = 0
                if all(own):
                    loaded = entry.load(own[: len(entry.shape)]).reshape([len(each) for each in own])
                    values[(*position, *map(slice, loaded.shape))] = loaded
        return values

    def _explain(self, index: Shape) -> str:
        entry = self._entries.get(index[: self._axes])
        return "that entry is absent or empty" if entry is None else f"it is in '{entry.name}'"
