"""From a stored array to snapshots × subcarriers × antennas × users, with every check on the way."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vhetnet.bs_agent.readers.axes import find_axes, named_axes
from vhetnet.bs_agent.readers.gaps import check_usable
from vhetnet.bs_agent.readers.labels import as_name, find_labels, only_count
from vhetnet.bs_agent.readers.names import axis_of, numbered_order
from vhetnet.bs_agent.readers.selection import chosen_indices, own_station, station_names
from vhetnet.bs_agent.readers.stored import (
    Labels,
    StoredArray,
    check_entries,
    counted,
    in_memory,
    join,
    listing,
    shape_text,
)
from vhetnet.common.errors import InputError
from vhetnet.common.limits import MAX_STATIONS, check_channel_size
from vhetnet.common.maths.batch import Array
from vhetnet.common.scenario import toml_text
from vhetnet.common.settings.csi import Csi

ORDER = ("snapshot", "subcarrier", "antenna", "user")


@dataclass(frozen=True)
class Channel:
    """A station's channel in the convention of its source."""

    values: np.ndarray
    """complex128, snapshots × subcarriers × antennas × users."""
    has_subcarriers: bool
    has_snapshots: bool
    user_names: tuple[str, ...] | None = None
    """Of the columns, where the file or `csi.users` names them."""
    user_indices: tuple[int, ...] | None = None
    """Each column's user in the run, where `csi.users` gives indices or the file numbers its users out of order."""

    def in_order_of(self, names: tuple[str, ...] | None, indices: tuple[int, ...] | None, what: str) -> Array:
        """The values with the users in the order that an earlier version of this channel had."""
        if (self.user_names, self.user_indices) == (names, indices) or (self.user_names is None) != (names is None):
            return self.values
        counting = range(self.values.shape[-1])
        now, before = self.user_names or self.user_indices or counting, names or indices or counting
        if set(now) != set(before):
            raise InputError(
                f"{what} now has the users {listing(list(map(str, now)))}, but had {listing(list(map(str, before)))}; "
                "restart the agent to change them"
            )
        columns = {user: column for column, user in enumerate(now)}
        return self.values[..., [columns[user] for user in before]]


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
    channel = Layout(in_memory("", values), (), csi, users, what).own_slice().read()
    names = getattr(array, "user_names", None)  # of an array from `vhetnet.read_channel`
    if csi.users is None and csi.select is None and isinstance(names, tuple) and len(names) == channel.values.shape[3]:
        return replace(channel, user_names=names)
    return channel


class Layout:
    """A stored array whose axes are known. Nothing of its values has been read."""

    def __init__(
        self, array: StoredArray, others: Sequence[StoredArray], csi: Csi, users: int | None, what: str
    ) -> None:
        """`others` are the file's arrays, which may label the axes. `users` is the expected count, if it is known."""
        if array.load is None:
            raise InputError(f"{what} holds {array.type}; save the channel as a plain complex array")
        if array.size == 0:
            raise InputError(f"{what} ({shape_text(array.shape)}) is empty; save at least one antenna and one user")
        self.array, self.others, self.csi, self.users, self.what = array, others, csi, users, what
        self.axes = find_axes(array, csi, users, what)
        self.choices = {} if csi.select is None else csi.select.choices()
        for axis in self.choices:
            if axis not in self.axes:
                raise InputError(f'{what}: `select` picks {axis}s, but no axis holds them; name one "{axis}" in `axes`')

    def labels(self, array: StoredArray, axis: str) -> Labels | None:
        position = self.axes.index(axis)
        return find_labels(array, position, axis, self.others) if position < len(array.shape) else None

    def indices(self, array: StoredArray, position: int) -> Sequence[int]:
        """What is read along one axis, in the order in which it is used."""
        axis, length = self.axes[position], array.shape[position] if position < len(array.shape) else 1
        what = f"{self.what} ({shape_text(array.shape)})"
        if isinstance(axis, int):
            if axis >= length:
                raise InputError(
                    f"{what}: entry {position + 1} of `axes` picks index {axis}; choose from 0 to {length - 1}"
                )
            return range(axis, axis + 1)
        if axis == "part" and length != 2:
            raise InputError(f'{what}: "part" in `axes` needs an axis of length 2 (real, imaginary), not {length}')
        if axis in self.choices:
            return chosen_indices(self.choices[axis], axis, length, lambda: self.labels(array, axis), self.what)
        return range(length)

    @cached_property
    def stations(self) -> dict[str, int]:
        """The selected stations by name, each with its index along the "station" axis."""
        if "station" not in self.axes:
            return station_names([0], None)
        indices = self.indices(self.array, self.axes.index("station"))
        if len(indices) > MAX_STATIONS:
            raise InputError(
                f"{self.what} has {len(indices)} stations, over the limit of {MAX_STATIONS}; `select` fewer"
            )
        return station_names(indices, self.labels(self.array, "station"))

    def own_slice(self) -> "StationSlice":
        """That of the station to which the `csi` belongs."""
        if "station" not in self.axes:
            return StationSlice(self, 0)
        return StationSlice(self, own_station(self.stations, self.labels(self.array, "station"), self.csi, self.what))


