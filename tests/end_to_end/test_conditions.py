"""What real radios add: CSI error, phase error, subcarriers and motion."""

import numpy as np
import pytest
from support import METHODS, ROOT, gaussian, simulate, sinr_of, within_budgets

import vhetnet
from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.coordinator.records.traffic import total
from vhetnet.memory import MemoryNetwork


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "least_gain"), [("admm", 1.8), ("price", 1.8), ("centralized", 0), ("compressed", 0)]
)
def test_designing_for_csi_error_pays(method, least_gain):
    def mean_se(robust):
        settings = {"method": method, "csi_error_db": -20, "robust": robust}
        runs = [simulate(settings | {"seed": seed}) for seed in range(12)]
        assert {run["sinr_kind"] for run in runs} == {"true"}
        return np.mean([run["se"] for run in runs])

    assert mean_se(True) - mean_se(False) >= least_gain


def test_the_expected_sinr_is_the_mean_over_errors():
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings={"users": 4})
    result = vhetnet.solve(channels, power_dbm, noise_dbm, "price", csi_error_db=-25)
    rng, spread = np.random.default_rng(0), [np.sqrt(10**-2.5 * np.mean(np.abs(h) ** 2, axis=0)) for h in channels]
    from_errors = np.zeros(4)
    for _ in range(2000):
        errors = sum(
            (s * gaussian(rng, len(w), 4)).conj().T @ w for s, w in zip(spread, result.beamformers, strict=True)
        )
        from_errors += np.sum(np.abs(errors) ** 2, axis=1) / 2000
    signal = np.abs(np.diag(sum(h.conj().T @ w for h, w in zip(channels, result.beamformers, strict=True)))) ** 2
    expected = 1 / (1 / sinr_of(channels, result.beamformers, noise_dbm) + from_errors / signal)
    np.testing.assert_allclose(result.se, np.log2(1 + expected), atol=0.1)
    assert result.record["sinr_kind"] == "expected"


def test_phase_error_matches_a_direct_average_and_hurts_joint_nulls_most():
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0)
    rng, se = np.random.default_rng(0), {}
    for method in ("price", "compressed"):
        beams = vhetnet.solve(channels, power_dbm, noise_dbm, method).beamformers
        turned = ([w * np.exp(1j * np.radians(5) * rng.standard_normal()) for w in beams] for _ in range(1000))
        expected = np.mean([np.log2(1 + sinr_of(channels, each, noise_dbm)) for each in turned])
        se[method] = np.mean(simulate({"method": method, "phase_error_deg": 5})["se"])
        assert se[method] == pytest.approx(expected, abs=0.25)
    assert se["price"] > se["compressed"] + 3


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_batch_of_subcarriers_equals_separate_runs(method):
    count = {"admm": 16, "price": 64, "compressed": 64}.get(method, 4)
    settings = {"subcarriers": count, "model.delay_spread_ns": 1000}
    channels, power_dbm, noise_dbm = vhetnet.draw_network(0, settings=settings)
    batch = vhetnet.solve(channels, power_dbm, noise_dbm, method, details=True)
    share = np.array(power_dbm) - 10 * np.log10(count)
    alone = [vhetnet.solve([h[..., n] for h in channels], share, noise_dbm, method, details=True) for n in range(count)]
    np.testing.assert_allclose(batch.record["pf_by_subcarrier"], [each.pf for each in alone], atol=0.05)
    assert total(batch.record["traffic"], "messages") == max(
        total(each.record["traffic"], "messages") for each in alone
    )
    assert all(within_budgets([w[..., n] for w in batch.beamformers], share) for n in range(count))


def test_a_group_of_subcarriers_shares_one_solve():
    network = vhetnet.draw_network(0, settings={"subcarriers": 7})
    every, grouped = (
        vhetnet.solve(*network, "compressed", settings={"subcarrier_group": n}, details=True) for n in (1, 3)
    )
    np.testing.assert_allclose(grouped.beamformers[0], every.beamformers[0][..., [1, 1, 1, 4, 4, 4, 6]], atol=1e-6)
    assert total(grouped.record["traffic"], "scalars", "optimization") == 3 * 2640
    assert grouped.pf < every.pf


@pytest.mark.parametrize("method", ["admm", "price"])
def test_a_warm_start_saves_rounds_and_bytes_at_walking_speed(method):
    def walk(warm):
        scenario = load_scenario(ROOT / "deploy/scenarios/walking.toml", {"method": method, "run.warm_start": warm})
        records = [outcome.record for outcome in MemoryNetwork(scenario, metered=True).epochs(12)]
        size = total(records[-1]["traffic"], "wire_bytes", "optimization")
        return sum(record["rounds"] for record in records), size, np.mean([record["pf"] for record in records])

    warm, cold = walk(True), walk(False)
    assert warm[0] < cold[0]
    assert warm[1] < 0.85 * cold[1]
    assert warm[2] > cold[2] - 0.05


def test_unused_options_change_nothing():
    idle = {"robust": False, "phase_error_deg": 0, "subcarriers": 1, "subcarrier_group": 4, "haps.backhaul.delay_ms": 0}
    spelled_out = MemoryNetwork(load_scenario(ROOT / "deploy/scenarios/paper.toml")).epoch().record
    assert simulate(idle)["se"] == simulate({})["se"] == spelled_out["se"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"user": 3}, "did you mean 'users'"),
        ({"admm.penality": 3}, "did you mean 'penalty'"),
        ({"users": 2000}, "users"),
        ({"users": True}, "true or false"),
        ({"csi_error_db": 20}, "csi_error_db"),
        ({"phase_error_deg": -1}, "phase_error_deg"),
        ({"haps.backhaul.rate_kbps": 0}, "rate_kbps"),
        ({"subcarriers": 0}, "subcarriers"),
        ({"subcarriers": 4096, "haps.antennas": 4096}, "fewer subcarriers"),
        ({"haps.antennas": "8 by 8"}, "4x4"),
        ({"weights": [1, 2]}, "one per user"),
        ({"macro.count": 0, "haps.count": 0}, "0 stations"),
        ({"stations": [{"name": "a"}, {"name": "A"}]}, "rename one"),
        ({"format_version": 2}, "upgrade"),
    ],
)
def test_a_bad_scenario_is_refused_by_name(settings, words):
    with pytest.raises(vhetnet.InputError, match=words):
        build_scenario({}, settings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_scenario_reads_as_people_save_it(tmp_path, encoding):
    (tmp_path / "s.toml").write_bytes(
        '# café\r\n\r\nUsers = 3\r\nMETHOD = "Price"\r\n[Haps]\r\nAntennas = "4X4"'.encode(encoding)
    )
    assert load_scenario(tmp_path / "s.toml") == build_scenario(
        {"users": 3, "method": "price", "haps": {"antennas": 16}}
    )
