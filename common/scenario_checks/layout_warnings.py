"""The layouts of a simulation that look like mistakes, such as degrees that were typed as metres."""

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.geography.earth import slant_path
from vhetnet.common.scenario import Scenario
from vhetnet.common.scenario_checks.model_ranges import range_warnings
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.simulation.world import user_positions

CRAMPED_M = 20
"""A network that is smaller than this, and than a hundredth of its area's side, was not typed in metres."""
LOWEST_PLATFORM_M = 50
Place = tuple[float, float, float]


def layout_warnings(scenario: Scenario) -> list[str]:
    """Where the positions of a simulation are probably not what the user meant, or else outside a model's range."""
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
    found = [wrong_unit or _off_the_square(scenario.model, macros, platforms)]
    found += [_out_of_sight(name, place, users, scenario.model) for name, place in platforms.items()]
    return [text for text in found if text is not None] or range_warnings(scenario)


def _not_in_metres(model: ModelSettings, what: str, points: Array) -> str | None:
    extent_m = float(np.hypot(*np.ptp(points, axis=0)))
    if not 0 < extent_m < min(CRAMPED_M, model.area_m / 100):
        return None
    return (
        f"All {what} lie within {extent_m:.2g} m of each other, so their positions look like degrees of latitude and "
        "longitude, or kilometres. `position_m` is in metres; give degrees as `latitude` and `longitude`."
    )


def _off_the_square(model: ModelSettings, macros: Array, platforms: dict[str, Place]) -> str | None:
    """Sites that surround the square are fine. Those whose middle is at its edge or beyond have another origin."""
    side = model.area_m
    if not ((macros < 0) | (macros > side)).any():
        return None
    x, y = middle = np.median(macros, 0)  # which one stray site does not move
    if (np.abs(middle - side / 2) < 0.4 * side).all():
        return None
    left = ["the users"] if model.user_positions_m is None and model.placement is None else []
    left += [f"station '{name}'" for name, place in platforms.items() if place[:2] == (side / 2, side / 2)]
    if not left:
        return None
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
