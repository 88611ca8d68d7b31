"""From a stored array to snapshots × subcarriers × antennas × users, with every check on the way."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vhetnet.bs_agent.readers.axes import find_axes, named_axes
from vhetnet.bs_agent.readers.gaps import check_even, check_usable, unwritten_as_missing
from vhetnet.bs_agent.readers.labels import as_name, find_labels, only_count
from vhetnet.bs_agent.readers.names import axis_of, numbered_order
from vhetnet.bs_agent.readers.selection import chosen_indices, own_station, station_names
from vhetnet.bs_agent.readers.stored import (
    Labels,
    StoredArray,
    check_entries,
    in_memory,
    join,
    listing,
    shape_text,
)
from vhetnet.bs_agent.readers.times import SnapshotTimes, find_times
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.basics.limits import MAX_STATIONS, check_channel_size
from vhetnet.common.basics.words import counted, duration
from vhetnet.common.maths.layer_map import MAX_USER_ANTENNAS
from vhetnet.common.scenario_parts.documents import toml_text
from vhetnet.common.settings.csi import Csi

ORDER = ("snapshot", "subcarrier", "antenna", "user", "user_antenna")


@dataclass(frozen=True)
class Channel:
    """A station's channel in the convention of its source."""

    values: np.ndarray
    """complex128, snapshots × subcarriers × antennas × columns: user 0's antennas, user 1's, and so on."""
    has_subcarriers: bool
    has_snapshots: bool
    user_names: tuple[str, ...] | None = None
    """One for each user, where the file or `csi.users` names them."""
    user_indices: tuple[int, ...] | None = None
    """Each user's index in the run, where `csi.users` gives indices or the file numbers its users out of order."""
    times_s: Array | None = None
    """When each snapshot was measured, rising, where the file says so."""
    user_antennas: int = 1

    @property
    def users(self) -> int:
        return self.values.shape[-1] // self.user_antennas

    def in_time_slots(self, slots: int) -> "Channel":
        """A flat channel as that many equal subcarriers. Any other stays as it is."""
        if slots == 1 or self.values.shape[1] > 1:
            return self
        return replace(self, values=self.values.repeat(slots, 1), has_subcarriers=True)

    def of_users(self, users: Sequence[int]) -> Array:
        """The values with only these users' columns, in this order."""
        by_user = self.values.reshape(*self.values.shape[:-1], self.users, self.user_antennas)
        return by_user[..., users, :].reshape(*self.values.shape[:-1], -1)

    def in_order_of(self, names: tuple[str, ...] | None, indices: tuple[int, ...] | None, what: str) -> Array:
        """The values with the users in the order that an earlier version of this channel had."""
        if (self.user_names, self.user_indices) == (names, indices) or (self.user_names is None) != (names is None):
            return self.values
        counting = range(self.users)
        now, before = self.user_names or self.user_indices or counting, names or indices or counting
        if set(now) != set(before):
            raise InputError(
                f"{what} now has the users {listing(list(map(str, now)))}, but had {listing(list(map(str, before)))}; "
                "restart the agent to change them"
            )
        positions = {user: position for position, user in enumerate(now)}
        return self.of_users([positions[user] for user in before])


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
    channel = ArrayLayout(in_memory("", values), (), csi, users, what).own_slice().read()
    if csi.users is not None or csi.select is not None:
        return channel
    # An array from `vhetnet.read_channel` knows its users.
    names, user_antennas = getattr(array, "user_names", None), getattr(array, "user_antennas", 1)
    if users is None and channel.user_antennas == 1 and channel.users % user_antennas == 0:
        channel = replace(channel, user_antennas=user_antennas)
    return replace(channel, user_names=names) if isinstance(names, tuple) and len(names) == channel.users else channel


