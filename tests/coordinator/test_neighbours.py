"""`users_per_station`: each station serves its neighbours, and its leakage to the rest is counted by mean gains."""

import tracemalloc
from importlib import import_module
from types import SimpleNamespace

import numpy as np
import pytest
from support import CONVERGED_PRICE, gaussian, simulate, sinr_of, within_budgets

import vhetnet
from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.scenario import build_scenario
from vhetnet.coordinator.records.traffic import total
from vhetnet.coordinator.roster import serving
from vhetnet.memory import MemoryNetwork


def grid(stations, **more):
    """An urban grid, 500 m apart, with four users for each station."""
    world = {"model.area_m": 500 * stations**0.5, "model.terrestrial": "uma-nlos", "haps.count": 0}
    return {"method": "price", "users": 4 * stations, "macro.count": stations, **world, **more}


def solved(network, most, method="price", **settings):
    return vhetnet.solve(*network, method, settings={"users_per_station": most, **settings})


def served(beams):
    return set(np.flatnonzero(np.abs(beams).sum(0)).tolist())


@pytest.fixture(scope="module")
def town():
    return vhetnet.draw_network(0, settings=grid(16))


def test_each_station_serves_its_strongest_share_and_the_score_is_true(town):
    channels, power_dbm, noise_dbm = town
    found = solved(town, 24)
    assert within_budgets(found.beamformers, power_dbm)
    assert [beams.shape for beams in found.beamformers] == [channel.shape for channel in channels]
    np.testing.assert_allclose(found.se, np.log2(1 + sinr_of(channels, found.beamformers, noise_dbm)), atol=1e-9)
    gains = np.array([(np.abs(channel) ** 2).sum(0) for channel in channels])
    for station, share in enumerate(gains / gains.sum(0)):
        first = share + (gains.argmax(0) == station)
        assert served(found.beamformers[station]) == set(np.argsort(-first)[:24].tolist())
    assert found.record["neighbours"] == {"users_per_station": 24, "links": 16 * 24, "evaluation": "exact"}


def test_little_is_lost_and_the_method_knows_what_it_gets(town):
    found = solved(town, 24)
    assert found.se.mean() > 0.96 * vhetnet.solve(*town, "price").se.mean()
    assert np.mean(found.record["design"]["se"]) == pytest.approx(found.se.mean(), abs=0.1)


@pytest.mark.parametrize("more", [{}, {"phase_error_deg": 10}], ids=str)
def test_room_for_everyone_is_the_full_design(more):
    network = vhetnet.draw_network(1, settings=grid(4))
    full = vhetnet.solve(*network, "price", settings=CONVERGED_PRICE | more)
    np.testing.assert_allclose(solved(network, 99, **CONVERGED_PRICE, **more).se, full.se, atol=1e-6)


@pytest.mark.parametrize("more", [{}, {"subcarriers": 3}, {"phase_error_deg": 5}, {"csi_error_db": -20}])
def test_adding_far_leakage_as_power_is_close_to_exact_and_says_so(more):
    exact, estimated = (
        simulate(grid(16, users_per_station=24, **more, **{"neighbours.evaluation": kind}))
        for kind in ("exact", "far-power")
    )
    assert (exact["sinr_kind"], estimated["sinr_kind"]) == ("true", "estimated")
    errors = np.subtract(estimated["se"], exact["se"])
    assert abs(errors.mean()) < 0.05 and 0 < np.abs(errors).max() < 0.4


@pytest.mark.parametrize(
    "more",
    [{}, {"float32": True}, {"csi_error_db": -20}, {"subcarriers": 2}, {"weights": [1, 3] * 12}, {"min_sinr_db": 11}],
    ids=str,
)
@pytest.mark.parametrize("most", [8, 20])
def test_admm_reaches_the_optimum_of_price(most, more):
    settings = grid(6, users_per_station=most, **more)
    found, optimum = simulate(settings | {"method": "admm"}), simulate(settings | CONVERGED_PRICE)
    assert (found["status"], found["fallbacks"]) == ("converged", 0) and found["outer_iterations"] > 1
    weights = more.get("weights", np.ones(24))
    assert abs(weights @ np.log2(np.divide(found["design"]["se"], optimum["design"]["se"]))) < 0.15


