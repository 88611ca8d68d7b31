"""What is recorded of a round and of an epoch. The docstring under a field is its entry in docs/reference.md."""

from typing import Literal, NotRequired, Required, TypedDict

from vhetnet.common.wire.messages import Phase, Status

SinrKind = Literal["true", "expected", "estimated"]
"""Expected: over the CSI error, for want of the true channel. Estimated: far stations' leakage was added as power."""


class Counters(TypedDict, total=False):
    """Those that a method has."""

    warmup_rounds: int
    """The rounds of `admm` that were rounds of `price`."""
    outer_iterations: int
    """The outer iterations of `admm`."""
    solver_steps: int
    """The steps of the coordinator's joint solver."""
    starts: int
    """The starting points that it tried, if more than one."""


class RoundDetails(Counters, total=False):
    """What a method adds to the line of a round."""

    objective: float | None
    """The method's own objective in this round."""
    residual: float
    """How far the round is from convergence: the primal residual of `admm`, or the error of the prices."""
    residual_sum: float
    """Under `admm`, the primal residuals summed over the stations."""
    dual_residuals: list[float]
    """Under `admm`, the dual residuals of Block 1 and Block 2."""
    slack: float
    """Under `admm`, the size of the slack."""
    outer: int
    """Under `admm`, the number of the outer iteration."""
    inner: int
    """Under `admm`, the number of the round within it."""
    penalty: float
    """Under `admm`, the outer penalty."""
    lanes: int
    """The subcarriers, or groups of them, that are still being solved."""


class RoundLine(RoundDetails):
    """A line of rounds.jsonl. Whoever counts the bytes adds the last two keys."""

    round: int
    """The round's number. Round 0 is the stations' opening report."""
    stage: str
    """The part of the method, such as `start`, `price` or `admm`."""
    best_objective: float | None
    """The objective of the best beams so far."""
    seconds: float
    """The time since the line before."""
    elapsed: float
    """The seconds since the solve began."""
    epoch: NotRequired[int]
    """The epoch's number."""
    wire_bytes: NotRequired[int]
    """The bytes of the optimization so far, for all stations in both directions."""


class Rates(TypedDict, total=False):
    """What the users get with 5G's modulation and coding. A run has these if it has `radio.bandwidth_mhz`."""

    rate_mbps: list[float]
    """With a bandwidth: each user's rate under 5G's modulation and coding."""
    median_mbps: float
    """The median of those rates, unserved users included."""
    p5_mbps: float
    """The rate that 95% of the users exceed."""
    top_mcs_users: list[int]
    """The users that have the top MCS on over half of the subcarriers and layers that bring them data. More SINR is
    wasted on them."""


class FurtherFigures(Rates, total=False):
    weighted_pf: float
    """The PF with the users' `weights`."""
    objective_value: float
    """The value of an objective other than PF."""
    pf_by_subcarrier: list[float]
    """The PF on each subcarrier."""
    sinr_db: list[float]
    """Each user's lowest SINR, over the subcarriers and layers that carry its data."""


class Figures(FurtherFigures):
    """Means over the subcarriers, in one kind of SINR."""

    se: list[float]
    """Each user's SE in this kind of SINR."""
    pf: float
    """The PF of those."""


class OnAir(Figures):
    """The same beams, on the channel `age_s` after the one that they were designed for."""

    age_s: float
    """The time from the channel of the design to the one on the air."""
    earlier_design_se: NotRequired[float]
    """Where the last epoch has no score on the air, as at a recording's end, `result.json` keeps the latest one. This
    is then the mean SE for which those earlier beams were designed."""


class NeighbourFacts(TypedDict):
    """Of a solve with `users_per_station`."""

    users_per_station: int
    """The limit that was set."""
    links: int
    """The pairs of a station and a user that the design knew."""
    evaluation: Literal["exact", "far-power"] | None
    """How the leakage of far stations was added."""
    drawn_links: NotRequired[int]
    """The links that the stations hear, where simulated ones draw only some."""


class TrackFacts(TypedDict, total=False):
    """Of one station under `track`."""

    frames: int
    """The frames that the station has steered since it began."""
    predicted_share: float
    """The share of its users that the last frame steered on a prediction, and not on the estimate."""
    prediction_gain_db: float | None
    """How far the error of its recent predictions lay below that of holding the last estimate."""
    aligned_share: float
    """The share of its users whose estimates jump in phase, timing or gain."""
    frames_dropped: int
    """The estimates that it has skipped."""
    frames_per_second: float | None
    """Its pace."""
    latency_median_s: float | None
    """The median time from an estimate to its beams."""
    latency_p99_s: float | None
    """The 99th percentile of that time."""
    prices_age_s: float | None
    """The age of the prices that it steers with."""


