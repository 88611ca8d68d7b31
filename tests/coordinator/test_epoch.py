"""The epoch's skeleton, which a solve and tracked frames share: lost stations, resumed runs, and users who appear."""

import numpy as np
import pytest
from support import gaussian

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.bs_agent.station import BaseStation
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.messages import Epoch
from vhetnet.common.wire.tracking import Pace
from vhetnet.coordinator.epoch.opening import CarryOver
from vhetnet.coordinator.epoch.skeleton import converse
from vhetnet.memory import MemoryNetwork

SMALL = {"users": 3, "macro.count": 3, "macro.antennas": 4, "haps.count": 0, "track.frames": 4}


def losing(settings, lost, at_turn):
    """The record of an epoch in which these stations fall silent at one turn; None if it has fewer turns."""
    network = MemoryNetwork(build_scenario({}, SMALL | settings))
    exchange, turns = network.exchange, []

    def faulty(turn, metered):
        turns.append(turn)
        silent = lost if len(turns) > at_turn else ()
        replies = zip(turn.members, exchange(turn), strict=True)
        return [None if member.name in silent else reply for member, reply in replies]

    network.exchange = faulty
    record = network.carry(converse(network._scenario, network._members, 0, network._carried))
    rounds = [turn.round for turn in turns if turn.round is not None]
    assert rounds == sorted(rounds) and record["rounds"] == max(rounds, default=0)
    return record if len(turns) > at_turn else None


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"users_per_station": 2}])
@pytest.mark.parametrize(("method", "turns"), [("price", range(8)), ("track", (2, 24, 25))])
def test_a_station_may_be_lost_at_any_turn(method, turns, more):
    alone = losing({"method": method} | more, ["mbs-2"], 0)
    for turn in turns:
        if record := losing({"method": method} | more, ["mbs-2"], turn):
            assert (record["status"], record["missing_stations"]) == ("degraded", ["mbs-2"])
            assert record["pf"] == pytest.approx(alone["pf"], abs=0.05)
            assert record.keys() >= alone.keys()  # a longer epoch has measured its prediction too
    assert losing({"method": method} | more, ["mbs-1", "mbs-2", "mbs-3"], 3)["status"] == "failed"


@pytest.mark.parametrize(
    ("reached", "live", "first"),
    [
        ((500, 510, 505), (), 505),
        ((500, 2**63 - 1, 2**40), (), 500),
        ((500, 900_000, 900_000), (1, 2), 500),
        ((0, 500, 0), (), 500),
        ((0, 0, 2**63 - 1), (), 40),
    ],
)
def test_a_resumed_run_goes_on_from_the_frame_that_its_stations_have_reached(reached, live, first):
    scenario = build_scenario({}, SMALL | {"method": "track"})
    conversation = converse(scenario, MemoryNetwork(scenario)._members, 10, CarryOver(scenario))
    next(conversation)
    paces = [
        Pace(next_frame=frame, frames=0, predicted_share=0, prices_age_s=None, frames_dropped=0 if n in live else None)
        for n, frame in enumerate(reached)
    ]
    assert conversation.send(paces).requests == [Epoch(epoch=first)] * 3


class Appearing(Source):
    """A recording of a still channel, whose last user is silent at first."""

    def __init__(self, seed, appears):
        self._channel, self._appears = gaussian(np.random.default_rng(seed), 1, 8, 6), appears
        self.shape = Shape(8, 6, 1, False, 300)

    def snapshot(self, epoch, terms):
        return Snapshot(self._channel * [1, 1, 1, 1, 1, epoch >= self._appears])


@pytest.mark.parametrize(("appears", "served"), [(10, 10), (21, 24), (60, 90)])
def test_a_user_who_appears_in_a_recording_is_served_from_the_next_refresh(appears, served, monkeypatch):
    frames = []

    def note(release):
        if 5 in release.users:
            frames.append(release.frame)

    monkeypatch.setattr("vhetnet.memory.BaseStation", lambda *arguments: BaseStation(*arguments[:-1], note))
    document = {"users": 6, "noise_dbm": 20, "stations": [{"name": name, "csi": "h.npy"} for name in "ab"]}
    scenario = build_scenario(document, {"method": "track", "users_per_station": 4, "neighbours.renew_epochs": 9})
    sources = {"a": Appearing(0, appears), "b": Appearing(1, appears)}
    network = MemoryNetwork(scenario, sources)
    for epoch in range(2):
        record = network.carry(converse(scenario, network._members, epoch, network._carried))
    assert min(frames) == served and record["unserved"] == []
