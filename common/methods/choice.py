"""Whether a method can serve a scenario, decided before anything runs."""

from collections.abc import Iterator
from importlib.util import find_spec
from pathlib import Path

from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.methods.base import Method
from vhetnet.common.methods.built_in import BEST_FIRST, BUILT_IN
from vhetnet.common.methods.registry import find_method
from vhetnet.common.scenario_parts.keys import ScenarioKeys

DESIGNS = {
    "objective": "pf",
    "power_limit": "station",
    "phase_aware": False,
    "users_per_station": None,
    "sites_per_user": None,
    "fairness": "subcarrier",
    "user_antennas": 1,
    "quantize": False,
}
"""The keys that not every method serves, each with the value that all of them do."""


def refusal(method: Method, scenario: ScenarioKeys) -> str | None:
    """All that the method cannot serve in this scenario, in words; None if it serves all of it."""
    return _joined(list(_refusals(method, scenario))) or None


def check_method(scenario: ScenarioKeys, folder: Path | None = None) -> Method:
    """Load the scenario's method, and refuse a run that it cannot serve. `folder` is the scenario's."""
    method = find_method(scenario.method, folder)
    faults = list(_option_faults(method, scenario)) if "options" in method.reads else []
    if (unserved := refusal(method, scenario)) is not None:
        faults.insert(0, f"method {method.name} cannot serve {unserved}; {_advice(method, scenario)}")
    if faults:
        raise InputError(". Also, ".join(faults))
    check_solver(scenario.solver)
    return method


def check_solver(solver: str) -> None:
    if solver == "ecos" and find_spec("ecos") is None:
        raise InputError("ECOS is not installed, as it has no wheel for this platform; use --solver clarabel")


def _refusals(method: Method, scenario: ScenarioKeys) -> Iterator[str]:
    for key, default in DESIGNS.items():
        value = scenario.least_users_per_station if key == "users_per_station" else getattr(scenario, key)
        if value != default and key not in method.serves:
            yield f"`{key} = {_as_toml(value)}`"
    if scenario.cancel_within not in (None, *method.cancels_within):
        yield f"`cancel_within = {_as_toml(scenario.cancel_within)}`"
    yield from method.refusals(scenario)
    if scenario.quantize and scenario.min_sinr_db is not None:
        yield "`min_sinr_db` with `quantize`, whose rounding could take a user under the floor"


def _advice(refused: Method, scenario: ScenarioKeys) -> str:
    """The methods that serve the scenario, the best first; or else the one that comes nearest."""
    ranked = [BUILT_IN[name] for name in BEST_FIRST]
    has_live_channel = any(station.csi is not None and station.csi.is_live for station in scenario.stations)
    if scenario.model.moves or has_live_channel or refused.frame_by_frame:
        ranked.sort(key=lambda method: not method.frame_by_frame)
    unserved = {method.name: list(_refusals(method, scenario)) for method in ranked}
    if able := [name for name, keys in unserved.items() if not keys]:
        return f"use --method {' or '.join(able)}"
    nearest = min(unserved, key=lambda name: len(unserved[name]))
    return f"no method serves all of these settings, so drop one: {nearest} serves all but {_joined(unserved[nearest])}"


def _option_faults(method: Method, scenario: ScenarioKeys) -> Iterator[str]:
    for key, value in scenario.options.items():
        if key not in method.options:
            advice = suggest(key, method.options) if method.options else "it has none"
            yield f"method {method.name} has no option '{key}'; {advice}"
        elif type(value) is not type(default := method.options[key]) and (type(value), type(default)) != (int, float):
            yield f"options.{key} takes a value like {_as_toml(default)}, not {_as_toml(value)}"


def _joined(parts: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(parts[:-1]), *parts[-1:])))


def _as_toml(value: object) -> str:
    return f'"{value}"' if isinstance(value, str) else str(value).lower()
