"""Estimates as a real receiver gives them: with jumps of phase, timing and gain, wild frames, and uneven times."""

import numpy as np
import pytest
from moving import NOISE_DBM, POWER_DBM, clarke, estimated, on_air
from support import ROOT, gaussian

import vhetnet
from vhetnet.bs_agent.sources.interpolation import Interpolator
from vhetnet.bs_agent.sources.stored import open_file
from vhetnet.bs_agent.tracking.predictor import Predictor
from vhetnet.common import kernel
from vhetnet.common.settings.csi import Csi
from vhetnet.terminal.findings import tracking_sentences

pytestmark = pytest.mark.solver
FRAMES, ORDER, SETTLED = 130, 12, slice(70, -1)
GRID = np.array([1, 2, 4, 9, -7, -3])
"""Subcarriers in the order of an FFT, unevenly spaced."""
FLAWS = {
    "phase": lambda rng, size: np.exp(2j * np.pi * rng.random(size)),
    "jitter": lambda rng, size: np.exp(0.17j * rng.standard_normal(size)),
    "sign": lambda rng, size: rng.choice([1, -1], size, p=[0.9, 0.1]),
    "timing": lambda rng, size: np.exp(0.3j * rng.standard_normal(size) * GRID[:, None, None]),
    "gain steps": lambda rng, size: 2 ** (np.cumsum(rng.choice([0, 1, -1], size, p=[0.9, 0.05, 0.05]), 0) / 2),
    "gain jitter": lambda rng, size: 10 ** (rng.standard_normal(size) / 20),
}


def walking(seed, users=2):
    """The truth and its estimates, each (frames, subcarriers, antennas, users)."""
    rng = np.random.default_rng(seed)
    truth = clarke(rng, FRAMES, len(GRID), 8, users, doppler=0.03)
    return rng, truth, estimated(rng, truth)


def predicted(estimates, times=None):
    predictor = Predictor(estimates.shape[1:], ORDER, 1, 1e-3)
    times = [None] * len(estimates) if times is None else times
    forecasts = [predictor.step(frame, 0, time_s) for frame, time_s in zip(estimates, times, strict=True)]
    return np.array([forecast.channel for forecast in forecasts]), forecasts[-1], predictor


def leakage(channels, truth):
    """The mean squared sine of the angle between each settled frame's vectors and the next true ones."""
    ours, true = channels[SETTLED], truth[1:][SETTLED.start :]
    cosine = np.abs(np.vecdot(ours, true, axis=2)) / np.linalg.norm(ours, axis=2) / np.linalg.norm(true, axis=2)
    return np.mean(1 - cosine**2)


@pytest.mark.parametrize("flaw", FLAWS)
def test_only_the_user_who_jumps_is_aligned_and_keeps_most_of_the_gain(flaw):
    rng, truth, clean = walking(0)
    estimates = clean.copy()
    estimates[..., :1] *= FLAWS[flaw](rng, (FRAMES, 1, 1, 1))
    (channels, last, predictor), (unflawed, *_) = predicted(estimates), predicted(clean)
    assert last.aligned.tolist() == [True, False]
    np.testing.assert_allclose(channels[..., 1], unflawed[..., 1], atol=2e-2)
    assert leakage(channels[..., :1], truth[..., :1]) < 0.25 * leakage(clean[..., :1], truth[..., :1])
    assert np.abs(np.angle(np.vecdot(channels, estimates, axis=2))[SETTLED, :, 0]).max() < 0.1  # the turn is back on
    assert last.error[0] / np.mean(np.abs(estimates[-1, ..., 0]) ** 2) < 0.01
    assert predictor.gain_db > 5


def test_the_turn_of_a_frame_can_be_asked_for():
    still, rng = gaussian(np.random.default_rng(1), len(GRID), 4, 2), np.random.default_rng(2)
    turns = FLAWS["timing"](rng, (5, 1, 1, 2)) * FLAWS["gain jitter"](rng, (5, 1, 1, 2))
    np.testing.assert_allclose(predicted(still * turns)[2].jump(), (turns[-1] / turns[0])[:, 0], rtol=1e-5)


