"""A station of a large network draws its strong links and a sample of the others, against drawing them all."""

from itertools import pairwise

import numpy as np
import pytest

import vhetnet
from benchmarks.large_networks import exact_se
from vhetnet.bs_agent.channel_models.hearing import choose_links
from vhetnet.bs_agent.channel_models.links import RadioLinks
from vhetnet.bs_agent.channel_models.paper import FreeSpace, UrbanNlos
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.bs_agent.station import BaseStation, Policy
from vhetnet.common.scenario import build_scenario
from vhetnet.common.settings.tracking import STARTUP_FRAMES
from vhetnet.coordinator.network.admission import admit
from vhetnet.memory import MemoryNetwork
from vhetnet.terminal import findings


def city(stations, heard=None, **more):
    """Stations 500 m apart, with four users each."""
    keys = {"method": "price", "users": 4 * stations, "users_per_station": 8, "macro.count": stations, "haps.count": 0}
    keys |= {"model.area_m": 500 * stations**0.5, "model.terrestrial": "uma-nlos", "macro.heard_users": heard}
    return build_scenario({}, keys | more)


@pytest.mark.slow
@pytest.mark.parametrize("model", [UrbanNlos, FreeSpace])
def test_the_sample_has_the_gain_of_all_weak_links_and_leaves_the_strong_ones_alone(model):
    scenario, drawn, weak, kept = city(400), 0, 0, 0
    for station in scenario.stations:
        links = RadioLinks(scenario.model, station, 0, scenario.users)
        gain, hearing = 10 ** (model(links).mean_gain_db(links.start) / 10), choose_links(scenario, model, links, 64, 0)
        assert len(set(hearing.users)) == 64 and hearing.boost.min() >= 1
        rank = np.argsort(np.argsort(-gain))
        kept += np.count_nonzero((rank[hearing.users] < 4) & (hearing.boost == 1))
        far = rank >= 64  # all that keeping the strongest would lose
        drawn += (gain[hearing.users] * hearing.boost**2)[far[hearing.users]].sum()
        weak += gain[far].sum()
    assert drawn == pytest.approx(weak, rel=0.04) and kept > 0.99 * 4 * 400


@pytest.mark.slow
@pytest.mark.parametrize(
    "more", [{}, {"model.terrestrial": "free-space"}, {"model.terrestrial": "uma", "model.indoor_share": 0.8}], ids=str
)
def test_the_se_is_within_a_hundredth_of_what_the_beams_give_on_every_link(more):
    scenario = city(64, 64, **more, **{"price.max_rounds": 5})
    outcome = MemoryNetwork(scenario).epoch()
    assert np.mean(outcome.record["se"]) == pytest.approx(exact_se(scenario, outcome).mean(), rel=0.01)
    assert outcome.record["sinr_kind"] == "estimated" and outcome.record["unserved"] == []
    assert "The simulation draws 4,096" in findings.neighbours(outcome.record)
    assert outcome.beams[0].shape == (16, 256)


def test_the_standards_model_keeps_each_link_as_it_is():
    scenario = city(16, 20, user_antennas=2, **{"model.terrestrial": "uma"})
    some, whole = (Simulated(scenario, scenario.stations[7], whole=whole) for whole in (False, True))
    drawn = some.channel(0) / np.repeat(some.hearing.boost, 2)
    np.testing.assert_allclose(drawn, whole.channel(0)[..., some.network_columns], rtol=1e-6)


def test_a_user_far_from_every_site_is_heard_at_its_own_gain():
    spots = np.random.default_rng(0).uniform(0, 3000, (144, 2))
    spots[0] = 9000, 1500
    scenario = city(36, 32, **{"model.user_positions_m": spots.tolist()})
    boosts = []
    for station in scenario.stations:
        source = Simulated(scenario, station)
        source.channel(0)
        boosts += source.hearing.boost[source.hearing.users == 0].tolist()
    assert boosts.count(1) >= 3


@pytest.mark.parametrize(("method", "step_m", "later"), [("price", 30, 2), ("track", 1.5, STARTUP_FRAMES)])
def test_the_links_are_chosen_anew_once_the_users_have_moved_50_m(method, step_m, later):
    moving = {"method": method, "model.speed_mps": step_m / 3600, "model.step_s": 3600, "track.frames": 1}
    scenario = city(4, 12, **moving, **{"macro.antennas": 4, "users_per_station": 6, "price.max_rounds": 4})
    sources = {station.name: Simulated(scenario, station) for station in scenario.stations}
    network, own, seen = MemoryNetwork(scenario, sources), sources["mbs-1"], []
    for outcome in network.epochs(3):
        assert set(outcome.releases[0].users) <= set(own.user_indices)
        seen.append(own.hearing)
    assert [now is not before for before, now in pairwise(seen)].count(True) == 1
    assert not np.array_equal(seen[0].boost, seen[-1].boost)
    restarted = Simulated(scenario, scenario.stations[0])
    np.testing.assert_array_equal(restarted.channel(0, later, method), own.channel(0, later, method))


@pytest.mark.parametrize(
    ("more", "heard"),
    [
        ({}, 384),
        ({"users_per_station": 16}, 256),
        ({"users": 1999}, 1999),
        ({"macro.count": 100}, 960),
        ({"macro.count": 40}, 2000),
        ({"macro.heard_users": 2000}, 2000),
        ({"neighbours.evaluation": "exact"}, 2000),
        ({"model.terrestrial": "own:Model"}, 2000),
    ],
    ids=str,
)
def test_a_large_network_draws_a_sample_by_itself(more, heard):
    scenario = city(500, **{"users_per_station": 64, "haps.count": 1} | more)
    assert [scenario.users_heard_by(scenario.stations[n]) for n in (0, -1)] == [heard, scenario.users]


def test_an_older_agent_that_draws_every_link_still_has_the_same_world():
    sampled, whole = (city(500, **{"neighbours.evaluation": kind}) for kind in ("auto", "exact"))
    assert sampled.world_digest(sampled.stations[0]) == whole.world_digest(whole.stations[0])


def test_an_older_agent_can_read_its_welcome_in_a_network_past_its_limits():
    document = {"users": 40_000, "method": "price", "macro": {"users_per_station": 8}}
    scenario = build_scenario(document | {"stations": [{"name": "a"}, {"name": "haps", "csi": "h.npy"}]})
    small = city(1)
    hello = BaseStation("mbs-1", Simulated(small, small.stations[0]), Policy(), print).hello()
    member = admit(scenario, hello.model_copy(update={"name": "haps", "world": None}), "run", None, 1)
    assert member.terms.users_per_station <= 16384 and member.served_users == 4


def test_draw_network_gives_every_link():
    channels, _, _ = vhetnet.draw_network(0, settings={"users_per_station": 2, "macro.heard_users": 4})
    np.testing.assert_array_equal(channels[0], vhetnet.draw_network(0)[0][0])


def test_a_station_must_hear_twice_the_users_that_it_serves():
    with pytest.raises(vhetnet.InputError, match="needs `users_per_station` of at most half as many"):
        city(16, 15)


@pytest.mark.slow
def test_processes_store_their_beams_by_the_networks_users(lab):
    lab.scenario('users = 24\nmethod = "price"\nusers_per_station = 5\nhaps.count = 0\nmacro.heard_users = 14')
    lab.run().ends()
    expected = lab.in_memory()
    stored = vhetnet.load_run(lab.out).beamformers[1]
    assert stored.shape == (16, 24) and lab.station("mbs-2")["users"] == list(expected.releases[1].users)
    np.testing.assert_allclose(stored, expected.beams[1], atol=1e-9)
