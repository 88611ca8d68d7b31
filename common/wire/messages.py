"""Every message of the protocol. Fields travel in the order of their declaration, so new ones go last."""

from typing import Annotated, Any, Literal

from pydantic import Field, PlainValidator

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.limits import (
    MAX_ANTENNAS,
    MAX_SECTORS,
    MAX_STATIONS,
    MAX_SUBCARRIERS,
    MAX_USERS,
    MOST_ARRAYS,
)
from vhetnet.common.settings.methods import Fairness, Solver, UserAntennas
from vhetnet.common.settings.radio import CalibrationDb, CalibrationDeg, EvmPercent, WeightBits
from vhetnet.common.settings.stations import StationName
from vhetnet.common.settings.table import Dbm, ErrorDb
from vhetnet.common.wire import cancellation, tracking
from vhetnet.common.wire.fields import (
    Carries,
    Complexes,
    Count,
    Digest,
    Flags,
    Indices,
    Integers,
    Lane,
    NonNegative,
    Reals,
    Reason,
    wire_array,
)
from vhetnet.common.wire.fields import Message as Message
from vhetnet.common.wire.fields import Phase as Phase
from vhetnet.common.wire.fields import Status as Status
from vhetnet.common.wire.fields import Work as Work
from vhetnet.common.wire.fields import widened as widened

PROTOCOL_VERSION = 1
REVISION = 3
"""Revisions add messages and fields to a version. Each end gives its own as the number of `hello` or `welcome`."""
MOST_USERS_PER_STATION = 16384
"""An agent of revision 1 reads no larger number. No station serves as many, so it stands for any larger one."""

ACTIVE, KEEP, OUTER, GROW = 1, 2, 4, 8
"""Bits of `flags`, one byte a lane: the message has a row for this lane; the lane's last beams are the best so far;
a new outer iteration starts; its penalty grows."""


Antennas = Annotated[int, Field(ge=1, le=MAX_ANTENNAS)]


def _for_each_sector() -> Any:
    return Field([], max_length=MAX_SECTORS)


class Hello(Message):
    kind = "hello"
    name: StationName
    instance: Digest
    users: Annotated[int, Field(ge=1, le=MAX_USERS)]  # the columns of its channel, one for each antenna of a user
    antennas: Annotated[bytes, Field(min_length=4, max_length=4)]  # fixed width, so bytes do not vary with the array
    subcarriers: Lane
    snapshots: Annotated[int, Field(ge=1)] | None
    power_dbm: Dbm | None
    csi_error_db: ErrorDb | None
    world: Digest | None
    evaluates: bool
    # From revision 3, where the agent is a site. The rows of its channel are those of these stations in turn:
    sectors: list[StationName] = _for_each_sector()
    sector_antennas: list[Antennas] = _for_each_sector()

    @property
    def antenna_count(self) -> int:
        return int.from_bytes(self.antennas, "little")


class Welcome(Message):
    kind = "welcome"
    run: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")]
    method: Annotated[str, Field(pattern=r"^[\w.:-]+$", max_length=200)]  # {1,200} would compile to 20 MB
    solver: Solver
    seed: Count
    noise_dbm: Dbm
    power_dbm: Dbm
    csi_error_db: ErrorDb | None
    robust: bool
    float32: bool
    subcarrier_group: Lane
    penalty: Annotated[float, Field(ge=1e-3, le=1e6)]
    delta: Annotated[float, Field(ge=0.01, le=100)]
    growth: Annotated[float, Field(ge=1, le=10)]
    timeout_s: Annotated[float, Field(ge=0.1, le=86_400)]
    continuous: bool
    delay_ms: NonNegative
    jitter_ms: NonNegative
    rate_kbps: NonNegative
    # From revision 1:
    power_limit: Literal["station", "antenna"] = "station"
    users_per_station: Annotated[int, Field(ge=1, le=MOST_USERS_PER_STATION)] | None = None
    options: Annotated[str, Field(max_length=4000)] = "{}"  # the method's own, as JSON
    max_age_s: Annotated[float, Field(gt=0, le=1e12)] | None = None
    # From revision 2:
    evm_percent: EvmPercent = 0.0
    calibration_error_deg: CalibrationDeg = 0.0
    calibration_error_db: CalibrationDb = 0.0
    weight_bits: WeightBits | None = None
    fairness: Fairness = "subcarrier"
    user_antennas: UserAntennas = 1
    quantizer: Annotated[str, Field(pattern=r"^[\w-]+$", max_length=40)] | None = None  # in place of `float32`
    denoise: bool = False
    # From revision 3, to a site, with an entry for each sector in the order of its `hello`:
    sector_antennas: list[Antennas] = _for_each_sector()
    sector_power_dbm: list[Dbm] = _for_each_sector()
    sector_csi_error_db: list[ErrorDb | None] = _for_each_sector()
    # From revision 3, of its backhaul:
    loss: Annotated[float, Field(ge=0, le=0.5)] = 0.0

    @property
    def quantizer_name(self) -> str | None:
        return self.quantizer


class Refuse(Message):
    kind = "refuse"
    reason: Reason
    final: bool


class Fault(Message):
    kind = "fault"
    reason: Reason
    final: bool


class Ack(Message):
    kind = "ack"


class Epoch(Message):
    kind = "epoch"
    epoch: Count


