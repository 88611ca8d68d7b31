"""What a study stores: a record per solve, and the metrics that are read from it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple, TypedDict

from vhetnet.coordinator.records.result import BackhaulLoad
from vhetnet.coordinator.records.traffic import Counts


class StationDetails(TypedDict):
    """A station's size, and its traffic in the optimization."""

    kind: str | None
    """`macro` or `haps`."""
    antennas: int
    """The number of its antennas."""
    up: Counts
    """Its messages in the optimization."""
    down: Counts
    """The coordinator's messages to it."""


class RoundHistory(TypedDict):
    """A value per round, or None where the round has none."""

    objective: list[float | None]
    """The method's own objective."""
    outer: list[int | None]
    """The outer iteration of `admm`."""
    residual_sum: list[float | None]
    """Its primal residuals, summed over the stations."""
    wire_bytes: list[int | None]
    """The bytes of the optimization so far."""


class Curve(TypedDict):
    """What a solve would have given, had it been stopped after each round. The last entries are its result."""

    round: list[int]
    """Round 0 is the stations' opening report."""
    bytes: list[int]
    """Those of the optimization so far, with what TCP would send again."""
    seconds: list[float]
    """The simulated time to beams. It is 0 without a `backhaul`."""
    pf: list[float | None]
    """The true PF, or None if the result has none."""


class SolveRecord(TypedDict, total=False):
    """One case on one network. A solve that failed has `status` and `error` alone."""

    status: str
    """How the solve ended. One that failed has `error` and nothing else."""
    error: str
    """The cause of a failure."""
    se: list[float]
    """Each user's true SE."""
    pf: float | None
    """Σ log₂ SE; `null` where a user is switched off, as log₂ 0 is −∞."""
    surrogate_pf: float | None
    """The PF in the paper's surrogate SINR."""
    unserved: int
    """The number of users that no station reaches. The PF leaves them out."""
    rounds: int
    """The rounds, the warm-up included."""
    outer_iterations: int | None
    """The outer iterations of `admm`."""
    fallbacks: int
    """How often a conic solver stood in for a native one that failed."""
    scalars: int
    """The optimization's real numbers, for all stations in both directions."""
    optimization_bytes: int
    """Its bytes above TCP, counted likewise."""
    total_bytes: int
    """Those bytes and the setup's, without the evaluation."""
    cpu_seconds: float
    """The CPU time of all stations and the coordinator, with the simulation and the encoding."""
    # Only where they apply.
    warmup_rounds: int
    """The rounds of `admm` that were rounds of `price`. Releases up to 0.3.0 did not store it."""
    backhaul_seconds: float
    """With a `backhaul`: the simulated time to beams."""
    resent_bytes: int
    """What TCP would send again. The other counts of bytes include it."""
    weighted_pf: float
    """The PF with the users' `weights`."""
    pf_bound: float
    """With `--bound`: a PF that no transmitter can pass. It is stored once for a network, as a case of its own."""
    weighted_pf_bound: float
    """The same for the weighted PF."""
    objective_value: float
    """The value of an objective other than PF."""
    switched_off: int
    """The number of users that this objective has given up."""
    rate_mbps: list[float]
    """With a bandwidth: each user's rate."""
    top_mcs_users: int
    """The number of users at the top MCS."""
    backhaul: dict[str, BackhaulLoad]
    """What each station's backhaul carries."""
    sent_w: dict[str, float]
    """The power that each HAPS sends."""
    site_backhaul: dict[str, BackhaulLoad]
    """What each site's backhaul carries."""
    on_air_se: list[float]
    """Where the channel moves: each user's SE when the beams are sent."""
    on_air_rate_mbps: list[float]
    """Each user's rate at that time."""
    on_air_pf: float | None
    """The PF at that time."""
    on_air_age_s: float
    """The time from the channel of the design to the one on the air."""
    on_air_measured: bool
    """Whether that age is the solve's own time, for want of `air.delay_s` or a `backhaul`."""
    empty_subcarriers: int
    """The number of subcarriers on which every channel is zero."""
    has_full_backhaul: bool
    """Whether a full backhaul or feeder held the rates down."""
    warnings: list[str]
    """Doubts about the input."""
    # Only for a `Case` that asks for them.
    surrogate_se: list[float]
    """For a `detailed` case: each user's SE in the surrogate SINR."""
    stations: dict[str, StationDetails]
    """For a `detailed` case: each station's size and traffic."""
    curve: Curve
    """With `--curves`."""
    history: RoundHistory
    """For a `detailed` case: lists with a value for each round."""
    se_by_phase_error: list[float]
    """The mean SE under each of the case's `phase_errors_deg`."""
    uplink_fails: list[int]
    """For a case with `uplink`: the users whom no station hears."""