class ArrayLayout:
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
        self._labels: dict[Hashable, Labels | None] = {}

    def labels(self, array: StoredArray, axis: str) -> Labels | None:
        """`array` is the layout's, or a station's part of it. The search through the file is made once for all."""
        position = self.axes.index(axis)
        if position >= len(array.shape):
            return None
        key = axis, array.shape[position], array.labels[position : position + 1]
        if key not in self._labels:
            self._labels[key] = find_labels(array, position, axis, self.others)
        return self._labels[key]

    @cached_property
    def times(self) -> SnapshotTimes | None:
        """Of the selected snapshots. With `step_s`, or from a live source, the file's own times are not looked for."""
        csi, position = self.csi, self.axes.index("snapshot") if "snapshot" in self.axes else len(self.axes)
        if position >= len(self.array.shape) and (csi.times, csi.time_unit) != (None, None):
            raise InputError(f'{self.what} has no snapshots to have times; name an axis "snapshot" in `axes`')
        if position >= len(self.array.shape) or csi.step_s is not None or csi.is_live:
            return None
        picks = self.indices(self.array, position)
        return find_times(self.array, position, picks, self.others, csi, self.what) if len(picks) > 1 else None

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

    def __init__(self, layout: ArrayLayout, station: int) -> None:
        self._layout, self._array, self._what = layout, layout.array, layout.what
        self._picks: list[Sequence[int]] = []
        for position, axis in enumerate(layout.axes):
            self._picks.append(
                range(station, station + 1) if axis == "station" else layout.indices(self._array, position)
            )
            if self._array.narrow is not None and position + 1 == self._array.entry_axes:
                self._array = self._array.narrow(tuple(self._picks))
        check_even(self._array, layout.axes, self._picks, self._what)
        self.sizes = {axis: len(each) for axis, each in zip(layout.axes, self._picks, strict=True) if axis in ORDER}
        """The length of each axis of `ORDER` that the array has."""
        sharing = layout.csi.sharing
        self._time_slots = 1 if sharing is None or self.sizes.get("subcarrier", 1) > 1 else sharing.time_slots
        self.user_antennas = self._count_user_antennas()
        self.users = self.sizes.get("user", 1) * self.sizes.get("user_antenna", 1) // self.user_antennas
        self._check_sizes()
        self.user_names, self.user_indices = self._identify_users()

    @property
    def snapshots(self) -> int:
        return self.sizes.get("snapshot", 1)

    @cached_property
    def times_s(self) -> Array | None:
        """When each of the selected snapshots was measured, where the file says so."""
        times = self._layout.times
        if times is not None and times.is_doubtful:
            warnings.warn(
                f"{self._what}: '{times.name:.60}' states no unit, and is read in {times.guessed_unit}, which puts "
                f"snapshots {duration(times.step_s)} apart; set `time_unit` (--time-unit), or `step_s` if it counts "
                "days, as a spreadsheet does",
                InputWarning,
                stacklevel=1,
            )
        return None if times is None else times.seconds

    @property
    def entries_per_snapshot(self) -> int:
        return int(np.prod([len(each) for each in self._picks], dtype=float)) // self.snapshots * self._time_slots

    def _count_user_antennas(self) -> int:
        """An axis of their own gives the number, and without one the scenario does."""
        sharing, what = self._layout.csi.sharing, f"{self._what} ({shape_text(self._array.shape)})"
        expected = 1 if sharing is None else sharing.user_antennas
        if "user_antenna" not in self.sizes:
            if (columns := self.sizes.get("user", 1)) % expected:
                raise InputError(
                    f"{what} has {counted(columns, 'column')}, which is no whole number of users with {expected} "
                    'antennas; check `user_antennas`, or name an axis "user_antenna" in `axes`'
                )
            return expected
        found = self.sizes["user_antenna"]
        is_expected = sharing is None or found == expected or (expected == 1 and self._layout.users is None)
        if found > MAX_USER_ANTENNAS or not is_expected:
            most = MAX_USER_ANTENNAS if is_expected else expected
            fixes = [f"set `user_antennas = {found}`"] * (found <= MAX_USER_ANTENNAS)
            fixes += [f'pick some with `select = {{ user_antenna = "0:{most}" }}`'] * (found > most)
            limit = f"a user may have {most} at most" if is_expected else f"the network's users have {most}"
            raise InputError(
                f"{what} has {counted(found, 'antenna')} for each user, but {limit}; {', or '.join(fixes)}"
            )
        return found

    def _check_sizes(self) -> None:
        layout, found = self._layout, self.users
        listed, what = layout.csi.users, f"{self._what} ({shape_text(self._array.shape)})"
        if listed is not None and len(listed) != found:
            raise InputError(f"{what} has {counted(found, 'user')}, but `csi.users` lists {len(listed)}; give one each")
        if layout.users is not None and listed is None and found != layout.users:
            selected = " selected" if "user" in layout.choices else ""
            each = f" of {self.user_antennas} antennas" if self.user_antennas > 1 else ""
            problem = f"{what} has {counted(found, 'user')}{each}{selected}, but the network has {layout.users}"
            if self.sizes.get("antenna") == layout.users:
                swapped = [{"antenna": "user", "user": "antenna"}.get(str(axis), axis) for axis in layout.axes]
                raise InputError(
                    f"{problem}; if it is transposed, set `axes = {toml_text(swapped)}`, else `users = {found}`"
                )
            fewer = f', pick some with `select = {{ user = "0:{layout.users}" }}`' if found > layout.users else ""
            raise InputError(f'{problem}; set `users = {found}`{fewer}, or name the right axis "user" in `axes`')
        try:  # how many users one station may serve depends on the run, and is checked when it joins
            columns = found * self.user_antennas
            subcarriers = self.sizes.get("subcarrier", 1) * self._time_slots
            check_channel_size(self.sizes.get("antenna", 1), columns, subcarriers, self._what, 1)
        except InputError as error:
            raise InputError(f"{error}. Check `axes`, or read a part with `select`") from None

    def _identify_users(self) -> tuple[tuple[str, ...] | None, tuple[int, ...] | None]:
        """The users' names, or else their indices. Labels that only count the users give neither."""
        layout, listed = self._layout, self._layout.csi.users
        if listed is not None:
            return (None, listed) if isinstance(listed[0], int) else (listed, None)
        labels = layout.labels(self._array, "user") if "user" in layout.axes else None
        if labels is None or self.users != self.sizes["user"]:  # a label for each antenna names no user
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
            if self._array.fills_with_zeros and not layout.csi.allow_zeros:
                values = unwritten_as_missing(values, layout.axes, self._what)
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
        values = values.astype(np.complex128, order="C").reshape(*lengths[:3], -1)
        if layout.csi.watch and not values.any():
            raise InputError(f"{self._what} holds only zeros, so it is not written yet; write a new file and rename it")
        return Channel(
            values,
            has_subcarriers="subcarrier" in self.sizes,
            has_snapshots="snapshot" in self.sizes,
            user_names=self.user_names,
            user_indices=self.user_indices,
            times_s=None if self.times_s is None else self.times_s[snapshots],
            user_antennas=self.user_antennas,
        ).in_time_slots(self._time_slots)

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
