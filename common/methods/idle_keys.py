"""Finding the keys that a scenario sets to no effect, by the table in `key_needs`."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from vhetnet.common.basics.words import listed, plain
from vhetnet.common.methods.key_needs import NEEDS, OF_THE_SIMULATION, USUAL, Caller, Need, Use
from vhetnet.common.methods.registry import find_method
from vhetnet.common.scenario_parts.keys import ScenarioKeys
from vhetnet.common.settings.stations import Station, Tier
from vhetnet.common.settings.table import Table

IDLE = "No effect: "
"""How the warning begins."""
TIERS = "macro", "haps"
HANDED_DOWN = (
    "power_dbm", "antennas", "csi_error_db", "phase_error_deg", "backhaul", "backhaul_data_mbps",
    "max_age_s", "tilt_deg",
)  # fmt: skip
"""The keys that a station takes over unchanged, unless it has a value of its own."""


class Key(NamedTuple):
    """A key that is not at its default."""

    name: str  # such as "run.deadline_s", "haps.power_dbm", or "backhaul.delay_ms" of a station
    station: str | None = None

    @property
    def general(self) -> str:
        """The name in `NEEDS`, which is the same for a station and for its tier."""
        table, _, rest = self.name.partition(".")
        if self.station is not None:
            return f"stations.{self.name}"
        return f"stations.{rest}" if table in TIERS else self.name

    @property
    def is_drawn(self) -> bool:
        """Whether it has had its effect once `draw_network` has given the channels and the powers."""
        return self.general == "stations.power_dbm" or any(need in OF_THE_SIMULATION for need in self.needs or ())

    @property
    def needs(self) -> tuple[Need, ...] | None:
        """Its own line of `NEEDS`, or else that of the nearest table around it."""
        name = self.general
        while name and name not in NEEDS:
            name = name.rpartition(".")[0]
        return NEEDS.get(name)


def idle_warnings(
    scenarios: Iterable[ScenarioKeys], caller: Caller, joined: Mapping[str, Mapping[str, Any]] | None = None
) -> list[str]:
    """The one warning, if any key has no effect in any of these scenarios: one for a run, or a study's cases."""
    return describe(idle_keys(scenarios, caller, joined))


def idle_keys(
    scenarios: Iterable[ScenarioKeys], caller: Caller, joined: Mapping[str, Mapping[str, Any]] | None = None
) -> dict[Key, str]:
    """Each key that is set and has no effect in any of the scenarios, with the reason. Their methods are loaded."""
    methods: dict[Key, dict[str, dict[str, None]]] = defaultdict(dict)  # those for which each reason holds
    used = set()
    for scenario in scenarios:
        use = Use(scenario, find_method(scenario.method), caller, scenario.stations, joined or {})
        for key in changed_keys(scenario):
            if (reason := _why_idle(key, use)) is None:
                used.add(key)
            else:
                methods[key].setdefault(reason, {})[scenario.method] = None
    named = "a study" if caller == "study" else f"`{caller}`"
    return {
        key: "; ".join(reason.format(method=" or ".join(names), caller=named) for reason, names in reasons.items())
        for key, reasons in methods.items()
        if key not in used
    }


def describe(idle: Mapping[Key, str]) -> list[str]:
    """One sentence for all of these keys, or none."""
    stations: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))  # by reason and key
    for key, reason in idle.items():
        stations[reason][key.name] += [] if key.station is None else [key.station]
    parts = (
        f"{', '.join(f'`{name}`' + (f' of {listed(names, 3)}' if names else '') for name, names in keys.items())} "
        f"({reason})"
        for reason, keys in stations.items()
    )
    return [plain(f"{IDLE}{'; '.join(parts)}.")] if idle else []


def changed_keys(scenario: ScenarioKeys) -> Iterator[Key]:
    """The keys that ask for something other than the default. What a station inherits counts where it is written."""
    for name, value in _changed(scenario):
        if name != "stations" and not _is_usual(Key(name), value, scenario):
            yield Key(name)
    for name, field in type(scenario).model_fields.items():  # an optional table asks for something by being there
        table = getattr(scenario, name)
        if field.default is None and name != "csi" and isinstance(table, Table) and not any(_changed(table)):
            yield Key(name)
    for station in scenario.stations:
        tables = getattr(scenario, station.tier), scenario
        for name, value in _changed(station):
            head = name.partition(".")[0]
            is_inherited = any(vars(table).get(head) == getattr(station, head) for table in tables)
            if not is_inherited and not _is_usual(key := Key(name, station.name), value, scenario):
                yield key


def _changed(table: Table) -> Iterator[tuple[str, object]]:
    """The dotted keys that are off their defaults. Zero and false ask for nothing where the default is none."""
    for name, field in type(table).model_fields.items():
        if name not in table.model_fields_set or name in ("csi", "sites"):
            continue
        value = getattr(table, name)
        if isinstance(value, Table):
            yield from ((f"{name}.{inner}", each) for inner, each in _changed(value))
        elif isinstance(value, dict):
            yield from ((f"{name}.{inner}", each) for inner, each in value.items())
        elif value != field.default and not (field.default is None and value == 0 and not name.endswith(("db", "dbm"))):
            yield name, value


def _is_usual(key: Key, value: object, scenario: ScenarioKeys) -> bool:
    return key.general in USUAL and USUAL[key.general](scenario) == value


def _why_idle(key: Key, use: Use) -> str | None:
    scenario, (head, *rest) = use.scenario, key.name.split(".")
    if key.station is not None:
        station = scenario.station(key.station)
        use = replace(use, stations=[station], joined={} if station.csi is None else use.joined)
    elif head in TIERS and rest[0] not in ("count", "enabled"):
        if not (stations := [each for each in scenario.stations if each.kind == head]):
            if rest == ["power_dbm"] and scenario.macro.power_dbm == scenario.haps.power_dbm:
                return None  # one budget for all stations, as --power-dbm gives
            return f"there is no {'HAPS' if head == 'haps' else 'macro station'}"
        use = replace(use, stations=stations)
    if reason := next((need.otherwise for need in key.needs or () if not need.is_met(use)), None):
        return reason
    table, name = (getattr(scenario, head), rest[0]) if head in TIERS else (scenario, head)
    if key.station is None and name in HANDED_DOWN and not _is_taken_over(table, name, use.stations):
        return "every station has a value of its own"
    return None


def _is_taken_over(table: ScenarioKeys | Tier, name: str, stations: Iterable[Station]) -> bool:
    return any(getattr(station, name) == getattr(table, name) for station in stations)
