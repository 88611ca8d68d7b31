"""A likely layout for a stored array. It is only ever suggested: reading a channel does not guess."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.readers.axes import certain_axes, labelled_axes, named_axes
from vhetnet.bs_agent.readers.names import axis_of, is_log, leaf
from vhetnet.bs_agent.readers.simulators import Simulator, recognise
from vhetnet.bs_agent.readers.stored import StoredArray, everything
from vhetnet.bs_agent.readers.times import possible_times
from vhetnet.common.basics.limits import MAX_SUBCARRIERS
from vhetnet.common.scenario_parts.documents import toml_text
from vhetnet.common.settings.csi import Axes

MOST_GUESSED_STATIONS = 11
"""A longer axis is taken for subcarriers, which come in blocks of 12."""
MOST_GUESSED_ENTRIES = 64
"""More arrays than this, such as cells, are taken for the packets of a log, unless their name says stations."""
_MOST_LOOKED_AT = 1 << 20


class Guess(NamedTuple):
    axes: Axes
    simulator: Simulator | None
    notes: list[str]
    """A sentence on each thing that was guessed."""


def guess_layout(
    array: StoredArray, others: Sequence[StoredArray], file_name: str, users: int | None, allow_real: bool
) -> Guess:
    """From the file's names for its axes, else from the tool that wrote it, else from the lengths."""
    part = None if allow_real else _axis_of_parts(array)
    whole = array if part is None else _without_axis(array, part)
    simulator, notes = recognise(whole, others, file_name), []
    if simulator is not None and not _has_users(simulator.axes, whole, users):
        fits_otherwise = simulator.other_axes is not None and _has_users(simulator.other_axes, whole, users)
        simulator = simulator._replace(axes=simulator.other_axes, other_axes=None) if fits_otherwise else None
    known = simulator and simulator.axes
    if axes := certain_axes(whole) or (None if known else labelled_axes(whole)):
        if any(whole.axis_names):
            notes.append("The order of the axes comes from the file's labels.")
        if known and _long_axes(known, whole) != _long_axes(axes, whole) and simulator and not simulator.is_certain:
            simulator = None
    elif known and simulator:
        axes = simulator.axes_for(whole.shape)
        if simulator.other_axes is not None:
            other = list(simulator._replace(axes=simulator.other_axes).axes_for(whole.shape))
            other[part or 0 : part or 0] = ["part"] * (part is not None)
            notes.append(f"{simulator.name} has another layout that fits too: axes = {toml_text(other)}.")
    else:
        axes, notes = _by_lengths(whole, others, users)
    if part is not None:
        axes = (*axes[:part], "part", *axes[part:])
        if named_axes(array)[part] != "part":
            notes.append(f'Guessed that entry {part + 1} of axes, "part", holds the real and the imaginary part.')
    notes += [
        f'Entry {n + 1} of axes picks index 0 of {length}; choose another, or name it "subcarrier" or "snapshot".'
        for n, (axis, length) in enumerate(zip(axes, array.shape, strict=True))
        if axis == 0 and length > 1
    ]
    if len(whole.shape) == 2 and whole.shape[0] == whole.shape[1] > 1 and not any(whole.axis_names):
        notes.append('A square matrix does not show its orientation; if its rows are users, swap "antenna" and "user".')
    if "user_antenna" in axes:
        notes.append('Each user gets a layer for each antenna. For only the first, put 0 in place of "user_antenna".')
    if "path" in axes:
        notes.append("The paths are added up, which gives the channel at the carrier frequency.")
    return Guess(axes, simulator, notes)


def _has_users(axes: Axes | None, array: StoredArray, users: int | None) -> bool:
    return not axes or "user" not in axes or users in (None, array.shape[axes.index("user")])


def _long_axes(axes: Axes, array: StoredArray) -> list[str | int]:
    return [axis for axis, length in zip(axes, array.shape, strict=True) if length > 1]


def _axis_of_parts(array: StoredArray) -> int | None:
    """In a real array: the axis that is labelled so, or else one of length 2 that has no other meaning."""
    named = named_axes(array)
    if array.is_complex or "part" in named:
        return None if array.is_complex else named.index("part")
    last = len(array.shape) - 1
    if last < 2:
        return None
    is_sionna_pair = len(array.shape) == 7 and array.shape[0] == 2
    order = (0, last) if is_sionna_pair else (last, array.entry_axes, 0, *range(1, last))
    return next((n for n in order if n <= last and array.shape[n] == 2 and named[n] is None), None)


def _without_axis(array: StoredArray, position: int) -> StoredArray:
    """Only its description: it cannot be loaded."""
    return replace(
        array,
        shape=array.shape[:position] + array.shape[position + 1 :],
        axis_names=array.axis_names[:position] + array.axis_names[position + 1 :],
        entry_axes=array.entry_axes - 1 if position < array.entry_axes else array.entry_axes,
        load=None,
    )


