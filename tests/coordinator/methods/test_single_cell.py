"""`single-cell`: attachment under load, each cell's scheduler, and a HAPS in a band of its own."""

from itertools import product

import numpy as np
import pytest
from support import gaussian

import vhetnet
from vhetnet.bs_agent.methods.single_cell import dimensions_of, schedule
from vhetnet.bs_agent.sources.pilots import from_pilots
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import build_scenario
from vhetnet.memory import MemoryNetwork

BAND = {"fairness": "band"}
NETWORK = {
    "method": "single-cell",
    "users": 24,
    "subcarriers": 4,
    "fairness": "band",
    "radio": {"bandwidth_mhz": 20, "noise_figure_db": 7},
    "model": {"terrestrial": "uma", "aerial": "ntn-urban", "area_m": 2000},
}


def serving(beams):
    """(stations, users): whether the station sends to the user on any subcarrier."""
    return np.array([np.abs(own).sum((0, 2)) > 0 for own in beams])


def outcome(**settings):
    return MemoryNetwork(build_scenario(NETWORK, settings)).epoch()


def test_a_user_leaves_a_crowded_cell_for_a_weaker_one():
    """Each cell has one antenna and a user of its own. Five more hear the first cell 1 dB better than the second."""
    first, second = np.array([1, 0.01, *[1] * 5]), np.array([0.01, 1, *[0.9] * 5])
    channels = [np.tile(gains[None, :, None], (1, 1, 8)).astype(complex) for gains in (first, second)]
    own = serving(vhetnet.solve(channels, 30, 0, "single-cell", settings=BAND).beamformers)
    assert own.sum(0).tolist() == [1] * 7
    assert (own[0, 0], own[1, 1], sorted(own.sum(1))) == (True, True, [3, 4])


def test_a_cell_nulls_its_own_users_and_keeps_its_budget():
    channel = gaussian(np.random.default_rng(0), 8, 3, 2)
    (beams,) = vhetnet.solve([channel], 60, 0, "single-cell", settings=BAND).beamformers
    received = np.abs(channel[..., 0].conj().T @ beams[..., 0])
    assert (received - np.diag(received.diagonal())).max() < 1e-3 * received.diagonal().min()
    assert np.sum(np.abs(beams) ** 2) == pytest.approx(1000)


@pytest.mark.parametrize("seed", range(5))
def test_the_scheduler_comes_near_the_best_of_all_schedules(seed):
    rng = np.random.default_rng(seed)
    channel = gaussian(rng, 3, 2, 3) * 10 ** rng.uniform(0, 1.5, 3)
    grams, groups = channel.conj().mT @ channel, [[0], [1], [2], [0, 1], [0, 2], [1, 2]]

    def fairness(lanes):
        se = np.zeros(3)
        for gram, users in zip(grams, lanes, strict=True):
            errors = np.linalg.inv(np.eye(len(users)) + gram[np.ix_(users, users)] / len(users)).diagonal().real
            se[users] -= np.log2(errors)
        return np.prod(se) ** (1 / 3)

    assert fairness(schedule(grams, np.zeros((3, 3)), np.ones(3), 2, np.array([0, 1e30]))) > 0.9 * max(
        map(fairness, product(groups, repeat=3))
    )


def test_a_station_need_not_know_the_users_that_are_far_from_it():
    keys = {"haps.enabled": False, "macro.count": 9, "users": 36}
    everyone, limited = (outcome(**keys, **more) for more in ({}, {"users_per_station": 18}))
    assert (serving(everyone.beams).argmax(0) == serving(limited.beams).argmax(0)).mean() > 0.8
    assert np.mean(limited.record["rate_mbps"]) == pytest.approx(np.mean(everyone.record["rate_mbps"]), rel=0.1)


def test_a_haps_in_its_own_band_shares_no_subcarrier_and_keeps_its_power():
    beams = outcome(**{"options.haps_band": "own"}).beams
    watts = np.array([(np.abs(own) ** 2).sum((0, 1)) for own in beams])
    assert (watts[:-1, 2:] == 0).all() and (watts[-1, :2] == 0).all()
    assert watts.sum(1) == pytest.approx(10 ** np.array([1.3] * 4 + [2.2]))
    with pytest.raises(InputError, match="an even number of subcarriers"):
        outcome(subcarriers=3, **{"options.haps_band": "own"})


@pytest.mark.parametrize("rank", [1, 4])
def test_noisy_estimates_do_not_make_users_seem_apart(rank):
    rng = np.random.default_rng(rank)
    basis = np.linalg.qr(gaussian(rng, 32, rank))[0]
    channel = basis @ gaussian(rng, 8, rank, 40)
    channel *= np.sqrt(32) / np.linalg.norm(channel, axis=1, keepdims=True)
    noise = gaussian(rng, 8, 32, 40)
    estimate = (channel + noise / noise.std()) / 2  # the MMSE estimate at 0 dB
    assert dimensions_of(estimate, np.full((8, 40), 0.5)) == pytest.approx(rank, rel=0.15)


@pytest.mark.parametrize("rank", [4, 10])
def test_weak_and_shared_pilots_do_not_make_users_seem_alike(rank):
    rng = np.random.default_rng(rank)
    channel = np.linalg.qr(gaussian(rng, 32, rank))[0] @ gaussian(rng, 8, rank, 120) * np.sqrt(32 / rank)
    estimate, error = from_pilots(channel, np.arange(120) % 60, 10.0, rng)
    assert dimensions_of(estimate, error, from_pilots=True) == pytest.approx(rank, rel=0.2)
    assert dimensions_of(estimate, error) < rank / 2  # as it would be for white noise


def test_a_haps_in_its_own_band_starves_no_user_of_a_crowd():
    crowd = {"users": 12, "model.placement.hot_spots": [{"position_m": [650, 500], "radius_m": 30, "share": 1}]}
    band = {"options.haps_band": "own", "subcarriers": 16, "radio.bandwidth_mhz": 40}
    today, both = (outcome(pilots={}, **crowd, **keys) for keys in ({"haps.enabled": False, "subcarriers": 8}, band))
    assert serving(both.beams)[-1].any()
    assert min(both.record["rate_mbps"]) > 0.8 * min(today.record["rate_mbps"]) > 0


@pytest.mark.slow
def test_agents_over_the_network_agree_with_the_solve_in_memory(lab):
    lab.scenario('method = "single-cell"\nusers = 6\nusers_per_station = 4\nsubcarriers = 2\nfairness = "band"\n')
    lab.start("run", "s.toml", "--no-report", "--out", "out").ends()
    in_memory = MemoryNetwork(vhetnet.common.scenario.load_scenario(lab.folder / "s.toml")).epoch().record
    assert lab.result()["se"] == pytest.approx(in_memory["se"])
