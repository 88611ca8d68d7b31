"""What each method achieves: on the paper's networks, on hard ones and on random ones."""

import numpy as np
import pytest
from support import CONVERGED_PRICE, METHODS, OPTIMIZING, ROOT, gaussian, pf_of, simulate, sinr_of, within_budgets

import vhetnet
from vhetnet.bs_agent.methods.price import PriceLanes
from vhetnet.common.scenario import build_scenario
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork

pytestmark = pytest.mark.solver


def optimized_pf(result, method):
    return result.record["surrogate"]["pf"] if method in ("admm", "price") else result.pf


@pytest.mark.slow
def test_admm_and_price_reach_the_optimum_on_the_papers_networks(monkeypatch):
    powers, report = [], PriceLanes.report

    def spy(self, lanes, beams, *rest):
        powers.append(np.sum(np.abs(beams) ** 2))
        return report(self, lanes, beams, *rest)

    monkeypatch.setattr(PriceLanes, "report", spy)
    networks = [vhetnet.draw_network(seed) for seed in range(100)]
    optimum = np.array([vhetnet.solve(*each, "price", settings=CONVERGED_PRICE).pf for each in networks])
    admm, price = ([vhetnet.solve(*each, method) for each in networks] for method in ("admm", "price"))
    shortfall = optimum - [result.pf for result in admm]
    assert {(result.status, result.record["warmup_rounds"], result.record["fallbacks"]) for result in admm} == {
        ("converged", 0, 0)
    }
    assert shortfall.mean() < 0.03
    assert np.mean(shortfall > 0.2) <= 0.01  # the share of networks with a plateau
    assert np.mean([result.rounds for result in admm]) <= 35
    assert np.mean([result.se for result in admm]) == pytest.approx(17.3, abs=0.3)
    assert np.mean(optimum - [result.pf for result in price]) < 0.1
    assert max(powers) <= 1 + 1e-9


@pytest.mark.slow
def test_baselines_on_the_papers_networks():
    runs = {
        method: [simulate({"seed": seed, "method": method}, metered=True) for seed in range(200)]
        for method in ("price", "compressed", "centralized")
    } | {
        method: [simulate({"seed": seed, "method": method}, metered=True) for seed in range(50)]
        for method in ("centralized-rzf", "local-rzf", "mrt")
    }
    se, pf = ({method: np.array([run[key] for run in runs[method]]) for method in runs} for key in ("se", "pf"))
    scalars = {method: sum(total(run["traffic"], "scalars", "optimization") for run in runs[method]) for method in runs}
    for method, expected in {"centralized": 20.56, "centralized-rzf": 20.07, "local-rzf": 15.89, "mrt": 1.61}.items():
        assert se[method].mean() == pytest.approx(expected, abs=0.2 if method == "centralized" else 0.4)
    assert pf["centralized"].mean() == pytest.approx(69.47, abs=0.25)
    np.testing.assert_allclose(pf["compressed"], pf["centralized"], atol=1e-4)
    assert (scalars["centralized"], scalars["compressed"], scalars["mrt"]) == (200 * 8192, 200 * 2640, 0)
    assert scalars["price"] <= scalars["centralized"] / 4


@pytest.mark.parametrize("method", METHODS)
def test_reported_figures_are_those_of_the_beams(method):
    channels, power_dbm, noise_dbm = vhetnet.draw_network(5)
    result = vhetnet.solve(channels, power_dbm, noise_dbm, method)
    sinr = sinr_of(channels, result.beamformers, noise_dbm)
    np.testing.assert_allclose(result.se, np.log2(1 + sinr), rtol=1e-6)
    assert result.pf == pytest.approx(pf_of(sinr)) == pytest.approx(simulate({"seed": 5, "method": method})["pf"])
    assert within_budgets(result.beamformers, power_dbm)


