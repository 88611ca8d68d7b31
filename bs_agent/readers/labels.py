"""What a file calls the entries of an axis, and which of these labels are names."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from vhetnet.bs_agent.readers.names import axis_of, identifies, is_identifier, leaf, numbers_of, stem, words
from vhetnet.bs_agent.readers.stacks import matches, sibling_pattern
from vhetnet.bs_agent.readers.stored import MAX_ITEMS, Labels, StoredArray, everything

MAX_NAME_LENGTH = 200
_COLUMN_WORDS = {"h", "g", "c", "v", "x", "ch", "chan", "channel", "csi", "col", "column", "var", "unnamed", "value"}
"""Programs number columns behind these words, which say nothing about who a user is."""
_LAST_INDEX = re.compile(r"(.*)[{\[]\d+[}\]]")


def find_labels(array: StoredArray, position: int, axis: str, others: Sequence[StoredArray]) -> Labels | None:
    """The labels along one axis, which holds `axis`, if each entry has one of its own.

    They are part of the array (a CSV header), a field beside each entry (`users(2).name`), or another array of the
    file: a NetCDF coordinate variable, or a list such as `user_names`.
    """
    for labels in _possible_labels(array, position, axis, others):
        if len(set(labels)) == len(labels) == array.shape[position] and all(labels):
            return tuple(labels)
    return None


def _possible_labels(
    array: StoredArray, position: int, axis: str, others: Sequence[StoredArray]
) -> Iterator[Sequence[str]]:
    own = array.labels[position] if position < len(array.labels) else None
    if own is not None and not only_count(own):
        yield own
    if position == array.entry_axes - 1:
        yield from _from_fields(array, others)
    name = array.halves[0] if array.halves else array.name
    axis_name, length = array.axis_name(position), array.shape[position]
    lists: dict[str, list[StoredArray]] = defaultdict(list)  # a cell array of text is one list
    for other in others:
        cell = _LAST_INDEX.fullmatch(other.name)
        list_name = cell[1] if cell else other.name
        is_around = name.startswith(list_name.removesuffix(leaf(list_name)))  # in the channel's group or one above
        if is_around and other.name != name and (leaf(list_name) == axis_name or axis_of(leaf(list_name)) == axis):
            lists[list_name].append(other)
    for parts in lists.values():
        if all(part.text is not None for part in parts):
            yield [label for part in parts for label in _labels_in(part)]
    for list_name, (first, *rest) in lists.items():
        is_index = leaf(list_name) == axis_name or identifies(leaf(list_name))
        if is_index and not rest and first.size == length == max(first.shape, default=0):
            yield _labels_in(first)
    if own is not None:
        yield own


def _from_fields(array: StoredArray, others: Sequence[StoredArray]) -> Iterator[list[str]]:
    """`users(:).name` or `users(:).id` for the stack `users(:).H`."""
    name = array.halves[0] if array.halves else array.name
    fields = {leaf(other.name) for other in others if other.text is not None or other.size == 1}
    for field in sorted(fields, key=lambda field: "name" not in words(field)):
        pattern = sibling_pattern(name, field)
        if pattern and identifies(field) and (is_identifier(field) or axis_of(field) is not None):
            found = matches(pattern, others)
            yield [label for other, _ in found for label in _labels_in(other)[:1]]


def _labels_in(array: StoredArray) -> list[str]:
    """The strings of an array of text, or whole numbers as text."""
    if array.text is not None:
        return array.text()
    if array.load is None or array.is_complex or not 0 < array.size <= MAX_ITEMS:
        return []
    numbers = array.load(everything(array.shape)).ravel()
    if not np.isfinite(numbers).all() or (numbers != np.round(numbers)).any():
        return []
    return [str(int(number)) for number in numbers]


def only_count(labels: Sequence[str]) -> bool:
    """Whether labels only number their entries from 0 or 1, in any order: 0, 1, 2 or Var1, Var2, but not UE1, UE2."""
    numbers = numbers_of(labels)
    if numbers is None or min(numbers) not in (0, 1):
        return False
    if sorted(numbers) != list(range(min(numbers), min(numbers) + len(numbers))):
        return False
    has_other_numbers = len(re.findall(r"\d+", labels[0])) > 1  # bs2_ue1 would differ from station to station
    return has_other_numbers or set(stem(labels[0]).split()) <= _COLUMN_WORDS


def as_name(label: str) -> str:
    """A label as a user's name: printable, not too long for a message, and with its accents spelled in one way."""
    composed = unicodedata.normalize("NFC", label)
    shown = "".join(character if character.isprintable() else " " for character in composed)
    return shown.strip()[:MAX_NAME_LENGTH] or "?"
