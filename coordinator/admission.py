"""Who may join a run and on what terms, and which replies are well formed."""

import numpy as np

from vhetnet.common.errors import InputError, ProtocolError, suggest
from vhetnet.common.limits import MAX_MESSAGE_BYTES, MAX_SNR, check_channel_size
from vhetnet.common.maths.batch import Array
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.stations import Backhaul
from vhetnet.common.wire import messages as wire
from vhetnet.common.wire.messages import Hello, Message, Welcome
from vhetnet.coordinator.member import Member

_MOST_AMPLITUDE = 2 * MAX_SNR**0.5


def admit(scenario: Scenario, hello: Hello, run: str, subcarriers: int | None, revision: int = 0) -> Member:
    """Check a station against the scenario, and against the subcarriers of those before it."""
    names = [station.name for station in scenario.stations]
    if hello.name not in names:
        raise ProtocolError(f"the coordinator's scenario has no station '{hello.name}'; {suggest(hello.name, names)}")
    station, who = scenario.station(hello.name), f"station '{hello.name}'"
    if hello.users != scenario.users:
        raise ProtocolError(
            f"{who} has {hello.users} users, but the run has {scenario.users}; set `users`, or check the order of "
            "the channel's axes (antennas x users)"
        )
    if hello.subcarriers != (expected := scenario.subcarriers or subcarriers or hello.subcarriers):
        raise ProtocolError(
            f"{who} has {hello.subcarriers} subcarriers, but the run has {expected}; set `subcarriers`, and check "
            "the channel's `axes`"
        )
    try:
        check_channel_size(hello.antenna_count, hello.users, hello.subcarriers, who)
    except InputError as error:
        raise ProtocolError(str(error)) from None
    if hello.world is not None and (station.csi is not None or hello.world != scenario.world_digest(station)):
        raise ProtocolError(
            f"{who} simulates a channel that the coordinator's scenario does not describe; give its agent the same "
            "scenario and --set flags, or a channel with --csi"
        )
    backhaul, admm = station.backhaul or Backhaul(), scenario.admm
    power_dbm = station.power_dbm if hello.power_dbm is None else hello.power_dbm
    assert power_dbm is not None
    terms = Welcome(
        run=run,
        power_dbm=power_dbm,
        csi_error_db=station.csi_error_db if hello.csi_error_db is None else hello.csi_error_db,
        penalty=admm.penalty,
        delta=admm.delta,
        growth=admm.growth,
        timeout_s=scenario.run.timeout_s,
        continuous=(hello.snapshots or 1) > 1 if scenario.run.epochs is None else scenario.run.epochs != 1,
        delay_ms=backhaul.delay_ms,
        jitter_ms=backhaul.jitter_ms,
        rate_kbps=backhaul.rate_kbps or 0.0,
        **{key: getattr(scenario, key) for key in _SHARED_TERMS},
    )
    return Member(hello, terms, revision)


_SHARED_TERMS = "method", "solver", "seed", "noise_dbm", "robust", "float32", "subcarrier_group"


def message_limit(member: Member | None) -> int:
    """The size of the largest message that this station, or a stranger, has reason to send."""
    if member is None:
        return 1 << 14
    hello = member.hello
    entries = hello.subcarriers * (max(hello.antenna_count, hello.users) + 1) * hello.users
    return min(16 * entries + (1 << 14), MAX_MESSAGE_BYTES)


def check_reply(member: Member, request: Message, reply: Message) -> None:
    """Raise unless `reply` is of the kind, and has the shapes, that `request` calls for."""
    users, lanes, rank = member.hello.users, member.lanes, member.rank
    kind: type[Message] = wire.Ack
    shapes: dict[str, tuple[int, ...]] = {}
    if isinstance(request, wire.Prices | wire.Anchor | wire.Proposal):
        kind, shapes = wire.Report, {"achieved": (sum(flag & wire.ACTIVE for flag in request.flags), 2, users)}
    elif isinstance(request, wire.Start):
        kind, shapes = wire.Report, {"achieved": (lanes, 2, users)}
    elif isinstance(request, wire.Disclose) and member.terms.method == "compressed":
        kind, shapes = wire.Factor, {"diagonal": (lanes, rank), "upper": (lanes, rank * users - rank * (rank + 1) // 2)}
    elif isinstance(request, wire.Disclose):
        kind, shapes = wire.FullChannel, {"matrix": (lanes, member.hello.antenna_count, users)}
    elif isinstance(request, wire.Evaluate):
        row = member.hello.subcarriers, users
        kind, shapes = wire.Evaluation, {"amplitudes": (*row, users), "power": row, "error_power": row}
    if type(reply) is not kind:
        raise ProtocolError(f"'{request.kind}' calls for '{kind.kind}', not '{reply.kind}'")
    for field, shape in shapes.items():
        if (array := getattr(reply, field)) is not None and array.shape != shape:
            raise ProtocolError(f"'{field}' has shape {array.shape}, not {shape}")
    if isinstance(reply, wire.Report):
        _check_range("signal", reply.achieved[:, 0], -_MOST_AMPLITUDE, _MOST_AMPLITUDE)
        _check_range("leakage", reply.achieved[:, 1], 0, _MOST_AMPLITUDE**2)
    else:
        for field in shapes:
            if (array := getattr(reply, field)) is not None and field.endswith("power"):
                _check_range(field, array, 0, _MOST_AMPLITUDE**2)
            elif array is not None and array.size:
                _check_range(field, np.abs(array), 0, _MOST_AMPLITUDE)


def _check_range(what: str, values: Array, least: float, most: float) -> None:
    if not least <= values.min() <= values.max() <= most:
        raise ProtocolError(f"the {what} is {'negative or ' * (least == 0)}larger than any channel can give")
