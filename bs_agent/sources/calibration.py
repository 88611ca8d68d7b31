"""Reciprocity calibration: the complex factor of each antenna that turns an uplink estimate into the downlink channel.

An antenna's transmit and receive chains differ, so the factor is its transmit gain over its receive gain.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from vhetnet.bs_agent.readers import read_channel
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.csi import ANY_LENGTH, Csi

MAGNITUDES = 1e-15, 1e15
LAYOUTS: tuple[dict[str, Any], ...] = ({}, {"axes": ("antenna",)}, {"axes": ("antenna",), "shape": (ANY_LENGTH,)})
"""A matrix or a table, a vector, and raw complex64."""


def calibrate(source: Source, path: str, convention: str) -> None:
    """Have the source multiply its estimates, as it gets them, by the file's factors. A bad file closes the source."""
    try:
        factors = _checked_factors(path, source.shape)
    except InputError:
        source.close()
        raise
    source.calibration = (factors.conj() if convention == "hx" else factors).T[..., None]


def _checked_factors(path: str, shape: Shape) -> Array:
    """(antennas, 1 or subcarriers)."""
    factors = _read(path)
    if factors.shape == (1, shape.antennas):
        factors = factors.T
    if factors.shape not in ((shape.antennas, 1), (shape.antennas, shape.subcarriers)):
        by_subcarrier = f", or {shape.antennas} × {shape.subcarriers} for each subcarrier" * (shape.subcarriers > 1)
        raise InputError(
            f"the calibration {path} holds {' × '.join(map(str, factors.shape))} factors, but the station has "
            f"{shape.antennas} antennas; give {shape.antennas} factors, in the channel's order{by_subcarrier}"
        )
    magnitudes = np.abs(factors)
    if len(wild := np.argwhere(~((magnitudes >= MAGNITUDES[0]) & (magnitudes <= MAGNITUDES[1])))):
        raise InputError(
            f"the calibration {path} gives antenna {wild[0, 0]} a factor of magnitude {magnitudes[tuple(wild[0])]:g}; "
            f"it must be from {MAGNITUDES[0]:g} to {MAGNITUDES[1]:g}, and 1 leaves an antenna as it is"
        )
    return factors


def _read(path: str) -> Array:
    """The file's values as a matrix, from any container that a channel can come in."""
    try:
        Path(path).open("rb").close()
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read the calibration {path}: {cause}; check the path") from None
    causes = []
    for layout in LAYOUTS:
        try:
            values = read_channel(Csi(file=path, **layout), None).values
        except InputError as error:
            causes.append(re.split(r"[;.] ", str(error))[0])  # the rest is advice on the keys of `csi`
            continue
        snapshots, subcarriers, _, columns = values.shape
        if snapshots == 1 and 1 in (subcarriers, columns):
            return values[0, 0] if subcarriers == 1 else values[0, ..., 0].T
        causes.append("it has more axes than antennas and subcarriers")
    cause = next((cause for cause in causes if "which axis" not in cause), causes[0])
    raise InputError(
        f"cannot use the calibration {path}: {cause}; save a complex factor for each antenna, as a vector in a .npy, "
        "MAT or HDF5 file, or in a CSV file with the columns antenna,re,im"
    )
