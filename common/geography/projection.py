"""Between WGS 84 degrees and the simulation's metres, in which x points east and y north.

The projection is azimuthal equidistant around `model.centre_deg`, which lies in the middle of the model's square.
Within 50 km of it, lengths are right to 0.001%.
"""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.model import ModelSettings

if TYPE_CHECKING:
    from pyproj import Proj

Degrees = tuple[float, float]
"""A latitude and a longitude."""


@lru_cache(maxsize=8)
def _projection(centre: Degrees) -> "Proj":
    from pyproj import Proj

    return Proj(proj="aeqd", lat_0=centre[0], lon_0=centre[1], ellps="WGS84")


def offsets_m(centre: Degrees, degrees: ArrayLike) -> Array:
    """Metres east and north of `centre`, (points, 2), for rows of latitude and longitude.

    They are rounded to a millimetre, so that hosts with different builds of PROJ agree on the network.
    """
    latitudes, longitudes = np.asarray(degrees, float).reshape(-1, 2).T
    return np.round(np.transpose(_projection(centre)(longitudes.tolist(), latitudes.tolist())), 3)


def degrees_at(centre: Degrees, offsets: Array) -> Array:
    longitudes, latitudes = _projection(centre)(offsets[:, 0].tolist(), offsets[:, 1].tolist(), inverse=True)
    return np.transpose([latitudes, longitudes])


def moved(centre: Degrees, offset_m: Array) -> Degrees:
    """The point this far east and north of `centre`, to six decimals."""
    latitude, longitude = np.round(degrees_at(centre, offset_m[None])[0], 6).tolist()
    return latitude, longitude


def to_metres(model: ModelSettings, degrees: ArrayLike) -> Array:
    """The model's x and y, (points, 2), for rows of latitude and longitude."""
    return np.round(offsets_m(_centre(model), degrees) + model.area_m / 2, 3)


def to_degrees(model: ModelSettings, positions_m: ArrayLike) -> Array:
    """Latitude and longitude, (points, 2), for rows that start with the model's x and y."""
    return degrees_at(_centre(model), np.atleast_2d(np.asarray(positions_m, float))[:, :2] - model.area_m / 2)


def _centre(model: ModelSettings) -> Degrees:
    if model.centre_deg is None:
        raise InputError(
            "the scenario does not say where on Earth it lies; give `sites`, or set "
            "`model.centre_deg = [latitude, longitude]` for the middle of its square"
        )
    return model.centre_deg
