"""A tracked frame in the kernel: its twins in NumPy, and what single precision costs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_support import assert_columns_close, cases, each_compiled_path, needs_kernel, on_both, seeded
from moving import clarke
from numpy.testing import assert_allclose, assert_array_equal
from support import gaussian

import vhetnet
from vhetnet.bs_agent.solvers.priced import LeakageTargets, priced_beams
from vhetnet.bs_agent.tracking import rings
from vhetnet.bs_agent.tracking.predictor import Predictor
from vhetnet.bs_agent.tracking.rings import PackedRing, PlainRing, Taps, ring_for
from vhetnet.common import kernel
from vhetnet.common.kernel import steering as in_c
from vhetnet.common.maths.batch import column_power, total_power
from vhetnet.common.maths.precision import FormedBeams
from vhetnet.common.maths.steering import achieved_by, prepare, zero_forcing
from vhetnet.common.maths.subcarriers import EACH_LANE_ALONE, Band

MOST_LOSS = 0.02
"""In b/s/Hz, of single precision against double."""


def se_on(truth, beams):
    """(subcarriers, users), for arrays (subcarriers, antennas, users) in units of the noise."""
    received = np.abs(truth.conj().mT @ beams) ** 2
    signal = received.diagonal(0, 1, 2)
    return np.log2(1 + signal / (1 + received.sum(2) - signal))


def eventful_estimates(rng, shape):
    """Fading with phases that begin to jump, steps of gain, an absence, an empty subcarrier and sudden changes."""
    estimates = clarke(rng, 90, *shape, doppler=0.03) + 0.03 * gaussian(rng, 90, *shape)
    estimates[30:, ..., :2] *= np.exp(2j * np.pi * rng.random((60, shape[0], 1, 2)))
    estimates[50:, ..., 0] *= rng.choice([1, 2], (40, 1, 1))
    estimates[40:46, ..., 1] = 0
    estimates[55:60, 1:2] = 0
    for frame in (60, 63, 66, 69):
        estimates[frame:, ..., 2] += clarke(rng, 90 - frame, *shape[:2], doppler=0.03)
    return estimates * [1e-3, 1, 1e4]


@each_compiled_path
@pytest.mark.parametrize(("shape", "order", "lead"), [((1, 1, 3), 2, 1), ((3, 5, 3), 7, 2), ((33, 16, 3), 5, 1)])
def test_the_predictor_decides_as_its_twin_does(path, shape, order, lead):
    estimates = eventful_estimates(np.random.default_rng(0), shape)

    def follow():
        predictor, forecasts = Predictor(shape, order, lead, 1e-3), []
        for frame, estimate in enumerate(estimates):
            if frame == 75:
                predictor.keep_users(np.array([0, 1, 1]), np.array([True, True, False]))
            forecasts.append(predictor.step(estimate, {20: 1, 35: 2, 84: 9}.get(frame, 0)))
        return [np.array(field) for field in zip(*forecasts, strict=True)]

    (channel, error, predicted, aligned), expected = on_both(path, follow)
    assert 0 < predicted.mean() < 1 and 0 < aligned.mean() < 1
    assert_array_equal([predicted, aligned], expected[2:])
    assert_columns_close(channel, expected[0], 1e-4)
    assert_allclose(error, expected[1], rtol=1e-3)


LAYOUTS = np.ascontiguousarray, np.asfortranarray, lambda frame: frame[::-1].copy()[::-1]


@each_compiled_path
@seeded
@given(cases(most_lanes=19), st.integers(2, 5), st.integers(1, 4), st.sampled_from(LAYOUTS), st.booleans())
def test_a_packed_ring_keeps_every_user_to_80_db(path, case, slots, stride, layout, is_aligned):
    """The kernel's ring and NumPy's are both held to the plain one. They may round an entry in opposite ways."""
    rng, (lanes, antennas, users) = case.rng, case.channel.matrix.shape
    frames = case.channel.matrix * gaussian(rng, slots + 2, lanes, antennas, users)
    coefficients, aligned = gaussian(rng, users, slots - 1), rng.random(users) < 0.7
    corrections = np.exp(2j * np.pi * rng.random((lanes, slots, users))).astype(np.complex64)
    columns = rng.permutation(users)

    def passes(ring):
        for frame in frames[:-1]:
            ring.push(layout(frame), 3)
        ring.keep_users(columns, columns != 1)
        ring.push(layout(frames[-1][..., columns]), 3)
        turns = (corrections, aligned) if is_aligned else ()
        return ring.combine(Taps(coefficients, *turns)), ring.frame(1), ring.products(stride), ring.pair()

    with kernel.using(kernel.NUMPY):
        expected = passes(PlainRing(slots, lanes, antennas, users))
    size = 3 * np.linalg.norm(frames, axis=2).max(0)[:, None, columns]
    weight = np.abs(coefficients).sum(1)
    for found in on_both(path, lambda: passes(PackedRing(slots, lanes, antennas, users))):
        assert found[0].dtype == np.complex64
        for own, other, unit in zip(found, expected, (size * weight, size, size[::stride] ** 2, size**2), strict=True):
            assert (np.abs(own - other) <= 1e-4 * unit).all()


@each_compiled_path
@pytest.mark.parametrize(("shape", "order"), [((17, 6, 11), 7), ((2, 4, 16), 3), ((3, 1, 5), 2)])
def test_forecasts_that_were_begun_earlier_equal_whole_ones(path, shape, order):
    """Also when the taps change sooner than they were to, or the users do."""
    rng, (lanes, _, users) = np.random.default_rng(0), shape
    ring, corrections = PackedRing(order + 1, *shape), np.ones((lanes, order + 1, users), np.complex64)
    taps, finished = Taps(gaussian(rng, users, order)), 0
    with kernel.using(path):
        for frame in range(30):
            ring.push(gaussian(rng, *shape), 1)
            corrections[:, ring.newest] = np.exp(gaussian(rng, lanes, users))
            if frame in (10, 17):
                taps = Taps(taps.coefficients, corrections, np.arange(users) % 3 != frame % 3)
            elif frame == 22:
                taps = taps._replace(coefficients=gaussian(rng, users, order))
            elif frame == 27:
                ring.keep_users(np.arange(users)[::-1], np.ones(users, bool))
            forecast = ring.forecast(taps, 4)
            assert_allclose(forecast, ring.combine(taps), atol=1e-5 * np.abs(forecast).max())
            finished += forecast.base.size > forecast.size
    assert finished == (30 if order > 2 else 0)


@needs_kernel
def test_only_wide_frames_of_noisy_estimates_are_packed():
    with kernel.using(kernel.paths()[0]):
        assert isinstance(ring_for(3, (16, 4, 4), 10 ** (-50 / 10)), PackedRing)
        for shape, noise in [((16, 4, 4), 0), ((16, 4, 4), 1e-6), ((15, 4, 4), 1e-3), ((16, 4, 3), 1e-3)]:
            assert isinstance(ring_for(3, shape, noise), PlainRing)


def noisy_problem(rng, rows, users, rank, nmse):
    """The truth, its estimate with the error, and prices near rest, for SNRs from 0 to 100 dB."""
    truth = gaussian(rng, 19, rows, rank) @ gaussian(rng, 19, rank, users)
    truth *= (np.logspace(0, 10, users) / column_power(truth))[:, None] ** 0.5
    error = nmse / rows * column_power(truth)
    estimate = truth + error[:, None] ** 0.5 * gaussian(rng, *truth.shape)
    return truth, estimate, error, np.stack([3 * column_power(truth) ** -0.5, 1 / (1 + error)], 1)


@each_compiled_path
@pytest.mark.parametrize("nmse", [1e-3, 1e-5, 1e-7])
@pytest.mark.parametrize("size", [(16, 16, 16), (16, 16, 6), (37, 9, 3), (15, 16, 15), (5, 13, 5)], ids=str)
def test_single_precision_steers_as_well_as_double_with_100_db_between_users(path, size, nmse):
    rng = np.random.default_rng(0)
    truth, estimate, error, prices = noisy_problem(rng, *size, nmse)
    offsets, guess = gaussian(rng, 19, size[1], size[1]), np.ones((19, 1))

    def designs(precision):
        channel = prepare(estimate, error, precision)
        return [
            zero_forcing(channel),
            priced_beams(channel, prices, guess)[0],
            priced_beams(channel, prices, guess, band=Band.of("band", 19))[0],
            priced_beams(channel, prices, guess, targets=LeakageTargets.for_each_lane(offsets))[0],
        ]

    with kernel.using(path):
        for single, double in zip(designs(np.complex64), designs(complex), strict=True):
            assert single.dtype == np.complex64
            assert np.abs(se_on(truth, single).mean(0) - se_on(truth, double).mean(0)).max() < MOST_LOSS


@each_compiled_path
@pytest.mark.parametrize("shape", [(19, 16, 16), (3, 37, 9), (17, 5, 13)], ids=str)
def test_ordinary_lanes_and_absent_users_need_no_second_try(path, shape):
    """If they had one, the test above would compare double precision with itself."""
    lanes, rows, users = shape
    _, estimate, error, prices = (
        each[:lanes] for each in noisy_problem(np.random.default_rng(0), rows, users, 16, 1e-3)
    )
    estimate[..., 1], error[:, 1], prices[..., 1] = 0, 0, (0, 1e-60)
    single, guess = prepare(estimate, error, np.complex64), np.ones((lanes, 1))
    with kernel.using(path):
        beams, _, sound = in_c.priced_beams.__wrapped__(*single, prices, guess, 0.02, 1e-9, 60)
        achieved = achieved_by(single, beams)
    assert sound.all()
    with kernel.using(kernel.NUMPY):
        assert_columns_close(beams, priced_beams(prepare(estimate, error), prices, guess)[0], 1e-2)
        assert_allclose(achieved, achieved_by(prepare(estimate, error), beams), rtol=1e-2)


@each_compiled_path
@seeded
@given(cases(most_lanes=19))
def test_beams_of_single_precision_leave_within_their_budget(path, case):
    values = case.channel.matrix.astype(np.complex64)
    power = total_power(values.astype(complex))
    for found in on_both(path, lambda: FormedBeams.of(values, EACH_LANE_ALONE).finished(2)):
        assert_allclose(found, 2 * values / np.maximum(power, 1)[:, None, None] ** 0.5, rtol=1e-13)


@needs_kernel
@pytest.mark.parametrize(
    ("method", "stations", "error_db", "settings"),
    [("track", 1, -30, {}), ("track", 2, -50, {"fairness": "band"}), ("joint-track", 2, -40, {})],
)
def test_a_tracker_loses_nothing_to_single_precision(monkeypatch, method, stations, error_db, settings):
    """Walking users with SNRs from 10 to 110 dB, whose estimates have a new phase in every frame."""
    rng, shape = np.random.default_rng(0), (stations, 16, 8, 6)
    gains = np.logspace(0.5, 5.5, 6)
    truth = clarke(rng, 81, *shape) * gains
    estimates = truth + 10 ** (error_db / 20) * gains * gaussian(rng, *truth.shape)
    estimates *= np.exp(2j * np.pi * rng.random((81, 1, 1, 1, 6)))

    def on_air():
        tracker, se = vhetnet.Tracker(30, 30, method, error_db, settings | {"track.order": 8}), []
        for estimate, later in zip(estimates, truth[1:], strict=False):
            beams = np.array(tracker.step(estimate.transpose(0, 2, 3, 1)).beamformers)
            assert beams.dtype == complex and (np.abs(beams) ** 2).sum((1, 2, 3)).max() <= 1 + 1e-12
            se.append(se_on(np.concatenate(later, 1), np.concatenate(beams.transpose(0, 3, 1, 2), 1)).mean(0))
        return np.mean(se[30:], 0)

    with kernel.using(kernel.paths()[0]):
        single = on_air()
        monkeypatch.setattr(rings, "LEAST_NOISE_TO_PACK", np.inf)
        double = on_air()
    assert double.mean() > 3
    assert 0 < np.abs(single - double).max() < MOST_LOSS
