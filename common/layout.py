"""Where a simulation's stations and users stand: paths over a round Earth, and the layouts that look like mistakes."""

from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.world import user_positions

EARTH_RADIUS_M = 6_371_000
CRAMPED_M = 20
"""A network that is smaller than this, and than a hundredth of its area's side, was not typed in metres."""
LOWEST_PLATFORM_M = 50
Place = tuple[float, float, float]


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


def layout_warnings(scenario: Scenario) -> list[str]:
    """Where the positions of a simulation are probably not what the user meant. Channel files need none."""
    places = {s.name: (s.kind, s.position_m) for s in scenario.stations if s.csi is None and s.position_m is not None}
    if not places:
        return []
    macros = np.array([place[:2] for kind, place in places.values() if kind == "macro"]).reshape(-1, 2)
    platforms = {name: place for name, (kind, place) in places.items() if kind == "haps"}
    users = user_positions(scenario.model, scenario.users, scenario.seed)
    everyone = np.array([place[:2] for _, place in places.values()])
    wrong_unit = _not_in_metres(scenario.model, "stations", macros if len(macros) > 1 else everyone)
    if scenario.model.user_positions_m is not None:
        wrong_unit = wrong_unit or _not_in_metres(scenario.model, "users", users)
    found = [wrong_unit or _off_the_square(scenario.model, macros, users, platforms)]
    found += [_out_of_sight(name, place, users, scenario.model) for name, place in platforms.items()]
    return [text for text in found if text is not None]


def _not_in_metres(model: ModelSettings, what: str, points: Array) -> str | None:
    extent_m = float(np.hypot(*np.ptp(points, axis=0)))
    if not 0 < extent_m < min(CRAMPED_M, model.area_m / 100):
        return None
    return (
        f"All {what} lie within {extent_m:.2g} m of each other, so their positions look like degrees of latitude and "
        "longitude, or kilometres. Positions are in metres east and north; convert them."
    )


def _off_the_square(model: ModelSettings, macros: Array, users: Array, platforms: dict[str, Place]) -> str | None:
    """Sites that surround the square are fine. Those whose middle is at its edge or beyond have another origin."""
    side = model.area_m
    if not ((macros < 0) | (macros > side)).any() or (np.abs(macros.mean(0) - side / 2) < 0.4 * side).all():
        return None
    left = ["the users"] * (model.user_positions_m is None and bool(((users >= 0) & (users <= side)).all()))
    left += [f"station '{name}'" for name, place in platforms.items() if place[:2] == (side / 2, side / 2)]
    if not left:
        return None
    x, y = macros.mean(0)
    return (
        f"The macro stations lie around ({x:,.0f}, {y:,.0f}) m, away from {' and '.join(left)}: whatever has no "
        f"position falls in the square from (0, 0) to ({side:,.0f}, {side:,.0f}) m, as the origin is its corner. "
        "Shift the stations into it, or give the rest positions too."
    )


def _out_of_sight(name: str, place: Place, users: Array, model: ModelSettings) -> str | None:
    x, y, height_m = place
    if height_m <= LOWEST_PLATFORM_M:
        return f"The HAPS '{name}' is only {height_m:g} m up. Its height is in metres, such as 20000."
    ground_m = np.hypot(users[:, 0] - x, users[:, 1] - y)
    hidden = slant_path(ground_m, height_m, model.user_height_m).elevation_deg < 0
    if not hidden.any():
        return None
    return (
        f"The HAPS '{name}' is below the horizon of {hidden.sum():,} of the {len(users):,} users, at "
        f"{ground_m[hidden].min() / 1000:,.0f} km or more, so no real signal reaches them. Check its position, which "
        "is in metres."
    )
