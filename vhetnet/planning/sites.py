"""The masts and platforms of a scenario. The sectors of one mast are stations of their own, and one site."""

from collections import defaultdict
from typing import NamedTuple

from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.stations import Station


class PlannedSite(NamedTuple):
    name: str
    position_m: tuple[float, float]
    stations: list[Station]


def sites_of(scenario: Scenario, kind: str = "macro") -> list[PlannedSite]:
    """The stations of one kind, grouped by where they stand, to the metre."""
    groups: dict[tuple[float, float], list[Station]] = defaultdict(list)
    for station in scenario.stations:
        if station.kind == kind and station.position_m is not None:
            groups[round(station.position_m[0]), round(station.position_m[1])].append(station)
    return [PlannedSite(_shared_name(stations), position, stations) for position, stations in groups.items()]


def _shared_name(stations: list[Station]) -> str:
    """Sectors are named NAME-1 or NAME-120. Where the stations have names of their own, the first stands for all."""
    stems = {station.name.rpartition("-")[0] for station in stations}
    return (stems.pop() if len(stems) == 1 < len(stations) else "") or stations[0].name
