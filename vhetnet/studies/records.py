"""What a study stores: a record per solve, and the metrics that are read from it."""

import math
from typing import Literal, NamedTuple, TypedDict

from vhetnet.coordinator.records.traffic import Counts


class StationDetails(TypedDict):
    """A station's size, and its traffic in the optimization."""

    kind: str | None
    antennas: int
    up: Counts
    down: Counts


class History(TypedDict):
    """A value per round, or None where the round has none."""

    objective: list[float | None]
    outer: list[int | None]
    residual_sum: list[float | None]
    wire_bytes: list[int | None]


class SolveRecord(TypedDict, total=False):
    """One case on one network. A solve that failed has `status` and `error` alone."""

    status: str
    error: str
    se: list[float]
    pf: float | None  # None where a user is switched off, as log₂ 0 is −∞
    surrogate_pf: float | None
    unserved: int
    rounds: int
    outer_iterations: int | None
    fallbacks: int
    scalars: int
    optimization_bytes: int
    total_bytes: int
    cpu_seconds: float
    # Only where they apply.
    objective_value: float
    switched_off: int
    on_air_se: list[float]
    on_air_pf: float | None
    on_air_age_s: float
    on_air_measured: bool  # whether that age is the solve's own time, for want of `air.delay_s`
    empty_subcarriers: int
    warnings: list[str]
    # Only for a `Case` that asks for them.
    surrogate_se: list[float]
    stations: dict[str, StationDetails]
    history: History
    se_by_phase_error: list[float]


class Solved(NamedTuple):
    network: int
    case: str
    """The case's key."""
    record: SolveRecord


Metric = Literal[
    "mean_se",
    "min_se",
    "pf",
    "surrogate_pf",
    "unserved",
    "rounds",
    "scalars",
    "optimization_bytes",
    "total_bytes",
    "cpu_seconds",
    "objective_value",
    "switched_off",
    "on_air_mean_se",
    "on_air_min_se",
    "on_air_pf",
    "on_air_age_s",
    "empty_subcarriers",
]
COMMON_METRICS: dict[Metric, str] = {
    "mean_se": "Mean SE (b/s/Hz per user)",
    "min_se": "Minimum SE (b/s/Hz)",
    "pf": "PF, Σ log₂ SE",
    "surrogate_pf": "Surrogate PF",
    "unserved": "Unserved users",
    "rounds": "Rounds",
    "scalars": "Real scalars, both ways",
    "optimization_bytes": "Bytes of the optimization",
    "total_bytes": "Total bytes, both ways",
    "cpu_seconds": "CPU time (s)",
}
"""What every study has, with the label of each."""
METRICS: dict[Metric, str] = COMMON_METRICS | {
    "objective_value": "Value of the objective",
    "switched_off": "Users switched off",
    "on_air_mean_se": "On-air SE (b/s/Hz per user)",
    "on_air_min_se": "Minimum on-air SE (b/s/Hz)",
    "on_air_pf": "On-air PF",
    "on_air_age_s": "Age of the channel on the air (s)",
    "empty_subcarriers": "Empty subcarriers",
}


def metric_of(record: SolveRecord, metric: Metric) -> float:
    """NaN where the solve has no such figure."""
    if metric in ("mean_se", "min_se", "on_air_mean_se", "on_air_min_se"):
        se = record.get("on_air_se") if metric.startswith("on_air") else record.get("se")
        if not se:
            return math.nan
        return min(se) if metric.endswith("min_se") else sum(se) / len(se)
    value = record.get(metric)
    return value if isinstance(value, int | float) else math.nan
