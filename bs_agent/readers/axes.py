"""From a stored array to snapshots x subcarriers x antennas x users, with every check on the way."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vhetnet.bs_agent.readers.names import axis_of
from vhetnet.bs_agent.readers.stored import Stored, check_entries, join, shape_text, toml_text, typed
from vhetnet.common.errors import InputError
from vhetnet.common.limits import check_channel_size
from vhetnet.common.settings.csi import Csi

ORDER = ("snapshot", "subcarrier", "antenna", "user")
MAX_AMPLITUDE = 1e30
"""Larger values are fill values or damage, and their powers overflow."""

Axes = tuple[str | int, ...]


@dataclass(frozen=True)
class Channel:
    """A station's channel in the convention of its source."""

    values: np.ndarray
    """complex128, snapshots x subcarriers x antennas x users."""
    has_subcarriers: bool
    has_snapshots: bool
    user_names: tuple[str, ...] | None = None
    user_indices: tuple[int, ...] | None = None


def arrange(array: Any, csi: Csi, users: int | None, what: str) -> Channel:
    """Check an array in memory as one from a file, and copy it; `what` starts the messages."""
    try:
        values = np.asarray(array)
    except Exception as error:  # the object's own conversion may raise anything
        raise InputError(f"{what} is not an array ({error}); give complex antennas x users") from None
    if values.dtype.kind == "O":
        raise InputError(f"{what} is a {type(array).__name__} without plain numbers; give complex antennas x users")
    if np.ma.is_masked(array) and values.dtype.kind in "iufc":
        values = np.where(np.ma.getmaskarray(array), np.nan, values)
    return arrange_stored(typed("", values.shape, values.dtype, values.__getitem__), csi, users, what)


def arrange_stored(stored: Stored, csi: Csi, users: int | None, what: str) -> Channel:
    """Check the type and the shape, and only then load the part that `axes` picks."""
    if stored.load is None:
        raise InputError(f"{what} holds {stored.type}; save the channel as a plain complex array")
    what_shape = f"{what} ({shape_text(stored.shape)})"
    if stored.size == 0:
        raise InputError(f"{what_shape} is empty; save at least one antenna and one user")
    check_entries(stored.shape, what)
    _check_complex(stored, csi, what_shape)
    axes = _default_axes(stored, users, what_shape) if csi.axes is None else csi.axes
    sizes = _sizes(stored, axes, what_shape)
    _check_users(sizes, axes, users, what_shape)
    check_channel_size(sizes.get("antenna", 1), sizes.get("user", 1), sizes.get("subcarrier", 1), what)

    index = tuple(axis if isinstance(axis, int) else slice(None) for axis in axes[: len(stored.shape)])
    with np.errstate(all="ignore"):
        values = np.asarray(stored.load(index)).reshape(tuple(sizes.values()))
        names = list(sizes)
        if "part" in names:
            values = join(*np.moveaxis(values, names.index("part"), 0))
            names.remove("part")
        values = values.transpose([names.index(name) for name in ORDER if name in names])
        values = values.astype(np.complex128, order="C").reshape([sizes.get(name, 1) for name in ORDER])
        _check_values(values, names, what)
    if csi.watch and not values.any():
        raise InputError(f"{what} holds only zeros, so it is not written yet; write a new file and rename it")
    return Channel(values, "subcarrier" in sizes, "snapshot" in sizes)


def labelled_axes(stored: Stored) -> Axes | None:
    """The axes as the file's own labels give them, if these name the antennas and the users."""
    named = ["snapshot" if label.lower() == "time" else axis_of(label) for label in stored.labels]
    axes = tuple(name if name and named.count(name) == 1 else 0 for name in named)
    if len(axes) == 2 and set(axes) in ({"antenna", 0}, {"user", 0}):
        other = "user" if "antenna" in axes else "antenna"
        return tuple(axis or other for axis in axes)
    return axes if {"antenna", "user"} <= set(axes) else None


