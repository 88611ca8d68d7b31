"""The model of a link, the simulated time that follows from it, and rounds that ask only some stations."""

import numpy as np
import pytest
from support import ROOT, simulate

import vhetnet
from vhetnet.common.basics.errors import ProtocolError
from vhetnet.common.methods import BUILT_IN, check_method, register_method
from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.common.simulation.backhaul import BackhaulLink
from vhetnet.coordinator.epoch.opening import CarryOver
from vhetnet.coordinator.epoch.skeleton import converse
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork

SMALL = {"users": 4, "macro.count": 2, "macro.antennas": "2x2", "haps.antennas": "2x2"}
WALKING = SMALL | {"model.speed_mps": 1.4, "model.step_s": 0.001, "track.frames": 5}
EXAMPLE = ROOT / "examples" / "slow_haps.toml"


def haps_of(**link):
    scenario = build_scenario({}, SMALL | {"haps.backhaul": link})
    return scenario, MemoryNetwork(scenario)._members[-1]


def transits(payload_bytes, count=4000, **link):
    carrier = BackhaulLink("haps", haps_of(**link)[1].terms)
    return np.array(
        [(each.seconds, each.resent_bytes) for each in (carrier.carry(payload_bytes) for _ in range(count))]
    ).T


def test_a_small_message_that_is_lost_costs_its_bytes_and_a_timer_that_doubles():
    seconds, resent = transits(98, delay_ms=10, rate_kbps=800, loss=0.2)  # 100 bytes on the wire take 1 ms
    losses = resent / 100
    assert [np.mean(losses == count) for count in range(3)] == pytest.approx([0.8, 0.16, 0.032], abs=0.02)
    assert seconds == pytest.approx(0.010 + 0.001 * (1 + losses) + 0.220 * (2**losses - 1))


def test_a_large_message_repeats_only_its_lost_packets_and_mostly_after_one_round_trip():
    seconds, resent = transits(100_000, 400, delay_ms=10, loss=0.02)
    assert resent.mean() == pytest.approx(100_000 * 0.02 / 0.98, rel=0.15)
    assert np.mean(resent == 0) == pytest.approx(0.98**70, abs=0.07)
    assert np.median(seconds) == pytest.approx(0.030) and seconds.max() > 0.2


def test_more_loss_never_helps_a_message():
    assert (transits(3000, 300, jitter_ms=3, loss=0.1) >= transits(3000, 300, jitter_ms=3, loss=0.03)).all()


def test_an_older_agent_is_refused_only_for_a_link_with_loss():
    for link in ({"delay_ms": 1}, {"loss": 0.0}):
        scenario, member = haps_of(**link)
        assert admit(scenario, member.hello, "run", None, 2).revision == 2
    scenario, member = haps_of(loss=0.05)
    with pytest.raises(ProtocolError, match=r"needs `backhaul.loss`.*too old"):
        admit(scenario, member.hello, "run", None, 2)


@pytest.mark.parametrize("method", [name for name, method in BUILT_IN.items() if not method.frame_by_frame])
def test_a_solve_takes_what_the_messages_of_its_slowest_link_take(method):
    links = {"haps.backhaul": {"delay_ms": 50, "rate_kbps": 1000}, "macro.backhaul.delay_ms": 1}
    record, ideal = (simulate(SMALL | {"method": method} | more, metered=True) for more in (links, {}))
    haps = {"haps": record["traffic"]["haps"]}
    rounds_s = 0.05 * total(haps, "messages", "optimization") + 8 * total(haps, "wire_bytes", "optimization") / 1e6
    assert record["backhaul_seconds"] - rounds_s == pytest.approx(0.1003, abs=0.0002)  # the commit has 13 to 62 bytes
    assert record["pf"] == ideal["pf"] and "backhaul_seconds" not in ideal


@pytest.mark.parametrize("method", ["price", "centralized", "track", "joint-track"])
def test_loss_costs_bytes_and_time_in_a_study_and_repeats_by_seed(method):
    def rows():
        link = {"macro.backhaul.delay_ms": 1, "macro.backhaul.jitter_ms": 0.5}
        return vhetnet.sweep(
            None,
            {"macro.backhaul.loss": [0, 0.4]},
            method,
            2,
            settings=(WALKING if "track" in method else SMALL) | link,
        )

    first, again = (
        [[row[key] for key in ("resent_bytes", "optimization_bytes", "backhaul_seconds")] for row in rows()]
        for _ in "ab"
    )
    assert first == again and first[2] != first[3]
    whole, lossy = np.reshape(first, (2, 2, 3)).sum(1)
    assert whole[0] == 0 < lossy[0] and lossy[2] > whole[2] + 0.2
    if method in ("price", "centralized"):  # under the others, a late message changes those that follow
        assert 0.8 * lossy[0] < lossy[1] - whole[1] <= lossy[0]  # the rest was lost in the setup


