"""Estimates from shared uplink pilots: against closed forms, across stations, and in the designs that use them."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from support import simulate

import vhetnet
from vhetnet.bs_agent.sources.pilots import from_pilots, kept_apart, pilot_of_layers
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.bs_agent.sources.uplink import uplink_reaches, uplink_snr_db
from vhetnet.common.scenario import build_scenario
from vhetnet.common.simulation.world import complex_normal
from vhetnet.memory import MemoryNetwork

STANDARD = {"model.terrestrial": "uma", "model.aerial": "ntn-urban", "radio.bandwidth_mhz": 20}


class Flat(vhetnet.ChannelModel):
    """Each link has the gain −120 dB at every antenna, less 40 dB for each km to the east."""

    def channel(self, now):
        return np.ones(self.links.shape) * self.links.columns(1e-6 * 10 ** (-2 * now.offsets_m[:, 0] / 1000))


def flat(east_km, **settings):
    keys = {"users": len(east_km), "model.user_positions_m": [[1000 * x, 0] for x in east_km]}
    keys |= {"stations": [{"name": "a", "position_m": [0, 0, 25]}], "noise_dbm": -100}
    return build_scenario({}, keys | {"model.terrestrial": vhetnet.register_channel_model(Flat)} | settings)


def packet(scenario, name=None, epoch=0):
    return Simulated(scenario, scenario.station(name) if name else scenario.stations[0]).packet(0, epoch)


@pytest.mark.parametrize(
    ("settings", "snr"),
    [({}, 4), ({"pilots.power_dbm": 30}, 40), ({"subcarriers": 8}, 4 / 8), ({"user_antennas": 2}, 4 / 2)],
)
def test_a_pilot_of_ones_own_has_the_error_of_its_snr(settings, snr):
    """20 dBm less 120 dB is the noise, and four symbols add up. Subcarriers and antennas share the power."""
    found = packet(flat([0], **{"pilots.count": 4, "pilots.power_dbm": 20, "macro.antennas": "1x1"} | settings))
    assert found.error == pytest.approx(1e-12 / (1 + snr), rel=1e-9, abs=0)


def test_those_who_share_a_pilot_look_alike_and_no_power_mends_that():
    found = packet(flat([0, 0.25], **{"pilots.count": 1, "pilots.power_dbm": 100}))
    np.testing.assert_allclose(found.estimate[..., 0], 10 * found.estimate[..., 1])
    assert found.error == pytest.approx([1e-12 / 11] * 2, rel=1e-6, abs=0)


@pytest.mark.parametrize("known_directions", [False, True])
def test_the_error_is_as_stated_and_orthogonal_to_the_estimate(known_directions):
    rng, sizes = np.random.default_rng(0), np.array([3, 1, 0.3, 2, 0.5, 0])
    directions = np.exp(1j * np.arange(4)[:, None] * np.linspace(0, 1, 6))
    truth = sizes * (
        directions * complex_normal(rng, 8000, 1, 6) if known_directions else complex_normal(rng, 8000, 4, 6)
    )
    estimate, stated = from_pilots(truth, np.array([7, 7, 7, 2, 40, 2]), 0.5, rng, known_directions)
    error = truth - estimate
    assert (np.abs(error) ** 2).mean((0, 1)) == pytest.approx(stated, rel=0.05)
    assert (np.abs((error * estimate.conj()).mean((0, 1))) <= 0.04 * sizes * np.sqrt(stated)).all()


def test_a_haps_that_knows_the_directions_gains_its_whole_array():
    scenario = build_scenario({}, STANDARD | {"pilots.known_directions": True})
    found, noise_dbm = packet(scenario, "haps"), scenario.radio.noise_dbm(1, scenario.noise_dbm)
    gain, noise = (np.abs(found.truth) ** 2).mean((0, 1)), 10 ** ((noise_dbm - 23) / 10) / 64
    assert gain / found.error - 1 == pytest.approx(64 * gain / noise, rel=1e-5)


@pytest.mark.parametrize(("modes", "users"), [(3, 400), (16, 400), (16, 4)])
def test_estimates_have_the_error_of_the_mmse_filter_for_the_true_covariance(modes, users):
    """The channels lie in some of the 16 dimensions. Four users span four by chance, which must gain nothing."""
    rng, noise = np.random.default_rng(0), 4.0
    basis = np.linalg.qr(complex_normal(rng, 16, modes))[0] * np.sqrt(16 / modes)
    truth = basis @ complex_normal(rng, 4000 // users, modes, users)
    estimate, stated = from_pilots(truth, np.arange(users), noise, rng)
    least = noise / (16 / modes + noise)
    assert (np.abs(truth - estimate) ** 2).mean() == pytest.approx(least, rel=0.05)
    assert stated.mean() == pytest.approx(least, rel=0.05)


def test_a_beam_that_spares_other_users_still_brings_what_the_estimates_promise():
    """A mast sees far users in few directions. Noise in the others would make them seem easy to keep apart."""
    keys = {"users": 120, "subcarriers": 8, "model.terrestrial": "rma", "model.area_m": 12_000, "pilots.count": 128}
    found = packet(build_scenario({}, STANDARD | keys))
    size = np.sqrt((np.abs(found.truth) ** 2).mean((0, 1)))
    estimate, truth = found.estimate / size, found.truth / size
    beams = np.linalg.solve(estimate @ estimate.conj().mT + 4 * np.eye(16), estimate)
    assert np.vdot(truth, beams).real / np.vdot(estimate, beams).real == pytest.approx(1, abs=0.05)


def test_neighbours_get_different_pilots_and_all_pilots_are_used_alike():
    places = np.random.default_rng(0).random((1500, 2)) * 5000
    pilots, distance_m = kept_apart(places, 32), cdist(places, places) + np.diag(np.full(1500, np.inf))
    to_sharer_m = np.where(pilots[:, None] == pilots, distance_m, np.inf).min(1)
    by_chance_m = 0.5 * 5000 / np.sqrt(1500 / 32)
    assert np.percentile(to_sharer_m, 1) > 0.6 * by_chance_m  # a random choice gives 0.11
    assert np.ptp(np.bincount(pilots)) < 0.3 * 1500 / 32
    assert np.bincount(kept_apart(np.zeros((12, 2)), 4)).tolist() == [3] * 4


def test_each_antenna_of_a_user_has_its_own_pilot_and_moving_users_change_theirs():
    scenario = build_scenario({}, {"pilots.count": 9, "user_antennas": 2, "model.speed_mps": 1, "model.step_s": 1})
    first, soon, late = (pilot_of_layers(scenario, 0, steps) for steps in (0, 49, 2000))
    assert set(first) == set(range(8))
    assert (first[::2] != first[1::2]).all()
    assert first.tolist() == soon.tolist() != late.tolist()


@pytest.mark.parametrize("more", [{}, {"users": 60, "users_per_station": 4, "macro.heard_users": 20}])
def test_no_other_station_moves_a_stations_estimate(more):
    settings = STANDARD | {"pilots.count": 6, "subcarriers": 2, "user_antennas": 2} | more
    whole, fewer = (build_scenario({}, settings | off) for off in ({}, {"haps.enabled": False}))
    np.testing.assert_array_equal(packet(whole).estimate, packet(fewer).estimate)
    dead = whole.model_copy(update={"stations": whole.stations[:1]})
    np.testing.assert_array_equal(pilot_of_layers(whole, 0, 0), pilot_of_layers(dead, 0, 0))
    no_pilots = build_scenario({}, {key: value for key, value in settings.items() if key != "pilots.count"})
    np.testing.assert_array_equal(packet(whole).truth, packet(no_pilots).truth)
    assert not np.array_equal(packet(whole).estimate, packet(whole, epoch=1).estimate)


def test_a_station_that_draws_some_links_shares_the_networks_pilots():
    scenario = build_scenario({}, {"users": 60, "users_per_station": 4, "macro.heard_users": 20, "pilots.count": 6})
    source = Simulated(scenario, scenario.stations[0])
    estimate = source.packet(0, 0).estimate[0]
    unit, sent = estimate / np.linalg.norm(estimate, axis=0), pilot_of_layers(scenario, 0, 0)[source.network_columns]
    np.testing.assert_array_equal(np.abs(unit.conj().T @ unit) > 0.999, sent[:, None] == sent)


def test_pilots_take_the_place_of_a_fixed_error():
    settings = {"method": "price", "users": 4, "pilots.count": 2}
    assert simulate(settings | {"csi_error_db": -5})["se"] == simulate(settings)["se"]


def test_solve_says_that_it_takes_drawn_channels_as_they_are():
    settings = {"users": 2, "pilots.count": 2}
    with pytest.warns(UserWarning, match="No effect: `pilots.count`"):
        vhetnet.solve(*vhetnet.draw_network(settings=settings), "price", settings=settings)


def test_strong_pilots_for_everyone_give_the_exact_channels_result():
    settings = STANDARD | {"method": "price", "users": 4}
    assert simulate(settings | {"pilots.power_dbm": 100})["se"] == pytest.approx(simulate(settings)["se"], rel=0.01)


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"users_per_station": 6, "subcarriers": 2},
        {"method": "admm"},
        {"method": "centralized"},
        {"method": "compressed", "users_per_station": 6},
    ],
)
def test_a_design_that_allows_for_each_links_error_does_better(more):
    settings = {"method": "price", "users": 8, "pilots.power_dbm": -15, "haps.count": 0} | more
    robust, plain = (
        np.mean([simulate(settings | {"robust": robust, "seed": seed})["pf"] for seed in range(4)])
        for robust in (True, False)
    )
    assert robust > plain + 0.1


def test_agents_agree_with_memory_and_one_with_other_pilots_has_another_digest(lab):
    lab.scenario('method = "price"\nusers = 6\nmacro.count = 2\n[pilots]\ncount = 3\n')
    lab.run().ends()
    settings = {"method": "price", "users": 6, "macro.count": 2}
    assert lab.result()["se"] == pytest.approx(simulate(settings | {"pilots.count": 3})["se"], rel=1e-6)
    scenarios = [build_scenario({}, keys) for keys in ({}, {"pilots": {}}, {"pilots.count": 3})]
    assert len({scenario.world_digest(scenario.stations[0]) for scenario in scenarios}) == 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pilots.count": 0}, "pilots.count.*from 1 to"),
        ({"pilots.power_dbm": 200}, "power in dBm"),
        ({"pilots.count": 1, "user_antennas": 2}, "raise `pilots.count`"),
    ],
)
def test_pilots_that_cannot_be_are_refused(settings, message):
    with pytest.raises(vhetnet.InputError, match=message):
        build_scenario({}, settings)


def test_the_uplink_has_the_budget_of_one_resource_block():
    """23 dBm − 120 dB, and 12.04 dB from 16 antennas, over −174 dBm/Hz on 360 kHz and a noise figure of 7 dB."""
    radio = {"radio.bandwidth_mhz": 20, "radio.noise_figure_db": 7, "subcarriers": 4, "user_antennas": 2}
    scenario = flat([0, 0.8, 0.82], **radio)
    assert uplink_snr_db(scenario, 0) == pytest.approx(26.48 - np.array([0, 32, 32.8]), abs=0.01)
    assert uplink_reaches(scenario, 0).tolist() == [True, True, False]


def test_the_uplink_of_a_sampled_network_is_that_of_its_real_links():
    settings = STANDARD | {"users": 80, "users_per_station": 4, "haps.count": 0, "macro.count": 9}
    whole, sampled = (uplink_snr_db(build_scenario({}, settings | keys), 0) for keys in ({}, {"macro.heard_users": 40}))
    assert (sampled <= whole + 1e-9).all()
    assert np.isclose(sampled, whole).mean() > 0.9


def test_joint_track_allows_for_contamination_as_the_joint_design_does():
    settings = {"users": 8, "pilots.count": 4, "pilots.power_dbm": 100}
    settings |= {"macro.count": 2, "macro.antennas": 4, "haps.antennas": 4}
    scenario = build_scenario({}, settings | {"method": "joint-track", "track.frames": 10})
    tracked = list(MemoryNetwork(scenario).epochs(8))[-1].record
    price, joint = (simulate(settings | {"method": method})["pf"] for method in ("price", "centralized"))
    assert price + 2 < tracked["pf"] == pytest.approx(joint, abs=0.5)


def test_track_allows_for_the_contamination_that_no_predictor_sees():
    """With strong pilots and still users every frame has the same estimate, so only the stated error is left."""
    settings = {"users": 8, "pilots.count": 4, "pilots.power_dbm": 100}
    tracked = simulate(settings | {"method": "track", "run.epochs": 12, "track.frames": 2})
    assert tracked["pf"] == pytest.approx(simulate(settings | {"method": "price"})["pf"], abs=0.5)
