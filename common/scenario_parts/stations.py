"""A scenario's stations: listing them, placing them, and filling in what each takes from its tier."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from vhetnet.common.basics.errors import suggest
from vhetnet.common.basics.limits import MAX_STATIONS, check_channel_size
from vhetnet.common.geography.layout import located
from vhetnet.common.geography.projection import to_metres
from vhetnet.common.scenario_parts.keys import PAPER, ScenarioKeys
from vhetnet.common.settings.csi import Csi, Sharing
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.settings.stations import Station, StationDefaults, haps_names


def listed_stations(keys: ScenarioKeys) -> tuple[Station, ...]:
    """From `sites` with what [[stations]] amends or adds, from [[stations]] alone, or from the tiers' counts."""
    has_counts = (keys.macro.count, keys.haps.count) != (None, None)
    if not keys.sites:
        if keys.stations and has_counts:
            raise ValueError("give either [[stations]] or `macro.count` and `haps.count`, not both")
        if keys.csi is not None and not keys.stations and not has_counts:
            raise ValueError(
                "`csi` at the top level leaves the stations to the channel, which this process does not open; "
                "set `users`, and list the stations by name as [[stations]]"
            )
        names = [f"mbs-{n + 1}" for n in range(keys.of_tier("macro", "count"))]
        return keys.stations or tuple(Station(name=n) for n in names + haps_names(keys.of_tier("haps", "count")))
    if keys.macro.count is not None:
        raise ValueError("`sites` lists the macro stations; leave `macro.count` out")
    listed = [*keys.sites, *(Station(name=name) for name in haps_names(keys.haps.count or 0))]
    unamended = {station.name.casefold(): position for position, station in enumerate(listed)}
    for station in keys.stations:
        if (position := unamended.pop(station.name.casefold(), None)) is not None:
            listed[position] = listed[position].amended(station)
        elif station.tier == "macro" and (station.latitude, station.position_m, station.csi) == (None, None, None):
            advice = suggest(station.name, [site.name for site in keys.sites])
            raise ValueError(f"station '{station.name}' is not among the `sites`, and has no position; {advice:.200}")
        else:
            listed.append(station)
    return tuple(listed)


def model_around(model: ModelSettings, listed: tuple[Station, ...]) -> ModelSettings:
    """Fit the model's area to the ground sites, also those switched off, so that no switch or HAPS moves a user."""
    ground = [station for station in listed if station.tier == "macro"] or listed
    in_degrees = [(s.latitude, s.longitude) for s in ground if s.latitude is not None and s.longitude is not None]
    if not in_degrees and model.placement is None:
        return model
    grid = _grid(len(ground), model.area_m)
    in_metres = [station.position_m or spot for station, spot in zip(ground, grid, strict=True)]
    return located(model, in_degrees, in_metres)


def filled_stations(keys: ScenarioKeys, listed: tuple[Station, ...]) -> tuple[Station, ...]:
    """One station for each sector of those listed, with a position and the values of its tier."""
    kinds = [station.tier for station in listed]
    spots = {kind: iter(_grid(kinds.count(kind), keys.model.area_m)) for kind in PAPER}
    tiers = {kind: _inherited(keys, kind) for kind in set(kinds)}
    sites = [_filled(keys, s, kind, tiers[kind], next(spots[kind])) for s, kind in zip(listed, kinds, strict=True)]
    filled = [sector for site in sites for sector in site.in_sectors()]
    if not 1 <= len(filled) <= MAX_STATIONS:
        raise ValueError(f"there are {len(filled)} stations; the number must be between 1 and {MAX_STATIONS}")
    if twice := repeated(station.name.casefold() for station in filled):
        raise ValueError(f"two stations are named '{twice[0]}'; rename one")
    is_limited = keys.least_users_per_station is not None
    return _with_sharing(filled, Sharing("", (), is_limited, keys.user_antennas, keys.time_slots))


def _inherited(keys: ScenarioKeys, kind: str) -> dict[str, Any]:
    """What the stations of one kind take over unless they set it."""
    values = {key: keys.of_tier(kind, key) for key in StationDefaults.model_fields}
    return {key: value for key, value in values.items() if value is not None}


def _filled(
    keys: ScenarioKeys, station: Station, kind: str, inherited: dict[str, Any], spot: tuple[float, float]
) -> Station:
    values = dict(inherited)
    is_simulated = station.csi is None and keys.csi is None
    if station.latitude is not None:
        spot = tuple(to_metres(keys.model, np.array([station.latitude, station.longitude]))[0].tolist())
    position_m = station.position_m
    if position_m is None and (is_simulated or station.latitude is not None):
        position_m = (*spot, keys.of_tier(kind, "height_m"))
    if position_m is not None and station.height_m is not None:
        position_m = (*position_m[:2], station.height_m)
    if is_simulated:
        antennas = math.prod(station.antennas or values["antennas"])
        what = f"station '{station.name}'"
        heard, served = keys.heard_by(station, kind), keys.limit_of(station, kind)
        if heard < min(2 * served, keys.users):
            raise ValueError(f"{what} has `heard_users`, which needs `users_per_station` of at most half as many")
        columns = heard * keys.user_antennas
        check_channel_size(antennas, columns, keys.subcarriers or 1, what, served, keys.user_antennas)
    else:
        del values["antennas"]
        values["csi"] = keys.csi
    missing = {key: value for key, value in values.items() if getattr(station, key) is None}
    if is_simulated and keys.pilots is not None:
        missing["csi_error_db"] = None
    return station.model_copy(update=missing | {"kind": kind, "position_m": position_m})


def repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _with_sharing(stations: list[Station], common: Sharing) -> tuple[Station, ...]:
    """Tell each `csi` which station reads it, and which others read the same array and the same choice of stations."""

    def array_of(csi: Csi) -> Hashable:
        chosen = None if csi.select is None else csi.select.station
        return csi.file, csi.plugin, csi.stream, csi.variable, csi.axes, chosen

    names: dict[Hashable, list[str]] = defaultdict(list)
    for station in stations:
        if station.csi is not None:
            names[array_of(station.csi)].append(station.name)
    readers = {array: tuple(listed) for array, listed in names.items()}
    shared = []
    for station in stations:
        if station.csi is not None:
            sharing = common._replace(name=station.name, names=readers[array_of(station.csi)])
            station = station.model_copy(update={"csi": station.csi.shared(sharing)})
        shared.append(station)
    return tuple(shared)


def _grid(count: int, side: float) -> list[tuple[float, float]]:
    """The centres of a near-square grid over the area, row by row."""
    rows = max(1, math.isqrt(count))
    lengths = [count // rows + (row < count % rows) for row in range(rows)]
    return [((n + 0.5) * side / k, (row + 0.5) * side / rows) for row, k in enumerate(lengths) for n in range(k)]