def test_beams_go_on_the_air_after_their_simulated_time():
    late = simulate(WALKING | {"method": "price", "haps.backhaul.delay_ms": 1})
    assert late["on_air"]["age_s"] == late["backhaul_seconds"] == pytest.approx(0.002 * (late["rounds"] + 2))
    stated = simulate(WALKING | {"method": "price", "air.delay_s": late["backhaul_seconds"]})
    assert late["on_air"] == stated["on_air"]
    assert (
        simulate(WALKING | {"method": "price", "haps.backhaul.delay_ms": 1, "air.delay_s": 0.5})["on_air"]["age_s"]
        == 0.5
    )


@pytest.mark.parametrize(("delay_ms", "periods"), [(1, 1), (2.5, 2), (7.5, 4)])
def test_track_keeps_its_prices_while_the_new_ones_are_on_their_way(delay_ms, periods):
    network = MemoryNetwork(build_scenario({}, WALKING | {"method": "track", "haps.backhaul.delay_ms": delay_ms}))
    exchange, posted = network.exchange, []

    def listen(turn, metered=False):
        if turn.requests[0].kind == "refresh":
            posted.append(np.asarray(turn.requests[0].prices).tobytes())
        return exchange(turn, metered)

    network.exchange = listen
    records = [outcome.record for outcome in network.epochs(14)]
    assert len(set(posted[-12:])) - 12 // periods in (0, 1)
    assert records[-1]["backhaul_seconds"] == pytest.approx(2 * delay_ms / 1000)


def test_the_example_asks_a_distant_haps_in_3_of_16_rounds_and_takes_under_a_second():
    def solved(**options):
        scenario = load_scenario(EXAMPLE, {f"options.{key}": value for key, value in options.items()})
        check_method(scenario, EXAMPLE.parent)
        return MemoryNetwork(scenario, metered=True).epoch().record

    seldom, always = solved(), solved(haps_every=1)
    asked = {name: own["down"]["by_phase"]["optimization"]["messages"] for name, own in seldom["traffic"].items()}
    assert (seldom["rounds"], asked.pop("haps"), set(asked.values())) == (16, 3, {16})
    assert seldom["backhaul_seconds"] == pytest.approx(4 * 0.2 + 13 * 0.002)
    assert always["backhaul_seconds"] == pytest.approx(17 * 0.2)
    assert seldom["pf"] == pytest.approx(simulate({"method": "price"})["pf"], abs=0.05)


class Dimmed(vhetnet.StationSide):
    def answer(self, request):
        self.beams = self.beams * request["scale"][0]


class AsksInTurn(vhetnet.Method):
    """The first round's beams are the best. The HAPS hears of that two rounds later, or only at the commit."""

    discloses = "nothing"
    station = Dimmed
    down = {"scale": (float, 1)}  # noqa: RUF012
    options = {"asks_again": True}  # noqa: RUF012

    def coordinate(self, network):
        half, others = {"scale": np.array([0.5])}, len(network.stations) - 1
        for sinr, last in ((3, half), (2, None), (1, half if network.options["asks_again"] else None)):
            replies = yield [half] * others + [last]
            assert replies == [{}] * len(network.stations)
            network.offer(np.full(network.weights.shape, sinr))


@pytest.mark.parametrize("asks_again", [True, False])
def test_a_station_that_was_not_asked_still_commits_the_best_beams(asks_again):
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings=SMALL)
    found = vhetnet.solve(channels, power_dbm, noise_dbm, AsksInTurn, settings={"options.asks_again": asks_again})
    used = [
        np.sum(abs(beams) ** 2) / 10 ** (dbm / 10 - 3) for beams, dbm in zip(found.beamformers, power_dbm, strict=True)
    ]
    assert used == pytest.approx([0.25] * 3) and found.rounds == 3


def test_a_station_that_was_not_asked_stays_when_another_is_lost():
    scenario = build_scenario({}, SMALL | {"method": register_method(AsksInTurn)})
    network = MemoryNetwork(scenario)
    conversation, lost = converse(scenario, network._members, 0, CarryOver(scenario)), None
    with pytest.raises(StopIteration) as end:
        turn = next(conversation)
        while True:
            replies = network.exchange(turn)
            if turn.round == 2 and lost is None:
                lost, replies[0] = turn.members[0].name, None
            turn = conversation.send(replies)
    assert end.value.value["missing_stations"] == [lost]