class StationSlice:
    """The selected part of one station's channel. Its sizes are checked, and `read` loads its values."""

    def __init__(self, layout: Layout, station: int) -> None:
        self._layout, self._array, self._what = layout, layout.array, layout.what
        self._picks: list[Sequence[int]] = []
        for position, axis in enumerate(layout.axes):
            self._picks.append(
                range(station, station + 1) if axis == "station" else layout.indices(self._array, position)
            )
            if self._array.narrow is not None and position + 1 == self._array.entry_axes:
                paths = layout.axes.index("path") if "path" in layout.axes else None
                self._array = self._array.narrow(tuple(self._picks), paths)
        self.sizes = {axis: len(each) for axis, each in zip(layout.axes, self._picks, strict=True) if axis in ORDER}
        """The length of each axis of `ORDER` that the array has."""
        self._check_sizes()
        self.user_names, self.user_indices = self._identify_users()

    @property
    def snapshots(self) -> int:
        return self.sizes.get("snapshot", 1)

    @property
    def entries_per_snapshot(self) -> int:
        return int(np.prod([len(each) for each in self._picks], dtype=float)) // self.snapshots

    def _check_sizes(self) -> None:
        layout, found = self._layout, self.sizes.get("user", 1)
        listed, what = layout.csi.users, f"{self._what} ({shape_text(self._array.shape)})"
        if listed is not None and len(listed) != found:
            raise InputError(f"{what} has {counted(found, 'user')}, but `csi.users` lists {len(listed)}; give one each")
        if layout.users is not None and listed is None and found != layout.users:
            selected = " selected" if "user" in layout.choices else ""
            problem = f"{what} has {counted(found, 'user')}{selected}, but the network has {layout.users}"
            if self.sizes.get("antenna") == layout.users:
                swapped = [{"antenna": "user", "user": "antenna"}.get(str(axis), axis) for axis in layout.axes]
                raise InputError(
                    f"{problem}; if it is transposed, set `axes = {toml_text(swapped)}`, else `users = {found}`"
                )
            fewer = f', pick some with `select = {{ user = "0:{layout.users}" }}`' if found > layout.users else ""
            raise InputError(f'{problem}; set `users = {found}`{fewer}, or name the right axis "user" in `axes`')
        try:  # how many users one station may serve depends on the run, and is checked when it joins
            check_channel_size(self.sizes.get("antenna", 1), found, self.sizes.get("subcarrier", 1), self._what, 1)
        except InputError as error:
            raise InputError(f"{error}. Check `axes`, or read a part with `select`") from None

    def _identify_users(self) -> tuple[tuple[str, ...] | None, tuple[int, ...] | None]:
        """The users' names, or else their indices. Labels that only count the users give neither."""
        layout, listed = self._layout, self._layout.csi.users
        if listed is not None:
            return (None, listed) if isinstance(listed[0], int) else (listed, None)
        labels = layout.labels(self._array, "user") if "user" in layout.axes else None
        if labels is None:
            return None, None
        position, sharing = layout.axes.index("user"), layout.csi.sharing
        is_meant = axis_of(self._array.axis_name(position)) == "user"  # unlike the 0, 1, 2 that pandas writes
        if only_count(labels) and not (is_meant and sharing is not None and sharing.may_lack_users):
            order = numbered_order(labels)
            if order == sorted(order):
                return None, None
            if "user" not in layout.choices:
                return None, tuple(np.argsort(order).tolist())
        names = tuple(as_name(labels[index]) for index in self._picks[position])
        return (names if len(set(names)) == len(names) else None), None

    def read(self, snapshots: slice = slice(None)) -> Channel:
        """The channel in these of the selected snapshots."""
        layout, picks = self._layout, list(self._picks)
        if "snapshot" in layout.axes:
            position = layout.axes.index("snapshot")
            picks[position] = picks[position][snapshots]
        check_entries([len(each) for each in picks], self._what)
        with np.errstate(all="ignore"):
            values = self._load(picks)
            check_usable(values, self._array, layout.axes, picks, self._picks, self._what)
        if "part" in layout.axes:
            real, imaginary = np.split(values, 2, layout.axes.index("part"))
            self._check_cartesian(real)
            values = join(real, imaginary)
        if "path" in layout.axes:
            values = values.sum(layout.axes.index("path"), np.complex128, keepdims=True)
        kept = [layout.axes.index(axis) for axis in ORDER if axis in layout.axes]
        lengths = [values.shape[layout.axes.index(axis)] if axis in layout.axes else 1 for axis in ORDER]
        values = values.transpose(kept + [n for n in range(values.ndim) if n not in kept])
        values = values.astype(np.complex128, order="C").reshape(lengths)
        if layout.csi.watch and not values.any():
            raise InputError(f"{self._what} holds only zeros, so it is not written yet; write a new file and rename it")
        return Channel(values, "subcarrier" in self.sizes, "snapshot" in self.sizes, self.user_names, self.user_indices)

    def _load(self, picks: list[Sequence[int]]) -> np.ndarray:
        """The picked entries, with an axis for each entry of `axes`. Formats read them in ascending order."""
        assert self._array.load is not None
        ascending = [_ascending(each) for each in picks]
        values = self._array.load(tuple(ascending[: len(self._array.shape)])).reshape([len(each) for each in picks])
        for axis, (wanted, loaded) in enumerate(zip(picks, ascending, strict=True)):
            if wanted != loaded:
                values = values.take(np.searchsorted(loaded, wanted), axis)
        return values

    def _check_cartesian(self, real: np.ndarray) -> None:
        """Where nothing has said that an axis holds the two parts, it may hold amplitudes and phases."""
        layout = self._layout
        if layout.csi.axes is None and "part" not in named_axes(self._array) and (real >= 0).all():
            raise InputError(
                f"{self._what} has a last axis of length 2 whose first half is never negative, like an amplitude; "
                f"if it holds real and imaginary parts, set `axes = {toml_text(layout.axes)}`"
            )


def _ascending(indices: Sequence[int]) -> Sequence[int]:
    if isinstance(indices, range):
        return indices if indices.step > 0 else indices[::-1]
    return sorted(indices)
