"""`quantize = true`, as a user meets it."""

import msgpack
import numpy as np
import pytest
from support import ROOT, SMALL, gaussian, simulate, within_budgets

import vhetnet
from vhetnet.bs_agent.station import BaseStation
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.network.replies import check_reply
from vhetnet.coordinator.records.traffic import total
from vhetnet.coordinator.solvers.joint_design import design
from vhetnet.memory import MemoryNetwork

CHANNELS = ROOT.parent / "shared" / "channels"
FEW_BITS = {"quantize": True}


def networks(name, count=3):
    if name == "paper":
        return [vhetnet.draw_network(seed) for seed in range(count)]
    if not CHANNELS.exists():
        pytest.skip("the standard channels are not here")
    with np.load(CHANNELS / f"{name}.npz") as stored:
        pairs = zip(stored["macro"][:count], stored["haps"][:count], strict=True)
        return [([*macros, haps], [43] * 4 + [52], -100) for macros, haps in pairs]


def pf_and_bytes(drawn, method, settings):
    results = [vhetnet.solve(*network, method, settings=settings, details=True) for network in drawn]
    return np.mean([(each.pf, total(each.record["traffic"], "wire_bytes", "optimization")) for each in results], 0)


@pytest.mark.parametrize("name", ["paper", "urban_4km", "urban_1km", "munich"])
def test_few_bytes_reach_the_unrounded_pf(name):
    drawn = networks(name)
    pf, size = pf_and_bytes(drawn, "compressed", FEW_BITS)
    assert pf > pf_and_bytes(drawn, "centralized", {})[0] - 0.1 and size <= 4800
    (pf, size), (exact_pf, exact_size) = (pf_and_bytes(drawn, "price", settings) for settings in (FEW_BITS, {}))
    assert pf > exact_pf - 0.05 and size <= exact_size / 3


@pytest.mark.parametrize(("name", "most_loss", "most_bytes"), [("paper", 0.02, 15_000), ("urban_1km", 0.05, 35_000)])
def test_admm_keeps_its_pf_on_changes(name, most_loss, most_bytes):
    drawn = networks(name)
    pf, size = pf_and_bytes(drawn, "admm", FEW_BITS)
    assert pf > pf_and_bytes(drawn, "admm", {})[0] - most_loss and size <= most_bytes


def test_more_bits_buy_pf():
    drawn = networks("paper", 1)
    pf, size = np.transpose([pf_and_bytes(drawn, "compressed", FEW_BITS | {"quantize_bits": n}) for n in (6, 8, 12)])
    assert (np.diff(pf) > 0).all() and (np.diff(size) > 500).all()
    assert pf[-1] == pytest.approx(pf_and_bytes(drawn, "centralized", {})[0], abs=0.002)


CONDITIONS = [
    {"subcarriers": 5, "subcarrier_group": 2},
    {"csi_error_db": -25},
    {"radio.evm_percent": 3.5, "radio.calibration_error_deg": 1},
    {"objective": "sum-rate"},
    {"objective": "max-min"},
    {"weights": [0.1, 1, 10, 100] * 2},
    {"fairness": "band", "subcarriers": 4},
    {"user_antennas": 2},
]


@pytest.mark.parametrize(
    ("method", "condition"),
    [
        *((method, condition) for method in ("compressed", "price") for condition in CONDITIONS),
        ("compressed", {"phase_aware": True, "macro.phase_error_deg": 2, "haps.phase_error_deg": 20}),
        *(("admm", condition) for condition in CONDITIONS if not {"objective", "fairness"} & set(condition)),
        ("admm", {"users_per_station": 6}),
        ("price", {"users_per_station": 6}),
        ("price", {"power_limit": "antenna"}),
        pytest.param("track", {}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_it_keeps_the_rates_and_what_is_sent_is_what_arrives(method, condition, monkeypatch):
    settings = {"method": method, "users": 8, "haps.antennas": 16} | condition
    exact, coded = simulate(settings), simulate(settings | FEW_BITS)
    figure = np.min if condition.get("objective") == "max-min" else np.mean
    assert coded["status"] == "converged" and coded["se"] != exact["se"]
    assert figure(coded["se"]) > 0.99 * figure(exact["se"])

    answer = BaseStation.answer

    def over_the_wire(station, request):
        return decode(encode(answer(station, decode(encode(request, 1), "down")[0]), 1), "up")[0]

    monkeypatch.setattr(BaseStation, "answer", over_the_wire)
    assert simulate(settings | FEW_BITS)["se"] == coded["se"]


def small_channels(stations, *shape):
    return [gaussian(np.random.default_rng(station), *shape) for station in range(stations)]


AWKWARD = {
    "offsets fix the whole beam": (small_channels(3, 4, 6), -40),
    "single antennas": (small_channels(6, 1, 3), 0),
    "one station": (small_channels(1, 8, 4), 0),
    "one user": (small_channels(2, 4, 1), 0),
    "far under the noise": (small_channels(3, 4, 6), 100),
    "a user out of reach": ([each * [1, 1, 0, 1] for each in small_channels(2, 4, 4)], 0),
    "a station that reaches nobody": ([*small_channels(2, 4, 4), np.zeros((4, 4), complex)], 0),
    "an empty subcarrier": ([each * [1, 0, 1] for each in small_channels(2, 4, 4, 3)], 0),
}


@pytest.mark.parametrize("method", ["compressed", "admm"])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_networks_lose_little(name, method):
    channels, noise_dbm = AWKWARD[name]
    exact, coded = (vhetnet.solve(channels, 30, noise_dbm, method, settings=each) for each in ({}, FEW_BITS))
    assert (coded.unserved, coded.record["fallbacks"]) == (exact.unserved, 0)
    assert coded.pf > exact.pf - 0.1
    assert within_budgets(coded.beamformers, [30] * len(channels))


def test_price_ends_where_its_rounded_prices_can_get_no_closer():
    settings = {"method": "price", "users": 8, "price.tolerance": 1e-12}
    coded = simulate(settings | FEW_BITS)
    assert coded["status"] == "converged" and coded["rounds"] < 60
    assert coded["pf"] > simulate(settings | {"price.tolerance": 1e-6})["pf"] - 0.01


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"method": "compressed", "solver": "clarabel"}, "finds no prices"),
        ({"method": "price", "min_sinr_db": 0}, "under the floor"),
        ({"method": "price", "float32": True}, "`quantize` and `float32` both choose"),
        ({"method": "price", "quantize_bits": 3}, "quantize_bits: .* from 6 to 12, not 3"),
    ],
)
def test_what_it_cannot_serve_is_refused(settings, reason):
    with pytest.raises(vhetnet.InputError, match=reason):
        simulate(settings | FEW_BITS)


