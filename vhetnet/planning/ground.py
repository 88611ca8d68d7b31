"""The ground that a plan covers: which rows of a list lie on it, and where its users stand."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.geography.areas import distances_from_m
from vhetnet.common.geography.layout import SAME_SITE_M, distances_m, middle_and_reach, outline, usual_margin_m
from vhetnet.common.geography.projection import Degrees, degrees_at, offsets_m
from vhetnet.planning.request import Circle

if TYPE_CHECKING:
    from shapely import Geometry

HAPS_REACH_M = 100_000
"""From 20 km up, a HAPS is 11° above the horizon at this distance. What lies farther out is likely a mistake."""
MAST_REACH_M = 5000
"""The longest link for which the standard's models are stated."""
FEWEST_FOR_A_SPACING = 12
"""The sites in a region tell its spacing, or else this many of the nearest."""
Keeps = Callable[[Array], Array]


def spacing_m(sites: Array) -> float | None:
    """The median distance from a site to its nearest neighbour, for rows of latitude and longitude."""
    offsets = offsets_m(tuple(sites[0]), sites)
    return 2 * usual_margin_m(offsets) if np.hypot(*np.ptp(offsets, axis=0)) > SAME_SITE_M else None


def keeps_sites(circle: Circle | None, region: "Geometry | None") -> Keeps | None:
    if region is not None:
        return partial(_in_or_beside, region)
    return None if circle is None else partial(_in_circle, circle)


def _in_circle(circle: Circle, sites: Array) -> Array:
    from_centre_m = distances_m(sites, circle.centre)
    if from_centre_m.min() > circle.radius_m:
        raise InputError(
            f"no site lies within {circle.radius_m / 1000:g} km of --near; the nearest is "
            f"{from_centre_m.min() / 1000:,.1f} km away. Raise --radius-km, or check that the latitude is first"
        )
    return from_centre_m <= circle.radius_m


def _in_or_beside(region: "Geometry", sites: Array) -> Array:
    """The masts just outside a region serve its users, and interfere with them, so their first ring is kept."""
    outside_m = distances_from_m(region, sites)
    if outside_m.min() > HAPS_REACH_M:
        raise InputError(f"the nearest site is {outside_m.min() / 1000:,.0f} km from --region; check both files")
    nearest = np.argsort(outside_m)[: max(np.count_nonzero(outside_m == 0), FEWEST_FOR_A_SPACING)]
    is_kept: Array = outside_m <= outside_m.min() + min(spacing_m(sites[nearest]) or 0, 2 * MAST_REACH_M)
    return is_kept


def users_reach_m(sites: Array) -> float:
    """Without a region or a circle, a row of users counts if it lies this near to a site."""
    return max(spacing_m(sites) or 0, MAST_REACH_M)


def keeps_users(sites: Array, circle: Circle | None, region: "Geometry | None") -> Keeps:
    def keeps(degrees: Array) -> Array:
        if region is not None:
            return distances_from_m(region, degrees) == 0
        if circle is not None:
            return distances_m(degrees, circle.centre) <= circle.radius_m
        from scipy.spatial import KDTree

        centre = tuple(sites[0])
        is_near: Array = KDTree(offsets_m(centre, sites)).query(offsets_m(centre, degrees))[0] <= users_reach_m(sites)
        return is_near

    return keeps


def outlying_sites(sites: Sequence[Degrees]) -> Array:
    """A mask of the sites that lie far from the others, yet under the same HAPS."""
    middle, reach_m = middle_and_reach(sites)
    from_middle_m = distances_m(sites, middle)
    return (reach_m < from_middle_m) & (from_middle_m <= HAPS_REACH_M)


def areas_with_outlying_sites(sites: Sequence[Degrees], margin_m: float | None) -> list[dict[str, Any]]:
    """The outline of the other sites, and a disc around each outlying one. Each has users by its number of sites."""
    middle, reach_m = middle_and_reach(sites)
    offsets = offsets_m(middle, sites)
    town = offsets[distances_m(sites, middle) <= reach_m]
    outlines = [(outline(town, margin_m or usual_margin_m(town)), len(town))]
    for site in offsets[outlying_sites(sites)]:
        nearest_m = np.partition(np.linalg.norm(offsets - site, axis=1), 1)[1]
        outlines.append((outline(site[None], float(np.clip(nearest_m / 2, SAME_SITE_M, MAST_REACH_M)))[::4], 1))
    return [
        {"corners_deg": np.round(degrees_at(middle, np.array(corners)), 7).tolist(), "weight": weight}
        for corners, weight in outlines
    ]
