"""The cases of `vhetnet reproduce`. A figure asks for a case by `case(...)`, so figures share their solves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.methods import METHODS
from vhetnet.studies.study import Case, Study

NETWORKS, QUICK_NETWORKS = 1000, 6

DEFAULTS = {
    "users": 16,
    "robust": True,
    "quantize_bits": 8,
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
SMALL_ARRAYS, MANY_USERS = ("4x2", "4x3"), (24, 32)
"""With these, a macro station has fewer antennas than users."""
ARRAYS = *SMALL_ARRAYS, "4x4", "5x4", "8x4", "8x8", "16x16"
PHASE_ERRORS_DEG = 0.25, 0.5, 1, 2, 5, 20
CSI_ERRORS_DB = -30, -20, -10
SPEEDS_MPS = 0, 0.5, 1.4, 3, 5, 10, 20, 30
OPTIMIZERS = "admm", "price", "centralized"
HAPS_METHODS = "admm", "centralized"
TRAFFIC_METHODS = "admm", "price", "compressed", "centralized"
QUANTIZE_BITS = {"compressed": (6, 7, 8, 10, 12), "price": (8,)}
UNCAPPED = {"admm.inner_rounds": 100}
"""Inner loops that end by their tolerance, so that their length shows the effect of δ."""

FRAME_S, ROUND_TRIPS_S, MOVING_CSI_ERROR_DB = 0.001, 0.014, -30
DELAYS_S = {"track": FRAME_S, "price": ROUND_TRIPS_S, "compressed": ROUND_TRIPS_S, "local-rzf": FRAME_S}
"""From an estimate to its beams on the air: one frame for a station that steers alone, else the network's rounds."""

THINNED_PARTS = "pf-vs-bytes", "csi-error", "speed"
"""They are costly and not in the paper, so the whole reproduction gives their own cases fewer networks."""


def case(method: str, settings: dict[str, Any] | None = None) -> Case:
    """A case, less the settings that are the paper's anyway."""
    return Case(method, {key: value for key, value in (settings or {}).items() if DEFAULTS.get(key) != value})


def alone(warmed: Case) -> Case:
    """The paper's algorithm with no warm-up. `admm` has one where stations lack antennas, or allow for error."""
    return case("admm", warmed.settings | {"admm.warmup_rounds": 0})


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


def on_few_bits(method: str, bits: int) -> Case:
    return case(method, {"quantize": True, "quantize_bits": bits})


def with_csi_error(method: str, error_db: float, robust: bool) -> Case:
    return case(method, {"csi_error_db": error_db, "robust": robust})


def phase_aware(error_deg: float) -> Case:
    return case("compressed", {"phase_aware": True, "phase_error_deg": error_deg})


def with_speed(method: str, speed_mps: float) -> Case:
    moving = {"model.speed_mps": speed_mps, "model.step_s": FRAME_S, "model.fading": "clarke"}
    return case(method, moving | {"air.delay_s": DELAYS_S[method], "csi_error_db": MOVING_CSI_ERROR_DB})


def _parts() -> dict[str, list[Case]]:
    """The cases that each part of the report is drawn from."""
    methods = [replace(case(method), detailed=True, phase_errors_deg=PHASE_ERRORS_DEG) for method in METHODS]
    pairs = [(method, model) for model in MODELS for method in HAPS_METHODS]
    return {
        "methods": methods,
        "convergence": [case("admm"), *(replace(with_delta(delta), detailed=True) for delta in DELTAS)],
        "users": [
            *(with_users(method, users) for users in USERS for method in OPTIMIZERS),
            *(alone(with_users("admm", users)) for users in MANY_USERS),
        ],
        "stations": [
            with_stations(*pair, macros, haps) for pair in pairs for macros in MACRO_COUNTS for haps in (0, 1)
        ],
        "haps-antennas": [with_haps(*pair, "antennas", array) for pair in pairs for array in HAPS_ARRAYS],
        "haps-power": [with_haps(*pair, "power_dbm", power) for pair in pairs for power in HAPS_POWERS_DBM],
        "pf-vs-bytes": [
            *methods,
            *(with_arrays(method, array) for array in ARRAYS for method in TRAFFIC_METHODS),
            *(alone(with_arrays("admm", array)) for array in SMALL_ARRAYS),
            *(on_few_bits(method, bits) for method, all_bits in QUANTIZE_BITS.items() for bits in all_bits),
        ],
        "phase-error": [*methods, *map(phase_aware, PHASE_ERRORS_DEG)],
        "csi-error": [
            *(
                with_csi_error(method, error_db, robust)
                for robust in (True, False)
                for error_db in CSI_ERRORS_DB
                for method in OPTIMIZERS
            ),
            *(alone(with_csi_error("admm", error_db, True)) for error_db in CSI_ERRORS_DB),
        ],
        "speed": [with_speed(method, speed) for speed in SPEEDS_MPS for method in DELAYS_S],
    }


def build_reproduction(networks: int, seed: int = 0, only: Sequence[str] = ()) -> Study:
    """Every part, or `only` some of them, which then get all the networks."""
    parts = _parts()
    for name in only:
        if name not in parts:
            raise InputError(f"--only: there is no part '{name}'; {suggest(name, parts)}")
    thinning = 10 if networks >= 100 else 3
    distinct: dict[str, Case] = {}  # a case is the same in whichever part, so that a study can gain parts
    for name, cases in parts.items():
        every = thinning if name in THINNED_PARTS and not only else 1
        for one in cases:
            distinct.setdefault(one.key, replace(one, every=every))
    chosen = tuple(name for name in parts if name in only or not only)
    wanted = {one.key for name in chosen for one in parts[name]}
    planned = tuple(one for key, one in distinct.items() if key in wanted)
    return Study("reproduce", {"seed": seed}, planned, networks, parts=chosen)
