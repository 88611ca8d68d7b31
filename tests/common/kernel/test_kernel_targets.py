"""Beams from targets, and the rounding of targets: the kernel against NumPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_support import assert_columns_close, cases, each_compiled_path, needs_kernel, on_both, seeded
from numpy.testing import assert_allclose, assert_array_equal
from support import gaussian

from vhetnet.bs_agent.solvers.priced import LeakageTargets, missed_by, priced_beams
from vhetnet.common import kernel
from vhetnet.common.maths.steering import prepare
from vhetnet.common.maths.subcarriers import Band
from vhetnet.common.maths.target_rounding import round_factor, round_targets

pytestmark = needs_kernel


def problem(rng, lanes, users):
    """Prices, two matrices of targets, and each lane's index into them."""
    return rng.lognormal(-2, 1, (lanes, 2, users)), gaussian(rng, 2, users, users), rng.integers(2, size=lanes)


@each_compiled_path
@settings(seeded, max_examples=20)
@given(cases(), st.sampled_from(["subcarrier", "band"]))
def test_beams_from_targets(path, case, fairness):
    lanes, _, users = case.channel.matrix.shape
    prices, matrices, of_lane = problem(case.rng, lanes, users)
    targets = LeakageTargets(matrices, of_lane)
    arguments = case.channel, prices, np.ones((lanes, 1)), 60, Band.of(fairness, lanes), targets, 1e-6
    (found, _), (expected, _) = on_both(path, lambda: priced_beams(*arguments))
    assert_allclose(found, expected, atol=1e-5)
    assert_allclose(*on_both(path, lambda: missed_by(case.channel, found, targets)), rtol=1e-7, atol=1e-9)


@each_compiled_path
@pytest.mark.parametrize("rows", [5, 12])
def test_one_step_in_either_precision(path, rows):
    """A single step shows the slope too, since λ moves by it."""
    rng = np.random.default_rng(rows)
    channel = prepare(10 * gaussian(rng, 19, rows, 8), np.full((19, 8), 0.01))
    prices, matrices, of_lane = problem(rng, 19, 8)
    arguments = prices, np.full((19, 1), 0.5), 0, Band(), LeakageTargets(matrices, of_lane)
    found, expected = on_both(path, lambda: priced_beams(channel, *arguments))
    with kernel.using(path):
        single = priced_beams(channel._replace(matrix=channel.matrix.astype("c8")), *arguments)
    assert single[0].dtype == np.complex64
    for (beams, power_price), tolerance in (found, 1e-9), (single, 2e-3):
        assert_columns_close(beams, expected[0], tolerance)
        assert_allclose(power_price, expected[1], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("index", [-1, 2])
def test_a_lane_must_name_a_matrix_that_exists(index):
    rng = np.random.default_rng(0)
    channel, (prices, matrices, _) = prepare(gaussian(rng, 1, 3, 2)), problem(rng, 1, 2)
    with kernel.using(kernel.paths()[0]), pytest.raises(ValueError, match="do not fit"):
        priced_beams(channel, prices, np.ones((1, 1)), targets=LeakageTargets(matrices, np.array([index])))


@each_compiled_path
@pytest.mark.parametrize(("rows", "users"), [(1, 1), (3, 7), (9, 4), (17, 17)])
def test_both_round_to_the_same_numbers(path, rows, users):
    """They could differ at a tie, which these seeded numbers are far from."""
    rng = np.random.default_rng(users)
    factors = gaussian(rng, 2, 3, rows, users) * rng.lognormal(3, 1, (2, 3, 1, users))
    gains, leakage_price = factors.conj().mT @ factors, rng.lognormal(-2, 1, (2, users))
    matrices = 30 * gaussian(rng, 2, 3, users, users) * (1 - np.eye(users))
    steps, kept = rng.uniform(0.005, 0.02, (2, users)), np.array([1, 0.99, 0.8])

    def rounded():
        of_targets = round_targets(matrices, gains, 0.7 * gains, kept, leakage_price, steps)
        return [round_factor(factors[:, 0], 1 / leakage_price, 0.04), *of_targets]

    for found, expected in zip(*on_both(path, rounded), strict=True):
        for own, reference in zip(found, expected, strict=True):
            assert_array_equal(own, reference)
