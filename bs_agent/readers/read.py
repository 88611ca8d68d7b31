"""Reading a station's channel from its file."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import NamedTuple

from vhetnet.bs_agent.readers.channel import ArrayLayout, Channel, StationSlice
from vhetnet.bs_agent.readers.channel_file import ChannelFile
from vhetnet.bs_agent.readers.simulators import recognise
from vhetnet.bs_agent.readers.stored import StoredArray
from vhetnet.bs_agent.readers.variables import choose, list_arrays
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.csi import Csi


class Contents(NamedTuple):
    """The names of a file's selected stations, and the number of its selected users."""

    stations: tuple[str, ...]
    users: int
    user_names: tuple[str, ...] | None
    user_antennas: int


def title(array: StoredArray, file: ChannelFile) -> str:
    """How messages speak of an array."""
    return f"'{array.name}' in {file.path}" if array.name else str(file.path)


def layout_of(file: ChannelFile, csi: Csi, users: int | None, adopts_convention: bool = False) -> ArrayLayout:
    """Where a simulator's own names settle the axes, `axes` may be left out, but then its convention applies.

    `adopts_convention`: the caller takes it from the layout's `csi`, so the user need not state it.
    """
    arrays = list_arrays(file.arrays, csi)
    array = choose(arrays, csi, str(file.path))
    what = title(array, file)
    if csi.axes is None and array.is_complex and (array.entry_axes or len(array.shape) > 3):
        simulator = recognise(array, arrays, "")
        if simulator is not None and simulator.is_certain and simulator.axes is not None:
            if csi.convention != "hx" and (not adopts_convention or "convention" in csi.model_fields_set):
                raise InputError(
                    f'{what} is from {simulator.name}, which stores h for y = Hx; set `convention = "hx"` '
                    "(--convention hx), or state `axes` to read it in another way"
                )
            axes = simulator.axes_for(array.shape)
            if csi.sharing is None or csi.sharing.user_antennas == 1:  # only the first receive antenna, unless asked
                axes = tuple(0 if axis == "user_antenna" else axis for axis in axes)
            csi = csi.model_copy(update={"axes": axes, "convention": "hx"})
    return ArrayLayout(array, arrays, csi, users, what)


@contextmanager
def open_layout(csi: Csi, users: int | None = None, adopts_convention: bool = False) -> Iterator[ArrayLayout]:
    with closing(ChannelFile(csi)) as file, file.reading():
        yield layout_of(file, csi, users, adopts_convention)


def read_channel(csi: Csi, users: int | None) -> Channel:
    """Read `csi.file`, with its values as stored; of a watched file, only the last snapshot.

    `users` is the expected count, or None where it is unknown.
    """
    with open_layout(csi, users) as layout:
        return layout.own_slice().read(slice(-1, None) if csi.watch else slice(None))


def read_contents(csi: Csi) -> Contents:
    """What a file says about the network, without loading a channel."""
    with open_layout(csi) as layout:
        first = StationSlice(layout, next(iter(layout.stations.values())))
        return Contents(tuple(layout.stations), first.users, first.user_names, first.user_antennas)