def test_a_smooth_rotation_is_predicted_and_alignment_ends_with_the_jumps():
    rng = np.random.default_rng(3)
    truth = gaussian(rng, 1, 8, 2) * np.exp(0.5j * np.arange(340))[:, None, None, None]
    estimates = estimated(rng, truth)
    estimates[:60, ..., 0] *= FLAWS["phase"](rng, (60, 1, 1))
    channels, last, _ = predicted(estimates)
    assert np.mean(np.abs(channels[50:-1] - truth[51:])[..., 1] ** 2) < 1e-3
    assert not last.aligned.any()
    assert np.mean(np.abs(channels[-10:-1] - truth[-9:]) ** 2) < 1e-2


def test_the_kernel_and_numpy_predict_alike():
    rng, _, clean = walking(4, users=11)
    estimates = clean[:40]
    estimates[..., ::2] *= FLAWS["timing"](rng, (40, 1, 1, 6))
    estimates[:, 2], estimates[30, ..., 0] = 0, 0
    times = np.cumsum(rng.uniform(0.6, 1.4, 40))
    results = []
    for path in kernel.paths():
        with kernel.using(path):
            results.append(predicted(estimates, times))
    for channels, last, _ in results:
        assert last.predicted[1:].all()
        np.testing.assert_allclose(channels, results[-1][0], atol=1e-4)


def test_times_tell_it_of_lost_packets():
    rng = np.random.default_rng(5)
    truth = clarke(rng, 260, 2, 16, 2, doppler=0.03)
    kept = np.flatnonzero(rng.random(259) > 0.2)
    estimates = estimated(rng, truth)[kept]
    timed, untimed = (
        np.mean(np.abs(predicted(estimates, times)[0] - truth[kept + 1])[100:] ** 2)
        for times in (5e3 + kept / 1e3, None)
    )
    assert timed < 0.6 * untimed
    assert timed < 0.25 * np.mean(np.abs(estimates - truth[kept + 1]) ** 2)


def test_a_clock_that_stands_or_goes_back_costs_little():
    _, truth, estimates = walking(6)
    times = np.r_[np.zeros(20), np.arange(30), np.arange(FRAMES - 50)]
    assert leakage(predicted(estimates, times)[0], truth) < 1.2 * leakage(predicted(estimates)[0], truth)


def test_stations_keep_their_phases_when_each_user_turns():
    rng = np.random.default_rng(7)
    truth = clarke(rng, 100, 2, 16, 4)
    clean = estimated(rng, truth)
    se = []
    for estimates in (clean, clean * FLAWS["phase"](rng, (100, 1, 1, 4))):
        tracker = vhetnet.Tracker(POWER_DBM, NOISE_DBM, "track", -30)
        se.append(on_air(truth, [tracker.step(frame).beamformers for frame in estimates])[60:].mean())
    assert se[1] > se[0] - 0.3


def tracked_and_held(capture, first):
    """The mean SE of `track`, and of regularized zero-forcing on the last estimate, on each next packet."""
    users, subcarriers = capture.shape[2:]
    tracker = vhetnet.Tracker(30 + 10 * np.log10(subcarriers), 30)
    steps = [tracker.step([packet]) for packet in capture]
    matrices = np.moveaxis(capture, 3, 1)
    held = matrices @ np.linalg.inv(matrices.conj().mT @ matrices + users * np.eye(users))
    held /= np.linalg.norm(held, axis=2, keepdims=True) * users**0.5

    def mean_se(beams):
        power = np.abs(matrices[first + 1 :].conj().mT @ beams[first:-1]) ** 2
        signal = power.diagonal(0, 2, 3)
        return np.log2(1 + signal / (1 + power.sum(3) - signal)).mean()

    return mean_se(np.moveaxis([step.beamformers[0] for step in steps], 3, 1)), mean_se(held), steps[-1].record


