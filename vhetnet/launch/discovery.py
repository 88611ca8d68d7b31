"""What a scenario may leave to its channel files: the number of users, and the stations of a file that holds them all.

Only commands that start the agents themselves look into the files. The coordinator of a testbed never does.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from pydantic import TypeAdapter, ValidationError

from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import Scenario, build_scenario
from vhetnet.common.scenario_parts.documents import overridden
from vhetnet.common.settings.csi import Csi, CsiOrFile, Sharing

if TYPE_CHECKING:
    from vhetnet.bs_agent.readers.read import Contents


def discover(document: Mapping[str, Any], overrides: Mapping[str, Any], what: str = "scenario") -> dict[str, Any]:
    """The keys `stations`, `users`, `user_antennas` and `user_names` from the files, where the scenario lacks them.

    Apply them before `overrides`, which may name one of these stations.
    """
    found = discover_stations(document, overrides, what)
    scenario_keys = overridden(document, {**found, **overrides})
    if scenario_keys.get("user_antennas") is None:
        found |= _user_antennas_in_files(scenario_keys)
        scenario_keys = overridden(document, {**found, **overrides})
    stated = scenario_keys.get("users")
    may_lack_users = _limits_users(scenario_keys) and "user_names" not in scenario_keys
    if _all_csi(scenario_keys) and (stated is None or may_lack_users):
        if stated is None and isinstance(names := scenario_keys.get("user_names"), list | tuple) and names:
            return found | {"users": len(names)}
        per_user = dict.fromkeys(("weights", "user_names", "model.user_positions_m"))  # checked against `users`
        found |= _users_in_files(build_scenario(scenario_keys, per_user, what), stated)
    return found


def _limits_users(keys: Mapping[str, Any]) -> bool:
    """Whether the scenario, a tier or a station has `users_per_station`."""
    stations = keys.get("stations")
    tables = [keys, keys.get("macro"), keys.get("haps"), *(stations if isinstance(stations, list) else ())]
    return any(isinstance(table, dict) and table.get("users_per_station") is not None for table in tables)


def discover_stations(document: Mapping[str, Any], overrides: Mapping[str, Any], what: str) -> dict[str, Any]:
    """The stations and the users of a top-level `csi`, unless the scenario lists or counts its stations itself."""
    general = {key: value for key, value in overrides.items() if not key.lower().startswith("stations.")}
    keys = overridden(document, general)
    tiers = [keys[kind] for kind in ("macro", "haps") if isinstance(keys.get(kind), dict)]
    if keys.get("csi") is None or keys.get("stations") or keys.get("sites") or any("count" in tier for tier in tiers):
        return {}
    try:
        csi: Csi = TypeAdapter(CsiOrFile).validate_python(keys["csi"])
    except ValidationError as error:
        raise InputError(f"{what}: csi: {Csi.explain(error)}") from None
    if csi.file is None:
        return {}
    from vhetnet.bs_agent.readers.read import read_contents

    stated_antennas = keys.get("user_antennas")
    if type(stated_antennas) is int and stated_antennas > 1:
        csi = csi.shared(Sharing("", (), user_antennas=stated_antennas))
    contents = read_contents(csi)
    found: dict[str, Any] = {"stations": [{"name": name} for name in contents.stations]}
    if keys.get("users") is None:
        found["users"] = contents.users
    if stated_antennas is None and contents.user_antennas > 1:
        found["user_antennas"] = contents.user_antennas
    return found


def _all_csi(keys: Mapping[str, Any]) -> list[Any]:
    stations = keys.get("stations")
    tables = [keys, *stations] if isinstance(stations, list) else [keys]
    return [table["csi"] for table in tables if isinstance(table, dict) and table.get("csi") is not None]


def _user_antennas_in_files(keys: Mapping[str, Any]) -> dict[str, Any]:
    """From the first saved file whose `axes` name them. A fault in it is reported when its station opens it."""
    for written in _all_csi(keys):
        with suppress(ValidationError, InputError):
            csi = Csi.model_validate(written)
            if not csi.is_live and "user_antenna" in (csi.axes or ()):
                return {"user_antennas": _contents("", csi).user_antennas}
    return {}


def _users_in_files(scenario: Scenario, stated: int | None) -> dict[str, Any]:
    """From the first saved file that must hold all users, or else from all that the stations hear."""
    from vhetnet.bs_agent.readers.names import numbered_order

    names: dict[str, None] = {}
    counts, seen = [], set()
    for station in scenario.stations:
        csi = station.csi
        if csi is None or (csi.is_live and csi.users is None):
            return _users_of_whole_file(scenario) if stated is None else {}
        if csi.users is not None and isinstance(csi.users[0], int):
            counts.append(max(csi.users) + 1)
        elif csi.users is not None:
            names |= dict.fromkeys(csi.users)
        elif scenario.least_users_per_station is None:
            return _users_of_whole_file(scenario)
        elif (array := csi.shared(None).model_dump_json()) not in seen:
            seen.add(array)
            contents = _contents(station.name, csi)
            names |= dict.fromkeys(contents.user_names or ())
            counts.append(contents.users)
    users = stated or max([len(names), *counts])
    found: dict[str, Any] = {} if stated else {"users": users}
    listed, numbers = list(names), [str(number) for number in range(users)]
    if len(names) == users and users not in counts:  # no file gives their order
        found["user_names"] = [listed[position] for position in numbered_order(listed)]
    elif 0 < len(names) < users and names.keys() <= set(numbers):
        found["user_names"] = numbers
    return found


def _users_of_whole_file(scenario: Scenario) -> dict[str, Any]:
    for station in scenario.stations:
        if station.csi is not None and not station.csi.is_live and scenario.expected_users(station) is not None:
            return {"users": _contents(station.name, station.csi).users}
    return {}


def _contents(station: str, csi: Csi) -> "Contents":
    from vhetnet.bs_agent.readers.read import read_contents

    try:
        return read_contents(csi)
    except InputError as error:
        raise InputError(f"station '{station}': {error}") from None
