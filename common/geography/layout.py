"""Lays sites out on the simulation's square: its centre and size, the positions in metres, and the users' outline."""

import math
from collections.abc import Sequence
from itertools import islice
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from vhetnet.common.basics.arrays import Array
from vhetnet.common.geography.earth import EARTH_RADIUS_M
from vhetnet.common.geography.projection import Degrees, moved, offsets_m, to_metres
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.settings.placement import Area, Placement, Spot

LONE_SITE_MARGIN_M = 250
"""Half of the distance between the urban macro sites of TR 38.901."""
SAME_SITE_M = 30
"""Stations closer than this are sectors of one site."""
FAR_M, FAR_RATIO = 5000, 6
"""A site is far from the others if it lies this far out, and this many times as far as three quarters of them."""
LARGEST_AREA_M = 1e6
_CORNERS = 64

AnySpot = TypeVar("AnySpot", bound=Spot)


def distances_m(degrees: ArrayLike, to: ArrayLike) -> Array:
    """Great-circle distances from rows of latitude and longitude to one such point, to 0.5%."""
    chords = np.linalg.norm(_unit_vectors(degrees) - _unit_vectors(to), axis=1)
    return 2 * EARTH_RADIUS_M * np.arcsin(np.minimum(chords / 2, 1))


def _unit_vectors(degrees: ArrayLike) -> Array:
    latitude, longitude = np.radians(np.asarray(degrees, float).reshape(-1, 2)).T
    return np.stack([np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)], 1)


def middle_and_reach(degrees: Sequence[Degrees]) -> tuple[Degrees, float]:
    """The point that lies most centrally among these, and the distance from it past which a point is far out."""
    vectors = _unit_vectors(degrees)
    middle = degrees[int(np.argmin(np.linalg.norm(vectors - np.median(vectors, 0), axis=1)))]
    if len(degrees) < 3:  # neither of two is the odd one
        return middle, math.inf
    return middle, max(FAR_M, FAR_RATIO * float(np.quantile(distances_m(degrees, middle), 0.75, method="lower")))


def located(model: ModelSettings, sites_deg: Sequence[Degrees], sites_m: Sequence[Sequence[float]]) -> ModelSettings:
    """The model with its square fitted to the ground sites, and with the users' placement in metres.

    `sites_deg` are those given in degrees; without any, `sites_m` count. What the model states stays as it is.
    """
    placement = model.placement or Placement()
    spots = [*placement.spots, *placement.hot_spots]
    if not sites_deg and model.placement is None:
        return model
    if sites_deg:
        middle, reach_m = middle_and_reach(sites_deg)
        near = np.array(sites_deg)[distances_m(sites_deg, middle) <= reach_m]
        model = _fitted(model, placement, near, middle)
        sites = to_metres(model, near)
    else:
        sites = np.array([site[:2] for site in sites_m])
    completed: dict[str, object] = {}
    if any(spot.position_m is None for spot in spots):
        completed |= {"spots": _in_metres(placement.spots, model), "hot_spots": _in_metres(placement.hot_spots, model)}
    if any(area.corners_m is None for area in placement.areas):
        completed["areas"] = _areas_in_metres(placement.areas, model)
    region = placement.region or ("sites" if sites_deg else "square")
    if region == "sites" and placement.outline_m is None and len(sites):
        completed["outline_m"] = outline(sites, placement.margin_m or usual_margin_m(sites))
    return model.model_copy(update={"placement": placement.model_copy(update=completed)})


def _fitted(model: ModelSettings, placement: Placement, sites: Array, middle: Degrees) -> ModelSettings:
    """The square holds the sites with their margin, and the users' areas. Its middle is that of the areas' users."""
    centre, areas = model.centre_deg, [area for area in placement.areas if area.corners_deg is not None]
    if centre is None and areas:
        middles = [offsets_m(middle, np.array(area.corners_deg)).mean(0) for area in areas]
        centre = moved(middle, np.average(middles, 0, [area.weight for area in areas]))
    elif centre is None:
        around = offsets_m(middle, sites)
        centre = moved(middle, (around.min(0) + around.max(0)) / 2)
    offsets = offsets_m(centre, sites)
    reach_m = np.abs(offsets).max() + (placement.margin_m or usual_margin_m(offsets))
    if areas:
        reach_m = max(reach_m, np.abs(offsets_m(centre, [c for area in areas for c in area.corners_deg or ()])).max())
    side_m = 10.0 * math.ceil(reach_m / 5)
    if side_m > LARGEST_AREA_M:
        raise ValueError(
            f"the sites and their margin span {side_m / 1000:,.0f} km, over the limit of {LARGEST_AREA_M / 1000:,.0f} "
            "km; check their latitudes and longitudes, and `model.centre_deg` if it is set"
        )
    area_m = model.area_m if "area_m" in model.model_fields_set else side_m
    return model.model_copy(update={"centre_deg": centre, "area_m": area_m})


def usual_margin_m(sites: Array) -> float:
    """Half of the median distance from a site to its nearest neighbour, which is a cell's radius."""
    nearest = []
    for site in sites[:: -(-len(sites) // 256)]:  # enough for a median
        distances = np.linalg.norm(sites - site, axis=1)
        if (others := distances[distances > SAME_SITE_M]).size:
            nearest.append(others.min())
    return round(float(np.median(nearest)) / 2) if nearest else LONE_SITE_MARGIN_M


def outline(sites: Array, margin_m: float) -> tuple[tuple[float, float], ...]:
    """The sites' convex hull, widened by the margin: in each direction, a corner beyond the outermost site."""
    angles = (np.arange(_CORNERS) + 0.3) * 2 * np.pi / _CORNERS  # off the axes of a regular grid, where sites would tie
    directions = np.stack([np.cos(angles), np.sin(angles)], 1)
    corners = sites[np.argmax(sites @ directions.T, 0)] + margin_m * directions
    return tuple((x, y) for x, y in np.round(corners, 2).tolist())


def _in_metres(spots: tuple[AnySpot, ...], model: ModelSettings) -> tuple[AnySpot, ...]:
    degrees = [(spot.latitude, spot.longitude) for spot in spots if spot.position_m is None]
    positions = iter(to_metres(model, np.array(degrees)).tolist() if degrees else ())
    return tuple(
        spot
        if spot.position_m is not None
        else spot.model_copy(update={"latitude": None, "longitude": None, "position_m": tuple(next(positions))})
        for spot in spots
    )


def _areas_in_metres(areas: tuple[Area, ...], model: ModelSettings) -> tuple[Area, ...]:
    corners = map(tuple, to_metres(model, [corner for area in areas for corner in area.corners_deg or ()]).tolist())
    return tuple(
        area.model_copy(update={"corners_deg": None, "corners_m": tuple(islice(corners, len(area.corners_deg)))})
        if area.corners_deg is not None
        else area
        for area in areas
    )
