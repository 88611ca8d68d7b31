"""Reading channel files from Python."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import ValidationError

from vhetnet.bs_agent.readers.channel import Channel, StationSlice
from vhetnet.bs_agent.readers.read import open_layout
from vhetnet.common.errors import InputError, first_problem
from vhetnet.common.settings.csi import Csi


class ChannelArray(np.ndarray):
    """A NumPy array that tells `solve`, `evaluate` and `Tracker` what its file's keys and labels have said.

    A slice or a copy keeps the convention. A scaled array keeps the names too. Other arithmetic gives a plain array.
    """

    convention: str = "hermitian"
    user_names: tuple[str, ...] | None = None

    def __array_finalize__(self, origin: Any) -> None:
        self.convention = getattr(origin, "convention", "hermitian")

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False, /) -> Any:
        if context is not None and context[0] in (np.multiply, np.divide) and array.shape == self.shape:
            return _marked(array, self.convention, self.user_names)
        return array[()] if return_scalar else array.view(np.ndarray)

    def __reduce__(self) -> tuple[Any, ...]:
        return _marked, (self.view(np.ndarray), self.convention, self.user_names)


def _marked(values: np.ndarray, convention: str, user_names: tuple[str, ...] | None) -> ChannelArray:
    array = values.view(ChannelArray)
    array.convention, array.user_names = convention, user_names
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
    phase_unit: str | None = None,
    users: Sequence[str] | None = None,
) -> Any:
    """The channel in any file that `vhetnet inspect` reads. The arguments are the keys of its `csi` line.

    The result is a complex `ChannelArray`, antennas × users (× subcarriers), with the values as they are stored.
    With a "station" axis it is a list of them, as `solve` takes it. With a "snapshot" axis it is a list of either,
    one for each snapshot. Bad input raises `InputError`.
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
        "phase_unit": phase_unit,
        "users": users,
    }
    try:
        csi = Csi.model_validate({key: value for key, value in keys.items() if value is not None})
    except ValidationError as error:
        raise InputError(f"read_channel: {first_problem(error)}") from None
    if csi.users is not None and isinstance(csi.users[0], int):
        raise InputError("read_channel: `users` names the columns; to pick some, use select={'user': [...]}")
    with open_layout(csi, adopts_convention=True) as layout:
        stations = [StationSlice(layout, index).read() for index in layout.stations.values()]
    snapshots = []
    for snapshot in range(len(stations[0].values)):
        arrays = [_as_input(channel, snapshot, layout.csi.convention) for channel in stations]
        snapshots.append(arrays if "station" in layout.axes else arrays[0])
    return snapshots if stations[0].has_snapshots else snapshots[0]


def _as_input(channel: Channel, snapshot: int, convention: str) -> ChannelArray:
    values = channel.values[snapshot]
    if channel.user_indices is not None:  # the file numbers its users out of order
        values = values[..., np.argsort(channel.user_indices)]
    return _marked(values.transpose(1, 2, 0) if channel.has_subcarriers else values[0], convention, channel.user_names)
