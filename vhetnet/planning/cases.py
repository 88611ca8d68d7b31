"""From a site list to the study that answers a plan: its defaults, and its cases."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple, Self

from vhetnet.common.documents import overridden
from vhetnet.common.errors import InputError
from vhetnet.common.geography.sites import read_sites
from vhetnet.common.methods import check_method, find_method
from vhetnet.common.scenario import Scenario, build_scenario
from vhetnet.planning.sites import sites_of
from vhetnet.studies.grid import networks_available
from vhetnet.studies.study import Case, OwnMethods, Settings, Study

USERS_PER_SITE = 10
DEFAULTS: Settings = {
    "method": "price",
    "model.terrestrial": "uma",
    "model.aerial": "ntn-urban",
    "macro.element": "3gpp",
    "macro.tilt_deg": 6,
    "haps.element": "3gpp",
    "subcarriers": 8,
    "csi_error_db": -25,
    "radio.bandwidth_mhz": 20,
    "radio.evm_percent": 3.5,
}
NOISE_FIGURE_DB = 7
MACRO_USERS, HAPS_USERS = 64, 512
"""The most users that a station of each kind serves. A HAPS covers many cells, and needs many."""
HAPS_ARRAYS = (8, 8), (16, 16), (32, 32)
CELLULAR, JOINT = "vhetnet.planning.cellular:Cellular", "compressed"
JOINT_EVERY = 5
"""The joint design is by far the costliest case, so it runs on every fifth drop."""
MOST_JOINT_WORK = 1e9
"""It is left out beyond this many subcarriers × antennas × streams²."""
WITHOUT_HAPS = "haps.enabled"


class PlanCases(NamedTuple):
    """What each case of a plan's study is for."""

    with_haps: Case
    without_haps: Case
    other_arrays: list[Case]
    other_methods: list[Case]
    """Without the HAPS: the stations on their own, and designing their beams jointly."""

    @classmethod
    def of(cls, study: Study) -> Self:
        with_haps, without_haps, *others = study.cases
        arrays = [case for case in others if WITHOUT_HAPS not in case.settings]
        return cls(with_haps, without_haps, arrays, [case for case in others if case not in arrays])


def plan_study(sites: Path, document: Mapping[str, Any], overrides: Settings, drops: int, home: Path) -> Study:
    """`document` holds a scenario's keys, if there is one, and `home` is its folder. Everything is checked here."""
    completed = _with_defaults(overridden(document, {"sites": str(sites), **overrides}), home)
    scenario = build_scenario(completed, what="plan")
    _check(scenario, home)
    without = Case(scenario.method, {WITHOUT_HAPS: False})
    comparisons = (case for case in _comparisons(scenario, completed) if _can_run(case, completed))
    cases = Case(scenario.method), without, *comparisons
    doubts = tuple(read_sites(sites.expanduser()).warnings)
    return Study("plan", completed, cases, drops, warnings=doubts, own_methods=OwnMethods(str(home)))


def _with_defaults(document: Settings, home: Path) -> Settings:
    """Fill in what the user has not set, in two steps, since the later defaults depend on the earlier ones."""
    document = _filled(document, DEFAULTS | _designs(document, home))
    if not _has(document, "macro.sectors") and isinstance(document["sites"], list):
        # A row with a bearing is one sector. Any other is a whole site.
        document["sites"] = [{"sectors": 1} | row if "bearing_deg" in row else row for row in document["sites"]]
    scenario = build_scenario(_filled(document, {"macro.sectors": 3}), what="plan")
    later: Settings = {"macro.sectors": 3}
    if not any(station.kind == "haps" for station in scenario.stations):
        later["haps.count"] = 1
    placement = scenario.model.placement
    if placement is None or not placement.spots or placement.is_weighted:  # else the file of users gives their number
        later["users"] = USERS_PER_SITE * max(len(sites_of(scenario)), 1)
    return _filled(document, later)


def _designs(document: Settings, home: Path) -> Settings:
    """The defaults that the user's method or another of their keys may rule out."""
    name = build_scenario({"method": document.get("method", DEFAULTS["method"])}, what="plan").method
    serves, designs = find_method(name, home).serves, dict[str, Any]()
    if "noise_dbm" not in document:
        designs["radio.noise_figure_db"] = NOISE_FIGURE_DB
    if "fairness" in serves and "min_sinr_db" not in document:
        designs["fairness"] = "band"
    if "users_per_station" in serves:
        designs["haps.users_per_station"] = HAPS_USERS
        if "users_per_station" not in document:
            designs["macro.users_per_station"] = MACRO_USERS
    return designs


def _filled(document: Settings, defaults: Settings) -> Settings:
    return overridden(document, {key: value for key, value in defaults.items() if not _has(document, key)})


def _has(document: Settings, key: str) -> bool:
    """A table that is no table counts as having every key, and validation then reports it."""
    table, _, last = key.rpartition(".")
    inner = document.get(table, {}) if table else document
    return not isinstance(inner, Mapping) or last in inner


def _check(scenario: Scenario, home: Path) -> None:
    kinds = {station.kind for station in scenario.stations}
    if "haps" not in kinds:
        raise InputError("a plan compares the sites with and without a HAPS, but the settings leave none; set one")
    if "macro" not in kinds:
        raise InputError("a plan needs at least one ground site that is switched on; check the list's columns")
    if scenario.radio.bandwidth_mhz is None:
        raise InputError("a plan gives rates in Mbit/s, which need a bandwidth; set `radio.bandwidth_mhz`")
    if measured := next((station for station in scenario.stations if station.csi is not None), None):
        raise InputError(
            f"a plan draws new users for each drop, but station '{measured.name}' has a `csi`; remove it, or compare "
            "on your channels with: vhetnet sweep --vary haps.enabled=false,true"
        )
    networks_available(scenario, home, start="")


def _comparisons(scenario: Scenario, document: Settings) -> Iterator[Case]:
    platforms = [station for station in scenario.stations if station.kind == "haps"]
    entries = [*document["sites"], *document.get("stations", [])]
    with_own_array = {e["name"] for e in entries if "antennas" in e} & {station.name for station in platforms}
    for columns, rows in HAPS_ARRAYS:
        if any(station.antennas != (columns, rows) for station in platforms):
            keys = "haps.antennas", *(f"stations.{name}.antennas" for name in sorted(with_own_array))
            yield Case(scenario.method, dict.fromkeys(keys, f"{columns}x{rows}"))
    limits = "users_per_station", "macro.users_per_station", "haps.users_per_station"
    everyone = {WITHOUT_HAPS: False, **dict.fromkeys(limits)}
    if scenario.method != CELLULAR:
        yield Case(CELLULAR, everyone)
    antennas = sum(math.prod(s.antennas or ()) for s in scenario.stations if s.kind == "macro")
    work = (scenario.subcarriers or 1) * antennas * scenario.streams**2
    if find_method(scenario.method).optimizes != "true" and work <= MOST_JOINT_WORK:
        yield Case(JOINT, everyone, every=JOINT_EVERY)


def _can_run(case: Case, document: Settings) -> bool:
    """A comparison that the size of the network or the user's keys rule out is left out, and the page says so."""
    try:
        check_method(case.scenario(document))
    except InputError:
        return False
    return True
