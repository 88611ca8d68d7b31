"""The forms in which a station's beams leave for a radio unit: `beam_format`, `full_scale` and `oran`."""

from typing import Annotated, Literal

from vhetnet.common.settings.table import Table, Word, between

BEAM_FILES = {
    "npy": "beamformers.npy",
    "mat": "beamformers.mat",
    "int16": "beamformers.sc16",
    "oran": "beamformers.pcap",
}
"""The file of each `beam_format`. The first is always written."""
LEAST_BITS, MOST_BITS = 2, 16
MOST_PRBS = 1024
"""A section's first resource block has 10 bits."""

BeamFormat = Annotated[Literal["npy", "mat", "int16", "oran"], Word]
FullScale = Annotated[float, between(1e-15, 1e9, "a weight in √W")]


class OranSettings(Table):
    """A station's `oran`: how `beam_format = "oran"` lays out its sections."""

    extension: Literal[1, 11] | None = None
    bits: Annotated[int, between(LEAST_BITS, MOST_BITS, "a number of bits")] | None = None
    prbs: Annotated[int, between(1, MOST_PRBS, "a number of resource blocks")] | None = None
    profile: Annotated[Literal["wireshark", "xran"], Word] | None = None  # whose reading of the sections to follow