def _check_complex(stored: Stored, csi: Csi, what: str) -> None:
    has_parts = "part" in (csi.axes or ())
    if stored.is_complex and has_parts:
        raise InputError(f'{what} is complex already; take "part" out of `axes`')
    if not (stored.is_complex or has_parts or csi.allow_real):
        raise InputError(
            f"{what} has only real numbers, so the phases may be lost. If the imaginary parts are stored apart, set "
            '`variable = ["re", "im"]`, name their axis "part" in `axes`, or head CSV columns re_1, im_1, ...; '
            "if the channel is real, set `allow_real = true` (--allow-real)"
        )


def _default_axes(stored: Stored, users: int | None, what: str) -> Axes:
    """Antennas x users, where nothing about the array leaves room for another reading."""
    shape = stored.shape
    long = [n for n, length in enumerate(shape) if length > 1]
    named: dict[int, str] | None = None
    if len(shape) == 2:
        named = {0: "antenna", 1: "user"}
    elif len(long) == 2 and shape[long[0]] != shape[long[1]]:
        named = {long[0]: "antenna", long[1]: "user"}
    elif len(long) == 1 and users is not None:
        named = {long[0]: "antenna" if users == 1 else "user"}
    elif not long:
        named = {}
    labelled = labelled_axes(stored)
    if labelled and (named is None or any(labelled[n] != named.get(n) for n in long)):
        raise InputError(
            f"{what} is labelled {' x '.join(label or '?' for label in stored.labels)}, not antennas x users; "
            f"set `axes = {toml_text(labelled)}`"
        )
    if named is None:
        raise InputError(
            f"{what} does not show which axis is which; set `axes` with one entry per axis: "
            '"antenna", "user", "subcarrier", "snapshot" or an index to pick (`vhetnet inspect` suggests them)'
        )
    return tuple(named.get(n, 0) for n in range(len(shape)))


def _sizes(stored: Stored, axes: Axes, what: str) -> dict[str, int]:
    """The length of each named axis, in stored order."""
    shape = stored.shape + (1,) * (len(axes) - len(stored.shape) if stored.matlab else 0)
    if len(axes) != len(shape):
        raise InputError(f"{what} has {len(shape)} axes, but `axes` has {len(axes)} entries; give one per axis")
    for position, (axis, length) in enumerate(zip(axes, shape, strict=True), 1):
        if isinstance(axis, int) and axis >= length:
            raise InputError(f"{what}: entry {position} of `axes` picks index {axis}; choose from 0 to {length - 1}")
        if axis == "part" and length != 2:
            raise InputError(f'{what}: "part" in `axes` needs an axis of length 2 (real, imaginary), not {length}')
    return {axis: length for axis, length in zip(axes, shape, strict=True) if isinstance(axis, str)}


def _check_users(sizes: dict[str, int], axes: Axes, users: int | None, what: str) -> None:
    found = sizes.get("user", 1)
    if users is None or found == users:
        return
    problem = f"{what} has {found} user{'s' * (found != 1)}, but the network has {users}"
    if sizes.get("antenna") == users:
        swapped = [{"antenna": "user", "user": "antenna"}.get(str(axis), axis) for axis in axes]
        raise InputError(f"{problem}; if it is transposed, set `axes = {toml_text(swapped)}`, else `users = {found}`")
    raise InputError(f'{problem}; set `users = {found}`, or name the right axis "user" in `axes`')


def _check_values(values: np.ndarray, names: list[str], what: str) -> None:
    usable = np.abs(values) <= MAX_AMPLITUDE
    if usable.all():
        return
    first = np.unravel_index(usable.argmin(), usable.shape)
    value = values[first]
    kind = "NaN (a missing value)" if np.isnan(value) else "infinite" if np.isinf(value) else f"over {MAX_AMPLITUDE:g}"
    place = ", ".join(f"{name} {n}" for name, n in zip(ORDER, first, strict=True) if name in names) or "entry 0"
    raise InputError(
        f"{what} is {kind} at {place} (counted from 0), with {usable.size - usable.sum()} of {usable.size} entries "
        "unusable; measure them again, write 0 where there is no link, or pick another index in `axes`"
    )
