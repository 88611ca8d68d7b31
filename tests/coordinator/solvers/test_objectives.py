"""Max-min against bisection on CVXPY, and the sum rate against a textbook WMMSE."""

import numpy as np
import pytest
from design_references import max_min_by_bisection, normalized, wmmse_sum_rate
from moving import NOISE_DBM, POWER_DBM, clarke, estimated, on_air
from support import gaussian, simulate, within_budgets

import vhetnet

pytestmark = pytest.mark.solver
WEIGHTS = [None, [1, 2, 1, 0.5]]


def small_network(seed, antennas=(3, 2), users=4):
    """With a budget and a noise of 0 dBm."""
    rng = np.random.default_rng(seed)
    return [gaussian(rng, rows, users) * 10 ** (rng.uniform(0, 20, users) / 20) for rows in antennas]


def solve(channels, method, objective, **options):
    result = vhetnet.solve(channels, 0, 0, method, settings={"objective": objective}, **options)
    assert (result.status, within_budgets(result.beamformers, 0)) == ("converged", True)
    return result


@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("seed", range(2))
def test_max_min_reaches_the_bisections_level(seed, weights):
    channels, shares = small_network(seed), np.array(weights or 1.0)
    best = max_min_by_bisection(channels, shares)
    for method in ("centralized", "compressed"):
        result = solve(channels, method, "max-min", weights=weights)
        assert (result.se / shares).min() == pytest.approx(best, rel=2e-3)
        assert result.record["objective_value"] == pytest.approx(best, rel=2e-3)
    surrogate = solve(channels, "price", "max-min", weights=weights).record["surrogate"]["se"]
    assert (surrogate / shares).min() == pytest.approx(max_min_by_bisection(channels, shares, coherence=0), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("seed", range(3))
def test_the_sum_rate_is_no_lower_than_wmmses(seed, weights):
    channels, shares = small_network(seed), np.array(weights or [1.0] * 4)
    for method in ("centralized", "compressed"):
        result = solve(channels, method, "sum-rate", weights=weights)
        assert result.record["objective_value"] == pytest.approx(shares @ result.se)
        assert shares @ result.se > 0.995 * wmmse_sum_rate(channels, shares)
    alone = [np.vstack(channels)]  # with one station, the surrogate is the true SINR
    assert shares @ solve(alone, "price", "sum-rate", weights=weights).se > 0.99 * wmmse_sum_rate(alone, shares)


@pytest.mark.parametrize(("objective", "users", "figure"), [("max-min", 16, np.min), ("sum-rate", 32, np.mean)])
def test_price_gains_over_one_on_the_papers_networks(objective, users, figure):
    def mean_of(objective):
        settings = {"method": "price", "users": users, "objective": objective}
        return np.mean([figure(simulate(settings | {"seed": seed})["se"]) for seed in range(5)])

    assert mean_of(objective) > mean_of("pf") + 1


def test_the_sum_rate_switches_a_hopeless_user_off_and_a_floor_keeps_it_on():
    channels = small_network(0, antennas=(2,), users=3)
    channels[0][:, 2] *= 0.1
    for method in ("price", "centralized"):
        assert 2 in solve(channels, method, "sum-rate").switched_off
        floored = solve(channels, method, "sum-rate", min_sinr_db=-20)
        assert (floored.switched_off, floored.record["below_floor"]) == ([], [])


def test_track_follows_each_objective():
    rng = np.random.default_rng(0)
    truth = clarke(rng, 200, 2, 4, 6) * 10 ** (-np.arange(6) * 7 / 20)
    estimates = estimated(rng, truth / 10 ** (-np.arange(6) * 7 / 20)) * 10 ** (-np.arange(6) * 7 / 20)
    se = {}
    for objective in ("pf", "sum-rate", "max-min"):
        tracker = vhetnet.Tracker(POWER_DBM, NOISE_DBM, "track", -30, {"objective": objective, "track.frames": 10})
        se[objective] = on_air(truth, [tracker.step(frame).beamformers for frame in estimates])[100:].mean(0)
    assert se["sum-rate"].sum() > se["pf"].sum() + 1
    assert se["max-min"].min() > se["pf"].min() + 0.3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(7))
def test_the_sum_rate_converges_where_users_are_near_the_noise(seed):
    settings = {"users": 3, "macro.count": 1, "macro.antennas": 2, "haps.antennas": 4, "noise_dbm": -60}
    channels = normalized(*vhetnet.draw_network(seed, settings=settings))
    assert solve(channels, "centralized", "sum-rate").se.sum() > 0.995 * wmmse_sum_rate(channels, steps=100)
