"""Users with several antennas, and fairness over the band, against the formulas written out user by user."""

import numpy as np
import pytest
from support import gaussian

import vhetnet
from vhetnet.common.basics.errors import InputError
from vhetnet.common.radio.mcs import delivered_se

RADIO = {"bandwidth_mhz": 10, "overhead": 0, "evm_percent": 5, "calibration_error_deg": 4}


def mmse_sinr(channels, beams, noise_w, antennas, evm_percent=0, calibration_error_deg=0, **_):
    """1/MSE − 1 of each layer, from the matrix of mean squared errors."""
    channel, weights = np.concatenate(channels), np.concatenate(beams)
    scattered = 1 - np.exp(-(np.radians(calibration_error_deg) ** 2))
    sinr = []
    for first in range(0, channel.shape[1], antennas):
        own = np.arange(first, first + antennas)
        path, others = channel[:, own].conj().T, np.delete(weights, own, 1)
        added = (evm_percent / 100) ** 2 * np.sum(abs(weights) ** 2, 1) + scattered * np.sum(abs(others) ** 2, 1)
        unwanted = (1 - scattered) * others @ others.conj().T + np.diag(added)
        covariance = noise_w * np.eye(antennas) + path @ unwanted @ path.conj().T
        wanted = np.sqrt(1 - scattered) * path @ weights[:, own]
        errors = np.linalg.inv(np.eye(antennas) + wanted.conj().T @ np.linalg.solve(covariance, wanted))
        sinr += list(1 / errors.diagonal().real - 1)
    return np.array(sinr)


@pytest.mark.parametrize("antennas", [1, 2, 3, 4])
@pytest.mark.parametrize("users_per_station", [None, 2])
@pytest.mark.parametrize("radio", [{"bandwidth_mhz": 10, "overhead": 0}, RADIO])
def test_each_layer_is_scored_behind_its_mmse_filter(antennas, users_per_station, radio):
    rng = np.random.default_rng(antennas)
    channels = [gaussian(rng, 6, 3 * antennas, 2) for _ in range(3)]
    settings = {"user_antennas": antennas, "users_per_station": users_per_station, "radio": radio}
    result = vhetnet.solve(channels, 30, 5, "price", settings=settings)
    by_subcarrier = [([h[..., n] for h in channels], [w[..., n] for w in result.beamformers]) for n in range(2)]
    sinr = np.transpose([mmse_sinr(*each, 10**-2.5, antennas, **radio) for each in by_subcarrier])
    scored = vhetnet.evaluate(channels, result.beamformers, 5, settings=settings)
    assert scored.sinr == pytest.approx(sinr, rel=1e-8)
    se = np.log2(1 + sinr).reshape(3, antennas, 2).sum(1)
    for found in (result, scored):
        assert found.se == pytest.approx(se.mean(1), rel=1e-8)
        assert found.pf == pytest.approx(np.log2(se).sum(0).mean(), rel=1e-8)
        assert found.rate_mbps == pytest.approx(10 * delivered_se(sinr).reshape(3, -1).sum(1) / 2)


def test_a_second_antenna_nulls_an_interferer_of_any_strength():
    channel = np.array([[1, 0, 1, 0], [1e9, 1e9, 0, 1]], complex)
    beams = np.array([[1, 0, 0, 0], [0, 0, 1, 0]], complex)
    scored = vhetnet.evaluate([channel], [beams], 10, settings={"user_antennas": 2})
    assert scored.sinr[:2] == pytest.approx([50, 0], rel=1e-6)


def test_a_user_is_unserved_only_if_none_of_its_antennas_is_reached():
    channel = gaussian(np.random.default_rng(0), 6, 6) * [1, 1, 0, 1, 0, 0]
    result = vhetnet.solve([channel], 30, 0, "local-rzf", settings={"user_antennas": 2})
    assert (result.unserved, result.record["streams"]) == ([2], [2, 1, 0])
    assert np.shape(result.record["power_w"]["station-0"]) == (3,)


def test_columns_must_make_whole_users():
    with pytest.raises(InputError, match="5 columns, which is no multiple of `user_antennas` = 2"):
        vhetnet.solve([np.ones((4, 5), complex)], 30, 0, settings={"user_antennas": 2})


def test_over_the_band_the_objective_is_taken_on_each_users_mean():
    """Each of two users has a subcarrier to itself, at an SNR of 15 and of 255."""
    channel = np.sqrt([[[30, 0], [0, 510]]]) + 0j
    result = vhetnet.solve([channel], 0, 0, "mrt", settings={"fairness": "band"})
    scored = vhetnet.evaluate([channel], result.beamformers, 0, settings={"fairness": "band"})
    for found in (result, scored):
        assert (found.se, found.pf) == (pytest.approx([2, 4]), pytest.approx(3))
    record = result.record
    assert (record["se_by_subcarrier"], record["users_per_subcarrier"]) == ([[4, 0], [0, 8]], 1)
    assert record["sinr_db"] == pytest.approx(10 * np.log10([15, 255]))


@pytest.mark.parametrize(("method", "antennas"), [("price", 2), pytest.param("track", 1, marks=pytest.mark.slow)])
def test_a_live_run_scores_as_one_in_memory(lab, method, antennas):
    flaws = "".join(f"{key} = {value}\n" for key, value in RADIO.items())
    lab.scenario(
        f'users = 3\nuser_antennas = {antennas}\nsubcarriers = 2\nmethod = "{method}"\nrun.epochs = 1\n'
        f"macro.count = 1\nhaps.antennas = 8\n[radio]\nweight_bits = 8\nnoise_figure_db = 7\n{flaws}"
    )
    summary, expected = lab.run().ends(), lab.in_memory().record
    for key in ("se", "rate_mbps", "median_mbps", "user_data_mbps", "sinr_db"):
        assert lab.result()[key] == pytest.approx(expected[key], rel=1e-6)
    assert f"Delivered rate: median {expected['median_mbps']:,.1f}" in summary
    assert "EVM 5%, calibration error 4° at each antenna, weights of 8 bits" in summary
