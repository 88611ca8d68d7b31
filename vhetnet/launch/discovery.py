"""What a scenario may leave to its channel files: the number of users, and the stations of a file that holds them all.

Only commands that start the agents themselves look into the files. The coordinator of a testbed never does.
"""

from collections.abc import Mapping
from typing import Any

from pydantic import TypeAdapter, ValidationError

from vhetnet.common.errors import InputError, first_problem
from vhetnet.common.scenario import Scenario, build_scenario, overridden
from vhetnet.common.settings.csi import Csi, CsiOrFile


def discover(document: Mapping[str, Any], overrides: Mapping[str, Any], what: str = "scenario") -> dict[str, Any]:
    """The keys `stations` and `users` from the channel files, where the scenario and its overrides lack them.

    Apply them before `overrides`, which may name one of these stations.
    """
    found = discover_stations(document, overrides, what)
    scenario_keys = overridden(document, {**found, **overrides})
    if "users" not in scenario_keys and _has_csi(scenario_keys):
        per_user = dict.fromkeys(("weights", "user_names", "model.user_positions_m"))  # checked against `users`
        users = _users_in_files(build_scenario(scenario_keys, per_user, what))
        if users is not None:
            found["users"] = users
    return found


def discover_stations(document: Mapping[str, Any], overrides: Mapping[str, Any], what: str) -> dict[str, Any]:
    """`stations` and `users` of a top-level `csi`, unless the scenario lists or counts its stations itself."""
    general = {key: value for key, value in overrides.items() if not key.lower().startswith("stations.")}
    keys = overridden(document, general)
    tiers = [keys[kind] for kind in ("macro", "haps") if isinstance(keys.get(kind), dict)]
    if keys.get("csi") is None or keys.get("stations") or any("count" in tier for tier in tiers):
        return {}
    try:
        csi: Csi = TypeAdapter(CsiOrFile).validate_python(keys["csi"])
    except ValidationError as error:
        raise InputError(f"{what}: csi: {first_problem(error)}") from None
    if csi.file is None:
        return {}
    from vhetnet.bs_agent.readers.read import read_contents

    contents = read_contents(csi)
    found: dict[str, Any] = {"stations": [{"name": name} for name in contents.stations]}
    if "users" not in keys:
        found["users"] = contents.users
    return found


def _has_csi(keys: Mapping[str, Any]) -> bool:
    stations = keys.get("stations")
    tables = [keys, *stations] if isinstance(stations, list) else [keys]
    return any(isinstance(table, dict) and table.get("csi") is not None for table in tables)


def _users_in_files(scenario: Scenario) -> int | None:
    """The users of the first saved file that must hold them all."""
    from vhetnet.bs_agent.readers.read import read_contents

    for station in scenario.stations:
        if station.csi is not None and not station.csi.is_live and station.csi.users is None:
            if scenario.users_per_station is not None and scenario.csi is None:
                return None
            try:
                return read_contents(station.csi).users
            except InputError as error:
                raise InputError(f"station '{station.name}': {error}") from None
    return None
