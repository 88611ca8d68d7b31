"""What each design promises, through the public interface and against a general optimizer or its rivals.

The slow tests beside the solvers check the same on many more networks.
"""

import numpy as np
import pytest
from design_references import wmmse_sum_rate
from moving import se_of
from scipy.optimize import minimize
from support import CONVERGED_PRICE, METHODS, OPTIMIZING, gaussian, pf_of, sinr_of, within_budgets

import vhetnet

pytestmark = pytest.mark.solver
ONE_WATT = 30
ADMM_ALONE = {"admm.warmup_rounds": 0}
FEW = {"users": 6, "macro.count": 2, "macro.antennas": 8, "haps.antennas": 8}


def small_network(seed, antennas, users, *subcarriers):
    """Its budgets and its noise are one watt."""
    rng = np.random.default_rng(seed)
    gains = 10 ** rng.uniform(0.3, 1, (len(antennas), users, *[1] * len(subcarriers)))
    return [gaussian(rng, rows, users, *subcarriers) * gain for rows, gain in zip(antennas, gains, strict=True)]


def polished(objective, beams):
    """The highest value that SLSQP finds from these beams, within one watt at each station."""
    stacked, ends = np.concatenate(beams), np.cumsum([len(each) for each in beams])[:-1]

    def beams_of(flat):
        return np.split(flat.view(complex).reshape(stacked.shape), ends)

    budgets = {"type": "ineq", "fun": lambda flat: [1 - np.sum(np.abs(each) ** 2) for each in beams_of(flat)]}
    start = np.ascontiguousarray(stacked).view(float).ravel()
    return -minimize(lambda flat: -objective(beams_of(flat)), start, constraints=budgets, options={"maxiter": 30}).fun


def true_pf(channels, beams):
    return pf_of(sinr_of(channels, beams, ONE_WATT))


def surrogate_pf(channels, beams):
    """The paper's: the stations' signals add in amplitude, and their leakage in power."""
    received = np.abs([h.conj().T @ w for h, w in zip(channels, beams, strict=True)])
    signal = received.diagonal(0, 1, 2)
    return pf_of(signal.sum(0) ** 2 / (1 + (received**2).sum((0, 2)) - (signal**2).sum(0)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("method", "pf", "settings", "tolerance"),
    [
        ("admm", surrogate_pf, ADMM_ALONE, 0.02),
        ("price", surrogate_pf, {}, 0.02),
        ("centralized", true_pf, {}, 2e-3),
        ("compressed", true_pf, {}, 2e-3),
    ],
    ids=OPTIMIZING,
)
def test_a_general_optimizer_does_not_improve_on_it(method, pf, settings, tolerance, seed):
    channels = small_network(seed, (3, 4), 3)
    result = vhetnet.solve(channels, ONE_WATT, ONE_WATT, method, settings=settings)
    plain = vhetnet.solve(channels, ONE_WATT, ONE_WATT, "local-rzf")
    assert result.status == "converged" and within_budgets(result.beamformers, ONE_WATT)
    best = max(polished(lambda beams: pf(channels, beams), each.beamformers) for each in (result, plain))
    assert pf(channels, plain.beamformers) + 2 * tolerance < best < pf(channels, result.beamformers) + tolerance


def test_admm_and_price_reach_the_optimum_on_the_papers_networks():
    networks = [vhetnet.draw_network(seed) for seed in range(10)]
    optimum = np.array([vhetnet.solve(*each, "price", settings=CONVERGED_PRICE).pf for each in networks])
    admm, price = ([vhetnet.solve(*each, method) for each in networks] for method in ("admm", "price"))
    assert {(each.status, each.record["warmup_rounds"], each.record["fallbacks"]) for each in admm} == {
        ("converged", 0, 0)
    }
    assert np.mean(optimum - [each.pf for each in admm]) < 0.03
    assert np.mean([each.rounds for each in admm]) <= 35
    assert np.median(optimum - [each.pf for each in price]) < 0.05


@pytest.mark.parametrize(
    ("method", "mean_se"), [("price", 17.2), ("compressed", 20.5), ("local-rzf", 15.8), ("mrt", 1.6)]
)
def test_the_mean_se_on_the_papers_networks(method, mean_se):
    found = np.mean([vhetnet.solve(*vhetnet.draw_network(seed), method).se for seed in range(20)])
    assert found == pytest.approx(mean_se, abs=0.6)  # the scatter of twenty networks


@pytest.mark.parametrize("method", OPTIMIZING)
def test_a_floor_is_met_or_called_infeasible(method):
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings=FEW)
    floor = min(vhetnet.solve(channels, power_dbm, noise_dbm, method).record["design"]["sinr_db"]) + 3
    result = vhetnet.solve(channels, power_dbm, noise_dbm, method, min_sinr_db=floor)
    assert (result.status, min(result.record["design"]["sinr_db"]) >= floor - 0.1) == ("converged", True)
    true_db = 10 * np.log10(sinr_of(channels, result.beamformers, noise_dbm))
    assert result.record["below_floor"] == np.flatnonzero(true_db < floor - 1e-5).tolist()
    assert result.record["optimizes"] != "true" or true_db.min() >= floor - 0.1

    for channel in channels:
        channel[:, 2] *= 1e-4
    result = vhetnet.solve(channels, power_dbm, noise_dbm, method, min_sinr_db=10)
    assert (result.status, 2 in result.infeasible_users) == ("infeasible", True)
    assert within_budgets(result.beamformers, power_dbm)


