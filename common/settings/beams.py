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
    """The section extension. 1 has a section for each beam, of at most 254 antennas at 16 bits. 11 has many bundles of
    resource blocks in a section. Default: 1 on a flat channel if the beam fits, else 11."""
    bits: Annotated[int, between(LEAST_BITS, MOST_BITS, "a number of bits")] | None = None
    """The width of each I and Q. Default: `radio.weight_bits`, or 16; for xran, the next width that it takes, or 12."""
    prbs: Annotated[int, between(1, MOST_PRBS, "a number of resource blocks")] | None = None
    """The resource blocks that the subcarriers cover. A flat channel covers all, or 273 with extension 11. Default: one
    for each subcarrier."""
    profile: Annotated[Literal["wireshark", "xran"], Word] | None = None
    """Whose reading of the sections to follow. Default: `"wireshark"`."""
