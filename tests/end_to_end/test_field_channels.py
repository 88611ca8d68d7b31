"""Made-up channels with the traits of traced and measured ones: few rays, gains far apart, and a receiver's flaws.

Other tests check the same on public data, and are skipped without it.
"""

import numpy as np
import pytest
from moving import se_of
from scipy.io import savemat
from support import gaussian, simulate

import vhetnet

POWER_DBM, NOISE_DBM = [43, 43, 43, 43, 52], -100


def rays(rng, side, spread, gains_db, subcarriers):
    """A square panel's channel: a strong ray and two weak ones to each user, within `spread` of its boresight."""
    sines = spread * rng.uniform(-1, 1, (2, len(gains_db), 3))
    places = np.indices((side, side)).reshape(2, -1)
    responses = np.exp(1j * np.pi * np.einsum("dn,dur->nur", places, sines))
    amplitudes = gaussian(rng, len(gains_db), 3) * [1, 0.3, 0.1] * 10 ** (gains_db[:, None] / 20)
    turns = np.exp(2j * np.pi * rng.random((len(gains_db), 3, 1)) * np.arange(subcarriers))
    return np.einsum("nur,ur,urk->nuk", responses, amplitudes, turns)


def city(seed, users=16, subcarriers=1):
    """Streets put the macro links up to 60 dB apart, and the HAPS sees all users in nearly one direction."""
    rng = np.random.default_rng(seed)
    macros = [rays(rng, 4, 0.8, rng.uniform(-145, -85, users), subcarriers) for _ in range(4)]
    channels = [*macros, rays(rng, 8, 0.05, rng.uniform(-135, -120, users), subcarriers)]
    return [h[..., 0] for h in channels] if subcarriers == 1 else channels


@pytest.mark.parametrize(("method", "loss", "share"), [("compressed", 0.15, 0.25), ("price", 0.05, 1 / 3)])
def test_few_bytes_reach_the_unrounded_pf(method, loss, share):
    def pf_and_bytes(seed, quantize):
        result = vhetnet.solve(city(seed), POWER_DBM, NOISE_DBM, method, settings={"quantize": quantize}, details=True)
        ways = [station[way] for station in result.record["traffic"].values() for way in ("up", "down")]
        return result.pf, sum(way["by_phase"]["optimization"]["wire_bytes"] for way in ways)

    coded, exact = (np.mean([pf_and_bytes(seed, quantize) for seed in range(3)], 0) for quantize in (True, False))
    assert coded[0] > exact[0] - loss and coded[1] < share * exact[1]


def test_designing_for_evm_pays():
    def delivered(robust):
        settings = {"radio.bandwidth_mhz": 20, "radio.evm_percent": 3.5, "robust": robust}
        solved = [vhetnet.solve(city(seed), POWER_DBM, NOISE_DBM, "price", settings=settings) for seed in range(3)]
        return np.mean([result.rate_mbps for result in solved])

    assert delivered(robust=True) > 1.02 * delivered(robust=False)


@pytest.mark.parametrize("method", ["price", "compressed"])
def test_scheduling_lifts_a_crowd(method):
    truth, rng = city(0, users=32, subcarriers=4)[:2], np.random.default_rng(0)
    estimates = [h + gaussian(rng, *h.shape) * np.sqrt(10**-2.5 * (np.abs(h) ** 2).mean(0)) for h in truth]

    def typical_rate(fairness):
        result = vhetnet.solve(estimates, 43, NOISE_DBM, method, csi_error_db=-25, settings={"fairness": fairness})
        rates = vhetnet.evaluate(truth, result.beamformers, NOISE_DBM, settings={"radio.bandwidth_mhz": 20}).rate_mbps
        return np.exp(np.log(np.maximum(rates, 0.1)).mean())

    assert typical_rate("band") > 1.15 * typical_rate("subcarrier")


@pytest.mark.parametrize("method", ["centralized", "admm", "price"])
def test_two_cells_of_one_matlab_array_and_a_polar_csv_give_the_pf_of_their_numbers(method, tmp_path):
    rng = np.random.default_rng(0)
    cells, single = gaussian(rng, 2, 4, 3), gaussian(rng, 5, 3)
    savemat(tmp_path / "cells.mat", {"channel": np.moveaxis(cells, 0, -1).conj()[None], "power": 12})
    rows = [f"{n},{u},{abs(value)},{np.degrees(np.angle(value))}" for (n, u), value in np.ndenumerate(single)]
    (tmp_path / "polar.csv").write_text("\n".join(["antenna,user,magnitude,phase_deg", *rows]))
    mat = {"file": str(tmp_path / "cells.mat"), "variable": "channel", "convention": "hx"}
    files = [*(mat | {"axes": [0, "antenna", "user", n]} for n in range(2)), str(tmp_path / "polar.csv")]
    stations = [{"name": f"s{n}", "power_dbm": 12, "csi": csi} for n, csi in enumerate(files)]
    from_files = simulate({"method": method, "noise_dbm": 0, "users": 3, "stations": stations})
    assert from_files["pf"] == pytest.approx(vhetnet.solve([*cells, single], 12, 0, method).pf, abs=1e-4)


def wifi_capture(packets=160, antennas=3, users=2, subcarriers=8):
    """Each packet has a phase, a timing and a gain of its own, and is rounded to integers at an SNR near 25 dB."""
    rng, grid = np.random.default_rng(0), np.arange(subcarriers)
    doppler, delay = rng.uniform(-0.03, 0.03, (6, 1, users, 1)), rng.uniform(0, 0.1, (6, 1, users, 1))
    paths = gaussian(rng, 6, antennas, users, 1) * np.exp(-2j * np.pi * delay * grid)
    truth = np.array([(paths * np.exp(2j * np.pi * doppler * packet)).sum(0) for packet in range(packets)])
    each = packets, 1, users, 1
    turns = np.exp(2j * np.pi * rng.random(each) + 0.1j * rng.standard_normal(each) * grid)
    received = 8 * truth * turns * 10 ** (0.3 * rng.standard_normal(each) / 20)
    return np.round(received + gaussian(rng, *truth.shape))


def test_tracking_beats_holding_on_a_receivers_packets():
    capture = wifi_capture()
    tracker = vhetnet.Tracker(30 + 10 * np.log10(8), 30)
    steps = [tracker.step([packet]) for packet in capture]
    matrices = np.moveaxis(capture, 3, 1)
    held = matrices @ np.linalg.inv(matrices.conj().mT @ matrices + 2 * np.eye(2))
    held = np.moveaxis(held / np.linalg.norm(held, axis=2, keepdims=True) / 2**0.5, 1, 3)
    tracked_se, held_se = (
        np.mean([se_of([capture[n + 1]], [beams[n]], 30) for n in range(100, len(capture) - 1)])
        for beams in ([step.beamformers[0] for step in steps], held)
    )
    assert tracked_se > held_se + 0.2
    assert steps[-1].record["prediction_gain_db"] > 0.5 and "warnings" not in steps[-1].record
