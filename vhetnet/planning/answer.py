"""What a plan's study says: each case's users, the groups among them, the platforms, and each site's backhaul."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.channel_models.propagation import LIGHT_MPS
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.geography.projection import to_degrees
from vhetnet.common.radio.mcs import SCHEMES
from vhetnet.common.simulation.world import user_positions
from vhetnet.planning.cases import MAIN_WAYS, Question, Way
from vhetnet.planning.ground import outlying_sites
from vhetnet.planning.outcomes import Effect, Outcome, Users
from vhetnet.planning.sites import PlannedSite, sites_of
from vhetnet.studies.records import SolveRecord
from vhetnet.studies.results import Results
from vhetnet.studies.study import Case

EFFECTS: dict[str, tuple[Way, Way]] = {
    "haps_uncoordinated": ("today", "haps_uncoordinated"),
    "haps_own_band": ("today", "haps_own_band"),
    "coordination": ("today", "coordinated"),
    "haps_coordinated": ("coordinated", "haps_coordinated"),
}
"""The changes that a plan judges, each from one case to another. Each keeps the HAPS and coordination apart."""
WITH_A_PLATFORM: tuple[Way, ...] = (
    "haps_uncoordinated", "haps_own_band", "haps_coordinated", "known_directions",
    "light_own_band", "light_coordinated",
)  # fmt: skip
_SAME_STATIONS: dict[Way, Way] = {
    "coordinated": "today",
    "joint": "today",
    "haps_own_band": "haps_uncoordinated",
    "haps_coordinated": "haps_uncoordinated",
    "known_directions": "haps_uncoordinated",
    "light_own_band": "light_coordinated",
}
"""For a case that does not find whose uplink fails, the one that does."""


class Platform(NamedTuple):
    """The HAPS of one case. Where there are several, watts and traffic are their sums."""

    antennas: tuple[int, int]
    size_m: tuple[float, float]
    budget_w: float
    used_w: float | None
    feeder_mbps: float


class SiteBackhaul(NamedTuple):
    """In Mbit/s under coordination with the HAPS, as means over the drops."""

    site: PlannedSite
    coordination_mbps: float
    user_data_mbps: float


class Answer:
    def __init__(self, results: Results) -> None:
        self.results, self.question = results, Question.of(results.study)
        overhead = results.facts["settings"].get("radio", {}).get("overhead")  # whose default has changed
        radio = results.study.document["radio"] | ({} if overhead is None else {"overhead": overhead})
        self.document = results.study.document | {"radio": radio}
        main = self.question.ways["haps_coordinated"]
        self.scenario = main.scenario(self.document)
        needed = [main, self.question.ways["coordinated"], *(c for c in self.question.ways.values() if c.uplink)]
        self.drops = [drop for drop in results[main].solved if all(drop in results[case].solved for case in needed)]
        """Those that are solved with and without the HAPS."""
        if not self.drops:
            raise InputError(f"no drop is solved both with and without the HAPS: {results.failures() or 'resume it'}")
        self.on_air = results[main].has("on_air_median_mbps")
        """Whether the users move, so that the rates are those when the beams are sent."""
        found = {way: self._outcome(case, way) for way, case in self.question.ways.items()}
        self.outcomes = {way: outcome for way, outcome in found.items() if outcome.drops}
        self.effects = {name: effect for name, ways in EFFECTS.items() if (effect := self.effect(*ways))}

    def _outcome(self, case: Case, way: Way) -> Outcome:
        with_uplink = case if case.uplink else self.question.ways.get(_SAME_STATIONS.get(way, way), case)
        solved, uplinks, drops = self.results[case].solved, self.results[with_uplink].solved, {}
        for drop in (drop for drop in self.drops if drop in solved):
            rates = np.array(solved[drop].get("on_air_rate_mbps") or solved[drop]["rate_mbps"])
            fails = uplinks.get(drop, {}).get("uplink_fails", [])
            drops[drop] = Users(rates, ~np.isin(np.arange(len(rates)), fails))
        return Outcome(drops, self.question.target_mbps)

    def effect(self, before: Way, after: Way) -> Effect | None:
        """None if a case is lacking, as in a plan of an earlier release."""
        if before not in self.outcomes or after not in self.outcomes:
            return None
        return Effect.between(self.outcomes[before], self.outcomes[after])

    @property
    def complete_outcomes(self) -> dict[Way, Outcome]:
        """The main cases that have every drop, and so a rate for each user on the map."""
        main = ((way, self.outcomes[way]) for way in MAIN_WAYS if way in self.outcomes)
        return {way: outcome for way, outcome in main if len(outcome.drops) == len(self.drops)}

    @property
    def is_saturated(self) -> bool:
        """Whether the median user has the most that its radio can take, even without the HAPS."""
        radio = self.scenario.radio
        most_mbps = SCHEMES[radio.top_mcs].se * self.scenario.user_antennas * (radio.data_mhz or 0)
        return math.isclose(self.outcomes["coordinated"].figures.median.mean, most_mbps, rel_tol=1e-4)

    @cached_property
    def sites(self) -> list[PlannedSite]:
        return sites_of(self.document)

    @property
    def masts(self) -> list[PlannedSite]:
        return [site for site in self.sites if site.kind == "macro"]

    @cached_property
    def positions_m(self) -> dict[int, Array]:
        """Of the users, by drop."""
        scenario = self.scenario
        return {drop: user_positions(scenario.model, scenario.users, scenario.seed + drop) for drop in self.drops}

    @cached_property
    def groups(self) -> dict[str, dict[Way, Outcome]]:
        """The users that have rows of their own, by the group's name in plan.json."""
        return {
            name: {way: outcome.of(members) for way, outcome in self.outcomes.items()}
            for name, members in self._members()
            if any(mask.any() for mask in members.values())
        }

    def _members(self) -> Iterator[tuple[str, dict[int, Array]]]:
        from scipy.spatial import KDTree

        places = np.array([site.position_m for site in self.masts])
        nearest = {drop: KDTree(places).query(users)[1] for drop, users in self.positions_m.items()}
        is_dead = np.array([not site.working for site in self.masts])
        is_outlying = outlying_sites([(a, b) for a, b in to_degrees(self.scenario.model, places).tolist()])
        for name, of_site in (("near_dead_sites", is_dead), ("near_outlying_sites", is_outlying)):
            yield name, {drop: of_site[sites] for drop, sites in nearest.items()}
        placement = self.scenario.model.placement
        for number, spot in enumerate(placement.hot_spots if placement else (), 1):
            distances = {n: np.linalg.norm(users - spot.position_m, axis=1) for n, users in self.positions_m.items()}
            yield f"hot_spot_{number}", {drop: each <= spot.radius_m for drop, each in distances.items()}

    def platform(self, case: Case) -> Platform:
        scenario, records = case.scenario(self.document), list(self.results[case].solved.values())
        stations = [station for station in scenario.stations if station.kind == "haps"]
        columns, rows = stations[0].antennas or (1, 1)
        element_m = scenario.model.antenna_spacing * LIGHT_MPS / (1e9 * scenario.model.carrier_ghz)
        used = [sum(record["sent_w"].values()) for record in records if "sent_w" in record]
        feeder = [sum(record["backhaul"][s.name]["user_data_bps"] or 0 for s in stations) for record in records]
        return Platform(
            (columns, rows),
            (columns * element_m, rows * element_m),
            sum(10 ** ((station.power_dbm or 0) / 10 - 3) for station in stations),
            float(np.mean(used)) if used else None,
            float(np.mean(feeder)) / 1e6 if feeder else math.nan,
        )

    @cached_property
    def platforms(self) -> dict[Way, Platform]:
        ways = (way for way in WITH_A_PLATFORM if way in self.outcomes)
        return {way: self.platform(self.question.ways[way]) for way in ways}

    @cached_property
    def arrays(self) -> dict[tuple[int, int], Outcome]:
        """Under coordination with each array on the HAPS, from the smallest to the largest."""
        cases = *self.question.arrays, self.question.ways["haps_coordinated"]
        found = {self.platform(case).antennas: self._outcome(case, "haps_coordinated") for case in cases}
        return {array: found[array] for array in sorted(found, key=math.prod) if found[array].drops}

    @cached_property
    def backhaul(self) -> list[SiteBackhaul]:
        solved = self.results[self.question.ways["haps_coordinated"]].solved
        return [
            SiteBackhaul(site, *np.mean([_site_load(site, solved[drop]) for drop in self.drops], 0).tolist())
            for site in self.sites
            if site.working
        ]


def _site_load(site: PlannedSite, record: SolveRecord) -> tuple[float, float]:
    """Release 0.3.0 stored each sector's load. Sectors share users, so their sum is then an upper bound."""
    if "site_backhaul" in record:
        loads = [record["site_backhaul"][site.name]]
    else:
        loads = [record["backhaul"][station.name] for station in site.working]
    data_mbps = sum(load["user_data_bps"] or 0 for load in loads) / 1e6
    return sum(load["coordination_bps"] or 0 for load in loads) / 1e6, min(data_mbps, sum(record["rate_mbps"]))
