"""What is recorded of a round and of an epoch. docs/runs.md explains each key."""

from typing import Literal, NotRequired, Required, TypedDict

from vhetnet.common.wire.messages import Status

SinrKind = Literal["true", "expected", "estimated"]
"""Expected: over the CSI error, for want of the true channel. Estimated: far stations' leakage was added as power."""


class Counters(TypedDict, total=False):
    """Those that a method has."""

    warmup_rounds: int
    outer_iterations: int
    solver_steps: int
    starts: int  # of the joint solver, where it tried more than one


class RoundDetails(Counters, total=False):
    """What a method adds to the line of a round."""

    objective: float | None
    residual: float
    residual_sum: float
    dual_residuals: list[float]
    slack: float
    outer: int
    inner: int
    penalty: float
    lanes: int


class RoundLine(RoundDetails):
    """A line of rounds.jsonl. Whoever counts the bytes adds the last two keys."""

    round: int
    stage: str
    best_objective: float | None
    seconds: float
    elapsed: float
    epoch: NotRequired[int]
    wire_bytes: NotRequired[int]


class Rates(TypedDict, total=False):
    """What the users get with 5G's modulation and coding. A run has these if it has `radio.bandwidth_mhz`."""

    rate_mbps: list[float]
    median_mbps: float
    p5_mbps: float
    top_mcs_users: list[int]  # more SINR would be wasted on these


class FurtherFigures(Rates, total=False):
    weighted_pf: float
    objective_value: float  # of an objective other than PF
    pf_by_subcarrier: list[float]
    sinr_db: list[float]  # each user's lowest, over the subcarriers that are not empty


class Figures(FurtherFigures):
    """Means over the subcarriers, in one kind of SINR."""

    se: list[float]
    pf: float


class OnAir(Figures):
    """The same beams, on the channel `age_s` after the one that they were designed for."""

    age_s: float


class NeighbourFacts(TypedDict):
    """Of a solve with `users_per_station`."""

    users_per_station: int
    links: int
    evaluation: Literal["exact", "far-power"] | None
    drawn_links: NotRequired[int]  # all that the stations hear, where simulated ones draw only a sample


class TrackFacts(TypedDict, total=False):
    """Of one station under `track`."""

    frames: int  # steered since the station began
    predicted_share: float  # of its users, in the last frame; the others were steered on the estimate
    prediction_gain_db: float | None  # how far its recent forecasts' error lay below holding's; None at the start
    aligned_share: float  # of its users: those whose estimates jump in phase, timing or gain
    frames_dropped: int
    frames_per_second: float | None
    latency_median_s: float | None
    latency_p99_s: float | None
    prices_age_s: float | None


class PlanFacts(TypedDict):
    """Of one epoch under `joint-track`. Whoever counts the bytes adds the last two keys."""

    share: float  # of the frames, those that were sent under a plan
    frames: int  # that the stations have steered since the last epoch ended
    delay_frames: int  # from an estimate to the first frame on the air under its plan
    stations: list[str]  # those that take part
    subbands: NotRequired[int]  # in which the targets come
    staying_out: dict[str, str]  # why each of the others does not
    on_hold: NotRequired[str]  # why no plan is put on the air at present, where stations could take part
    expected_gain: NotRequired[float]  # in b/s/Hz, of a frame under a plan over one of `track`
    seconds: NotRequired[float]  # that those frames took
    bits_per_frame: NotRequired[dict[str, float]]  # by station: the optimization's wire bits, both ways
    backhaul_bps: NotRequired[dict[str, float]]


class EpochRecord(Counters, FurtherFigures, total=False):
    """A line of epochs.jsonl, and the top level of result.json. An epoch that failed has the required keys alone."""

    epoch: Required[int]
    status: Required[Status]
    rounds: Required[int]
    missing_stations: Required[list[str]]
    solve_seconds: float
    time_to_beams_seconds: float
    fallbacks: int
    se: list[float] | None
    pf: float | None
    sinr_kind: SinrKind | None
    surrogate: Figures | None
    design: Figures | None
    on_air: OnAir
    power_w: dict[str, list[float]]  # by station, for each user; left out with `users_per_station`
    sent_w: dict[str, float]  # by station, for all users
    streams: list[float]  # with `user_antennas`: each user's mean number of streams, where it gets any data
    users_per_subcarrier: float  # this and the next with `fairness = "band"`: the mean number that get data
    se_by_subcarrier: list[list[float]]  # a row for each subcarrier, or for each run of neighbours if there are many
    user_data_mbps: dict[str, float]  # by station: the rates of all the users that it sends to
    site_data_mbps: dict[str, float]  # the same by site, where a user counts once
    held_by_backhaul: list[int]  # the users whose rates are lower than the air could carry
    unserved: list[int]
    infeasible_users: list[int]
    below_floor: list[int]
    objective: str
    switched_off: list[int]
    user_names: list[str]
    empty_subcarriers: int
    channel_age_s: dict[str, float]
    neighbours: NeighbourFacts
    frames: int  # that the epoch lasted under `track`
    scored_frames: int  # of those, the ones that its figures are the means of
    tracking: dict[str, TrackFacts]
    plans: PlanFacts
    prediction_gain_db: float  # under `track`, the mean of the stations' own
    warnings: list[str]
