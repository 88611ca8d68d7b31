"""A stand-in for a radio driver, as a source and a sink. Try it with `vhetnet run examples/radio.toml`."""

import zlib

import numpy as np
from numpy.typing import NDArray

from vhetnet import Release

ANTENNAS, USERS = 8, 4


def read_csi(station: str, epoch: int) -> NDArray[np.complex128]:
    """Return the latest estimate, antennas × users. This one is a fixed channel that drifts with the epochs."""
    rng = np.random.default_rng(zlib.crc32(station.encode()))
    first, second = rng.standard_normal((2, ANTENNAS, USERS)) + 1j * rng.standard_normal((2, ANTENNAS, USERS))
    return 1e-5 * (np.cos(epoch / 20) * first + np.sin(epoch / 20) * second)


def apply_beams(release: Release) -> None:
    """Load the beams into the transmitter, or fall silent when they have gone stale."""
    what = "stale; muting" if release.stale else f"{release.status}, {np.sum(np.abs(release.beams) ** 2):.3f} W"
    print(f"{release.station}: epoch {release.epoch}, {what}\n", end="", flush=True)  # one write, as stations share it
