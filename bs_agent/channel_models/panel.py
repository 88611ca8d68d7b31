"""A station's planar array: its orientation, its element's pattern, and its response to a ray."""

import math
from functools import cached_property

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.stations import Station

ELEMENT_GAIN_DBI, ELEMENT_BEAMWIDTH_DEG, FRONT_TO_BACK_DB = 8, 65, 30
"""TR 38.901, Table 7.3-1."""


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """Accurate to 1e-7, for angles of a few times 2π. In single precision NumPy works them out many times faster."""
    single = angle.astype(np.float32)
    return np.cos(single).astype(float), np.sin(single).astype(float)


def phasor(angle: Array) -> Array:
    """exp(j·angle), as precise as `cos_sin`."""
    values = np.empty(angle.shape, complex)
    values.real, values.imag = cos_sin(angle)
    return values


def progression(first: Array, ratio: Array, count: int) -> Array:
    """first·ratioⁿ on a new first axis. For evenly spaced phases this is many times faster than exponentials."""
    terms = np.empty((count, *first.shape), complex)
    terms[0], done = first, 1
    while done < count:
        more = min(done, count - done)
        np.multiply(terms[:more], ratio, out=terms[done : done + more])
        done, ratio = done + more, ratio * ratio
    return terms


class Panel:
    """Antenna n is in column n // rows and row n % rows. Seen from behind, columns count to the right and rows upward.

    Directions are unit vectors from the station, with east, north and up on their last axis.
    """

    def __init__(self, station: Station, spacing: float) -> None:
        assert station.antennas is not None
        self._station, self.size, self.spacing = station, station.antennas, spacing
        gain_dbi, beamwidth_deg = station.element_gain_dbi, station.element_beamwidth_deg
        self._patterned = station.element == "3gpp" or (station.element is None and beamwidth_deg is not None)
        self._gain_dbi = (ELEMENT_GAIN_DBI if self._patterned else 0) if gain_dbi is None else gain_dbi
        self._beamwidth = math.radians(beamwidth_deg or ELEMENT_BEAMWIDTH_DEG)
        self.has_gain = self._patterned or self._gain_dbi != 0

    def cosines(self, directions: Array) -> Array:
        """How far each direction points to the array's right, upward along it, and ahead, on a new first axis."""
        return (self._axes @ directions.reshape(-1, 3).T).reshape(3, *directions.shape[:-1])

    def gain_db(self, directions: Array) -> Array:
        """An element's gain in dBi, by ITU-R M.2101, in the shape of `directions` less its last axis."""
        return self._gain_db(self.cosines(directions))

    def response(self, directions: Array) -> Array:
        """A ray's gain and phase at each antenna, for y = Hx: as `gain_db`, with the antennas on a new first axis."""
        cosines = self.cosines(directions)
        across, upward = phasor(2 * np.pi * self.spacing * cosines[:2])
        column = progression(np.exp(math.log(10) / 20 * self._gain_db(cosines)), upward, self.size[1])
        return progression(column, across, self.size[0]).reshape(-1, *directions.shape[:-1])

    def _gain_db(self, cosines: Array) -> Array:
        right, up, ahead = cosines
        if not self._patterned:
            return np.full(ahead.shape, float(self._gain_dbi))
        off_axis = np.arctan2(right, ahead) ** 2 + np.arcsin(np.clip(up, -1, 1)) ** 2
        return self._gain_dbi - np.minimum(12 / self._beamwidth**2 * off_axis, FRONT_TO_BACK_DB)

    @cached_property
    def _axes(self) -> Array:
        """Rounding makes right angles exact."""
        bearing, tilt = map(math.radians, self._station.facing_deg)
        east, north = round(math.sin(bearing), 15), round(math.cos(bearing), 15)
        down, level = round(math.sin(tilt), 15), round(math.cos(tilt), 15)
        return np.array([[north, -east, 0], [east * down, north * down, level], [east * level, north * level, -down]])
