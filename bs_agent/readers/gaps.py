"""Missing and unusable values: where the first one is, and which `select` would avoid them."""

import warnings
from collections.abc import Sequence
from functools import reduce

import numpy as np

from vhetnet.bs_agent.readers.selection import as_choice
from vhetnet.bs_agent.readers.stored import StoredArray
from vhetnet.common.basics.arrays import all_below
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.scenario_parts.documents import toml_text
from vhetnet.common.settings.csi import SELECTABLE_AXES, Axes, Choice

MAX_AMPLITUDE = 1e30
"""Larger values are fill values or damage, and their powers overflow."""
_PLACE_ORDER = ("station", "snapshot", "subcarrier", "antenna", "user", "user_antenna", "path")


class GapError(InputError):
    """A selected value is unusable. `finding` says which, and `select` leaves the unusable ones out, if any can."""

    finding: str
    select: dict[str, Choice]

    def __init__(self, text: str, finding: str = "", select: dict[str, Choice] | None = None) -> None:
        super().__init__(text)
        self.finding, self.select = finding, select or {}


def check_even(array: StoredArray, axes: Axes, picks: Sequence[Sequence[int]], what: str) -> None:
    """Entries that are stored apart may differ in size, as long as each of them has all that is picked."""
    for position, (length, finding) in (array.uneven or {}).items():
        axis, shared = axes[position], [index for index in picks[position] if index < length]
        if axis != "path" and len(shared) < len(picks[position]):
            select = {str(axis): as_choice(shared)} if shared and axis in SELECTABLE_AXES else {}
            common_part = f"read what all of them have with `select = {toml_text(select)}`, " if select else ""
            raise GapError(
                f"{what}: {finding}; {common_part}`select` entries of one size, or, as only stations may differ in "
                'size, name that axis "station" in `axes`',
                f"{what}: {finding}",
                select,
            )


def unwritten_as_missing(values: np.ndarray, axes: Axes, what: str) -> np.ndarray:
    """Sets to NaN the zeros that were likely never written, in an array whose fill value is 0.

    A user without a link is zero at every antenna. Any other zero is a gap, and so is a snapshot of nothing but zeros.
    Among whole numbers, as a receiver's converter gives them, a zero that stands alone is just a small value.
    """
    is_zero = values == 0
    if not is_zero.any():
        return values
    no_link = is_zero.all(tuple(n for n, axis in enumerate(axes) if axis == "antenna"), keepdims=True)
    no_link &= ~is_zero.all(tuple(n for n, axis in enumerate(axes) if axis != "snapshot"), keepdims=True)
    is_gap = is_zero & ~no_link
    if np.array_equal(values, values.round()):
        lines = [is_zero.all(n, keepdims=True) for n, length in enumerate(values.shape) if length > 1]
        is_gap &= reduce(np.logical_or, lines, np.zeros((), bool))
    if no_link.any() and not is_gap.any():
        warnings.warn(
            f"{what} is 0 at every antenna for some users, which is read as no link. NetCDF leaves complex entries "
            "that were never written at 0 too, so check that none is missing, and then set `allow_zeros = true`",
            InputWarning,
            stacklevel=1,
        )
    return np.where(is_gap, np.nan, values)


def check_usable(
    values: np.ndarray,
    array: StoredArray,
    axes: Axes,
    loaded: Sequence[Sequence[int]],
    selected: Sequence[Sequence[int]],
    what: str,
) -> None:
    """`values` are the entries of `array` at the indices `loaded`, which may be some of the `selected` snapshots."""
    if all_below(values, MAX_AMPLITUDE):
        return
    usable = np.abs(values) <= np.float64(MAX_AMPLITUDE)  # which half precision cannot hold
    if usable.all():
        return
    first = np.unravel_index(usable.argmin(), usable.shape)
    index = tuple(each[n] for each, n in zip(loaded, first, strict=True))
    if np.isnan(values[first]):
        kind = "NaN (a missing value)"
    else:
        kind = "infinite" if np.isinf(values[first]) else f"over {MAX_AMPLITUDE:g}"
    place = ", ".join(f"{axis} {index[axes.index(axis)]}" for axis in _PLACE_ORDER if axis in axes) or "entry 0"
    origin = "" if array.explain is None else f"; {array.explain(index[: len(array.shape)])}"
    finding = (
        f"{what} is {kind} at {place} (counted from 0{origin}), with {usable.size - usable.sum()} of {usable.size} "
        "entries unusable"
    )
    select = _avoiding(usable, axes, loaded, selected)
    leave_out = f"leave them out with `select = {toml_text(select)}`" if select else "`select` another part"
    no_link = "write 0 where there is no link"
    if array.fills_with_zeros:
        no_link = (
            "if they are true zeros and not entries that were never written, set `allow_zeros = true` (--allow-zeros)"
        )
    raise GapError(f"{finding}; {leave_out}, measure them again, or {no_link}", finding, select)


def _avoiding(
    usable: np.ndarray, axes: Axes, loaded: Sequence[Sequence[int]], selected: Sequence[Sequence[int]]
) -> dict[str, Choice]:
    """Leave out users if half of them remain; else along the axis that keeps the most."""
    remaining: dict[str, list[int]] = {}
    share: dict[str, float] = {}
    for axis in ("user", "snapshot", "subcarrier", "antenna", "user_antenna"):
        if axis in axes:
            position = axes.index(axis)
            complete = np.moveaxis(usable, position, 0).reshape(usable.shape[position], -1).all(1)
            with_gaps = {loaded[position][n] for n in np.flatnonzero(~complete).tolist()}
            remaining[axis] = [index for index in selected[position] if index not in with_gaps]
            share[axis] = len(remaining[axis]) / len(selected[position])
    if not any(share.values()):
        return {}
    best = "user" if share.get("user", 0) >= 0.5 else max(share, key=share.__getitem__)
    return {best: as_choice(remaining[best])}