def test_admm_turns_down_a_station_that_only_harms_far_users():
    """By its own rounds, with no warm-up. The first station adds little to its user, and drowns the two others."""
    rng, gains = np.random.default_rng(0), [[30, 25, 25], [300, 0, 0], [0, 30, 0], [0, 0, 30]]
    network = [gaussian(rng, 8, 3) * np.array(own) for own in gains], 30, 30
    found, optimum = solved(network, 1, "admm"), solved(network, 1, **CONVERGED_PRICE)
    assert found.record["warmup_rounds"] == 0
    assert np.linalg.norm(optimum.beamformers[0]) ** 2 < 0.1 and np.linalg.norm(found.beamformers[0]) ** 2 < 0.1
    assert found.record["design"]["pf"] == pytest.approx(optimum.record["design"]["pf"], abs=0.02)


def test_traffic_does_not_grow_with_the_network():
    def per_station(stations):
        settings = grid(stations, users_per_station=16, **{"neighbours.evaluation": "far-power"})
        record = simulate(settings | {"price.max_rounds": 5}, metered=True)
        return [total(record["traffic"], "scalars", phase) / stations for phase in ("optimization", "evaluation")]

    (small, small_evaluation), (large, large_evaluation) = per_station(9), per_station(36)
    assert small == large == (2 * 16 + 1) + 5 * (4 * 16 + 2)
    assert large_evaluation - small_evaluation == 4 * (36 - 9)  # one power for each further user


def test_a_crowded_station_hands_users_on_and_nobody_is_dropped_in_silence():
    rng = np.random.default_rng(0)
    channels = [gaussian(rng, 4, 6) * gain for gain in (1, 0.1, 0.1)]  # the first is every user's best
    found = solved((channels, 30, 0), 2)
    assert set.union(*map(served, found.beamformers)) == set(range(6))
    assert (found.unserved, found.warnings) == ([], [])
    short = solved((channels, 30, 0), 1)
    assert len(short.unserved) == 3 and "raise users_per_station from 1" in short.warnings[0]


class Hearing(Source):
    """A station that has measured only some users. Each snapshot is antennas × those."""

    def __init__(self, snapshots, users=None, names=None):
        self._snapshots, self.user_indices, self.user_names = snapshots, users, names
        self.shape = Shape(*snapshots[0].shape, 1, False, len(snapshots))

    def snapshot(self, epoch, terms):
        return Snapshot(self._snapshots[epoch][None])


def network_of(sources, users, **settings):
    document = {"users": users, "noise_dbm": 20, "stations": [{"name": name, "csi": "h.npy"} for name in sources]}
    return MemoryNetwork(build_scenario(document, {"method": "price", **settings}), sources)


def test_admm_takes_stations_that_serve_unequal_numbers_of_users():
    rng, heard = np.random.default_rng(2), {"a": (0, 1, 2, 3), "b": (4, 2), "c": (3,)}
    sources = {name: Hearing([gaussian(rng, 4, len(users))], users) for name, users in heard.items()}
    found, optimum = (
        network_of(sources, 5, users_per_station=3, **more).epoch().record
        for more in ({"method": "admm"}, CONVERGED_PRICE)
    )
    assert found["status"] == "converged" and found["pf"] == pytest.approx(optimum["pf"], abs=0.02)


@pytest.mark.parametrize("method", ["price", "admm"])
def test_sparse_far_gains_give_what_the_full_matrix_gives(method, monkeypatch):
    settings = grid(16, users_per_station=6, method=method, **{"macro.heard_users": 20, f"{method}.max_rounds": 12})
    full = simulate(settings)
    monkeypatch.setattr(serving, "MOST_DENSE_GAINS", 0)
    np.testing.assert_allclose(simulate(settings)["se"], full["se"], atol=1e-3)


def test_the_memory_of_the_serving_map_grows_with_the_links():
    """As a matrix, the gains of 200 stations and 65,536 users would take 52 MB."""
    rng, layers = np.random.default_rng(0), LayerMap(65536)
    heard = [rng.choice(layers.users, 8, replace=False) for _ in range(200)]
    gains = [rng.random(8, np.float32) for _ in heard]
    members = [
        SimpleNamespace(
            hello=SimpleNamespace(antenna_count=4, sector_antennas=[]), terms=SimpleNamespace(users_per_station=4)
        )
    ] * 200
    import_module("scipy.sparse")
    tracemalloc.start()
    found = serving.ServingMap.from_survey(members, heard, gains, layers)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    far = [own[~np.isin(users, served)].sum() for users, own, served in zip(heard, gains, found.served, strict=True)]
    np.testing.assert_allclose(found.far_prices(np.ones((1, layers.users)))[0], far, rtol=1e-5)
    assert peak < 8e6


