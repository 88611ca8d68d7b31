"""The code `int` and the grid of `admm`, against docs/protocol.md read in exact arithmetic."""

import math
import random
from fractions import Fraction

import msgpack
import numpy as np
import pytest
from support import simulate

from vhetnet.bs_agent.station import BaseStation
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.common.wire.coded_changes import Changes
from vhetnet.common.wire.messages import Anchor, Move, Moved, Proposal, Report
from vhetnet.coordinator.methods.admm_blocks import ChangedValues
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.network.replies import check_reply
from vhetnet.memory import MemoryNetwork

MOST = 2**31 - 1
SMALL = {"users": 3, "macro.count": 1, "quantize": True}


def by_the_page(shape, data):
    """The numbers of the code `int`, or None if the bytes are not sound."""
    bits, rows = "".join(f"{byte:08b}" for byte in data), math.prod(shape[:-1])
    *unary, low = bits[5 * rows :].split("1", math.prod(shape))
    if len(unary) < math.prod(shape):
        return None
    numbers = []
    for index, zeros in enumerate(unary):
        k = int(bits[index // (len(unary) // rows) * 5 :][:5], 2)
        if len(low) < k:
            return None
        z, low = len(zeros) * 2**k + int("0" + low[:k], 2), low[k:]
        numbers.append((z + 1) // 2 if z % 2 else -z // 2)
    return numbers if len(low) < 8 and max(map(abs, numbers)) <= MOST else None


def by_the_code(shape, data):
    try:
        return decode(msgpack.packb([1, "moved", 1, ["int", shape, data]]), "up")[0].achieved_change.ravel().tolist()
    except ProtocolError:
        return None


def on_the_wire(numbers):
    return msgpack.unpackb(encode(Moved(achieved_change=np.array(numbers)), 1))[3][1:]


@pytest.mark.parametrize(
    "numbers", [0, [MOST, -MOST, 0], [[[0] * 9, [3, -70, 1] * 3]], [[0] * 999 + [MOST]]], ids=range(4)
)
def test_whole_numbers_arrive_and_stay_short(numbers):
    shape, data = on_the_wire(numbers)
    assert by_the_page(shape, data) == by_the_code(shape, data) == np.ravel(numbers).tolist()
    assert len(data) <= 1 + 4.2 * np.size(numbers)


def test_small_numbers_take_little_more_than_their_entropy():
    _, data = on_the_wire(np.rint(np.random.default_rng(0).laplace(0, 4, 2000)).astype(int))
    assert 8 * len(data) / 2000 < math.log2(2 * math.e * 4) + 0.25


def test_damaged_bytes_get_one_verdict_from_the_page_and_the_code():
    rng, verdicts = random.Random(0), []
    for _ in range(1500):
        scale = rng.choice([1, 40, MOST])
        shape, data = on_the_wire([[rng.randint(-scale, scale) for _ in range(3)] for _ in range(2)])
        start, inserted = rng.randrange(len(data)), rng.randbytes(rng.randint(0, 2))
        data = data[:start] + inserted + data[start + rng.choice([len(inserted), 0, 99]) :]
        verdicts.append(by_the_code(shape, data))
        assert verdicts[-1] == by_the_page(shape, data)
    assert 200 < verdicts.count(None) < 1300


@pytest.mark.parametrize(
    ("array", "reason"),
    [
        (["int", [1 << 20, 1 << 20], b"\xff"], "too few"),
        (["int", [100, 80], bytes(1000)], "over this run's limit"),
        (["int", [2], bytes(5000)], "end too soon"),
        (["f4", [1], bytes(4)], "whole numbers"),
    ],
)
def test_a_code_is_bounded_by_its_bytes(array, reason):
    with pytest.raises(ProtocolError, match=reason):
        decode(msgpack.packb([1, "moved", 1, array]), "up", 20_000)


@pytest.mark.parametrize("bits", [6, 8, 12])
def test_the_grid_is_exact_and_near(bits):
    """No operation rounds more than once, so no CPU can find other values."""
    rng, steps, every_lane = np.random.default_rng(bits), 2 ** (bits - 2), slice(None)
    signal = 10 ** rng.uniform(-6, 6, (1, 20))
    sender, receiver = (Changes(bits, 1, every_lane, signal) for _ in range(2))
    units = [Fraction(2) ** (math.frexp(each)[1] - 7) for each in signal[0]] + [Fraction(1, 16)] * 20
    places = 0
    for _ in range(10):
        values = rng.standard_normal((1, 2, 20)) * 10 ** rng.uniform(-8, 12, (1, 2, 20))
        sent, changes = sender.send(every_lane, values)
        np.testing.assert_array_equal(receiver.receive(every_lane, changes), sent)
        places += changes
        for k, unit, value, arrived in zip(places.ravel().tolist(), units, values.flat, sent.flat, strict=True):
            q, r = divmod(abs(k), steps)
            assert arrived == np.sign(k) * float(unit * ((1 + Fraction(r, steps)) * 2**q - 1))
            assert abs(arrived - value) <= (unit + abs(value)) / steps / 2


def test_both_ends_hold_the_same_values_while_lanes_drop_out(monkeypatch):
    held, rows, answer, receive = [], set(), BaseStation.answer, ChangedValues.receive

    def noting(station, request):
        reply = answer(station, request)
        if isinstance(reply, Moved):
            held.append(station._method)
        return reply

    def comparing(wire, lanes, replies):
        reports = receive(wire, lanes, replies)
        for number, (report, station) in enumerate(zip(reports, held[-2:], strict=True)):
            np.testing.assert_array_equal(report.achieved, station.priced.held.achieved[lanes])
            np.testing.assert_array_equal(wire._proposals._places[:, number], station._proposals._places)
        rows.add(len(lanes))
        return reports

    monkeypatch.setattr(BaseStation, "answer", noting)
    monkeypatch.setattr(ChangedValues, "receive", comparing)
    simulate(SMALL | {"subcarriers": 4, "users": 6, "users_per_station": 4})
    assert len(rows) > 1


@pytest.mark.parametrize("change", [MOST, -MOST])
@pytest.mark.parametrize("field", ["proposed_change", "achieved_change"])
def test_absurd_changes_end_at_the_edge_of_the_grid(field, change):
    grid, changes = Changes(12, 1, slice(None), np.ones((1, 1))), np.full((1, 2, 1), change)
    receive = grid.receive if field == "proposed_change" else grid.receive_report
    values = [receive(slice(None), changes) for _ in range(3)][-1]
    assert np.abs(values).max() < 1e26 and (values[0, 1] >= 0 or field == "proposed_change")


def test_what_does_not_belong_to_the_run_is_refused():
    scenario = build_scenario({}, SMALL)
    station = MemoryNetwork(scenario)._stations["haps"]
    with pytest.raises(ProtocolError, match=r"needs `quantize` under admm.*too old"):
        admit(scenario, station.hello(), "run", None, revision=2)
    member, changes = admit(scenario, station.hello(), "run", None, revision=3), np.zeros((1, 2, 3), int)
    move = Move(flags=b"\1", proposed_change=changes)
    with pytest.raises(ProtocolError, match="calls for 'moved', not 'report'"):
        check_reply(member, move, Report(achieved=np.ones((1, 2, 3))))
    with pytest.raises(ProtocolError, match=r"not \(1, 2, 3\)"):
        check_reply(member, move, Moved(achieved_change=changes[..., :2]))
    for kind in "epoch", "start":
        station.answer(decode(msgpack.packb([1, kind, 1, *[0] * (kind == "epoch")]), "down")[0])
    with pytest.raises(ProtocolError, match="no place here"):
        station.answer(move)
    station.answer(Anchor(flags=b"\1", anchor=np.ones((1, 3, 3))))
    with pytest.raises(ProtocolError, match="no place here"):
        station.answer(Proposal(flags=b"\1", proposed=np.ones((1, 2, 3))))