@pytest.mark.parametrize("method", ["admm", "centralized"])
def test_a_conic_solver_ends_at_the_native_pf(method):
    network = small_network(0, (3, 4), 3), ONE_WATT, ONE_WATT
    native, conic = (vhetnet.solve(*network, method, solver) for solver in ("native", "clarabel"))
    assert (conic.status, conic.pf) == ("converged", pytest.approx(native.pf, abs=0.01))


def test_the_sum_rate_is_no_lower_than_wmmses():
    channels = small_network(0, (2, 2), 4)
    result = vhetnet.solve(channels, ONE_WATT, ONE_WATT, "compressed", settings={"objective": "sum-rate"})
    assert result.se.sum() > 0.995 * wmmse_sum_rate(channels, steps=40)


def test_with_more_users_than_antennas_it_ends_near_the_best_of_many_starts():
    channels, rng = small_network(0, (1, 1), 3), np.random.default_rng(0)
    starts = [[0.4 * gaussian(rng, 1, 3) for _ in channels] for _ in range(4)]
    best = max(polished(lambda beams: true_pf(channels, beams), start) for start in starts)
    assert vhetnet.solve(channels, ONE_WATT, ONE_WATT, "centralized").pf == pytest.approx(best, abs=0.06)


def test_a_general_optimizer_does_not_improve_on_a_schedule():
    channels = small_network(0, (2, 1), 4, 2)
    result = vhetnet.solve(channels, ONE_WATT, ONE_WATT, "centralized", settings={"fairness": "band"})
    best = polished(lambda beams: np.log2(se_of(channels, beams, ONE_WATT)).sum(), result.beamformers)
    assert best == pytest.approx(result.pf, abs=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_subcarriers_equals_separate_runs(method):
    """Five lanes fill a register of AVX2, and begin another."""
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings=FEW | {"subcarriers": 5})
    batch, share = vhetnet.solve(channels, power_dbm, noise_dbm, method), np.array(power_dbm) - 10 * np.log10(5)
    alone = [vhetnet.solve([h[..., n] for h in channels], share, noise_dbm, method).pf for n in range(5)]
    np.testing.assert_allclose(batch.record["pf_by_subcarrier"], alone, atol=0.05)
    assert all(within_budgets([w[..., n] for w in batch.beamformers], share) for n in range(5))


def mean_se(method, settings):
    return np.mean([row["mean_se"] for row in vhetnet.sweep(methods=method, networks=3, settings=settings)])


@pytest.mark.parametrize("method", ["admm", "price"])
def test_designing_for_csi_error_pays(method):
    robust, trusting = (mean_se(method, {"csi_error_db": -20, "robust": robust}) for robust in (True, False))
    assert robust > trusting + 1.5


def test_designing_for_phase_error_beats_both_price_and_plain_cancellation():
    error = {"phase_error_deg": 2}
    rival = max(mean_se(method, error) for method in ("price", "compressed"))
    assert mean_se("compressed", error | {"phase_aware": True}) > rival + 0.8


@pytest.mark.parametrize("method", ["price", "admm", "track"])
def test_each_station_keeps_to_its_own_limit_of_users(method, lab):
    limits = "users_per_station = 2\nhaps.users_per_station = 5\nmacro.count = 1\nusers = 6\ntrack.frames = 2\n"
    lab.scenario(f'method = "{method}"\n{limits}')
    outcome = lab.in_memory()
    channels, _, noise_dbm = vhetnet.draw_network(0, lab.folder / "s.toml")
    assert [release.beams.shape[1] for release in outcome.releases] == [2, 5]
    np.testing.assert_allclose(outcome.record["se"], se_of(channels, outcome.beams, noise_dbm), atol=1e-4)
