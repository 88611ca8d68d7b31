"""A new quantizer is one class and one line that registers it. This one sends each price as a byte."""

import msgpack
import numpy as np
import pytest
from support import gaussian

import vhetnet
from vhetnet.bs_agent.station import BaseStation
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.common.wire.coded_logarithms import coded_logarithms
from vhetnet.common.wire.messages import Prices
from vhetnet.common.wire.quantizer import QUANTIZERS, Quantizer, quantizer_of
from vhetnet.coordinator.network.admission import admit
from vhetnet.memory import MemoryNetwork

CHANNELS = [gaussian(np.random.default_rng(station), 6, 8) for station in range(2)]


class PriceBytes(Quantizer):
    def prices(self, prices):
        return coded_logarithms(prices)


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setitem(QUANTIZERS, "price-bytes", f"{__name__}:PriceBytes")


def solved(method, **settings):
    return vhetnet.solve(CHANNELS, 30, 15, method, settings=settings, details=True)


def bytes_per_round(result):
    return result.history[-1]["wire_bytes"] / result.rounds


@pytest.mark.parametrize(("method", "more"), [("price", {}), ("price", {"users_per_station": 6}), ("track", {})])
def test_a_new_quantizer_saves_bytes_and_its_values_are_those_that_arrive(method, more, monkeypatch):
    exact, coded = solved(method, **more), solved(method, quantizer="price-bytes", **more)
    assert 0 < abs(coded.pf - exact.pf) < 0.05
    assert bytes_per_round(coded) < 0.8 * bytes_per_round(exact)

    answer = BaseStation.answer
    monkeypatch.setattr(
        BaseStation, "answer", lambda self, request: answer(self, decode(encode(request, 1), "down")[0])
    )
    np.testing.assert_array_equal(solved(method, quantizer="price-bytes", **more).se, coded.se)


@pytest.mark.parametrize("method", ["admm", "compressed"])
def test_float32_is_a_quantizer_too(method):
    np.testing.assert_array_equal(solved(method, quantizer="float32").se, solved(method, float32=True).se)
    assert not np.array_equal(solved(method, quantizer="float32").se, solved(method).se)


def test_a_part_of_a_coded_array_travels_as_floats():
    prices = quantizer_of(build_scenario({"quantizer": "price-bytes"})).prices(np.arange(1.0, 7).reshape(1, 2, 3))
    arrived, _ = decode(encode(Prices(flags=b"\1", prices=prices[..., :2]), 1), "down")
    np.testing.assert_array_equal(arrived.prices, prices[..., :2])


@pytest.mark.parametrize(
    ("array", "reason"),
    [
        (["log", [1 << 30, 2, 1 << 30], b"12"], "too few"),
        (["log", [1, 2, 3], b"\x0812345"], "do not match"),
        (["log", [1, 2, 3], "123456"], "do not match"),
        (["log", [1 << 30, 0], b"\x08"], "empty"),
        (["float32", [1], b"1234"], "name of a code"),
    ],
)
def test_bad_codes_are_refused(array, reason):
    with pytest.raises(ProtocolError, match=reason):
        decode(msgpack.packb([1, "prices", 1, b"\1", array]), "down")


def test_both_ends_must_have_it():
    with pytest.raises(vhetnet.InputError, match="no quantizer 'flot32'"):
        build_scenario({"quantizer": "flot32"})
    with pytest.raises(vhetnet.InputError, match="both choose the rounding"):
        build_scenario({"quantizer": "price-bytes", "float32": True})
    scenario = build_scenario({"quantizer": "price-bytes", "users": 2})
    station = MemoryNetwork(scenario)._stations["haps"]
    with pytest.raises(ProtocolError, match=r"needs `quantizer`.*too old"):
        admit(scenario, station.hello(), "run", None, revision=1)
    with pytest.raises(vhetnet.InputError, match="'newer'; install the same"):
        station.accept(station.terms.model_copy(update={"quantizer": "newer"}), 2)
