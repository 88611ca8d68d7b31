"""The class that every message extends, and the types of its fields."""

import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PlainValidator

from vhetnet.common.errors import ProtocolError
from vhetnet.common.limits import LARGEST, MAX_SUBCARRIERS, MAX_USERS
from vhetnet.common.maths.batch import Array

Phase = Literal["setup", "optimization", "evaluation", "keepalive"]
Status = Literal["converged", "round_limit", "deadline", "infeasible", "degraded", "failed"]

DTYPES = {name: np.dtype(f"<{name}") for name in ("f8", "f4", "c16", "c8")}


def wire_array(value: Any, kinds: str) -> Array:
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
    if value.dtype.kind not in kinds:
        raise ValueError(f"this array must be {'real' if kinds == 'f' else 'complex'}")
    if value.size and not float(np.abs(value).max()) < LARGEST:
        raise ValueError("an array holds a number that is not finite, or is absurdly large")
    return value


Reals = Annotated[Array, PlainValidator(lambda value: wire_array(value, "f"))]
Complexes = Annotated[Array, PlainValidator(lambda value: wire_array(value, "c"))]
Flags = Annotated[bytes, Field(min_length=1, max_length=MAX_SUBCARRIERS)]
Reason = Annotated[str, Field(max_length=2000)]
Count = Annotated[int, Field(ge=0, lt=1 << 63)]
Lane = Annotated[int, Field(ge=1, le=MAX_SUBCARRIERS)]
NonNegative = Annotated[float, Field(ge=0, le=1e12)]
Digest = Annotated[bytes, Field(min_length=8, max_length=8)]
Indices = Annotated[bytes, Field(max_length=2 * max(MAX_USERS, MAX_SUBCARRIERS))]
"""Numbers of users or subcarriers, two bytes each."""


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


class CheckedRequest(Message):
    """A request that knows its own reply."""

    def check_reply(self, reply: Message, users: int, subcarriers: int) -> None:
        """Raise a `ProtocolError` unless the reply fits a station that serves this many users."""
        raise NotImplementedError


def pack_indices(indices: Array) -> bytes:
    return indices.astype("<u2").tobytes()


def unpack_indices(packed: bytes, count: int, below: int) -> Array:
    """`count` different numbers from 0 to `below` − 1."""
    indices = np.frombuffer(packed[: 2 * count], "<u2").astype(int) if len(packed) == 2 * count else np.arange(0)
    if len(np.unique(indices)) != count or indices.max() >= below:
        raise ProtocolError(f"a list must hold {count} different indices below {below}")
    return indices


def rounded(values: Array, single: bool) -> Array:
    """`values` as they will travel. Both ends go on with these, so that their states stay equal."""
    return values.astype(np.complex64 if values.dtype.kind == "c" else np.float32) if single else values


def widened(values: Array) -> Array:
    return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64, copy=False)
