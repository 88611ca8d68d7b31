"""Draws the users' positions as `[model.placement]` describes them.

Each user has random numbers of its own, so a network with more users keeps the places of one with fewer.
"""

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.placement import Area, Placement


def placed(placement: Placement, area_m: float, uniform: Array, rng: np.random.Generator) -> Array:
    """(users, 2) in metres. `uniform` holds each user's draw from the unit square, and `rng` gives all others."""
    row_order = rng.permutation(len(placement.spots))
    crowd, radius, angle = rng.random((len(uniform), 3)).T
    in_disc = np.sqrt(radius)[:, None] * np.stack([np.cos(2 * np.pi * angle), np.sin(2 * np.pi * angle)], 1)
    if placement.spots:
        positions = _at_spots(placement, row_order, uniform[:, 0], in_disc)
    elif placement.areas:
        positions = _in_areas(placement.areas, uniform)
    elif placement.outline_m is not None:
        positions = _in_polygon(np.array(placement.outline_m), uniform)
    else:
        positions = uniform * area_m
    hot_spot_of_user = np.searchsorted(np.cumsum([spot.share for spot in placement.hot_spots]), crowd, side="right")
    for index, spot in enumerate(placement.hot_spots):
        inside = hot_spot_of_user == index
        positions[inside] = np.array(spot.position_m) + spot.radius_m * in_disc[inside]
    return positions


def _at_spots(placement: Placement, row_order: Array, uniform: Array, in_disc: Array) -> Array:
    """Without weights each row is used once, in the file's order, before any is used again."""
    spots, users = np.array([spot.position_m for spot in placement.spots]), len(uniform)
    if placement.is_weighted:
        weights = np.cumsum([spot.weight or 0 for spot in placement.spots])
        return spots[np.searchsorted(weights, uniform * weights[-1], side="right")] + placement.spread_m * in_disc
    again = row_order[np.arange(len(spots), users) % len(spots)]
    return np.vstack([spots[np.sort(row_order[:users])], spots[again] + placement.spread_m * in_disc[len(spots) :]])


def _in_areas(areas: tuple[Area, ...], uniform: Array) -> Array:
    """A user's first number chooses its area by weight, and what is left of that number places it there."""
    bounds = np.r_[0, np.cumsum([area.weight for area in areas])]
    place = np.interp(uniform[:, 0] * bounds[-1], bounds, np.arange(len(bounds)))
    chosen, positions = np.minimum(place.astype(int), len(areas) - 1), np.empty_like(uniform)
    within = np.stack([place - chosen, uniform[:, 1]], 1)
    for area in np.unique(chosen):
        positions[chosen == area] = _in_polygon(np.array(areas[area].corners_m), within[chosen == area])
    return positions


def _in_polygon(corners: Array, uniform: Array) -> Array:
    """Maps the unit square onto a convex polygon with even density, through the triangles around its centre."""
    centre = corners.mean(0)
    first, second = corners - centre, np.roll(corners, -1, 0) - centre
    areas = np.abs(first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0])
    around = np.interp(uniform[:, 0] * areas.sum(), np.r_[0, np.cumsum(areas)], np.arange(len(corners) + 1))
    triangle = np.minimum(around.astype(int), len(corners) - 1)
    on_edge = first[triangle] + (around - triangle)[:, None] * (second - first)[triangle]
    return centre + np.sqrt(uniform[:, 1:]) * on_edge
