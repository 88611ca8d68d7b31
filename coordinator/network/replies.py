"""Checks that what a station sends is well formed, and within what a channel can give."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from vhetnet.common.basics.arrays import Array, all_below
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.basics.limits import MAX_MESSAGE_BYTES, MAX_SNR
from vhetnet.common.maths.sinr import LEAKAGE, SIGNAL
from vhetnet.common.methods import METHODS, find_method
from vhetnet.common.methods.declarations import as_declared
from vhetnet.common.wire import messages as wire
from vhetnet.common.wire.codec import decode
from vhetnet.common.wire.fields import AgentSizes, CheckedRequest
from vhetnet.common.wire.messages import Message
from vhetnet.common.wire.quantizer import quantizer_of
from vhetnet.coordinator.roster.member import Member

MOST_AMPLITUDE = 2 * MAX_SNR**0.5
SMALL_MESSAGE_BYTES = 1 << 14
BYTES_PER_NAME = 256
FRAME_METHOD_BYTES = 1 << 22
"""A method that steers frame by frame may send the evaluations of several frames at once."""
_ROUND_REQUESTS = frozenset({wire.Start, wire.Prices, wire.Anchor, wire.Proposal, wire.Move})
_INACTIVE_FLAGS = bytes(flags for flags in range(256) if not flags & wire.ACTIVE)


class Expected(NamedTuple):
    kinds: tuple[type[Message], ...]
    shapes: dict[str, tuple[int, ...] | None]  # of its arrays; None for one that must be left off


def message_limit(member: Member | None) -> int:
    """Return the size of the largest message that this station, or one that has not joined, has reason to send."""
    if member is None:
        return SMALL_MESSAGE_BYTES
    hello, user_antennas = member.hello, member.terms.user_antennas
    size = 16 * hello.subcarriers * (max(hello.antenna_count, member.served_users) + 2 + user_antennas) * hello.users
    if member.revision:
        size += BYTES_PER_NAME * hello.users
    if member.terms.method not in METHODS:
        method = find_method(member.terms.method)
        size += sum(16 * int(np.prod(member.sizes.shape(declared))) for declared in method.up.values())
        if method.frame_by_frame:
            size += FRAME_METHOD_BYTES
    return min(size + SMALL_MESSAGE_BYTES, MAX_MESSAGE_BYTES)


def read_message(payload: bytes, further_frames: Sequence[int], limit: int) -> tuple[Message, int]:
    """Return a message that has come up, and its number."""
    if further_frames:
        raise ProtocolError(f"a message is one frame, not {1 + len(further_frames)}")
    return decode(payload, "up", limit)


def check_reply(member: Member, request: Message, reply: Message) -> None:
    """Raise unless `reply` is of the kind, and has the shapes and ranges, that `request` calls for."""
    if type(request) in _ROUND_REQUESTS and type(reply) is _report_for(member, request):  # first, as most are
        _check_report(member, request, reply)
        return
    if isinstance(request, CheckedRequest):
        request.check_reply(reply, AgentSizes(member.served_users, member.hello.subcarriers, member.sector_axis))
        for field, array in vars(reply).items():
            if isinstance(array, np.ndarray):
                _check_array(field, array, array.shape)
        return
    expected = _expected(member, request)
    if type(reply) not in expected.kinds:
        raise ProtocolError(f"'{request.kind}' calls for '{expected.kinds[0].kind}', not '{reply.kind}'")
    if isinstance(reply, wire.NamedArrays):
        _check_named_arrays(member, reply)
    elif type(reply) is expected.kinds[0]:
        for field, shape in expected.shapes.items():
            _check_array(field, getattr(reply, field), shape)


def _report_for(member: Member, request: Message) -> type[Message]:
    is_in_changes = type(request) in (wire.Anchor, wire.Move) and quantizer_of(member.terms).bits is not None
    return wire.Moved if is_in_changes else wire.Report


def _check_report(member: Member, request: Any, report: Any) -> None:
    lanes = member.lanes if type(request) is wire.Start else len(request.flags.translate(None, _INACTIVE_FLAGS))
    if type(report) is wire.Moved:  # whose grid bounds the values
        _check_shape("achieved_change", report.achieved_change, (lanes, 2, member.served_users))
    else:
        _check_array("achieved", report.achieved, (lanes, 2, member.served_users))
    _check_array(
        "power", report.power, None if member.terms.users_per_station is None else (lanes, *member.sector_axis)
    )


def _expected(member: Member, request: Message) -> Expected:
    users, heard, subcarriers = member.served_users, member.hello.users, member.hello.subcarriers
    if type(request) in _ROUND_REQUESTS:
        return Expected((_report_for(member, request),), {})
    if isinstance(request, wire.Disclose) and request.stations is not None:
        return Expected((wire.RoundedFactor,), {"transposed": (member.lanes, users, member.rank), "error": (users,)})
    if isinstance(request, wire.Disclose) and request.coded and member.terms.method == "compressed":
        return Expected((wire.FullChannel,), {"matrix": (member.lanes, member.rank, users), "error": (users,)})
    if isinstance(request, wire.Disclose) and member.terms.method == "compressed":
        lanes, rank = member.lanes, member.rank
        above_diagonal = rank * users - rank * (rank + 1) // 2
        return Expected(
            (wire.Factor,), {"diagonal": (lanes, rank), "upper": (lanes, above_diagonal), "error": (users,)}
        )
    if isinstance(request, wire.Disclose):
        return Expected(
            (wire.FullChannel,), {"matrix": (member.lanes, member.hello.antenna_count, users), "error": (users,)}
        )
    if isinstance(request, wire.Evaluate):
        shapes: dict[str, tuple[int, ...] | None] = {
            "amplitudes": (subcarriers, users if request.far_power else heard, users),
            "power": (subcarriers, users),
            "error_power": (subcarriers, heard),
            "far_power": (subcarriers, heard) if request.far_power else None,
            "distortion": (subcarriers, heard, member.terms.user_antennas),
        }
        return Expected((wire.Evaluation,) if request.after_s is None else (wire.Evaluation, wire.Ack), shapes)
    if isinstance(request, wire.Epoch) and member.revision:
        return Expected((wire.Ack, wire.Ready), {})
    if isinstance(request, wire.Describe):
        return Expected((wire.Description,), {})
    if isinstance(request, wire.Survey):
        return Expected((wire.Gains,), {"gains": (*member.sector_axis, heard)})
    return Expected((wire.NamedArrays if isinstance(request, wire.NamedArrays) else wire.Ack,), {})


def _check_array(field: str, array: Array | None, shape: tuple[int, ...] | None) -> None:
    if array is None and (shape is None or field in ("error", "error_power", "distortion")):
        return
    _check_shape(field, array, shape)
    assert array is not None
    if field == "achieved":
        _check_range("signal", array[:, SIGNAL], -MOST_AMPLITUDE, MOST_AMPLITUDE)
        _check_range("leakage", array[:, LEAKAGE], 0, MOST_AMPLITUDE**2)
    elif field.endswith("power") or field in ("gains", "error"):
        _check_range(field, array, 0, MOST_AMPLITUDE**2)
    elif not all_below(array, MOST_AMPLITUDE):
        _check_range(field, np.abs(array), 0, MOST_AMPLITUDE**2 if field == "distortion" else MOST_AMPLITUDE)


def _check_shape(field: str, array: Array | None, shape: tuple[int, ...] | None) -> None:
    if array is None or array.shape != shape:
        raise ProtocolError(f"'{field}' has shape {None if array is None else array.shape}, not {shape}")


def _check_range(what: str, values: Array, smallest: float, largest: float) -> None:
    lowest, highest = values.min(), values.max()  # the codec has let only finite values through
    if lowest < 0 <= smallest:
        raise ProtocolError(f"the {what} is negative")
    if not smallest <= lowest <= highest <= largest:
        raise ProtocolError(f"the {what} is larger than any channel can give")


def _check_named_arrays(member: Member, reply: wire.NamedArrays) -> None:
    try:
        as_declared(dict(reply.arrays), find_method(member.terms.method).up, member.sizes)
    except ValueError as error:
        raise ProtocolError(f"{error}; both ends need the same version of the method") from None
