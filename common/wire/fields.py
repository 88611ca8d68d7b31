"""The class that every message extends, and the types of its fields."""

from typing import Annotated, Any, ClassVar, Literal, NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from vhetnet.common.basics.arrays import Array, all_below
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.basics.limits import LARGEST, MAX_SUBCARRIERS, MAX_USERS
from vhetnet.common.wire.coded_array import CODES, decoded

Phase = Literal["setup", "optimization", "evaluation", "keepalive"]
Status = Literal["converged", "round_limit", "deadline", "infeasible", "degraded", "failed"]

DTYPES = {name: np.dtype(f"<{name}") for name in ("f8", "f4", "c16", "c8", "i1", "u1", "i2", "u2", "i4", "u4")}
_BAD_FORM = "an array must be [dtype, shape, bytes] with dtype f8, f4, c16, c8, i1 to u4, or the name of a code"
_KIND_NAMES = {"f": "real", "c": "complex", "i": "of whole numbers"}
_BAD_SHAPE = "an array's shape must be a list of up to three counts"


def wire_array(value: Any, kinds: str) -> Array:
    """Accept an array, or its wire form [dtype, shape, bytes], which is read in place unless it is coded."""
    array = value if isinstance(value, np.ndarray) else _read_in_place(value)
    if array.dtype.kind not in kinds:
        raise ValueError(f"this array must be {_KIND_NAMES[kinds[0]]}")
    if array.dtype.kind in "fc" and not all_below(array, LARGEST):
        raise ValueError("an array holds a number that is not finite, or is absurdly large")
    return array


def _read_in_place(value: Any) -> Array:
    if not (type(value) is list and len(value) == 3 and type(value[0]) is str):
        raise ValueError(_BAD_FORM)
    name, shape, data = value
    if (dtype := DTYPES.get(name)) is None and name not in CODES:
        raise ValueError(_BAD_FORM)
    if type(shape) is not list or len(shape) > 3:
        raise ValueError(_BAD_SHAPE)
    size = 1
    for length in shape:
        if type(length) is not int or not 0 <= length < 1 << 31:
            raise ValueError(_BAD_SHAPE)
        size *= length
    if dtype is None and type(data) is bytes:
        return decoded(name, data, tuple(shape))
    if dtype is None or type(data) is not bytes or len(data) != size * dtype.itemsize:
        raise ValueError("an array's bytes do not match its shape")
    return np.ndarray(shape, dtype, data)


Reals = Annotated[Array, PlainValidator(lambda value: wire_array(value, "f"))]
Complexes = Annotated[Array, PlainValidator(lambda value: wire_array(value, "c"))]
Integers = Annotated[Array, PlainValidator(lambda value: wire_array(value, "iu"))]
Flags = Annotated[bytes, Field(min_length=1, max_length=MAX_SUBCARRIERS)]
Reason = Annotated[str, Field(max_length=2000)]
Count = Annotated[int, Field(ge=0, lt=1 << 63)]
Lane = Annotated[int, Field(ge=1, le=MAX_SUBCARRIERS)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Digest = Annotated[bytes, Field(min_length=8, max_length=8)]
Indices = Annotated[bytes, Field(max_length=2 * max(MAX_USERS, MAX_SUBCARRIERS))]
"""Numbers of users or subcarriers, two bytes each."""
Carries = Annotated[bytes, Field(max_length=MAX_USERS // 8)]
"""A bit for each user of a station's messages: whether it has that user's data. Empty if it has everyone's."""


class Message(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, defer_build=True)
    kind: ClassVar[str]
    phase: ClassVar[Phase] = "setup"

    @property
    def scalars(self) -> int:
        """Real numbers in the message's arrays; a complex entry counts twice."""
        count = 0
        for value in self.__dict__.values():
            if isinstance(value, np.ndarray):
                count += 2 * value.size if value.dtype.kind == "c" else value.size
        return count


class Work(Message):
    """A message of the optimization phase."""

    phase = "optimization"


class AgentSizes(NamedTuple):
    users: int  # of its messages
    subcarriers: int
    sectors: tuple[int, ...]  # the last axis of a value that each sector has; a station's has none


class CheckedRequest(Message):
    """A request that knows its own reply."""

    def check_reply(self, reply: Message, sizes: AgentSizes) -> None:
        """Raise a `ProtocolError` unless the reply fits an agent of these sizes."""
        raise NotImplementedError


def pack_indices(indices: Array) -> bytes:
    return indices.astype("<u2").tobytes()


def unpack_indices(packed: bytes, count: int, below: int) -> Array:
    """`count` different numbers from 0 to `below` − 1."""
    indices = np.frombuffer(packed[: 2 * count], "<u2").astype(int) if len(packed) == 2 * count else np.arange(0)
    if len(np.unique(indices)) != count or indices.max() >= below:
        raise ProtocolError(f"a list must hold {count} different indices below {below}")
    return indices


def pack_carries(carried: Array | None) -> bytes:
    return b"" if carried is None else np.packbits(carried).tobytes()


def unpack_carries(packed: bytes, users: int) -> Array | None:
    """A mask of the users that a station carries, or None for all."""
    if not packed:
        return None
    if len(packed) != -(-users // 8):
        raise ProtocolError(f"'carries' has {len(packed)} bytes for {users} users")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=users).view(bool)


def widened(values: Array) -> Array:
    """Return values from the wire in double precision, for the solvers."""
    return np.asarray(values, np.complex128 if values.dtype.kind == "c" else np.float64)