class CancellationFacts(TypedDict):
    """Of one epoch under `joint-track`. Whoever counts the bytes adds the last two keys."""

    share: float
    """The share of the frames that were sent with cancellation."""
    frames: int
    """The frames that the stations have steered since the last epoch ended."""
    delay_frames: int
    """The frames from an estimate to its targets on the air."""
    stations: list[str]
    """The stations that take part."""
    subbands: NotRequired[int]
    """The subbands that have targets of their own."""
    staying_out: dict[str, str]
    """Why each of the other stations takes no part."""
    on_hold: NotRequired[str]
    """Why no targets are on the air at present, although stations could take part."""
    expected_gain: NotRequired[float]
    """A user's expected gain over `track`, in b/s/Hz."""
    seconds: NotRequired[float]
    """The time that those frames took."""
    bits_per_frame: NotRequired[dict[str, float]]
    """Each station's bits for prices and targets, in both directions."""
    backhaul_bps: NotRequired[dict[str, float]]
    """The same in bit/s."""


class EpochRecord(Counters, FurtherFigures, total=False):
    """An epoch, as epochs.jsonl and result.json hold it. One that failed has the required keys alone."""

    epoch: Required[int]
    """The epoch's number, from 0."""
    status: Required[Status]
    """How the epoch ended."""
    rounds: Required[int]
    """The rounds of the solve, the warm-up included."""
    missing_stations: Required[list[str]]
    """The stations that took no part."""
    solve_seconds: float
    """The time from when every station has its channel to the end of the last round."""
    time_to_beams_seconds: float
    """The time from the same start until the last station has committed its beams."""
    backhaul_seconds: float
    """With a `backhaul`: the simulated time to beams, without computing. Under `track`, that of a refresh."""
    resent_bytes: dict[Phase, int]
    """With a `backhaul`: what TCP would send again in this epoch. It is modelled, and no part of `traffic`."""
    fallbacks: int
    """How often a conic solver stood in for a native one that failed."""
    se: list[float] | None
    """Each user's SE in b/s/Hz, summed over its layers and averaged over the subcarriers. It is `null` without an
    evaluation."""
    pf: float | None
    """Σ log₂ SE over the users. It is a mean over the subcarriers, unless `fairness = "band"`."""
    sinr_kind: SinrKind | None
    """The SINR behind those figures. `expected` counts the CSI error's mean power as interference; `estimated` adds far
    stations' leakage as power."""
    surrogate: Figures | None
    """The figures in the paper's surrogate SINR, in which the stations' leakage adds as power."""
    design: Figures | None
    """The figures in the SINR that the method optimized, on the channel that it was given."""
    on_air: OnAir
    """The figures of the same beams on the later channel, when they are sent."""
    power_w: dict[str, list[float]]
    """Each station's power for each user. It is left out with `users_per_station`."""
    sent_w: dict[str, float]
    """Each station's power for all users together."""
    streams: list[float]
    """With `user_antennas`: each user's mean number of layers, where it gets any data."""
    users_per_subcarrier: float
    """With `fairness = "band"`: the mean number of users that get data on a subcarrier."""
    se_by_subcarrier: list[list[float]]
    """With `fairness = "band"`: the users' SE on each subcarrier, or on each run of neighbours if there are many."""
    user_data_mbps: dict[str, float]
    """For each station, the sum of the rates of the users that it sends to."""
    site_data_mbps: dict[str, float]
    """The same for each site, where a user counts once."""
    held_by_backhaul: list[int]
    """The users whose rates `backhaul_data_mbps` holds below what the air could carry."""
    unserved: list[int]
    """The users that no station reaches. They have SE 0, and are left out of the PF."""
    infeasible_users: list[int]
    """The users whose floor is out of reach."""
    below_floor: list[int]
    """The users whose reported SINR misses the floor."""
    objective: str
    """The objective's name, if it is not PF."""
    switched_off: list[int]
    """The users that this objective has given up. If there are any, `pf` means nothing."""
    user_names: list[str]
    """The users' names, if they have any."""
    empty_subcarriers: int
    """The number of subcarriers on which every channel is zero."""
    channel_age_s: dict[str, float]
    """The age of each station's live channel."""
    neighbours: NeighbourFacts
    """With `users_per_station`: how much of the network was known and evaluated."""
    frames: int
    """For a method that tracks: the frames that the epoch lasted."""
    scored_frames: int
    """How many of those were evaluated. The figures are means over them."""
    tracking: dict[str, TrackFacts]
    """For a method that tracks: each station's pace and predictions."""
    plans: CancellationFacts
    """Under `joint-track`: what became of the cancellation targets."""
    prediction_gain_db: float
    """The mean of the stations' gains from prediction."""
    warnings: list[str]
    """Keys with no effect, and doubts about the input."""


class EpochLine(EpochRecord):
    """A line of epochs.jsonl."""

    time: float
    """When the epoch ended."""
    scalars: int
    """The scalars of its optimization, for all stations in both directions."""
    wire_bytes: int
    """Its bytes in all phases, counted likewise."""
