"""Own methods as equals: built from our steps, they give our results under every option."""

import shutil
import sys

import numpy as np
import pytest
from support import ROOT, SMALL, gaussian, simulate

import vhetnet
from vhetnet.bs_agent.station import BaseStation
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.methods import find_method
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork

EXAMPLES = ROOT / "examples"
PRICED, RELAXED = "priced:Priced", "relaxed_admm:RelaxedAdmm"
CHANNELS = [gaussian(np.random.default_rng(station), 6, 4) for station in range(2)]
SITES = {
    "users": 6,
    "stations": [{"name": name, "site": name[0], "antennas": 4} for name in ("a1", "a2", "b1", "c1")],
    "radio.bandwidth_mhz": 20,
}


@pytest.fixture(autouse=True)
def examples(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name in PRICED, RELAXED:
        find_method(name, EXAMPLES)


@pytest.fixture
def over_the_wire(monkeypatch):
    answer = BaseStation.answer

    def coded(station, request):
        return decode(encode(answer(station, decode(encode(request, 1), "down")[0]), 1), "up")[0]

    monkeypatch.setattr(BaseStation, "answer", coded)


def figures(method, settings, network=(CHANNELS, 30, 15)):
    result = vhetnet.solve(*network, method, settings=settings, details=True)
    return result.pf, result.rounds, total(result.record["traffic"], "wire_bytes", "optimization")


@pytest.mark.parametrize(
    "settings", [{}, {"quantize": True}, {"users_per_station": 12, "admm.max_rounds": 20}], ids=str
)
def test_the_relaxed_admm_is_admm_at_a_factor_of_one(settings):
    paper = vhetnet.draw_network(0)
    assert figures(RELAXED, settings | {"options.factor": 1}, paper) == figures("admm", settings, paper)


def test_the_relaxed_admm_takes_another_way_to_the_same_optimum():
    relaxed, plain = (figures(method, {}, vhetnet.draw_network(0))[0] for method in (RELAXED, "admm"))
    assert 0 < abs(relaxed - plain) < 0.02
    assert len((EXAMPLES / "relaxed_admm.py").read_text().splitlines()) <= 25


def test_the_relaxed_admm_runs_as_processes(lab):
    shutil.copy(EXAMPLES / "relaxed_admm.py", lab.folder)
    lab.scenario(f'method = "{RELAXED}"\nquantize = true\n{SMALL}')
    lab.run().ends()
    assert lab.result()["se"] == pytest.approx(lab.in_memory().record["se"], rel=1e-9)


def test_an_own_consensus_runs_at_both_ends():
    steps = {1: [], 2: []}  # by the number of stations that it covers

    class Damped(vhetnet.Consensus):
        def update_inner_multipliers(self, proposed):
            move = self.options["step"] * self.inner_penalty * self.residual(proposed)
            self.inner_multiplier = self.inner_multiplier + move
            steps[proposed.shape[1]].append(self.inner_multiplier.copy())

    method = type("Slower", (vhetnet.Admm,), {"consensus": Damped, "options": {"step": 1.0}})
    assert 0 < abs(figures(method, {"options.step": 0.7})[0] - figures("admm", {})[0]) < 0.01
    np.testing.assert_array_equal(np.concatenate(steps[1], 1), np.concatenate(steps[2], 1))


def test_price_can_be_extended():
    class Cautious(vhetnet.Price):
        options = {"share": 1.0}  # noqa: RUF012

        def next_prices(self, network, prices, totals, moved):
            assert totals.sinr.shape == prices[:, 0].shape
            return moved ** network.options["share"] * prices ** (1 - network.options["share"])

    exact = {"price.tolerance": 1e-7}
    plain, slow = figures("price", exact), figures(Cautious, exact | {"options.share": 0.3})
    assert figures(Cautious, exact) == plain
    assert slow[1] > plain[1] and slow[0] == pytest.approx(plain[0], abs=0.02)


@pytest.mark.parametrize(
    ("base", "body", "said"),
    [
        (vhetnet.Admm, {"propose": lambda *given: given[-1][0]}, "what `propose` returns has shape"),
        (vhetnet.Admm, {"propose": lambda *_: 1 / 0}, r"test_own_steps.py, line \d+\): ZeroDivisionError"),
        (vhetnet.Admm, {"serves": {"objective"}}, "extends one that does not serve objective"),
        (vhetnet.Admm, {"consensus": 3}, "extends vhetnet.Consensus"),
        (vhetnet.Price, {"next_prices": lambda *given: -given[-1]}, "must return positive prices"),
        (vhetnet.Method, {"coordinate": lambda _, network: (yield network.price_rule())}, "call `offer_reports` first"),
        (vhetnet.Method, {"coordinate": lambda _, network: (yield network.offer_reports([]))}, "each of the 2"),
    ],
)
def test_a_mistake_is_named(base, body, said):
    with pytest.raises(vhetnet.InputError, match=said):
        figures(type("Trial", (base,), {"discloses": "nothing"} | body), {})


@pytest.mark.parametrize(
    "option",
    [
        {},
        {"objective": "sum-rate"},
        {"objective": "max-min"},
        {"fairness": "band", "subcarriers": 3},
        {"user_antennas": 2},
        {"users_per_station": 4},
        {"quantize": True},
        {"sites_per_user": 1},
        {"backhaul_data_mbps": 150},
        {"cancel_within": "site"},
        {"cancel_within": "site", "users_per_station": 4, "csi_error_db": -20, "sites_per_user": 2},
        {"min_sinr_db": 0, "objective": "sum-rate"},
        {"min_sinr_db": 90},
        {"pilots.count": 3},
        {"radio.calibration_error_deg": 3},
    ],
    ids=str,
)
def test_price_from_the_steps_is_price(option, over_the_wire):
    own, ours = (simulate(SITES | option | {"method": method}) for method in (PRICED, "price"))
    assert own["se"] == pytest.approx(ours["se"], rel=1e-4, abs=1e-6)
    assert [own.get(key) for key in ("status", "rounds", "infeasible_users")] == [
        ours.get(key) for key in ("status", "rounds", "infeasible_users")
    ]
    assert (own["se"] == pytest.approx(simulate(SITES | {"method": "price"})["se"], rel=1e-6)) == (not option)


def test_the_limits_on_carrying_hold_for_a_method_that_never_chooses():
    method = type("Idle", (vhetnet.Method,), {"discloses": "nothing", "serves": {"sites_per_user"}})
    beams = vhetnet.solve(CHANNELS, 30, 15, method, settings={"sites_per_user": 1}).beamformers
    assert sum(np.abs(own).any(0) * 1 for own in beams).tolist() == [1] * 4


def test_a_phase_aware_method_learns_the_clocks():
    seen = []

    class Curious(vhetnet.Method):
        discloses, serves = "nothing", frozenset({"phase_aware"})

        def coordinate(self, network):
            seen.append((network.phase_aware, network.sites, network.phase_error_deg))
            yield {}

    simulate(SITES | {"method": vhetnet.register_method(Curious), "phase_aware": True, "phase_error_deg": 5})
    assert seen == [(True, [0, 0, 1, 2], [5] * 4)]


class BlocksStation(vhetnet.StationSide):
    def answer(self, request):
        if "start" in request:
            self.block2 = self.steps.block2(vhetnet.StartingPoint(*request["start"]))
        if request:
            self.beams = self.block2(request["targets"][:, None], request["penalties"][:, None])
        return {"achieved": self.steps.signal_and_leakage(self.beams)}


class Blocks(vhetnet.Method):
    """The paper's two levels with fixed numbers of rounds, and all variables at the coordinator."""

    discloses, station = "signal, leakage", BlocksStation
    up = {"achieved": (float, "lanes", 2, "users")}  # noqa: RUF012
    down = {"start": (float, 3, "lanes", "users")} | dict.fromkeys(("targets", "penalties"), up["achieved"])

    def coordinate(self, network):
        achieved = [reply["achieved"] for reply in (yield {})]
        totals = network.offer_reports(achieved)
        start = vhetnet.StartingPoint(totals.signal, totals.interference, network.elasticity(totals.sinr))
        variables, first = vhetnet.Consensus(np.stack(achieved, 1), start, 10, 2), {"start": np.array(start)}
        for number in range(1, 61):
            least = np.maximum(1, totals.interference / 2)
            proposed = network.block1(variables.block1_targets(), variables.inner_penalty, least)
            targets = variables.block2_targets(proposed)
            each = zip(targets.swapaxes(0, 1), variables.inner_penalty.swapaxes(0, 1), strict=True)
            replies = yield [{"targets": own, "penalties": penalties} | first for own, penalties in each]
            achieved, first = [reply["achieved"] for reply in replies], {}
            totals = network.offer_reports(achieved)
            variables.finish_block2(targets, np.stack(achieved, 1))
            variables.block3(proposed)
            variables.update_inner_multipliers(proposed)
            if number % 4 == 0:
                variables.update_outer_multipliers(slice(None))
                variables.start_inner_loop(slice(None))


def test_an_admm_from_the_blocks_reaches_the_optimum():
    start, optimum = (figures(method, {})[0] for method in ("local-rzf", "admm"))
    assert figures(Blocks, {})[0] == pytest.approx(optimum, abs=0.003) and optimum > start + 0.03


def echoing(kind, numbers, arrived):
    class Station(vhetnet.StationSide):
        def answer(self, request):
            return request

    def coordinate(self, network):
        arrived.extend(reply["k"] for reply in (yield {"k": numbers}))

    declared = {"k": (kind, len(numbers))}
    body = {"discloses": "k", "station": Station, "coordinate": coordinate, "up": declared, "down": declared}
    return type("Echo", (vhetnet.Method,), body)


@pytest.mark.parametrize(
    ("kind", "number", "bits"), [(np.int8, -128, 8), (np.uint16, 65535, 16), (np.uint32, 2**32 - 1, 32), (int, 0, 1)]
)
def test_whole_numbers_cost_their_true_bytes(kind, number, bits, over_the_wire):
    arrived = []
    fewer, more = (figures(echoing(kind, [number] * count, arrived), {})[2] for count in (4000, 4800))
    assert more - fewer == 4 * 800 * bits // 8  # both ways, at two stations
    assert all(each.dtype == np.int64 and (each == number).all() for each in arrived)


@pytest.mark.parametrize("method", [echoing(int, [1], []), type("Same", (vhetnet.Admm,), {})])
def test_an_old_agent_is_refused_what_it_lacks(method):
    scenario = build_scenario({"method": vhetnet.register_method(method), "users": 2})
    with pytest.raises(ProtocolError, match=r"needs the method .*too old"):
        admit(scenario, MemoryNetwork(scenario)._stations["haps"].hello(), "run", None, revision=2)
