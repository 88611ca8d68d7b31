"""Reading channel files from Python."""

import os
from typing import Any

from vhetnet.bs_agent import readers
from vhetnet.common.maths.batch import Array
from vhetnet.common.settings.csi import Csi


def read_channel(file: str | os.PathLike[str], **csi: Any) -> Array:
    """The channel in a file, as antennas × users (× subcarriers)."""
    channel = readers.read_channel(Csi(file=os.fspath(file), **csi), None)
    return channel.values[0].transpose(1, 2, 0) if channel.has_subcarriers else channel.values[0, 0]
