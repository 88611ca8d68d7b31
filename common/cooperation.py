"""How far the stations of a network cooperate. Both ends read it from the scenario.

Every design is the same one, with three choices:

- Whose channel a station **knows**, and so whom it can protect: `users_per_station`.
- Whose data it **carries**: `sites_per_user` and `backhaul_data_mbps`.
- With whom it **cancels** interference: `cancel_within`.

This module holds the limits. In each epoch the coordinator picks the users within them, in `coordinator/roster/`.
"""

import hashlib
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.basics.limits import MAX_SECTORS
from vhetnet.common.settings.methods import CancelWithin
from vhetnet.common.settings.stations import Backhaul, Station


class StationGroup(NamedTuple):
    """A site, whose stations share a clock and a backhaul; or the stations that one agent runs."""

    name: str
    stations: tuple[Station, ...]

    @property
    def data_limit_mbps(self) -> float:
        """The users' data that the backhaul can take: the lowest limit that any of the stations has."""
        return min(station.backhaul_data_mbps or math.inf for station in self.stations)

    @property
    def phase_error_deg(self) -> float:
        return max(station.phase_error_deg or 0 for station in self.stations)

    @property
    def backhaul(self) -> Backhaul:
        return next((station.backhaul for station in self.stations if station.backhaul is not None), Backhaul())

    @property
    def max_age_s(self) -> float | None:
        return min((station.max_age_s for station in self.stations if station.max_age_s is not None), default=None)


class Cooperation:
    """`known_users` gives a station's `users_per_station`.

    With `sites_design`, the sectors of a site design their beams together, and so they are one agent. Otherwise each
    station is an agent.
    """

    def __init__(
        self,
        stations: Sequence[Station],
        known_users: Callable[[Station], int | None],
        sites_per_user: int | None,
        cancel_within: CancelWithin,
        sites_design: bool,
    ) -> None:
        self.sites_per_user, self.cancel_within, self._known_users = sites_per_user, cancel_within, known_users
        self.sites = group_into_sites(stations)
        alone = {station.name: StationGroup(station.name, (station,)) for station in stations}
        self.agents = tuple(alone.values())
        if sites_design:
            self.agents = tuple(site if len(site.stations) > 1 else alone[site.stations[0].name] for site in self.sites)
        self._agents = {agent.name: agent for agent in self.agents}
        self._site_numbers = {station.name: n for n, site in enumerate(self.sites) for station in site.stations}
        self.knows_everyone = known_users(stations[0]) is None
        self.limits_data = any(math.isfinite(site.data_limit_mbps) for site in self.sites)

    @property
    def limits_carriage(self) -> bool:
        """Whether a site may be unable to carry a user that it knows."""
        return self.limits_data or (self.sites_per_user or math.inf) < len(self.sites)

    @property
    def is_full(self) -> bool:
        """Whether every station knows and carries every user, and cancels with every other station."""
        return self.knows_everyone and not self.limits_carriage and self.cancel_within == "network"

    def agent(self, name: str) -> StationGroup:
        """The stations of the agent with this name. The error says which name would be right."""
        if name in self._agents:
            return self._agents[name]
        if name in self._site_numbers:
            site = self.sites[self._site_numbers[name]]
            raise InputError(
                f"station '{name}' is a sector of the site '{site.name}', which is one agent with `cancel_within = "
                f"\"site\"`; start that agent with the name '{site.name}'"
            )
        if any(site.name == name for site in self.sites):
            raise InputError(
                f"'{name}' is a site, but in this run each station is an agent; start one for each of its sectors, or "
                'set `cancel_within = "site"` at both ends'
            )
        raise InputError(f"the scenario has no station '{name}'; {suggest(name, self._agents)}")

    def users_known_by(self, agent: StationGroup) -> int | None:
        """How many users the agent designs for, or None if no station has a limit. A site's sectors know the same."""
        return max(filter(None, map(self._known_users, agent.stations)), default=None)

    def site_number(self, agent: str) -> int:
        """The place in `sites` of the site where an agent stands."""
        return self._site_numbers[self._agents[agent].stations[0].name]


def group_into_sites(stations: Sequence[Station]) -> tuple[StationGroup, ...]:
    """Stations are of one site if `site` says so or, without that key, if they are of one kind and on one spot."""
    given = {station.site for station in stations if station.site is not None}
    groups: dict[Hashable, list[Station]] = defaultdict(list)
    for station in stations:
        if station.site is not None or station.name in given or station.position_m is None:
            groups[station.site or station.name].append(station)
        else:
            groups[station.kind, round(station.position_m[0]), round(station.position_m[1])].append(station)
    taken = given | {station.name for station in stations}
    sites = []
    for key, members in groups.items():
        name = key if isinstance(key, str) else _shared_stem(members, taken)
        taken.add(name)
        sites.append(StationGroup(name, tuple(members)))
    return tuple(sites)


def _shared_stem(stations: list[Station], taken: set[str]) -> str:
    """Sectors are named NAME-1 or NAME-120. Where the stations have names of their own, the first stands for all."""
    stems = {station.name.rpartition("-")[0].strip() for station in stations}
    is_shared = len(stems) == 1 < len(stations) and stems.isdisjoint({"", ".", ".."}) and stems.isdisjoint(taken)
    return stems.pop() if is_shared else stations[0].name


def check_sites(cooperation: Cooperation, stations: Sequence[Station]) -> None:
    """Raise a `ValueError` for a site that cannot be told from a station, or that is too large for one agent."""
    site_of_name = {station.name.casefold(): station.site for station in stations}
    for site in cooperation.sites:
        if site_of_name.get(site.name.casefold()) not in (None, site.name):
            raise ValueError(f"the site '{site.name}' has the name of a station of another site; rename one")
    for agent in cooperation.agents:
        if len(agent.stations) > MAX_SECTORS:
            raise ValueError(
                f"the site '{agent.name}' has {len(agent.stations)} stations; it may have 1 to {MAX_SECTORS}"
            )


def site_digest(digests: Sequence[bytes]) -> bytes:
    """The fingerprint of an agent's simulated channel, from those of its stations."""
    return digests[0] if len(digests) == 1 else hashlib.sha256(b"".join(sorted(digests))).digest()[:8]
