"""What a station of `joint-track` works out alone: how many subbands it needs, and its beams under antenna limits."""

import numpy as np
import pytest
from scipy.optimize import minimize
from support import gaussian

from vhetnet.bs_agent.tracking.cancellation.antennas import antenna_target_beams
from vhetnet.bs_agent.tracking.cancellation.subbands import needed_subbands
from vhetnet.common.maths.steering import prepare
from vhetnet.common.maths.subcarriers import Band

LANES, SPACING_HZ = 600, 30e3


def multipath(delay_spread_s):
    """(lanes, antennas, users), with an exponential delay profile about its mean delay."""
    rng = np.random.default_rng(0)
    delays = delay_spread_s * (rng.exponential(size=400) - 1)
    return (
        np.tensordot(np.exp(2j * np.pi * SPACING_HZ * np.outer(range(LANES), delays)), gaussian(rng, 400, 4, 6), 1) / 20
    )


@pytest.mark.parametrize("delay_spread_ns", [10, 30, 100])
def test_the_subbands_are_as_wide_as_the_delay_spread_allows(delay_spread_ns):
    """Over a width B, a channel differs from its middle by (2π·B·τ)²/12 of its power, so 1% gives B = 0.055/τ."""
    fewest = LANES * SPACING_HZ * delay_spread_ns * 1e-9 / 0.055
    assert 0.85 * fewest < needed_subbands(prepare(multipath(delay_spread_ns * 1e-9))) < 1.6 * fewest


def test_noise_gaps_and_absent_users_are_not_taken_for_selectivity():
    rng, channel = np.random.default_rng(1), multipath(30e-9)
    noisy = channel + 0.05**0.5 * gaussian(rng, *channel.shape)
    noisy[280:320], noisy[..., 2] = 0, 0
    ratio = needed_subbands(prepare(noisy, np.full((LANES, 6), 0.05))) / needed_subbands(prepare(channel))
    assert 0.7 < ratio < 1.5  # within one step
    assert needed_subbands(prepare(gaussian(rng, 51, 4, 6))) == 51
    assert needed_subbands(prepare(0 * channel)) == 1


@pytest.mark.parametrize(
    ("antennas", "users", "fairness"), [(3, 5, "subcarrier"), (5, 3, "subcarrier"), (3, 4, "band")]
)
def test_beams_under_antenna_limits_are_as_good_as_a_general_solver_finds(antennas, users, fairness):
    rng, band = np.random.default_rng(0), Band.of(fairness, 2)
    matrix, targets = 5 * gaussian(rng, 2, antennas, users), 2 * gaussian(rng, 2, users, users)
    prices, error = rng.uniform(0.5, 2, (2, 2, users)), np.full((2, users), 0.02)

    def value(beams):
        amplitudes = matrix.conj().mT @ beams
        missed = (np.abs(amplitudes - targets) ** 2 * (1 - np.eye(users))).sum(2)
        missed += error * (np.abs(beams) ** 2).sum((1, 2))[:, None]
        return np.sum(2 * prices[:, 0] * amplitudes.diagonal(0, 1, 2).real - prices[:, 1] * missed)

    def spare(beams):
        return (1 - antennas * band.mean((np.abs(beams) ** 2).sum(2)))[: 1 if band.shared else 2].ravel()

    def as_beams(numbers):
        return numbers.view(complex).reshape(matrix.shape)

    limits = {"type": "ineq", "fun": lambda numbers: spare(as_beams(numbers))}
    best = minimize(lambda numbers: -value(as_beams(numbers)) / 100, np.zeros(2 * matrix.size), constraints=limits)
    beams, _ = antenna_target_beams(prepare(matrix, error), prices, targets, np.ones((2, 1)), band)
    assert best.success and spare(beams).min() > -1e-12
    assert value(beams) - value(0 * beams) == pytest.approx(-100 * best.fun - value(0 * beams), rel=0.01)