class Solved(NamedTuple):
    network: int
    case: str
    """The case's key."""
    record: SolveRecord


Metric = Literal[
    "mean_se",
    "min_se",
    "median_se",
    "p5_se",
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
    "mean_mbps",
    "median_mbps",
    "p5_mbps",
    "top_mcs_users",
    "on_air_median_mbps",
    "on_air_p5_mbps",
    "on_air_mean_se",
    "on_air_min_se",
    "on_air_pf",
    "on_air_age_s",
    "empty_subcarriers",
    "warmup_rounds",
    "weighted_pf",
    "pf_bound",
    "weighted_pf_bound",
    "backhaul_seconds",
    "resent_bytes",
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
    "median_se": "Median SE (b/s/Hz)",
    "p5_se": "5th-percentile SE (b/s/Hz)",
    "objective_value": "Value of the objective",
    "switched_off": "Users switched off",
    "mean_mbps": "Mean rate (Mbit/s per user)",
    "median_mbps": "Median rate (Mbit/s)",
    "p5_mbps": "5th-percentile rate (Mbit/s)",
    "top_mcs_users": "Users at the top MCS",
    "on_air_median_mbps": "Median on-air rate (Mbit/s)",
    "on_air_p5_mbps": "5th-percentile on-air rate (Mbit/s)",
    "on_air_mean_se": "On-air SE (b/s/Hz per user)",
    "on_air_min_se": "Minimum on-air SE (b/s/Hz)",
    "on_air_pf": "On-air PF",
    "on_air_age_s": "Age of the channel on the air (s)",
    "empty_subcarriers": "Empty subcarriers",
    "warmup_rounds": "Rounds of warm-up with price",
    "weighted_pf": "Weighted PF",
    "pf_bound": "Bound on the PF",
    "weighted_pf_bound": "Bound on the weighted PF",
    "backhaul_seconds": "Time on the backhaul (s)",
    "resent_bytes": "Bytes sent again",
}
SIGNED: frozenset[Metric] = frozenset(
    metric for metric in METRICS if "pf" in metric.split("_") or metric == "objective_value"
)
"""No other metric can be negative."""

PerUser = Literal["se", "on_air_se", "rate_mbps", "on_air_rate_mbps"]
"""The keys of a record that have a value for each user."""
PER_USER: dict[PerUser, str] = {
    "rate_mbps": "Rate of a user (Mbit/s)",
    "on_air_rate_mbps": "On-air rate of a user (Mbit/s)",
    "se": "SE of a user (b/s/Hz)",
    "on_air_se": "On-air SE of a user (b/s/Hz)",
}
PERCENTILES: dict[Metric, tuple[PerUser, float]] = {
    "median_se": ("se", 50),
    "p5_se": ("se", 5),
    "median_mbps": ("rate_mbps", 50),
    "p5_mbps": ("rate_mbps", 5),
    "on_air_median_mbps": ("on_air_rate_mbps", 50),
    "on_air_p5_mbps": ("on_air_rate_mbps", 5),
}
"""The metrics that are a percentile over users: of which figure, and which percentile."""


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)


def _percentile(percent: float, values: Sequence[float]) -> float:
    """As `numpy.percentile`, which takes far longer for one network's users."""
    ordered, place = sorted(values), (len(values) - 1) * percent / 100
    below, above = ordered[math.floor(place)], ordered[math.ceil(place)]
    return below + (above - below) * (place % 1)


_OVER_USERS: dict[Metric, tuple[PerUser, Callable[..., float]]] = {
    "mean_se": ("se", _mean),
    "min_se": ("se", min),
    "on_air_mean_se": ("on_air_se", _mean),
    "on_air_min_se": ("on_air_se", min),
    "mean_mbps": ("rate_mbps", _mean),
    **{metric: (key, partial(_percentile, percent)) for metric, (key, percent) in PERCENTILES.items()},
}
"""The metrics that are a statistic over one network's users."""


def metric_of(record: SolveRecord, metric: Metric) -> float:
    """NaN where the solve has no such figure."""
    if metric in _OVER_USERS:
        key, statistic = _OVER_USERS[metric]
        return float(statistic(values)) if (values := record.get(key)) else math.nan
    value = record.get(metric)
    return value if isinstance(value, int | float) else math.nan
