"""The time of each snapshot, where a file gives it: in an array of its own, a field of each packet, or a column."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, time
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.readers.names import is_time, leaf, words
from vhetnet.bs_agent.readers.stacks import is_pattern, matches, sibling_pattern, stack
from vhetnet.bs_agent.readers.stored import StoredArray, everything, listing
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.settings.csi import Csi

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
LONGEST_GUESSED_STEP_S = 2
"""Times without a unit are taken in the largest unit that puts snapshots closer together than this."""
SHORTEST_USUAL_STEP_S = 1e-4
"""Under the shortest slot that is common in 5G. Such steps are more likely in days."""
_SPELLED_UNITS = {
    **SECONDS,
    **dict.fromkeys(("sec", "second"), 1.0),
    **dict.fromkeys(("msec", "millisecond"), 1e-3),
    **dict.fromkeys(("usec", "µs", "μs", "microsecond"), 1e-6),
    **dict.fromkeys(("nsec", "nanosecond"), 1e-9),
    **{"minute": 60.0, "hour": 3600.0, "day": 86_400.0},
}
_COUNTER_RANGE = 2**32
"""Wi-Fi cards stamp packets with the low 32 bits of their clock, which wrap around every 72 minutes."""


class SnapshotTimes(NamedTuple):
    name: str
    """Of the array, the field or the column."""
    seconds: Array
    guessed_unit: str | None

    @property
    def step_s(self) -> float:
        return float(np.median(np.diff(self.seconds)))

    @property
    def is_doubtful(self) -> bool:
        """Whether the unit is a guess, other than seconds at a usual pace."""
        return self.guessed_unit is not None and (self.guessed_unit != "s" or self.step_s < SHORTEST_USUAL_STEP_S)


def possible_times(array: StoredArray, position: int, others: Sequence[StoredArray]) -> Iterator[StoredArray]:
    """The file's arrays that are named like times, and have an entry for each index of this axis of the channel."""
    length = array.shape[position]
    name = array.halves[0] if array.halves else array.name
    found = [array.times] if array.times is not None else []
    for other in others:
        is_around = name.startswith(other.name.removesuffix(leaf(other.name)))  # in the channel's group or one above
        is_coordinate = leaf(other.name) == array.axis_name(position) and _stated_unit(other) is not None
        if other.size == length and is_around and (is_coordinate or is_time(leaf(other.name))):
            found.append(other)
    if position == array.entry_axes - 1:
        fields = dict.fromkeys(leaf(other.name) for other in others if other.size == 1)
        patterns = [sibling_pattern(name, field) for field in fields if is_time(field)]
        found += [joined for pattern in patterns if pattern and (joined := stack(pattern, others))]
    for each in found:
        is_elsewhere = (
            len(each.shape) == 1
            and array.axis_name(position)
            and each.axis_name(0)
            not in (
                "",
                array.axis_name(position),
            )
        )
        if _has_times(each, length) and not is_elsewhere:
            yield each


def _has_times(array: StoredArray, length: int) -> bool:
    is_readable = array.text is not None or (array.load is not None and not array.is_complex)
    return is_readable and array.size == length == max(array.shape, default=0)


def find_times(
    array: StoredArray, position: int, picks: Sequence[int], others: Sequence[StoredArray], csi: Csi, what: str
) -> SnapshotTimes | None:
    """The times of the picked snapshots, which lie along the axis at `position`.

    Unless `csi` asks for them, times that cannot be used cost a warning and no error, since the channel is sound.
    """
    is_asked = csi.times is not None or csi.time_unit is not None
    if csi.times is not None:
        stored = _named(csi.times, array, array.shape[position], others, what)
    elif (found := next(possible_times(array, position, others), None)) is not None:
        stored = found
    elif is_asked:
        raise InputError(f"{what} has no times beside it, so `time_unit` has no use; name them in `times`")
    else:
        return None
    try:
        return _in_seconds(stored, picks, csi.time_unit, is_asked)
    except ValueError as error:
        problem = f"{what}: the times in '{stored.name:.60}' {error}"
        if is_asked:
            raise InputError(f"{problem}; `select` snapshots whose times rise, or give `step_s` instead") from None
        warnings.warn(f"{problem}, so they are not used; `step_s` gives even steps", InputWarning, stacklevel=1)
        return None


def _named(name: str, array: StoredArray, length: int, others: Sequence[StoredArray], what: str) -> StoredArray:
    arrays = [*others, *([] if array.times is None else [array.times])]
    found = stack(name, arrays) if is_pattern(name) else next((each for each, _ in matches(name, arrays)), None)
    if found is None or not _has_times(found, length):
        fitting = [each.name for each in arrays if _has_times(each, length)]
        choices = f"choose from {listing(fitting)}" if fitting else "save one beside it, or give `step_s`"
        raise InputError(f"{what} has {length} snapshots, but '{name:.60}' is no list of as many times; {choices}")
    return found


def _in_seconds(stored: StoredArray, picks: Sequence[int], unit: str | None, is_asked: bool) -> SnapshotTimes | None:
    seconds_per_unit = _stated_unit(stored) if unit is None else SECONDS[unit]
    if stored.load is not None:
        values = stored.load(everything(stored.shape)).ravel().astype(float)
    else:
        assert stored.text is not None
        values, seconds_per_unit = np.array([clock_seconds(cell) for cell in stored.text()], float), 1.0
    are_whole = bool((values == np.round(values)).all())
    if are_whole and values.min() >= 0 and values.max() < _COUNTER_RANGE:
        values = values + _COUNTER_RANGE * np.cumsum(np.diff(values, prepend=0) < -_COUNTER_RANGE / 2)
    if seconds_per_unit is None and are_whole and (np.diff(values) == 1).all() and not is_asked:
        return None  # they only count the snapshots
    values = values[list(picks)]
    if not np.isfinite(values).all():
        raise ValueError(f"lack that of snapshot {picks[int(np.isfinite(values).argmin())]} (counted from 0)")
    steps = np.diff(values)
    if (steps <= 0).any():
        raise ValueError(f"do not rise at snapshot {picks[int((steps <= 0).argmax()) + 1]} (counted from 0)")
    guessed = None
    if seconds_per_unit is None:
        step = np.median(steps)
        guessed = next((name for name, size in SECONDS.items() if step * size < LONGEST_GUESSED_STEP_S), "ns")
        seconds_per_unit = SECONDS[guessed]
    return SnapshotTimes(stored.name, values * seconds_per_unit, guessed)


def _stated_unit(array: StoredArray) -> float | None:
    """In seconds, from a `units` attribute such as "milliseconds since 2024-05-01", or a name such as `time_ms`."""
    spelled = [*re.findall(r"[^\W\d_]+", (array.unit or "").lower())[:1], *re.findall("[µμ]s", array.name)]
    for word in (*spelled, *words(leaf(array.name))[1:]):
        if size := _SPELLED_UNITS.get(word) or _SPELLED_UNITS.get(word.removesuffix("s")):
            return size
    return None


def clock_seconds(text: str) -> float:
    """The seconds of an ISO 8601 date with a time, or of a time of day. Other text gives NaN."""
    with suppress(ValueError):
        moment = datetime.fromisoformat(text)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    with suppress(ValueError):
        of_day = time.fromisoformat(text)
        return 3600 * of_day.hour + 60 * of_day.minute + of_day.second + of_day.microsecond / 1e6
    return float("nan")
