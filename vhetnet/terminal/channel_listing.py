"""The table of a channel file's arrays that `vhetnet inspect` starts with."""

from collections.abc import Sequence

import numpy as np

from vhetnet.bs_agent.readers.stacks import find_patterns
from vhetnet.bs_agent.readers.stored import Picks, Shape, StoredArray, shape_text
from vhetnet.common.basics.errors import InputError

MOST_LISTED = 200
MOST_ENTRIES_LISTED = 8
"""The entries of a longer stack, such as a cell per user, share one row."""
SAMPLED_ENTRIES = 1 << 20


def list_arrays(arrays: Sequence[StoredArray], candidates: Sequence[StoredArray]) -> list[str]:
    """A row for each array of the file, and for each of the `candidates` that joins several."""
    folded = {
        pattern: entries
        for pattern, entries in find_patterns(arrays, least_size=0).items()
        if len(entries) > MOST_ENTRIES_LISTED
    }
    hidden = {entry.name for entries in folded.values() for entry in entries}
    joined = [array for array in candidates if array.halves or (array.entry_axes and array.name)]
    single = [array for array in arrays if array.name not in hidden]
    if len(single) > MOST_LISTED:
        single.sort(key=lambda array: not array.is_complex)
    rows = [("array", "shape", "type", "gain of the entries")]
    rows += [_row(array) for array in single[:MOST_LISTED]]
    names = {array.name for array in joined}
    rows += [
        (pattern, f"{len(entries)} arrays", entries[0].type, "")
        for pattern, entries in list(folded.items())[:MOST_LISTED]
        if pattern not in names
    ]
    rows += [_row(array) for array in joined[:MOST_LISTED]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip() for row in rows]
    if len(single) > MOST_LISTED:
        lines.append(f"and {len(single) - MOST_LISTED} more")
    return [f"  {line}" for line in lines + [array.note for array in single[:MOST_LISTED] if array.note]]


def _row(array: StoredArray) -> tuple[str, str, str, str]:
    shape = shape_text(array.shape)
    if len(array.axis_names) == len(array.shape) and array.shape and all(array.axis_names):
        shape += f" ({', '.join(array.axis_names):.60})"
    return array.name or "(unnamed)", shape, array.type, _gains(array)


def _gains(array: StoredArray) -> str:
    """The range of 20·log10|h| over the entries that are finite and not zero, and a count of the others."""
    if array.load is None or array.size == 0:
        return ""
    try:
        picks = _sampled(array)
        with np.errstate(all="ignore"):
            values = np.ravel(array.load(picks))
            amplitudes = np.abs(values if array.is_complex else values.astype(float))
    except InputError as error:
        return str(error)
    finite = amplitudes[np.isfinite(amplitudes)]
    heard = finite[finite > 0]
    if array.unit is not None and not array.is_complex and finite.size:
        usable = values[np.isfinite(values)]
        facts = [f"values from {usable.min():.4g} to {usable.max():.4g} {array.unit:.20}"]
    else:
        facts = [f"{20 * np.log10(heard.min()):.1f} to {20 * np.log10(heard.max()):.1f} dB"] if heard.size else []
    for count, name in ((finite.size - heard.size, "zero"), (amplitudes.size - finite.size, "NaN or infinite")):
        if count:
            facts.append(f"{count} {name}")
    return ", ".join(facts) + (f" in the first {values.size}" if values.size < array.size else "")


def _sampled(array: StoredArray) -> Picks:
    """Of entries that are stored apart and differ in size, only the first."""
    picks = _first_entries(array.shape)
    if array.narrow is None:
        return picks
    first = tuple(range(1) for _ in range(array.entry_axes))
    shape = array.narrow(first).shape
    if (sampled := array.narrow(picks[: array.entry_axes])).shape == shape and not sampled.uneven:
        return _first_entries(shape)
    return (*first, *_first_entries(shape[array.entry_axes :]))


def _first_entries(shape: Shape) -> Picks:
    """All of a small array, and a corner of a large one."""
    lengths = list(shape)
    while np.prod(lengths, dtype=float) > SAMPLED_ENTRIES:
        longest = lengths.index(max(lengths))
        lengths[longest] = (lengths[longest] + 1) // 2
    return tuple(map(range, lengths))