def test_fixed_rules_equal_their_formulas():
    channels, power_dbm, noise_dbm = vhetnet.draw_network(2)
    watts, noise = 10 ** (np.array(power_dbm) / 10 - 3), 10 ** (noise_dbm / 10 - 3)
    for method in ("mrt", "local-rzf"):
        for h, budget, found in zip(
            channels, watts, vhetnet.solve(channels, power_dbm, noise_dbm, method).beamformers, strict=True
        ):
            along = h if method == "mrt" else h @ np.linalg.inv(h.conj().T @ h + 16 * noise / budget * np.eye(16))
            np.testing.assert_allclose(found, along / np.linalg.norm(along, axis=0) * np.sqrt(budget / 16), atol=1e-6)


@pytest.mark.parametrize("method", OPTIMIZING)
def test_one_user_gets_the_closed_form(method):
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings={"users": 1})
    amplitude = sum(np.linalg.norm(h) * 10 ** ((p - noise_dbm) / 20) for h, p in zip(channels, power_dbm, strict=True))
    assert vhetnet.solve(channels, power_dbm, noise_dbm, method).se[0] == pytest.approx(
        np.log2(1 + amplitude**2), abs=1e-3
    )


HARD = [
    {"users": 32},
    {"macro.count": 9, "macro.antennas": 4, "haps.count": 0},
    {"macro.count": 9, "macro.antennas": 4},
    {"haps.count": 0},
    {"haps.count": 0, "macro.count": 1},
    {"noise_dbm": -50},
    {"noise_dbm": -20},
    "zeros",
]


@pytest.mark.parametrize("settings", HARD, ids=str)
def test_hard_cases(settings):
    for seed in range(2):
        channels, *levels = vhetnet.draw_network(seed, settings={} if settings == "zeros" else settings)
        if settings == "zeros":
            channels[0][:, :9] = channels[1][:, 5:] = channels[2][:] = channels[4][:, ::2] = 0
        results = {method: vhetnet.solve(channels, *levels, method) for method in METHODS}
        optimum = vhetnet.solve(channels, *levels, "price", settings={"price.tolerance": 1e-5})
        assert results["admm"].pf > optimum.pf - 0.03 * len(optimum.se)
        for method, result in results.items():
            assert (result.status, result.unserved) == ("converged", [])
            assert within_budgets(result.beamformers, levels[0])
            assert method not in OPTIMIZING or optimized_pf(result, method) >= optimized_pf(
                results["local-rzf"], method
            )


@pytest.mark.parametrize("seed", range(25))
def test_random_sizes_and_120_db_of_gain_spread(seed):
    rng = np.random.default_rng(seed)
    users = rng.integers(1, 9)
    sizes = rng.integers(1, 10, rng.integers(1, 5))
    channels = [gaussian(rng, rows, users) * 10 ** (rng.uniform(-40, 80, users) / 20) for rows in sizes]
    results = {method: vhetnet.solve(channels, 0, 0, method) for method in METHODS}
    for method, result in results.items():
        assert within_budgets(result.beamformers, 0)
        assert np.isfinite(result.pf)
        if method in OPTIMIZING:
            assert optimized_pf(result, method) >= optimized_pf(results["local-rzf"], method) - 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_a_user_out_of_every_reach_is_unserved(method):
    channels, *levels = vhetnet.draw_network(0)
    without = vhetnet.solve([np.delete(h, 3, axis=1) for h in channels], *levels, method)
    for h in channels:
        h[:, 3] = 0
    result = vhetnet.solve(channels, *levels, method)
    assert (result.status, result.unserved, result.se[3]) == ("converged", [3], 0)
    assert result.pf == pytest.approx(without.pf, abs=0.05)
    assert vhetnet.solve([0 * h for h in channels], *levels, method).unserved == list(range(16))


@pytest.mark.slow
@pytest.mark.parametrize("method", OPTIMIZING)
def test_a_floor_is_met_or_called_infeasible(method):
    for seed in range(10):
        network = vhetnet.draw_network(seed)
        floor = min(vhetnet.solve(*network, method).record["design"]["sinr_db"]) + 3
        result = vhetnet.solve(*network, method, min_sinr_db=floor)
        assert result.status == "converged"
        assert min(result.record["design"]["sinr_db"]) >= floor - 0.1
        true_db = 10 * np.log10(sinr_of(network[0], result.beamformers, network[2]))
        assert result.record["below_floor"] == np.flatnonzero(true_db < floor - 1e-5).tolist()
    channels, *levels = vhetnet.draw_network(0)
    for h in channels:
        h[:, 7] *= 1e-4
    result = vhetnet.solve(channels, *levels, method, min_sinr_db=10)
    assert (result.status, 7 in result.infeasible_users) == ("infeasible", True)
    assert within_budgets(result.beamformers, levels[0])


