"""Reading channel files from Python."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from vhetnet.bs_agent.readers.channel import Channel, StationSlice
from vhetnet.bs_agent.readers.read import open_layout
from vhetnet.common.basics.errors import InputError, first_problem
from vhetnet.common.settings.csi import Csi


class ChannelArray(np.ndarray):
    """A NumPy array that tells `solve`, `evaluate` and `Tracker` what its file's keys and labels have said.

    A slice or a copy keeps all but the users' names, and a scaled array keeps those too. Other arithmetic gives a
    plain array.
    """

    convention: str = "hermitian"
    user_names: tuple[str, ...] | None = None
    user_antennas: int = 1
    """Each user has this many columns in a row."""
    time_s: float | None = None
    """When this snapshot was measured, where the file says so."""

    def __array_finalize__(self, origin: Any) -> None:
        self.convention = getattr(origin, "convention", "hermitian")
        self.user_antennas, self.time_s = getattr(origin, "user_antennas", 1), getattr(origin, "time_s", None)

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False, /) -> Any:
        if context is not None and context[0] in (np.multiply, np.divide) and array.shape == self.shape:
            return _marked(array, *self._marks())
        return array[()] if return_scalar else array.view(np.ndarray)

    def __reduce__(self) -> tuple[Any, ...]:
        return _marked, (self.view(np.ndarray), *self._marks())

    def _marks(self) -> tuple[str, tuple[str, ...] | None, int, float | None]:
        return self.convention, self.user_names, self.user_antennas, self.time_s


def _marked(
    values: np.ndarray,
    convention: str,
    user_names: tuple[str, ...] | None,
    user_antennas: int = 1,
    time_s: float | None = None,
) -> ChannelArray:
    array = values.view(ChannelArray)
    array.convention, array.user_names = convention, user_names
    array.user_antennas, array.time_s = user_antennas, time_s
    return array


def read_channel(
    file: str | os.PathLike[str],
    variable: str | Sequence[str] | None = None,
    axes: str | Sequence[str | int] | None = None,
    *,
    select: Mapping[str, Any] | None = None,
    shape: str | Sequence[int] | None = None,
    convention: str | None = None,
    allow_real: bool = False,
    allow_zeros: bool = False,
    phase_unit: str | None = None,
    users: Sequence[str] | None = None,
    times: str | None = None,
    time_unit: str | None = None,
) -> Any:
    """The channel in any file that `vhetnet inspect` reads. The arguments are the keys of its `csi` line.

    The result is a complex `ChannelArray`, antennas × users (× subcarriers), with the values as they are stored.
    With a "station" axis it is a list of them, as `solve` takes it. With a "snapshot" axis it is a list of either,
    one for each snapshot, with its `time_s` if the file gives times. With a "user_antenna" axis the columns are user
    0's antennas, user 1's, and so on, and `user_antennas` is their number. Bad input raises `InputError`.
    """
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"read_channel: `file` must be a path, not a {type(file).__name__}")
    keys = {
        "file": os.path.expanduser(file),
        "variable": variable,
        "axes": axes,
        "select": dict(select) if isinstance(select, Mapping) else select,
        "shape": shape,
        "convention": convention,
        "allow_real": allow_real,
        "allow_zeros": allow_zeros or None,
        "phase_unit": phase_unit,
        "users": users,
        "times": times,
        "time_unit": time_unit,
    }
    try:
        csi = Csi.model_validate({key: value for key, value in keys.items() if value is not None})
    except ValidationError as error:
        raise InputError(f"read_channel: {first_problem(error)}") from None
    if csi.users is not None and isinstance(csi.users[0], int):
        raise InputError("read_channel: `users` names the columns; to pick some, use select={'user': [...]}")
    with open_layout(csi, adopts_convention=True) as layout:
        stations = [_in_users_order(StationSlice(layout, index).read()) for index in layout.stations.values()]
    snapshots = []
    for snapshot in range(len(stations[0].values)):
        arrays = [_as_input(channel, snapshot, layout.csi.convention) for channel in stations]
        snapshots.append(arrays if "station" in layout.axes else arrays[0])
    return snapshots if stations[0].has_snapshots else snapshots[0]


def _in_users_order(channel: Channel) -> Channel:
    """A file may number its users out of order."""
    if channel.user_indices is None:
        return channel
    return replace(channel, values=channel.of_users(np.argsort(channel.user_indices).tolist()), user_indices=None)


def _as_input(channel: Channel, snapshot: int, convention: str) -> ChannelArray:
    values = channel.values[snapshot].transpose(1, 2, 0) if channel.has_subcarriers else channel.values[snapshot, 0]
    time_s = None if channel.times_s is None else float(channel.times_s[snapshot])
    return _marked(values, convention, channel.user_names, channel.user_antennas, time_s)
