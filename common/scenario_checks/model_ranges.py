"""Where each built-in channel model holds, the warnings for a scenario that leaves that, and the bands of a HAPS."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.geography.earth import slant_path
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.stations import Station
from vhetnet.common.simulation.world import user_positions

Interval = tuple[float, float]
ANY_HEIGHT_M = -math.inf, math.inf
TOP_OF_FR1_GHZ = 7.125
"""No model has the gases, the rain or the blockage by bodies that count above this."""
SITES_THAT_MATTER, FARTHEST_THAT_MATTERS = 3, 2
"""A user depends on this many of its nearest sites, if they are within this multiple of the nearest's distance."""


class ModelRange(NamedTuple):
    carrier_ghz: Interval
    station_height_m: Interval = ANY_HEIGHT_M
    user_height_m: Interval = ANY_HEIGHT_M
    longest_link_m: float = math.inf
    least_elevation_deg: float = 0


_PAPER = ModelRange((0.1, TOP_OF_FR1_GHZ))
# The standard's urban masts are 25 m high. Its loss hardly follows the height, so we allow a little either way.
_URBAN = ModelRange((0.5, TOP_OF_FR1_GHZ), station_height_m=(15, 40), longest_link_m=5000)
# Rural links may be 10 km long under a line of sight, but fewer than 1% have one beyond 5 km.
_RURAL = ModelRange((0.5, 7), station_height_m=(10, 150), user_height_m=(1, 10), longest_link_m=5000)
_S_BAND = ModelRange((1.9, 4), least_elevation_deg=10)
RANGES = {
    "free-space": _PAPER,
    "uma-nlos": _URBAN,
    "uma": _URBAN,
    "rma": _RURAL,
    "rician": _PAPER,
    "ntn-dense-urban": _S_BAND,
    "ntn-urban": _S_BAND,
    "ntn-suburban": _S_BAND,
    "ntn-rural": _S_BAND,
}
"""By the names in `CHANNEL_MODELS`."""

HAPS_BANDS_MHZ = (694, 960), (1710, 1980), (2010, 2025), (2110, 2170), (2500, 2690)
"""Identified for a HAPS as a mobile base station: 1,885 to 2,170 MHz of old, and the rest by WRC-23."""


def is_haps_band(carrier_ghz: float) -> bool:
    """Whether the carrier is in a band that the ITU identifies for a HAPS as a base station, in some region."""
    return any(lowest <= round(1000 * carrier_ghz, 6) <= highest for lowest, highest in HAPS_BANDS_MHZ)


def haps_band_warning(carrier_ghz: float) -> str | None:
    if is_haps_band(carrier_ghz):
        return None
    *most, last = (f"{lowest:,} to {highest:,}" for lowest, highest in HAPS_BANDS_MHZ)
    return (
        f"{carrier_ghz:g} GHz is in no band that the ITU identifies for a HAPS as a base station. Those are "
        f"{', '.join(most)} and {last} MHz."
    )


def range_warnings(scenario: Scenario) -> list[str]:
    """A warning for each way in which the simulated stations lie outside their models' ranges.

    No text depends on where the seed has put the users, so that a study of many networks states each once.
    """
    found: list[str] = []
    for kind, name in (("macro", scenario.model.terrestrial), ("haps", scenario.model.aerial)):
        stations = [station for station in scenario.stations if station.csi is None and station.kind == kind]
        if stations and name in RANGES:
            found += [f'The channel model "{name}" holds for {what}' for what in _outside(scenario, name, stations)]
    return found


def _outside(scenario: Scenario, name: str, stations: Sequence[Station]) -> Iterator[str]:
    model, valid = scenario.model, RANGES[name]
    places = np.array([station.position_m for station in stations])
    lowest, highest = valid.carrier_ghz
    if not lowest <= model.carrier_ghz <= highest:
        yield f"carriers of {lowest:g} to {highest:g} GHz, so at {model.carrier_ghz:g} GHz its losses are a guess."
    lowest, highest = valid.station_height_m
    if len(odd := np.flatnonzero((places[:, 2] < lowest) | (places[:, 2] > highest))):
        more = f", and {len(odd) - 1:,} more of the {len(stations):,} stations are outside that" * (len(odd) > 1)
        yield f"masts of {lowest:g} to {highest:g} m. '{stations[odd[0]].name}' is {places[odd[0], 2]:g} m high{more}."
    lowest, highest = valid.user_height_m
    if not lowest <= model.user_height_m <= highest:
        yield f"users at {lowest:g} to {highest:g} m above the ground, and `user_height_m` is {model.user_height_m:g}."
    users = user_positions(model, scenario.users, scenario.seed)
    if _depend_on_long_links(users, places[:, :2], valid.longest_link_m):
        advice = ' For the countryside, set `model.terrestrial = "rma"`.' * (valid is _URBAN)
        yield (
            f"links of up to {valid.longest_link_m / 1000:g} km. Some users are farther from their nearest sites, and "
            f"their losses are extrapolated.{advice}"
        )
    if valid.least_elevation_deg and 0 <= _lowest_elevation_deg(users, places) < valid.least_elevation_deg:
        yield (
            f"elevations from {valid.least_elevation_deg:g}°. Some users see every HAPS lower, and get the clutter of "
            "that elevation, which overstates their rates."
        )


def _depend_on_long_links(users: Array, sites: Array, longest_m: float) -> bool:
    if np.hypot(*np.ptp(np.vstack([users, sites]), axis=0)) <= longest_m:
        return False
    from scipy.spatial import KDTree

    distance_m, _ = KDTree(np.unique(sites, axis=0)).query(users, SITES_THAT_MATTER)
    return bool(((distance_m > longest_m) & (distance_m <= FARTHEST_THAT_MATTERS * distance_m[:, :1])).any())


def _lowest_elevation_deg(users: Array, platforms: Array) -> float:
    """Of the platform that each user sees highest."""
    each = [slant_path(np.hypot(*(users - (x, y)).T), height_m, 0).elevation_deg for x, y, height_m in platforms]
    return float(np.max(each, axis=0).min())
