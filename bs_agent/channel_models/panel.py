"""A station's planar array: how it is turned, its element's pattern, and its response to a ray."""

import math

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.settings.stations import Station

ELEMENT_GAIN_DBI, ELEMENT_BEAMWIDTH_DEG, FRONT_TO_BACK_DB = 8, 65, 30
"""TR 38.901, Table 7.3-1."""


class Panel:
    """Antenna n is in column n // rows and row n % rows. Seen from behind, columns count to the right and rows upward.

    Directions are unit vectors from the station, with east, north and up on their last axis.
    """

    def __init__(self, station: Station, spacing: float) -> None:
        assert station.antennas is not None
        self._size, self._spacing = station.antennas, spacing
        self.antennas = math.prod(station.antennas)
        gain_dbi, beamwidth_deg = station.element_gain_dbi, station.element_beamwidth_deg
        self._patterned = station.element == "3gpp" or (station.element is None and beamwidth_deg is not None)
        self._gain_dbi = (ELEMENT_GAIN_DBI if self._patterned else 0) if gain_dbi is None else gain_dbi
        self.has_gain = self._patterned or self._gain_dbi != 0
        self._beamwidth = math.radians(beamwidth_deg or ELEMENT_BEAMWIDTH_DEG)
        bearing, tilt = map(math.radians, station.facing_deg)
        east, north, level, down = math.sin(bearing), math.cos(bearing), math.cos(tilt), math.sin(tilt)
        axes = [[north, -east, 0], [east * down, north * down, level], [east * level, north * level, -down]]
        self._axes = np.round(axes, 15).T  # right, up and ahead; rounding makes right angles exact

    def gain_db(self, directions: Array) -> Array:
        """An element's gain in dBi, by ITU-R M.2101, in the shape of `directions` less its last axis."""
        if not self._patterned:
            return np.full(directions.shape[:-1], float(self._gain_dbi))
        right, up, ahead = np.moveaxis(directions @ self._axes, -1, 0)
        off_axis = np.arctan2(right, ahead) ** 2 + np.arcsin(np.clip(up, -1, 1)) ** 2
        return self._gain_dbi - np.minimum(12 / self._beamwidth**2 * off_axis, FRONT_TO_BACK_DB)

    def phases(self, directions: Array) -> Array:
        """The paper's a ⊗ b: a ray's phase at each antenna, on a last axis that takes the place of the directions'."""
        cosines = directions @ self._axes[:, :2]
        a, b = (np.exp(2j * np.pi * self._spacing * np.arange(self._size[n]) * cosines[..., n, None]) for n in range(2))
        return (a[..., None] * b[..., None, :]).reshape(*directions.shape[:-1], -1)

    def response(self, directions: Array) -> Array:
        """`phases`, with the elements' gain."""
        phases = self.phases(directions)
        return phases * 10 ** (self.gain_db(directions)[..., None] / 20) if self.has_gain else phases