def _by_lengths(array: StoredArray, others: Sequence[StoredArray], users: int | None) -> tuple[Axes, list[str]]:
    shape, notes = array.shape, []
    named = {n: axis for n, axis in enumerate(named_axes(array)) if axis is not None and shape[n] > 1}

    def free() -> list[int]:
        """Axes without a meaning yet; those of length 1 come last, except in a matrix."""
        return sorted((n for n in range(len(shape)) if n not in named), key=lambda n: len(shape) > 2 and shape[n] == 1)

    if "snapshot" not in named.values() and (timed := _axis_of_time(array, others, free())):
        named[timed[0]] = "snapshot"
        notes.append(f"Guessed that entry {timed[0] + 1} of axes holds the snapshots, since {timed[1]}.")
    if users is not None and "user" not in named.values() and (fit := [n for n in free() if shape[n] == users]):
        named[free()[1] if free()[1:] and free()[1] in fit and not array.entry_axes else fit[0]] = "user"
        notes.append(f"Guessed the axes from --users {users}.")
        if len(fit) > 1 and users != 1:
            notes[-1] = f"Guessed the axes: {len(fit)} of them have length {users}, so check which holds the users."
    for name, axis, count in _stated_counts(others):
        if axis not in named.values() and count > 1 and len(fit := [n for n in free() if shape[n] == count]) == 1:
            named[fit[0]] = axis
            notes.append(f"Guessed that entry {fit[0] + 1} of axes holds the {axis}s, since '{name}' is {count}.")
    lacking = [axis for axis in ("antenna", "user") if axis not in named.values()]
    apart = [n for n in free() if n < array.entry_axes]
    inner = [n for n in free() if n >= array.entry_axes and shape[n] > 1]
    if apart and "user" in lacking and (len(inner) < 2 or len(apart) > 1):  # a vector for each user
        named[max(apart, key=lambda n: shape[n])] = lacking.pop()
    first = [n for n in free() if n >= array.entry_axes][: len(lacking)]
    named |= zip(first if len(shape) == 2 else sorted(first, key=lambda n: -shape[n]), lacking, strict=False)
    if users is None and "user" in lacking:
        notes.append("Guessed which axes hold the antennas and the users; --users N checks that.")
    for n in sorted((n for n in free() if shape[n] > 1), key=lambda n: (n >= array.entry_axes, shape[n])):
        if possible := [axis for axis in _further_axes(array, n) if axis not in named.values()]:
            named[n] = possible[0]
            notes.append(
                f"Guessed that entry {n + 1} of axes, of length {shape[n]}, holds the {named[n]}s; it may be "
                '"station", "subcarrier", "snapshot", or an index to pick.'
            )
    return tuple(named.get(n, 0) for n in range(len(shape))), notes


def _axis_of_time(array: StoredArray, others: Sequence[StoredArray], free: list[int]) -> tuple[int, str] | None:
    """The axis that runs over a log's packets or has times beside it, and what shows that."""
    for position in free:
        name, length = array.axis_name(position), array.shape[position]
        if length > 1 and (len(array.shape) > 2 or array.entry_axes):
            if is_log(name):
                return position, f"it is called '{name:.60}'"
            if times := next(possible_times(array, position, others), None):
                return position, f"'{times.name:.60}' has {length} times"
    return None


def _stated_counts(others: Sequence[StoredArray]) -> list[tuple[str, str, int]]:
    """The name, the axis and the value of each variable such as `nUsers` or `num_bs`."""
    counts = []
    for other in others:
        axis = axis_of(leaf(other.name)) if other.size == 1 and not other.is_complex else None
        if other.load is not None and axis in ("antenna", "user", "station", "subcarrier", "snapshot"):
            value = float(other.load(everything(other.shape)).item())
            if value.is_integer():
                counts.append((other.name, str(axis), int(value)))
    return counts


def _further_axes(array: StoredArray, position: int) -> tuple[str, ...]:
    """What an axis besides the antennas and the users may hold, the likeliest first."""
    length = array.shape[position]
    if length > MAX_SUBCARRIERS or (position < array.entry_axes and length > MOST_GUESSED_ENTRIES):
        return ("snapshot",)
    is_short = length <= MOST_GUESSED_STATIONS and not _has_empty_slice(array, position)
    return (
        ("station", "subcarrier", "snapshot") if is_short or position < array.entry_axes else ("subcarrier", "snapshot")
    )


def _has_empty_slice(array: StoredArray, position: int) -> bool:
    """As guard bands and DC leave one."""
    if array.load is None or array.entry_axes or array.size > _MOST_LOOKED_AT:
        return False
    values = np.moveaxis(array.load(everything(array.shape)), position, 0)
    return not values.reshape(len(values), -1).any(1).all()
