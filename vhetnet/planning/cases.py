"""The study that answers a plan: one case for each way to run the network, all on the same users."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple, Self

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_SNAPSHOT_ENTRIES
from vhetnet.common.methods import check_method
from vhetnet.common.methods.choice import DESIGNS
from vhetnet.common.scenario import Scenario, build_scenario
from vhetnet.common.scenario_parts.documents import overridden
from vhetnet.planning.network import Network, defaulted
from vhetnet.planning.request import TARGET_MBPS, Request
from vhetnet.studies.grid import networks_available
from vhetnet.studies.study import Case, OwnMethods, Settings, Study

Way = Literal[
    "today", "haps_uncoordinated", "haps_own_band", "coordinated", "haps_coordinated",
    "light_own_band", "light_coordinated", "known_directions", "joint",
]  # fmt: skip
"""A way to run the network. Those that begin with `light` have the light platform in place of the plan's HAPS."""
MAIN_WAYS: tuple[Way, ...] = "today", "haps_uncoordinated", "haps_own_band", "coordinated", "haps_coordinated"
BASELINE, JOINT = "single-cell", "compressed"
EARLIER_BASELINE = "vhetnet.planning.cellular:Cellular"
NO_HAPS: Settings = {"haps.enabled": False}
LIGHT_PLATFORM: Settings = {"antennas": "2x2", "power_dbm": 43}
USUAL_DROPS = 20
JOINT_EVERY = 5
"""The joint design is by far the costliest case, so it runs on every fifth drop."""


class Question(NamedTuple):
    """What a plan's study was asked, and what each of its cases is for."""

    ways: dict[Way, Case]
    arrays: list[Case]
    """Coordinated, with other arrays on the HAPS."""
    target_mbps: float
    account: list[str]

    def stored(self) -> Settings:
        ways, arrays = {way: case.key for way, case in self.ways.items()}, [case.key for case in self.arrays]
        return {"ways": ways, "arrays": arrays, "target_mbps": self.target_mbps, "account": self.account}

    @classmethod
    def of(cls, study: Study) -> Self:
        stored, cases = study.question, {case.key: case for case in study.cases}
        if "ways" in stored:
            ways = {way: cases[key] for way, key in stored["ways"].items()}
            return cls(ways, [cases[key] for key in stored["arrays"]], stored["target_mbps"], stored["account"])
        with_haps, without_haps, *others = study.cases  # as release 0.3.0 ordered them
        ways = {"haps_coordinated": with_haps, "coordinated": without_haps}
        ways |= {
            "today" if c.method == EARLIER_BASELINE else "joint": c for c in others if "haps.enabled" in c.settings
        }
        arrays = [case for case in others if "haps.enabled" not in case.settings]
        return cls(ways, arrays, stored.get("target_mbps", TARGET_MBPS), [])


def plan_study(request: Request, network: Network) -> Study:
    """Everything is checked here, before any work starts."""
    document = network.document
    scenario = build_scenario(document, what="plan")
    _check(scenario, request.home)
    ways, warnings = dict(_ways(scenario, document)), list(network.warnings)
    arrays = [
        Case(scenario.method, _on_platforms(scenario, document, {"antennas": size}), uplink=scenario.pilots is not None)
        for size in request.arrays
    ]
    if request.joint and scenario.method != JOINT:
        ways["joint"] = _joint(scenario)
    for case in (ways["today"], ways["haps_own_band"], *arrays, *filter(None, [ways.get("joint")])):
        check_method(case.scenario(document))
    account = [*network.account, *defaulted(document, scenario)]
    question = Question(ways, arrays, request.target_mbps, account)
    cases = tuple({case.key: case for case in (*ways.values(), *arrays)}.values())
    own = OwnMethods(str(request.home))
    return Study(
        "plan",
        document,
        cases,
        request.drops or USUAL_DROPS,
        warnings=tuple(warnings),
        own_methods=own,
        question=question.stored(),
    )


def continued(stored: Study, request: Request, network: Network) -> Study:
    """A plan that release 0.3.0 began goes on with its own cases and defaults. The store refuses any other change."""

    def merged(earlier: object, given: object) -> object:
        if not (isinstance(earlier, dict) and isinstance(given, dict)):
            return given
        return earlier | {key: merged(earlier.get(key), value) for key, value in given.items()}

    sectors = {"sectors": 1} if "sectors" not in network.given.get("macro", {}) else {}
    rows = [{key: value for key, value in row.items() if key != "site"} for row in network.given["sites"]]
    given = network.given | {"sites": [sectors | row if "bearing_deg" in row else row for row in rows]}
    document = overridden(stored.document, {key: merged(stored.document.get(key), given[key]) for key in given})
    question = {"target_mbps": request.target_mbps}
    own = OwnMethods(str(request.home))
    return replace(
        stored, document=document, networks=request.drops or stored.networks, own_methods=own, question=question
    )


