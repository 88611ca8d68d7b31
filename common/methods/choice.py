"""Whether a method can serve a scenario, decided before anything runs."""

from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from vhetnet.common.errors import InputError, suggest
from vhetnet.common.methods.base import Method
from vhetnet.common.methods.built_in import BUILT_IN
from vhetnet.common.methods.registry import find_method

if TYPE_CHECKING:
    from vhetnet.common.scenario import Scenario

DESIGNS = {
    "objective": "pf",
    "power_limit": "station",
    "phase_aware": False,
    "users_per_station": None,
    "fairness": "subcarrier",
    "user_antennas": 1,
    "quantize": False,
}
"""The keys that not every method serves, each with the value that all of them do."""


def refusal(method: Method, scenario: "Scenario") -> str | None:
    """What the method cannot serve in this scenario, in words; None if it serves all of it."""
    for key, default in DESIGNS.items():
        value = scenario.least_users_per_station if key == "users_per_station" else getattr(scenario, key)
        if value != default and key not in method.serves:
            return f"`{key} = {_as_toml(value)}`"
    if scenario.quantize and scenario.min_sinr_db is not None:
        return "`min_sinr_db` with `quantize`, whose rounding could take a user under the floor"
    return method.refuses(scenario)


def check_method(scenario: "Scenario", folder: Path | None = None) -> Method:
    """Load the scenario's method, and refuse a run that it cannot serve. `folder` is the scenario's."""
    method = find_method(scenario.method, folder)
    check_solver(scenario.solver)
    if (unserved := refusal(method, scenario)) is not None:
        able = [name for name, other in BUILT_IN.items() if refusal(other, scenario) is None]
        advice = f"use --method {' or '.join(able)}" if able else "no method serves all of these settings, so drop one"
        raise InputError(f"method {method.name} cannot serve {unserved}; {advice}")
    if method.name not in BUILT_IN:
        _check_options(method, scenario)
    return method


def check_solver(solver: str) -> None:
    if solver == "ecos" and find_spec("ecos") is None:
        raise InputError("ECOS is not installed, as it has no wheel for this platform; use --solver clarabel")


def _check_options(method: Method, scenario: "Scenario") -> None:
    for key, value in scenario.options.items():
        if key not in method.options:
            advice = suggest(key, method.options) if method.options else "it has none"
            raise InputError(f"method {method.name} has no option '{key}'; {advice}")
        default = method.options[key]
        if type(value) is not type(default) and (type(value), type(default)) != (int, float):
            raise InputError(f"options.{key} takes a value like {_as_toml(default)}, not {_as_toml(value)}")


def _as_toml(value: object) -> str:
    return f'"{value}"' if isinstance(value, str) else str(value).lower()