class Ready(Message):
    """In place of `ack` to an `epoch`, where the station has something to say about its channel."""

    kind = "ready"
    age_s: NonNegative | None = None
    knows_later: bool = False  # whether it can evaluate beams on the channel as it will be
    labels: Digest | None = None  # of its `description`
    empty: Annotated[bytes, Field(max_length=MAX_SUBCARRIERS // 8)] = b""  # a bit for each subcarrier
    implausible_snr_db: Annotated[float, Field(ge=-1000, le=1000)] | None = None
    few_modes: bool = False  # from revision 2: whether its estimate would gain from `denoise`


class Describe(Message):
    kind = "describe"


class Description(Message):
    kind = "description"
    labels: bytes  # a JSON list with each column's user: all names, or all indices


class Survey(Message):
    kind = "survey"


class Gains(Message):
    kind = "gains"
    gains: Reals


class Arrange(Message):
    """Which columns and which subcarriers of its channel a station solves in this epoch; empty for the usual ones."""

    kind = "arrange"
    columns: Indices
    subcarriers: Indices = b""


class Exclude(Message):
    """The station cannot take part in this epoch, and should say so as its own fault."""

    kind = "exclude"
    reason: Reason


class Start(Work):
    kind = "start"
    carries: Carries = b""  # from revision 3, under `local-rzf` and `mrt`


class Prices(Work):
    kind = "prices"
    flags: Flags
    prices: Reals
    far_price: Reals | None = None
    carries: Carries = b""  # from revision 3


class Anchor(Work):
    kind = "anchor"
    flags: Flags
    anchor: Reals


class Proposal(Work):
    kind = "proposal"
    flags: Flags
    proposed: Reals
    interference: Reals | None = None


class Report(Work):
    kind = "report"
    achieved: Reals
    fallbacks: Annotated[int, Field(ge=0, le=MAX_SUBCARRIERS)] = 0
    power: Reals | None = None


class Move(Work):
    """From revision 3: a `Proposal` under `quantize`, as the changes that `coded_changes` describes."""

    kind = "move"
    flags: Flags
    proposed_change: Integers
    interference: Reals | None = None


class Moved(Work):
    """From revision 3: the `Report` of an ADMM round under `quantize`."""

    kind = "moved"
    achieved_change: Integers
    fallbacks: Annotated[int, Field(ge=0, le=MAX_SUBCARRIERS)] = 0
    power: Reals | None = None


class Disclose(Work):
    kind = "disclose"
    stations: Annotated[int, Field(ge=1, le=MAX_STATIONS)] | None = None  # from revision 2, for a `RoundedFactor`
    coded: bool = False  # from revision 3: send G, or under `compressed` R, rounded column by column, as a `channel`


LinkError = Reals | None
"""From revision 3: the variance per antenna of each user's estimate, (users,), where an NMSE does not describe it."""


class FullChannel(Work):
    kind = "channel"
    matrix: Complexes
    error: LinkError = None


class Factor(Work):
    kind = "factor"
    diagonal: Reals
    upper: Complexes
    error: LinkError = None


class RoundedFactor(Work):
    kind = "rounded"
    transposed: Complexes
    error: LinkError = None


class Offsets(Work):
    """The reply to a `RoundedFactor`: c and μ, and the leakage that the station should make."""

    kind = "offsets"
    prices: Reals
    offsets: Complexes


class Beams(Work):
    kind = "beams"
    beams: Complexes


class Mixing(Work):
    """The beams of `compressed` as G·A·diag(scales), for a Hermitian A."""

    kind = "mixing"
    diagonal: Reals
    upper: Complexes
    scales: Reals


def _named_arrays(value: Any) -> list[tuple[str, Array]]:
    """Accept pairs of a name and an array, in memory or in the wire form."""
    if type(value) is not list or len(value) > MOST_ARRAYS:
        raise ValueError(f"the arrays must be a list of up to {MOST_ARRAYS} pairs")
    if not all(isinstance(pair, list | tuple) and len(pair) == 2 and type(pair[0]) is str for pair in value):
        raise ValueError("each array must be a pair of its name and its values")
    if len({name for name, _ in value}) < len(value):
        raise ValueError("two arrays have the same name")
    return [(name, wire_array(array, "fciu")) for name, array in value]


class NamedArrays(Work):
    """A request or a reply of a user's own method."""

    kind = "arrays"
    arrays: Annotated[list[tuple[str, Array]], PlainValidator(_named_arrays)]
    flags: Annotated[bytes, Field(max_length=MAX_SUBCARRIERS)] = b""
    carries: Carries = b""  # from revision 3

    @property
    def scalars(self) -> int:
        return sum(array.size * (2 if array.dtype.kind == "c" else 1) for _, array in self.arrays)


class Commit(Message):
    kind = "commit"
    flags: Flags
    status: Status
    carries: Carries = b""  # from revision 3


class Evaluate(Message):
    kind = "evaluate"
    phase = "evaluation"
    after_s: NonNegative | None = None  # on the channel this much later
    far_power: bool = False  # give users that the station does not serve a power, and no amplitudes


class Evaluation(Message):
    kind = "evaluation"
    phase = "evaluation"
    amplitudes: Complexes
    power: Reals
    error_power: Reals | None = None
    far_power: Reals | None = None
    distortion: Complexes | None = None  # from revision 2


class Ping(Message):
    kind = "ping"
    phase = "keepalive"


class Pong(Message):
    kind = "pong"
    phase = "keepalive"
    busy: bool


class Bye(Message):
    kind = "bye"
    status: Status
    reason: Reason


UP: tuple[type[Message], ...] = (
    Hello, Ack, Ready, Description, Gains, Report, FullChannel, Factor, NamedArrays, Evaluation, Pong, Fault,
    RoundedFactor, Moved, *tracking.UP, *cancellation.UP,
)  # fmt: skip
DOWN: tuple[type[Message], ...] = (
    Welcome, Refuse, Epoch, Describe, Survey, Arrange, Exclude, Start, Prices, Anchor, Proposal, Disclose, Beams,
    Mixing, Offsets, Move, NamedArrays, Commit, Evaluate, Ping, Bye, *tracking.DOWN, *cancellation.DOWN,
)  # fmt: skip
