"""Areas in degrees, as shapely holds them: a region's boundary, distances from it, and its convex pieces."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.geography.earth import EARTH_RADIUS_M
from vhetnet.common.geography.listing import Steering
from vhetnet.common.geography.places import read_places

if TYPE_CHECKING:
    from shapely import Geometry

DETAIL = 0.002
"""A boundary is smoothed by this share of its area's square root, as a surveyed one has thousands of corners."""


def read_region(path: Path) -> "Geometry":
    """All polygons of a file together."""
    import shapely

    shapes = [place.shape for place in read_places(path, (), Steering()).places if place.shape is not None]
    if not shapes:
        raise InputError(f"{path} holds no polygon; give the region's boundary as GeoJSON, KML or a GIS layer")
    return shapely.union_all(shapes)


def _metres_per_degree(shape: "Geometry") -> Array:
    """East and north, at the shape's latitude."""
    return np.radians(EARTH_RADIUS_M) * np.array([np.cos(np.radians(shape.centroid.y)), 1])


def area_m2(shape: "Geometry") -> float:
    return float(shape.area * _metres_per_degree(shape).prod())


def distances_from_m(shape: "Geometry", degrees: Array) -> Array:
    """Of rows of latitude and longitude. Those inside have 0."""
    import shapely

    scale = _metres_per_degree(shape)
    flat, (latitudes, longitudes) = shapely.transform(shape, lambda corners: corners * scale), degrees.T
    longitudes = longitudes + 360 * np.round((shape.centroid.x - longitudes) / 360)  # a shape's may run past 180°
    return np.asarray(shapely.distance(flat, shapely.points(longitudes * scale[0], latitudes * scale[1])))


def convex_pieces(shape: "Geometry", weight: float) -> list[dict[str, Any]]:
    """The entries of `model.placement.areas` that cover a shape evenly, and together have this weight."""
    import shapely

    smooth = shape.simplify(DETAIL * shape.area**0.5)
    is_convex = smooth.convex_hull.area <= smooth.area * (1 + 1e-9)
    pieces = [smooth.convex_hull] if is_convex else shapely.get_parts(shapely.constrained_delaunay_triangles(smooth))
    return [
        {
            "corners_deg": [[round(y, 7), round(x - 360 * (x > 180), 7)] for x, y in piece.exterior.coords[:-1]],
            "weight": weight * piece.area / smooth.area,
        }
        for piece in pieces
        if piece.area > 0
    ]