def test_an_old_agent_and_a_wrong_factor_are_refused():
    scenario = build_scenario({"method": "compressed", "users": 2} | FEW_BITS)
    hello = MemoryNetwork(scenario)._stations["haps"].hello()
    with pytest.raises(ProtocolError, match=r"needs `quantize`.*too old"):
        admit(scenario, hello, "run", None, revision=1)
    request, _ = decode(msgpack.packb([1, "disclose", 1, 5]), "down")
    reply, _ = decode(msgpack.packb([1, "rounded", 1, ["c8", [1, 2, 1], bytes(16)]]), "up")
    with pytest.raises(ProtocolError, match=r"not \(1, 2, 2\)"):
        check_reply(admit(scenario, hello, "run", None, revision=2), request, reply)


@pytest.mark.parametrize("nested", [False, True])
def test_a_code_cannot_stand_for_more_memory_than_a_message_may_take(nested):
    array = ["rice", [1, 100, 80], bytes(1000)]
    payload = msgpack.packb([1, "arrays", 1, [["x", array]]] if nested else [1, "rounded", 1, array])
    with pytest.raises(ProtocolError, match="stand for 128000 bytes, over this run's limit of 20000"):
        decode(payload, "up", 20_000)


@pytest.mark.parametrize("method", ["compressed", "price", "admm", pytest.param("centralized", marks=pytest.mark.slow)])
def test_the_bits_cross_real_sockets(lab, method):
    lab.scenario(f"quantize = true\n{SMALL}")
    lab.run("--method", method).ends()
    expected = lab.in_memory({"method": method}, metered=True).record
    unrounded = lab.in_memory({"method": method, "quantize": False}, metered=True).record
    assert lab.result()["se"] == pytest.approx(expected["se"], rel=1e-9)
    sent = sum(line["wire_bytes"] for line in lab.log("wire") if line["phase"] == "optimization")
    sizes = [total(record["traffic"], "wire_bytes", "optimization") for record in (expected, unrounded)]
    assert sent == sizes[0]
    assert sizes[0] / (1 + expected["rounds"]) < 0.7 * sizes[1] / (1 + unrounded["rounds"])


@pytest.mark.parametrize(
    ("settings", "breakdowns", "status", "like", "fallbacks", "words"),
    [
        ({}, 1, "converged", "compressed", 0, "made again without `quantize`"),
        ({}, 2, "converged", "compressed", 1, "made again without `quantize`"),
        ({"users_per_station": 3}, 1, "degraded", "local-rzf", 0, "each station sends local zero-forcing"),
    ],
)
def test_a_breakdown_of_the_design_is_reported_as_it_is(
    monkeypatch, settings, breakdowns, status, like, fallbacks, words
):
    settings, left = {"users": 4, "macro.count": 1, "noise_dbm": -60} | settings, iter(range(breakdowns))
    expected = simulate(settings | {"method": like})

    def breaks(*arguments):
        if next(left, None) is not None:
            raise np.linalg.LinAlgError
        return design(*arguments)

    monkeypatch.setattr("vhetnet.coordinator.methods.centralized.design", breaks)
    record = simulate(settings | {"method": "compressed"} | FEW_BITS)
    assert (record["status"], record["fallbacks"]) == (status, fallbacks)
    assert any(words in warning for warning in record["warnings"])
    assert record["pf"] == pytest.approx(expected["pf"], abs=0.01)


@pytest.mark.parametrize("offset", [0, 1e30])
@pytest.mark.parametrize("prices", [(1e-33, 1e33), (1e33, 1e-33), (1e33, 1e33)], ids=str)
def test_a_station_keeps_its_budget_whatever_offsets_it_gets(prices, offset, monkeypatch):
    answer, absurd = BaseStation.answer, {"prices": np.ones((1, 2, 6)) * np.reshape(prices, (2, 1))}
    absurd["offsets"] = offset * gaussian(np.random.default_rng(0), 1, 6, 6)

    def misled(station, request):
        return answer(station, request.model_copy(update=absurd) if request.kind == "offsets" else request)

    monkeypatch.setattr(BaseStation, "answer", misled)
    beams = vhetnet.solve(small_channels(1, 4, 6) + small_channels(1, 8, 6), 30, 0, "compressed", settings=FEW_BITS)
    assert np.isfinite(beams.se).all() and within_budgets(beams.beamformers, [30, 30])