def _check(scenario: Scenario, home: Path) -> None:
    kinds = {station.kind for station in scenario.stations}
    if "haps" not in kinds:
        raise InputError("a plan compares the sites with and without a HAPS, but the settings leave none; set one")
    if "macro" not in kinds:
        raise InputError("a plan needs at least one ground site that is switched on; check the list's columns")
    if scenario.method == BASELINE:
        raise InputError(f"every plan has {BASELINE} as today's network; --method says how the stations coordinate")
    if measured := next((station for station in scenario.stations if station.csi is not None), None):
        raise InputError(
            f"a plan draws new users for each drop, but station '{measured.name}' has a `csi`; remove it, or compare "
            "on your channels with: vhetnet sweep --vary haps.enabled=false,true"
        )
    networks_available(scenario, home, start="")


def _ways(scenario: Scenario, document: Settings) -> Iterator[tuple[Way, Case]]:
    """The first is the scenario itself. Whose uplink fails depends on the stations alone, so three cases find it."""
    alone, light = _uncoordinated(scenario), _on_platforms(scenario, document, LIGHT_PLATFORM)
    own_band, uplink = alone | _own_band(scenario), scenario.pilots is not None
    yield "haps_coordinated", Case(scenario.method)
    yield "coordinated", Case(scenario.method, NO_HAPS)
    yield "light_coordinated", Case(scenario.method, light, uplink=uplink)
    yield "today", Case(BASELINE, alone | NO_HAPS, uplink=uplink)
    yield "haps_uncoordinated", Case(BASELINE, alone, uplink=uplink)
    yield "haps_own_band", Case(BASELINE, own_band)
    yield "light_own_band", Case(BASELINE, own_band | light)
    if (
        scenario.pilots is not None
        and not scenario.pilots.known_directions
        and scenario.model.aerial.startswith("ntn-")
    ):
        yield "known_directions", Case(scenario.method, {"pilots.known_directions": True})


def _uncoordinated(scenario: Scenario) -> Settings:
    """Today's cells have a scheduler, and none of the keys of a coordinated design."""
    usual: Settings = {key: DESIGNS[key] for key in ("objective", "phase_aware", "quantize")}
    usual |= {"fairness": "band", "cancel_within": None, "min_sinr_db": None, "subcarrier_group": 1, "options": {}}
    return {key: value for key, value in usual.items() if getattr(scenario, key) != value}


def _own_band(scenario: Scenario) -> Settings:
    """A band of twice the width, half of it for the HAPS.

    The masts' users would send no pilots in that half, so nobody shares a pilot here. Each pilot keeps its energy on a
    subcarrier. That matters to the HAPS, which hears all users alike, and hardly to the masts.
    """
    radio, subcarriers = scenario.radio, 2 * (scenario.subcarriers or 1)
    settings: Settings = {
        "options.haps_band": "own",
        "subcarriers": subcarriers,
        "radio.bandwidth_mhz": 2 * (radio.bandwidth_mhz or 0),
        "radio.overhead": radio.overhead,
    }
    if scenario.pilots is not None:
        count = max(scenario.pilots.count, scenario.layers)
        power_dbm = scenario.pilots.power_dbm + 10 * math.log10(2 * scenario.pilots.count / count)
        settings |= {"pilots.count": count, "pilots.power_dbm": round(max(power_dbm, -50), 2)}
    most_users = MAX_SNAPSHOT_ENTRIES // (subcarriers * scenario.layers * scenario.user_antennas)
    if min(scenario.haps.users_per_station or scenario.users, scenario.users) > most_users:
        settings["haps.users_per_station"] = most_users
    return settings


def _on_platforms(scenario: Scenario, document: Settings, keys: Settings) -> Settings:
    """These keys for every HAPS, also for one that has a value of its own."""
    platforms = {station.name for station in scenario.stations if station.kind == "haps"}
    entries = [entry for entry in (*document["sites"], *document.get("stations", [])) if entry["name"] in platforms]
    own = {f"stations.{entry['name']}.{key}": keys[key] for entry in entries for key in keys if key in entry}
    return {f"haps.{key}": value for key, value in keys.items()} | own


def _joint(scenario: Scenario) -> Case:
    """The most that the masts can do: every one cancels the others' interference, on a backhaul without limit."""
    unlimited = "cancel_within", "sites_per_user", "backhaul_data_mbps", "macro.backhaul_data_mbps"
    settings: Settings = NO_HAPS | dict.fromkeys(unlimited) | ({"options": {}} if scenario.options else {})
    return Case(JOINT, settings, every=JOINT_EVERY)