@pytest.mark.parametrize("name", ["atheros", "intel"])
def test_it_beats_holding_on_measured_wifi(name):
    if not (path := ROOT.parent / "shared" / "samples" / f"wifi_{name}.npy").exists():
        pytest.skip("the measured samples are not here")
    tracked, held, record = tracked_and_held(np.load(path), 100)
    assert tracked > held
    assert record["prediction_gain_db"] > 0.5
    assert "warnings" not in record


def test_where_antennas_flip_it_matches_holding_and_says_so():
    rng = np.random.default_rng(8)
    capture = 18 * estimated(rng, np.repeat(gaussian(rng, 1, 2, 2, 8), 200, 0)) * FLAWS["phase"](rng, (200, 1, 2, 1))
    capture[:, 1] *= rng.choice([1, -1], (200, 1, 1))
    tracked, held, record = tracked_and_held(capture, 80)
    assert tracked > 0.98 * held
    assert "gains nothing" in record["warnings"][0]
    assert "0.0 dB below that of holding" in " ".join(tracking_sentences(record))


def test_a_blank_frame_at_an_opening_does_not_silence_grouped_subcarriers():
    channel = gaussian(np.random.default_rng(9), 4, 2, 6)
    channel[..., 2] = 0  # the middle of its group
    tracker = vhetnet.Tracker(POWER_DBM, NOISE_DBM, settings={"subcarrier_group": 2})
    tracker.step([0 * channel])
    beams = tracker.step([channel]).beamformers[0]
    assert beams.any((0, 1)).tolist() == [True, True, False, True, True, True]


@pytest.mark.parametrize("flaw", [None, *FLAWS])
@pytest.mark.parametrize("unevenness", [0, 0.4])
def test_snapshots_are_not_interpolated_across_their_turns(flaw, unevenness):
    rng = np.random.default_rng(10)
    paths, rates = gaussian(rng, len(GRID), 4, 2, 5), rng.uniform(-0.2, 0.2, 5)
    times = np.arange(40) + unevenness * rng.uniform(-1, 1, 40)
    snapshots = np.array([paths @ np.exp(1j * rates * time) for time in times])
    if flaw is not None:
        snapshots = snapshots * FLAWS[flaw](rng, (40, 1, 1, 2))
    interpolator = Interpolator(times)
    for start in range(2, 36):
        found, true = (
            interpolator.after(start, 0.5, snapshots.__getitem__),
            paths @ np.exp(1j * rates * (times[start] + 0.5)),
        )
        cosine = np.abs(np.vecdot(found, true, axis=1)) / np.linalg.norm(found, axis=1) / np.linalg.norm(true, axis=1)
        assert cosine.min() > 0.999
        assert np.linalg.norm(found) > 0.6 * np.linalg.norm(snapshots[start])
        assert flaw is not None or np.abs(found - true).max() < 0.02
    assert interpolator.after(39, 0.1, snapshots.__getitem__) is None


def test_a_file_is_scored_at_its_own_times(tmp_path):
    times = 1e3 + np.array([0, 0.01, 0.025, 0.03, 0.05, 0.06])
    start, slope = gaussian(np.random.default_rng(11), 2, 4, 2)
    np.savez(tmp_path / "timed.npz", h=start + slope * (times - 1e3)[:, None, None], t=times)
    keys = {"file": str(tmp_path / "timed.npz"), "variable": "h", "axes": ["snapshot", "antenna", "user"], "times": "t"}
    source = open_file(Csi(**keys), None)
    assert [source.time_s(2), source.step_s] == pytest.approx([1000.025, 0.01])
    np.testing.assert_allclose(source.later(2, None, 0.012)[0], start + 0.037 * slope, rtol=1e-6)