@pytest.mark.parametrize("method", OPTIMIZING)
def test_weights_shift_the_optimum(method):
    network, weights = vhetnet.draw_network(1), np.where(np.arange(16) == 2, 8, 1)
    plain, weighted = vhetnet.solve(*network, method), vhetnet.solve(*network, method, weights=weights)
    assert weighted.se[2] > plain.se[2] + 1
    assert weighted.record["weighted_pf"] == pytest.approx(weights @ np.log2(weighted.se))
    assert weighted.record["weighted_pf"] > weights @ np.log2(plain.se)


@pytest.mark.parametrize("method", OPTIMIZING)
def test_float32_halves_the_bytes_and_keeps_the_pf(method):
    double, single = (simulate({"method": method, "float32": flag}, metered=True) for flag in (False, True))
    assert single["pf"] == pytest.approx(double["pf"], abs=0.01 if method == "admm" else 1e-4)
    size, scalars = (total(single["traffic"], count, "optimization") for count in ("wire_bytes", "scalars"))
    assert 4 < size / scalars < 5.2


def test_compressed_sends_the_same_bytes_for_any_array():
    small, large = (simulate({"method": "compressed", "haps.antennas": n}, metered=True) for n in ("8x8", "32x32"))
    assert small["traffic"] == large["traffic"]


def test_a_round_limit_is_reported_and_keeps_the_best_beams():
    outcome = MemoryNetwork(build_scenario({}, {"admm.max_rounds": 3})).epoch(history=True)
    assert (outcome.record["status"], outcome.record["rounds"]) == ("round_limit", 3)
    assert outcome.record["surrogate"]["pf"] == pytest.approx(max(line["objective"] for line in outcome.history))


@pytest.mark.parametrize(("method", "twocell"), [("centralized", 11.819), ("admm", 11.50), ("price", 11.50)])
def test_public_samples(method, twocell):
    samples = ROOT.parent / "shared" / "samples"
    if not samples.exists():
        pytest.skip("the public samples are not here")
    cells = [
        {
            "file": str(samples / "twocell_v5.mat"),
            "variable": "channel",
            "convention": "hx",
            "axes": [0, "antenna", "user", n],
        }
        for n in range(2)
    ]
    common = {"method": method, "noise_dbm": 0}
    stations = [{"name": f"s{n}", "power_dbm": 12, "csi": csi} for n, csi in enumerate(cells)]
    assert simulate(common | {"users": 4, "stations": stations})["pf"] == pytest.approx(twocell, abs=0.012)
    stations = [{"name": "s", "power_dbm": 0, "csi": str(samples / "techtile_polar.csv")}]
    assert simulate(common | {"users": 2, "stations": stations})["pf"] == pytest.approx(2.398, abs=2e-3)


GOOD = [np.ones((2, 3), complex)]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([], 0, 0), "one antennas x users array"),
        ((GOOD[0], 0, 0), "pass a list"),
        (([*GOOD, np.ones((3, 2))], 0, 0), r"channels\[1\] has 2 users"),
        (([GOOD[0] * np.nan], 0, 0), "NaN"),
        ((GOOD, [1, 2], 0), "one for each of the 1 stations"),
        ((GOOD, None, 0), "power_dbm"),
        ((GOOD, 0, np.nan), "noise_dbm"),
        ((GOOD, 0, 0, "prize"), "method"),
        ((GOOD, 0, 0, "admm", "native", None, 3), "csi_error_db"),
        (([GOOD[0] * 1e20], 40, -100), "check its units"),
    ],
)
def test_solve_names_what_is_wrong(arguments, words):
    with pytest.raises(vhetnet.InputError, match=words):
        vhetnet.solve(*arguments)
