"""The masts and platforms of a plan, with those that are out of service."""

from typing import NamedTuple

from vhetnet.common.scenario import Scenario, build_scenario
from vhetnet.common.settings.stations import Station
from vhetnet.studies.study import Settings


class PlannedSite(NamedTuple):
    name: str
    stations: tuple[Station, ...]
    working: tuple[Station, ...]

    @property
    def kind(self) -> str:
        return self.stations[0].tier

    @property
    def position_m(self) -> tuple[float, float]:
        x, y, _ = self.stations[0].position_m or (0, 0, 0)
        return x, y


def with_every_station(document: Settings) -> Scenario:
    """No switch moves a station or a user, so this scenario has the plan's metres."""
    tables = {key: [row | {"enabled": True} for row in document.get(key, [])] for key in ("sites", "stations")}
    return build_scenario(document | tables, what="plan")


def sites_of(document: Settings) -> list[PlannedSite]:
    working = {station.name for station in build_scenario(document, what="plan").stations}
    return [
        PlannedSite(site.name, site.stations, tuple(station for station in site.stations if station.name in working))
        for site in with_every_station(document).cooperation.sites
    ]
