"""The predictor, against the Wiener predictor that knows the fading."""

import numpy as np
import pytest
from moving import clarke, estimated
from scipy.special import j0
from support import gaussian

from vhetnet.bs_agent.tracking.predictor import Predictor

pytestmark = pytest.mark.solver
NOISE, ORDER, SHAPE = 1e-3, 16, (2, 16, 3)


def wiener_error(doppler, lead):
    lags = np.arange(ORDER)
    past = j0(2 * np.pi * doppler * np.subtract.outer(lags, lags)) + NOISE * np.eye(ORDER)
    ahead = j0(2 * np.pi * doppler * (lags + lead))
    return 1 - ahead @ np.linalg.solve(past, ahead)


def follow(estimates, lead=1, lost=()):
    """The forecast after each frame that is not lost."""
    predictor, forecasts = Predictor(estimates.shape[1:], ORDER, lead, NOISE), {}
    for frame in sorted(set(range(len(estimates))) - set(lost)):
        forecasts[frame] = predictor.step(estimates[frame], frame - max(forecasts, default=-1) - 1)
    return forecasts


def error_of(forecasts, truth, frames, lead=1):
    return np.mean([np.abs(forecasts[n].channel - truth[n + lead]) ** 2 for n in frames if n in forecasts])


def error_of_holding(estimates, truth, frames):
    return np.mean([np.abs(estimates[n] - truth[n + 1]) ** 2 for n in frames])


@pytest.mark.parametrize(("doppler", "lead"), [(0.012, 1), (0.06, 1), (0.25, 1), (0.03, 3)])
def test_it_is_nearly_as_good_as_wieners_and_knows_its_error(doppler, lead):
    rng = np.random.default_rng(0)
    truth = clarke(rng, 160, *SHAPE, doppler=doppler)
    forecasts, settled = follow(estimated(rng, truth), lead), range(100, 150)
    error = error_of(forecasts, truth, settled, lead)
    assert 0.85 < error / wiener_error(doppler, lead) < 1.2
    assert np.mean([forecasts[n].error for n in settled]) == pytest.approx(error, rel=0.2)


def test_the_estimate_is_used_until_there_is_a_fit():
    estimates = clarke(np.random.default_rng(1), 30, *SHAPE)
    forecasts = follow(estimates)
    for frame in range(ORDER):
        assert not forecasts[frame].predicted.any()
        np.testing.assert_allclose(forecasts[frame].channel, estimates[frame], rtol=1e-6)
    assert forecasts[29].predicted.all()


def test_the_estimate_is_used_where_a_fit_does_worse():
    """The best forecast of a random walk is its last value, and a fit on one antenna only adds its own noise."""
    walk = 1 + 0.02 * gaussian(np.random.default_rng(2), 200, 1, 1, 20).cumsum(0)
    forecasts, settled = follow(walk), range(100, 199)
    assert np.mean([forecasts[n].predicted for n in settled]) < 0.5
    assert error_of(forecasts, walk, settled) < 1.1 * error_of_holding(walk, walk, settled)


@pytest.mark.parametrize("lost", [range(100, 150, 7), range(100, 103), range(100, 120)])
def test_lost_frames_do_not_spoil_it(lost):
    rng = np.random.default_rng(3)
    truth = clarke(rng, 160, *SHAPE, doppler=0.03)
    estimates, after = estimated(rng, truth), range(100, 150)
    assert error_of(follow(estimates, lost=lost), truth, after) < 0.4 * error_of_holding(estimates, truth, after)


def test_a_sudden_change_costs_its_user_a_few_frames_and_the_others_nothing():
    rng = np.random.default_rng(4)
    truth = clarke(rng, 140, *SHAPE, doppler=0.03)
    unchanged = follow(truth + (noise := estimated(rng, truth) - truth))
    truth[100:, ..., 0] = clarke(rng, 40, *SHAPE[:2], doppler=0.03)
    forecasts = follow(truth + noise)
    errors = np.array([np.mean(np.abs(forecasts[n].channel - truth[n + 1])[..., 0] ** 2) for n in range(100, 139)])
    holding = 2 - 2 * j0(2 * np.pi * 0.03) + NOISE
    assert errors.max() < 1.5 * holding
    assert errors[3:].mean() < 0.3 * holding
    np.testing.assert_array_equal(forecasts[105].channel[..., 1:], unchanged[105].channel[..., 1:])


def test_it_learns_a_new_speed():
    rng = np.random.default_rng(5)
    truth = np.concatenate([clarke(rng, 100, *SHAPE, doppler=0.002), clarke(rng, 150, *SHAPE, doppler=0.1)])
    estimates = estimated(rng, truth)
    forecasts = follow(estimates)
    assert error_of(forecasts, truth, range(100, 130)) < 1.1 * error_of_holding(estimates, truth, range(100, 130))
    assert error_of(forecasts, truth, range(200, 249)) < 1.4 * wiener_error(0.1, 1)


def test_users_keep_their_histories_when_the_set_changes():
    rng = np.random.default_rng(6)
    truth = clarke(rng, 110, 2, 16, 4, doppler=0.03)
    estimates = estimated(rng, truth)
    predictor, reference = Predictor(SHAPE, ORDER, 1, NOISE), follow(estimates)
    for frame in range(100):
        predictor.step(estimates[frame][..., :3])
    predictor.keep_users(np.array([1, 2, 2]), np.array([True, True, False]))
    for frame in range(100, 105):
        forecast = predictor.step(estimates[frame][..., 1:])
    # The fits are solved in different frames, so they agree to a small part of the estimates' noise and no closer.
    assert np.mean(np.abs(forecast.channel[..., :2] - reference[104].channel[..., 1:3]) ** 2) < 0.01 * NOISE
    assert np.mean(np.abs(forecast.channel - truth[105][..., 1:])[..., 2] ** 2) < 2.5 * wiener_error(0.03, 1)
