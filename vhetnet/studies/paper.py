"""The cases of `vhetnet reproduce`. A figure asks for a case by `case(...)`, so figures share their solves."""

from dataclasses import replace
from typing import Any

from vhetnet.common.methods import METHODS
from vhetnet.studies.study import Case, Study

NETWORKS, QUICK_NETWORKS = 1000, 6

DEFAULTS = {
    "users": 16,
    "robust": True,
    "admm.delta": 2,
    "macro.count": 4,
    "macro.antennas": "4x4",
    "haps.count": 1,
    "haps.antennas": "8x8",
    "haps.power_dbm": 52,
    "model.terrestrial": "free-space",
}
MODELS = "free-space", "uma-nlos"
DELTAS = 0.5, 1, 2
USERS = 8, 16, 24, 32
MACRO_COUNTS = 4, 8, 12
HAPS_ARRAYS = "4x4", "8x8", "16x16"
HAPS_POWERS_DBM = 46, 52, 58
ARRAYS = "4x2", "4x3", "4x4", "5x4", "8x4", "8x8", "16x16"
PHASE_ERRORS_DEG = 0.25, 0.5, 1, 2, 5, 20
CSI_ERRORS_DB = -30, -20, -10
OPTIMIZERS = "admm", "price", "centralized"
HAPS_METHODS = "admm", "centralized"
TRAFFIC_METHODS = "admm", "price", "compressed", "centralized"
UNCAPPED = {"admm.inner_rounds": 100}
"""Inner loops that end by their tolerance, so that their length shows the effect of δ."""


def case(method: str, settings: dict[str, Any] | None = None) -> Case:
    """A case, less the settings that are the paper's anyway."""
    return Case(method, {key: value for key, value in (settings or {}).items() if DEFAULTS.get(key) != value})


def with_delta(delta: float) -> Case:
    return case("admm", UNCAPPED | {"admm.delta": delta})


def with_users(method: str, users: int) -> Case:
    return case(method, {"users": users})


def with_stations(method: str, model: str, macros: int, platforms: int) -> Case:
    return case(method, {"model.terrestrial": model, "macro.count": macros, "haps.count": platforms})


def with_haps(method: str, model: str, key: str, value: Any) -> Case:
    return case(method, {"model.terrestrial": model, f"haps.{key}": value})


def with_arrays(method: str, array: str) -> Case:
    return case(method, {"macro.antennas": array, "haps.antennas": array})


def with_csi_error(method: str, error_db: float, robust: bool) -> Case:
    return case(method, {"csi_error_db": error_db, "robust": robust})


def plan_reproduction(networks: int, seed: int = 0) -> Study:
    cases = [replace(case(method), detailed=True, phase_errors_deg=PHASE_ERRORS_DEG) for method in METHODS]
    cases += [replace(with_delta(delta), detailed=True) for delta in DELTAS]
    cases += [with_users(method, users) for users in USERS for method in OPTIMIZERS]
    for model in MODELS:
        for method in HAPS_METHODS:
            cases += [with_stations(method, model, count, platforms) for count in MACRO_COUNTS for platforms in (0, 1)]
        for key, values in (("antennas", HAPS_ARRAYS), ("power_dbm", HAPS_POWERS_DBM)):
            cases += [with_haps(method, model, key, value) for value in values for method in HAPS_METHODS]
    extras = [with_arrays(method, array) for array in ARRAYS for method in TRAFFIC_METHODS]
    for robust in (True, False):
        extras += [with_csi_error(method, error_db, robust) for error_db in CSI_ERRORS_DB for method in OPTIMIZERS]
    every = 10 if networks >= 100 else 3  # the studies that the paper lacks are costly, and make do with fewer
    distinct: dict[str, Case] = {}
    for one in cases + [replace(extra, every=every) for extra in extras]:
        distinct.setdefault(one.key, one)
    return Study("reproduce", {"seed": seed}, tuple(distinct.values()), networks)