@pytest.mark.parametrize("by", ["index", "name"])
def test_a_channel_may_hold_only_the_users_that_it_hears(by):
    rng, heard = np.random.default_rng(2), {"a": (0, 1, 2, 3), "b": (4, 2, 3)}
    own = {name: gaussian(rng, 4, len(users)) for name, users in heard.items()}
    padded = [np.zeros((4, 5), complex) for _ in heard]
    for full, (name, users) in zip(padded, heard.items(), strict=True):
        full[:, list(users)] = own[name]
    sources = {
        name: Hearing([own[name]], users) if by == "index" else Hearing([own[name]], names=[f"u{u}" for u in users])
        for name, users in heard.items()
    }
    found = network_of(sources, 5, users_per_station=4, **CONVERGED_PRICE).epoch()
    expected = vhetnet.solve(padded, 43, 20, "price", settings=CONVERGED_PRICE)
    np.testing.assert_allclose(found.record["se"], expected.se, atol=1e-3)
    np.testing.assert_allclose(found.beams[1], expected.beamformers[1][:, [4, 2, 3]], atol=1e-2)


def test_a_partial_channel_must_say_whose_it_is():
    sources = {"a": Hearing([gaussian(np.random.default_rng(0), 4, 3)])}
    with pytest.raises(vhetnet.InputError, match="3 of the run's 5 users, and does not say which"):
        network_of(sources, 5, users_per_station=4).epoch()
    with pytest.raises(vhetnet.InputError, match="may hear only some users if `users_per_station` is set"):
        network_of(sources, 5)


@pytest.mark.parametrize(("renew_epochs", "second"), [(1, {2, 3}), (2, {0, 1})])
def test_the_sets_are_renewed_when_users_move(renew_epochs, second):
    rng, near, far = np.random.default_rng(3), np.array([1, 1, 0.1, 0.1]), np.array([0.1, 0.1, 1, 1])
    sources = {
        name: Hearing([gaussian(rng, 4, 4) * gains for gains in course])
        for name, course in (("a", (near, far, far)), ("b", (far, near, near)))
    }
    network = network_of(sources, 4, users_per_station=2, **{"neighbours.renew_epochs": renew_epochs})
    assert [served(outcome.beams[0]) for outcome in network.epochs(3)] == [{0, 1}, second, {2, 3}]


def test_too_many_users_for_one_station_are_refused_at_once():
    with pytest.raises(vhetnet.InputError, match="set `users_per_station`"):
        build_scenario({}, grid(300))


@pytest.mark.parametrize("method", ["price", "admm"])
def test_processes_agree_with_memory(lab, method):
    lab.scenario(f'users = 12\nmethod = "{method}"\nusers_per_station = 6\nhaps.count = 0\nmacro.count = 3')
    lab.run().ends()
    expected = lab.in_memory(metered=True)
    assert lab.result()["se"] == pytest.approx(expected.record["se"], abs=1e-9)
    assert total(lab.result()["traffic"], "wire_bytes", "optimization") == total(
        expected.record["traffic"], "wire_bytes", "optimization"
    )
    np.testing.assert_allclose(vhetnet.load_run(lab.out).beamformers[1], expected.beams[1], atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["price", "admm", "track"])
@pytest.mark.parametrize(
    ("limits", "counts"),
    [
        ({"users_per_station": 3, "haps.users_per_station": 7}, [3, 3, 7]),
        ({"macro.users_per_station": 3}, [3, 3, 8]),
        ({"users_per_station": 2, "macro.users_per_station": 4, "stations.b.users_per_station": 5}, [4, 5, 2]),
    ],
)
def test_a_tier_or_a_station_may_have_its_own_limit(method, limits, counts):
    document = {"users": 8, "method": method, "stations": [{"name": name} for name in ("a", "b", "haps")]}
    scenario = build_scenario(document, limits | {"track.frames": 2})
    found = MemoryNetwork(scenario).epoch()
    assert [release.beams.shape[1] for release in found.releases] == counts
    assert found.record["neighbours"]["links"] == sum(counts)
    channels = [Simulated(scenario, station).channel(scenario.seed)[0] for station in scenario.stations]
    np.testing.assert_allclose(found.record["se"], np.log2(1 + sinr_of(channels, found.beams, -100)), atol=1e-4)


def test_a_tiers_limit_is_refused_as_the_runs_is():
    method = vhetnet.register_method(type("KnowsEveryone", (vhetnet.Method,), {"discloses": "nothing"}))
    with pytest.raises(vhetnet.InputError, match="cannot serve `users_per_station = 8`"):
        simulate({"method": method, "haps.users_per_station": 8})
