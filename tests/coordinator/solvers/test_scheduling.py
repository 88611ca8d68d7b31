"""Fairness over the band and several antennas at a user, against closed forms, CVXPY and a general optimizer."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize
from support import ROOT, SMALL, gaussian, simulate, within_budgets

import vhetnet
from vhetnet.bs_agent.solvers.budgets import Budgets
from vhetnet.bs_agent.solvers.response import PriceResponse
from vhetnet.common.maths.steering import achieved_by, prepare
from vhetnet.common.maths.subcarriers import Band
from vhetnet.common.scenario import build_scenario
from vhetnet.memory import MemoryNetwork

pytestmark = pytest.mark.solver
METHODS = "price", "compressed", "centralized"
OBJECTIVES = {
    "pf": lambda se, w: w @ np.log2(se),
    "sum-rate": lambda se, w: w @ se,
    "max-min": lambda se, w: min(se / w),
}
BAND = {"fairness": "band"}


def solve(channels, method, settings, **options):
    """Channels are (antennas, layers, subcarriers), scaled for a power and a noise of 1 on each subcarrier."""
    power_dbm = 10 * np.log10(channels[0].shape[2])
    result = vhetnet.solve(channels, power_dbm, 0, method, settings=settings, **options)
    assert (result.status, within_budgets(result.beamformers, power_dbm)) == ("converged", True)
    assert result.record["fallbacks"] == 0
    return result


def mean_se(channels, beams):
    """Each layer's SE over the band, for beams in √mW."""
    power = np.abs(sum(np.einsum("auf,akf->fuk", h.conj(), w) for h, w in zip(channels, beams, strict=True))) ** 2
    signal = power.diagonal(0, 1, 2)
    return np.log2(1 + signal / (1 + power.sum(2) - signal)).mean(0)


def crowded(seed, antennas=(2, 1), users=4, subcarriers=3):
    rng = np.random.default_rng(seed)
    return [gaussian(rng, rows, users, subcarriers) * 10 ** rng.uniform(0.3, 1, (users, 1)) for rows in antennas]


@pytest.mark.parametrize("per_antenna", [False, True])
def test_a_stations_beams_with_one_budget_for_the_band_match_cvxpy(per_antenna):
    rng, band = np.random.default_rng(0), Band.of("band", subcarriers=5, group=2)
    channel = prepare(gaussian(rng, 3, 3, 2) * [[[0.3]], [[1]], [[3]]], np.full((3, 2), 0.01))
    prices = rng.uniform(0.2, 1, (3, 2, 2))
    found = PriceResponse(Budgets((3,), per_antenna, band)).beams(channel, prices)
    value, load = 0, 0
    for share, matrix, (c, mu), error in zip([0.4, 0.4, 0.2], channel.matrix, prices, channel.error, strict=True):
        beams = cp.Variable(matrix.shape, complex=True)
        received = matrix.conj().T @ beams
        leaked = cp.sum_squares(cp.multiply(np.sqrt(mu)[:, None] * (1 - np.eye(2)), received))
        value += share * (2 * c @ cp.real(cp.diag(received)) - leaked - mu @ error * cp.sum_squares(beams))
        load += share * cp.sum(cp.square(cp.abs(beams)), axis=1)
    best = cp.Problem(cp.Maximize(value), [load <= 1 / 3 if per_antenna else cp.sum(load) <= 1]).solve("CLARABEL")
    assert band.shares @ (prices * achieved_by(channel, found) * [[2], [-1]]).sum((1, 2)) == pytest.approx(
        best, rel=3e-3
    )
    loads = band.shares @ (3 * abs(found) ** 2).sum(2)
    assert (loads.max() if per_antenna else loads.mean()) <= 1 + 1e-9


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("method", METHODS)
def test_each_user_gets_the_subcarrier_on_which_it_is_strong(method, objective):
    channels = [10 ** (np.where(np.eye(4), 24, 4) / 20)[None].astype(complex)]
    scheduled = solve(channels, method, BAND | {"objective": objective})
    assert scheduled.se == pytest.approx(np.log2(1 + 10**2.4) / 4, rel=0.02)
    assert (np.abs(scheduled.beamformers[0][0]) ** 2).argmax(0).tolist() == [0, 1, 2, 3]
    assert solve(channels, method, {}).se.max() < 0.5


