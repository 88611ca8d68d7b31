"""Paths over a round Earth."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array

EARTH_RADIUS_M = 6_371_000


class SlantPath(NamedTuple):
    range_m: Array  # at least 1
    elevation_deg: Array  # of the platform, above the user's horizon
    off_nadir_deg: Array  # of the user, from straight below the platform


def slant_path(ground_m: Array, height_m: float, user_height_m: Array | float) -> SlantPath:
    """From a platform to users who are `ground_m` from the point below it, measured along a round Earth."""
    arc = np.minimum(ground_m / EARTH_RADIUS_M, np.pi)
    user_radius_m = EARTH_RADIUS_M + user_height_m
    across_m = user_radius_m * np.sin(arc)
    down_m = height_m - user_height_m + 2 * user_radius_m * np.sin(arc / 2) ** 2
    off_nadir = np.arctan2(across_m, down_m)
    return SlantPath(np.maximum(np.hypot(across_m, down_m), 1), 90 - np.degrees(off_nadir + arc), np.degrees(off_nadir))
