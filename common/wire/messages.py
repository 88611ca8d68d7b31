"""Every message of the protocol. Fields travel in the order of their declaration, so new ones go last."""

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from vhetnet.common.limits import MAX_SUBCARRIERS, MAX_USERS
from vhetnet.common.maths.batch import Array
from vhetnet.common.methods import Method
from vhetnet.common.settings.methods import Solver
from vhetnet.common.settings.stations import StationName
from vhetnet.common.settings.table import Dbm, ErrorDb

PROTOCOL_VERSION = 1
REVISION = 1
"""Revisions add messages and fields to a version. Each end gives its own as the number of `hello` or `welcome`."""
Phase = Literal["setup", "optimization", "evaluation", "keepalive"]
Status = Literal["converged", "round_limit", "deadline", "infeasible", "degraded", "failed"]

DTYPES = {name: np.dtype(f"<{name}") for name in ("f8", "f4", "c16", "c8")}
LARGEST = 1e38
"""No number in an array is larger: it fits single precision, and its low powers are finite in double."""

ACTIVE, KEEP, OUTER, GROW = 1, 2, 4, 8
"""Bits of `flags`, one byte a lane: the message has a row for this lane; the lane's last beams are the best so far;
a new outer iteration starts; its penalty grows."""


def _array(value: Any, kind: str) -> Array:
    """Accept an array, or its wire form [dtype, shape, bytes], which is read in place."""
    if not isinstance(value, np.ndarray):
        if not (type(value) is list and len(value) == 3 and type(value[0]) is str and value[0] in DTYPES):
            raise ValueError("an array must be [dtype, shape, bytes] with dtype f8, f4, c16 or c8")
        name, shape, data = value
        if not (type(shape) is list and len(shape) <= 3 and all(type(n) is int and 0 <= n < 1 << 31 for n in shape)):
            raise ValueError("an array's shape must be a list of up to three counts")
        if type(data) is not bytes or len(data) != math.prod(shape) * DTYPES[name].itemsize:
            raise ValueError("an array's bytes do not match its shape")
        value = np.frombuffer(data, DTYPES[name]).reshape(shape)
    if value.dtype.kind != kind:
        raise ValueError(f"this array must be {'real' if kind == 'f' else 'complex'}")
    if value.size and not float(np.abs(value).max()) < LARGEST:
        raise ValueError("an array holds a number that is not finite, or is absurdly large")
    return value


Reals = Annotated[Array, PlainValidator(lambda value: _array(value, "f"))]
Complexes = Annotated[Array, PlainValidator(lambda value: _array(value, "c"))]
Flags = Annotated[bytes, Field(min_length=1, max_length=MAX_SUBCARRIERS)]
Reason = Annotated[str, Field(max_length=2000)]
Count = Annotated[int, Field(ge=0, lt=1 << 63)]
Lane = Annotated[int, Field(ge=1, le=MAX_SUBCARRIERS)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]


class Message(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)
    kind: ClassVar[str]
    phase: ClassVar[Phase] = "setup"

    @property
    def scalars(self) -> int:
        """Real numbers in the message's arrays; a complex entry counts twice."""
        arrays = [value for value in self.__dict__.values() if isinstance(value, np.ndarray)]
        return sum(array.size * (2 if array.dtype.kind == "c" else 1) for array in arrays)


class Work(Message):
    """A message of the optimization phase."""

    phase = "optimization"


class Hello(Message):
    kind = "hello"
    name: StationName
    instance: Annotated[bytes, Field(min_length=8, max_length=8)]
    users: Annotated[int, Field(ge=1, le=MAX_USERS)]
    antennas: Annotated[bytes, Field(min_length=4, max_length=4)]  # fixed width, so bytes do not vary with the array
    subcarriers: Lane
    snapshots: Annotated[int, Field(ge=1)] | None
    power_dbm: Dbm | None
    csi_error_db: ErrorDb | None
    world: Annotated[bytes, Field(min_length=8, max_length=8)] | None
    evaluates: bool

    @property
    def antenna_count(self) -> int:
        return int.from_bytes(self.antennas, "little")


class Welcome(Message):
    kind = "welcome"
    run: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_-]{0,63}$")]
    method: Method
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


class Start(Work):
    kind = "start"


class Prices(Work):
    kind = "prices"
    flags: Flags
    prices: Reals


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


class Disclose(Work):
    kind = "disclose"


class FullChannel(Work):
    kind = "channel"
    matrix: Complexes


class Factor(Work):
    kind = "factor"
    diagonal: Reals
    upper: Complexes


class Beams(Work):
    kind = "beams"
    beams: Complexes


class Commit(Message):
    kind = "commit"
    flags: Flags
    status: Status


class Evaluate(Message):
    kind = "evaluate"
    phase = "evaluation"


class Evaluation(Message):
    kind = "evaluation"
    phase = "evaluation"
    amplitudes: Complexes
    power: Reals
    error_power: Reals | None = None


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


UP: tuple[type[Message], ...] = (Hello, Ack, Report, FullChannel, Factor, Evaluation, Pong, Fault)
DOWN: tuple[type[Message], ...] = (
    Welcome, Refuse, Epoch, Start, Prices, Anchor, Proposal, Disclose, Beams, Commit, Evaluate, Ping, Bye,
)  # fmt: skip


def rounded(values: Array, single: bool) -> Array:
    """`values` as they will travel. Both ends go on with these, so that their states stay equal."""
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32) if single else values


def widened(values: Array) -> Array:
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)
