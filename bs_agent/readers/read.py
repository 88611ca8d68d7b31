"""Reading a station's channel from its file."""

from pathlib import Path
from typing import NamedTuple

from vhetnet.bs_agent.readers.axes import Channel, arrange_stored
from vhetnet.bs_agent.readers.formats import open_arrays
from vhetnet.bs_agent.readers.variables import choose
from vhetnet.common.errors import InputError
from vhetnet.common.settings.csi import Csi


def read_channel(csi: Csi, users: int | None) -> Channel:
    """Read `csi.file`, with its values as stored. `users` is the expected count, or None where it is unknown."""
    if csi.file is None:
        raise InputError("`csi` names no file to read; set `file`")
    path = Path(csi.file)
    with open_arrays(path, csi.phase_unit, csi.watch) as (_, arrays):
        stored = choose(arrays, csi, str(path))
        return arrange_stored(stored, csi, users, f"'{stored.name}' in {path}" if stored.name else str(path))


class Contents(NamedTuple):
    stations: tuple[str, ...]
    users: int


def read_contents(csi: Csi) -> Contents:
    return Contents(("station-0",), read_channel(csi, None).values.shape[-1])