@pytest.mark.parametrize("method", METHODS)
def test_one_users_power_fills_the_band_like_water(method):
    gains = np.array([10, 1, 0.5, 0.01])
    result = solve(
        [np.sqrt(gains)[None, None].astype(complex)],
        method,
        BAND | {"price.tolerance": 1e-6, "centralized.tolerance": 1e-6},
    )
    level = (4 + (1 / gains[:3]).sum()) / 3
    assert 1e3 * np.abs(result.beamformers[0].ravel()) ** 2 == pytest.approx(np.maximum(level - 1 / gains, 0), abs=0.03)


@pytest.mark.parametrize("method", METHODS)
def test_equal_subcarriers_become_time_slots(method):
    """Two users whom one antenna cannot keep apart take turns."""
    result = solve([np.full((1, 2, 2), 10, complex)], method, BAND)
    assert result.se == pytest.approx(np.log2(101) / 2, rel=0.02)


@pytest.mark.parametrize("objective", ["pf", "sum-rate"])
@pytest.mark.parametrize("settings", [BAND, BAND | {"user_antennas": 2}], ids=["one antenna", "two antennas"])
@pytest.mark.slow
def test_a_general_optimizer_does_not_improve_on_the_joint_design(settings, objective):
    channels, antennas = crowded(0), settings.get("user_antennas", 1)
    weights = np.array([1, 2, 1, 0.5])[: 4 // antennas]
    result = solve(channels, "centralized", settings | {"objective": objective}, weights=weights)

    def beams(flat):
        return np.split(flat.view(complex).reshape(3, 4, 3), [2])

    def value(flat):
        return OBJECTIVES[objective](mean_se(channels, beams(flat)).reshape(-1, antennas).sum(1), weights)

    budgets = [{"type": "ineq", "fun": lambda flat, n=n: 3 - np.sum(np.abs(beams(flat)[n]) ** 2)} for n in range(2)]
    start = np.ascontiguousarray(np.vstack(result.beamformers) * 1e3**0.5).view(float).ravel()
    polished = minimize(lambda flat: -value(flat), start, constraints=budgets, options={"maxiter": 25})
    assert -polished.fun < value(start) + 0.02
    assert result.record["design"].get("objective_value", result.record["design"]["weighted_pf"]) == pytest.approx(
        value(start)
    )


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_conic_solver_finds_the_same_schedule(objective):
    channels = [10 ** (np.array([[20, 3], [0, 14]]) / 20)[None].astype(complex)]
    native, conic = (
        solve(channels, "centralized", BAND | {"objective": objective}, solver=s) for s in ("native", "clarabel")
    )
    assert conic.se == pytest.approx(native.se, rel=0.02)


@pytest.mark.parametrize("method", ["price", "compressed"])
def test_max_min_gives_rates_in_proportion_to_the_weights(method):
    channels, weights = crowded(1, (4,), 4, 4), np.array([1, 2, 1, 1.5])
    scheduled, plain = (solve(channels, method, s | {"objective": "max-min"}, weights=weights) for s in (BAND, {}))
    assert np.ptp(scheduled.se / weights) < 0.05 * min(scheduled.se / weights)
    assert min(scheduled.se / weights) > min(plain.se / weights)


@pytest.mark.parametrize(
    "extra",
    [
        {"users_per_station": 3},
        {"subcarrier_group": 2},
        {"power_limit": "antenna"},
        {"float32": True},
        {"user_antennas": 2, "users_per_station": 2},
    ],
    ids=str,
)
def test_the_band_gains_beside_other_options(extra):
    channels = [np.repeat(h, [2, 2, 1], 2) for h in crowded(2, (2, 1, 1), 6)]
    scheduled, plain = (solve(channels, "price", settings | extra) for settings in (BAND, {}))
    assert scheduled.record["design"]["pf"] > np.log2(plain.record["design"]["se"]).sum() + 0.1


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("method", ["price", "compressed"])
def test_empty_subcarriers_and_unreached_users_take_no_part(method, objective):
    channels = crowded(3)
    for matrix in channels:
        matrix[:, :, 1] = matrix[:, 2] = matrix[:, 0, 0] = 0
    result = solve(channels, method, BAND | {"objective": objective})
    assert result.record["unserved"] == [2]
    assert not any(beams[:, :, 1].any() or beams[:, 2].any() for beams in result.beamformers)
    assert objective == "sum-rate" or result.se[[0, 1, 3]].min() > 0.3


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("method", METHODS)
def test_a_layer_that_is_not_worth_its_power_switches_off(method, objective):
    """Each user has an antenna of the station to itself. User 0 hears it twice, and user 1 has a spare one too."""
    channel = np.array([[10, 9, 0, 0], [0, 0, 10, 0], [0, 0, 0, 10]], complex)[..., None]
    result = solve([channel], method, {"user_antennas": 2, "objective": objective})
    power = 1e3 * (np.abs(result.beamformers[0][..., 0]) ** 2).sum(0)
    assert min(power[:2]) < 0.002 < max(power[:2])
    assert objective == "max-min" or min(power[2:]) > 0.1


def test_a_floor_is_refused_with_what_to_do_instead():
    for settings in BAND, {"user_antennas": 2}:
        with pytest.raises(vhetnet.InputError, match=r"min_sinr_db.*max-min"):
            simulate(settings | {"min_sinr_db": 0, "method": "price"})


def test_a_second_antenna_raises_the_delivered_rate():
    settings = {"method": "price", "csi_error_db": -25, "radio.bandwidth_mhz": 20}
    one, two = (
        np.mean([simulate(settings | {"seed": seed, "user_antennas": antennas})["rate_mbps"] for seed in range(3)])
        for antennas in (1, 2)
    )
    assert two > 1.4 * one


@pytest.mark.slow
@pytest.mark.parametrize(("method", "least_gain"), [("price", 1.35), ("compressed", 1.55)])
def test_the_gain_in_a_crowd(method, least_gain):
    path = ROOT.parent / "shared" / "channels" / "urban_crowd.npz"
    if not path.exists():
        pytest.skip("the urban channels are not here")
    stored, rng = np.load(path), np.random.default_rng(0)
    truth = [*stored["macro"][0], stored["haps"][0]]
    estimates = [h + gaussian(rng, *h.shape) * np.sqrt(10**-2.5 * (np.abs(h) ** 2).mean(0)) for h in truth]
    noise_dbm, radio = -100 - 10 * np.log10(8), {"radio.bandwidth_mhz": 20}

    def typical_rate(settings):
        beams = vhetnet.solve(
            estimates, [43] * 4 + [52], noise_dbm, method, csi_error_db=-25, settings=settings
        ).beamformers
        return np.exp(
            np.log(np.maximum(vhetnet.evaluate(truth, beams, noise_dbm, settings=radio).rate_mbps, 0.1)).mean()
        )

    assert typical_rate(BAND) > least_gain * typical_rate({})


TRACKED = {"method": "track", "users": 6, "macro.count": 1, "macro.antennas": 2, "haps.antennas": 1, "track.frames": 5}


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize(
    "more", [{}, {"users_per_station": 4, "weights": [1, 2, 1, 1, 1, 1], "subcarrier_group": 2}], ids=str
)
@pytest.mark.slow
def test_track_schedules_its_subbands(objective, more):
    settings, weights = (
        TRACKED | more | {"objective": objective, "subcarriers": 8},
        np.array(more.get("weights", [1] * 6)),
    )
    scheduled, plain = (OBJECTIVES[objective](np.array(simulate(settings | own)["se"]), weights) for own in (BAND, {}))
    assert scheduled > (0.99 if objective == "sum-rate" else 1) * plain  # the sum rate schedules either way


def test_tracks_traffic_does_not_grow_with_the_subcarriers():
    def scalars(subcarriers):
        scenario = build_scenario({}, TRACKED | BAND | {"subcarriers": subcarriers, "evaluate": False})
        return MemoryNetwork(scenario, metered=True).epoch().record["traffic"]["haps"]["up"]["scalars"]

    assert scalars(4) == scalars(64) > 0


def test_track_serves_two_antennas_of_some_users_at_each_station():
    settings = {
        "method": "track",
        "users": 3,
        "users_per_station": 2,
        "macro.count": 2,
        "haps.count": 0,
        "track.frames": 5,
    }
    one, two = (
        np.mean(simulate(settings | {"user_antennas": antennas, "noise_dbm": -70})["se"]) for antennas in (1, 2)
    )
    assert two > 1.1 * one


@pytest.mark.slow
@pytest.mark.parametrize("method", ["price", "compressed", "track"])
def test_processes_schedule_as_memory_does(lab, method):
    keys = f'method = "{method}"\nfairness = "band"\nuser_antennas = 2\nsubcarriers = 6\nnoise_dbm = -80\n'
    keys += "csi_error_db = -30\ndenoise = true\n"
    lab.scenario(keys + SMALL)
    lab.run().ends()
    assert lab.result()["se"] == pytest.approx(lab.in_memory().record["se"], abs=1e-6)
    power = (np.abs(lab.beams("a")) ** 2).sum((0, 1))
    assert lab.beams("a").shape == (4, 8, 6)
    assert power.sum() <= 10**1.3 * (1 + 1e-9) and np.ptp(power) > 0.01 * power.mean()


def test_admm_pours_a_users_power_over_its_layers_as_water_filling_does():
    """Gains of 4 and 1 share a power of 1 as 7/8 and 1/8. A user for each layer would get more even shares."""
    channel = np.diag([2, 1]).astype(complex)[..., None]
    result = solve([channel], "admm", {"user_antennas": 2, "admm.warmup_rounds": 0})
    assert result.se[0] == pytest.approx(np.log2(1 + 4 * 7 / 8) + np.log2(1 + 1 / 8), abs=0.005)


def test_admm_serves_several_antennas_at_least_as_well_as_price():
    channels = list(3 * gaussian(np.random.default_rng(0), 2, 4, 6, 1))
    admm, price = (solve(channels, method, {"user_antennas": 2}).record for method in ("admm", "price"))
    assert admm["outer_iterations"] > 0 and admm["design"]["pf"] >= price["design"]["pf"] - 1e-6


def test_subcarriers_repeats_a_flat_channel_as_time_slots(tmp_path):
    flat, slots = 10 * gaussian(np.random.default_rng(0), 2, 5), BAND | {"subcarriers": 4}
    repeated = flat[..., None].repeat(4, -1)
    by_hand = vhetnet.solve([repeated], 30, 24, "price", settings=BAND)
    result = vhetnet.solve([flat], 30, 24, "price", settings=slots)
    np.testing.assert_array_equal(result.beamformers, by_hand.beamformers)
    assert result.pf > vhetnet.solve([flat], 30, 30, "price").pf + 1
    np.testing.assert_allclose(vhetnet.evaluate([flat], result.beamformers, 24, settings=slots).se, result.se)

    np.save(tmp_path / "h.npy", flat)
    from_file = slots | {"csi": tmp_path / "h.npy", "macro.power_dbm": 30, "noise_dbm": 24}
    assert vhetnet.sweep(methods="price", settings=from_file)[0]["pf"] == pytest.approx(result.pf)

    trackers = vhetnet.Tracker(30, 24, settings=slots), vhetnet.Tracker(30, 24, settings=BAND)
    for _ in range(3):
        np.testing.assert_allclose(trackers[0].step([flat]).beamformers, trackers[1].step([repeated]).beamformers)
    assert trackers[0].step([None]).beamformers[0].shape == repeated.shape
