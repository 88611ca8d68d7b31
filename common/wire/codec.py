"""Messages to bytes and back: one msgpack array, [version, kind, request number, field, field, ...]."""

import math
import threading
from functools import cache
from typing import Any, NamedTuple

import msgpack
import numpy as np
from pydantic import ValidationError

from vhetnet.common.basics.errors import ProtocolError, first_problem
from vhetnet.common.basics.limits import MAX_MESSAGE_BYTES
from vhetnet.common.wire import coded_integers
from vhetnet.common.wire.coded_array import CODES, MOST_EXPANSION, CodedArray
from vhetnet.common.wire.fields import DTYPES
from vhetnet.common.wire.messages import DOWN, PROTOCOL_VERSION, UP, Message

KINDS = {"up": {cls.kind: cls for cls in UP}, "down": {cls.kind: cls for cls in DOWN}}
LARGEST_KEPT_BUFFER = 1 << 18
_DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}
LONGEST_LIST = 3 + 2 * max(len(cls.model_fields) for cls in (*UP, *DOWN))
"""Room for the header and every field of any message, and for telling a peer that it has sent too many."""


class VersionError(ProtocolError):
    """The peer speaks another version of the protocol."""


class _Layout(NamedTuple):
    names: tuple[str, ...]  # of a message's fields
    defaults_from_end: tuple[Any, ...]  # of those that may be left off


@cache
def _layout(cls: type[Message]) -> _Layout:
    fields = cls.model_fields
    defaults = [field.default for field in fields.values() if not field.is_required()]
    return _Layout(tuple(fields), tuple(reversed(defaults)))


def _wire_array(array: np.ndarray) -> list[Any]:
    """msgpack calls it for each array, be it a field or inside one."""
    if type(array) is CodedArray and array.wire_form is not None:
        return array.wire_form
    if (name := _DTYPE_NAMES.get(array.dtype)) is not None:
        return [name, array.shape, array.tobytes()]
    if array.dtype == np.int64:
        return ["int", array.shape, coded_integers.encode(array)] if array.size else ["i1", array.shape, b""]
    little = array.astype(array.dtype.newbyteorder("<"))
    return [little.dtype.str[1:], array.shape, little.tobytes()]


class _ThreadsPacker(threading.local):
    """Making a packer and its buffer takes as long as packing a round's message, so each thread keeps one."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        self.pack = msgpack.Packer(default=_wire_array).pack


_packer = _ThreadsPacker()


def encode(message: Message, number: int) -> bytes:
    values = list(message.__dict__.values())
    for default in _layout(type(message)).defaults_from_end:
        if isinstance(values[-1], np.ndarray) or values[-1] != default:
            break
        values.pop()
    payload: bytes = _packer.pack([PROTOCOL_VERSION, message.kind, number, *values])
    if len(payload) > LARGEST_KEPT_BUFFER:
        _packer.renew()
    return payload


def _no_extension(code: int, data: bytes) -> None:
    raise ValueError("extension types are not allowed")


def decode(payload: bytes | memoryview, direction: str, limit: int = MAX_MESSAGE_BYTES) -> tuple[Message, int]:
    """Return the message and its number, or raise a `ProtocolError` that says what is wrong with it."""
    if len(payload) > limit:
        raise ProtocolError(f"the message has {len(payload)} bytes, over this run's limit of {limit}")
    try:
        items = msgpack.unpackb(
            payload, ext_hook=_no_extension, max_array_len=LONGEST_LIST, max_map_len=0, max_str_len=8000, max_ext_len=0
        )
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        raise ProtocolError(f"the message is not the protocol's msgpack ({error or 'nested too deeply'})") from None
    if type(items) is not list or len(items) < 3 or type(items[0]) is not int:
        raise ProtocolError("the message is not an array that starts with version, kind and request number")
    version, kind, number, *values = items
    if version != PROTOCOL_VERSION:
        raise VersionError(
            f"protocol version {version} met version {PROTOCOL_VERSION}; install the same vhetnet release at both ends"
        )
    cls = KINDS[direction].get(kind) if type(kind) is str else None
    if cls is None:
        raise ProtocolError(f"no {direction}ward message has the kind {kind if type(kind) is str else '?'!r:.40}")
    if type(number) is not int or number < 0:
        raise ProtocolError("the request number must be an integer from 0")
    names = _layout(cls).names
    if len(values) > len(names):
        raise ProtocolError(f"'{kind}' has {len(values)} fields, but takes at most {len(names)}")
    if len(payload) * MOST_EXPANSION > limit and (size := _coded_size(values)) > limit:
        raise ProtocolError(f"the message's codes stand for {size} bytes, over this run's limit of {limit}")
    try:
        return cls.__pydantic_validator__.validate_python(dict(zip(names, values, strict=False))), number
    except ValidationError as error:
        raise ProtocolError(f"bad '{kind}': {first_problem(error)}") from None


def _coded_size(items: list[Any], depth: int = 3) -> int:
    """The memory that the coded arrays among a message's fields will take. Those of `arrays` lie three lists deep."""
    size = 0
    for item in items:
        if type(item) is not list:
            continue
        if len(item) == 3 and type(item[0]) is str and type(item[1]) is list:
            if item[0] in CODES and all(type(length) is int and length > 0 for length in item[1]):
                size += CODES[item[0]].entry_bytes * math.prod(item[1])
        elif depth:
            size += _coded_size(item, depth - 1)
    return size


def prepare_validators() -> None:
    """Build every message's validator now, and not in the middle of the first solve."""
    for cls in (*UP, *DOWN):
        cls.model_rebuild()
        _layout(cls)
