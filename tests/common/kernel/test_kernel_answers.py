"""The C kernel and the NumPy code give the same answers."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kernel_support import Case, assert_columns_close, awkward_matrix, cases, each_compiled_path, on_both, seeded
from numpy.testing import assert_allclose, assert_array_equal
from support import gaussian

import vhetnet
from vhetnet.bs_agent.solvers import block2
from vhetnet.bs_agent.solvers.priced import priced_beams
from vhetnet.common import kernel
from vhetnet.common.kernel import prediction
from vhetnet.common.kernel import steering as in_c
from vhetnet.common.maths.batch import column_power, total_power
from vhetnet.common.maths.descent import descend, leaked_products, take_step
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.sinr import pair
from vhetnet.common.maths.steering import achieved_by, prepare, steer, zero_forcing
from vhetnet.common.objectives import PF, Objective
from vhetnet.coordinator.pricing.goal import Goal
from vhetnet.coordinator.solvers import block1, fixed_point
from vhetnet.coordinator.solvers.dense_network import DenseNetwork
from vhetnet.coordinator.solvers.fixed_point import Allowance, begin, settle, unsolved
from vhetnet.coordinator.solvers.joint import JointPrices, first_prices

pytestmark = each_compiled_path
ROUNDING = 1e-6
"""What may be left of double precision in a system whose condition number is near the kernel's limit."""


def per_user(case, least, most):
    lanes, _, users = case.channel.matrix.shape
    return np.exp(case.rng.uniform(np.log(least), np.log(most), (lanes, users)))


@seeded
@given(cases())
def test_steering(path, case):
    leakage_price, power_price = per_user(case, 1e-3, 10), per_user(case, 1e-3, 10)[:, :1]
    found, expected = on_both(path, lambda: steer(case.channel, leakage_price, power_price))
    assert_columns_close(found.directions, expected.directions, ROUNDING)
    assert_allclose(found.shrink, expected.shrink, rtol=ROUNDING)


@seeded
@given(cases())
def test_zero_forcing(path, case):
    assert_columns_close(*on_both(path, lambda: zero_forcing(case.channel, budget=2)), ROUNDING)


@seeded
@given(cases())
def test_signal_and_leakage(path, case):
    beams = gaussian(case.rng, *case.channel.matrix.shape)
    assert_allclose(*on_both(path, lambda: achieved_by(case.channel, beams)), rtol=1e-9)


def test_deep_nulls_among_many_users_keep_their_digits(path):
    """In every other lane, all beams but its own avoid user 0 to 120 dB. The lanes between have no null."""
    matrix, beams = gaussian(np.random.default_rng(0), 2, 9, 4, 12)
    avoided = matrix[::2, :, :1] / np.linalg.norm(matrix[::2, :, :1], axis=1, keepdims=True)
    beams[::2, :, 1:] -= (1 - 1e-6) * avoided * (avoided.conj().mT @ beams[::2, :, 1:])
    with kernel.using(path):
        leakage = achieved_by(prepare(matrix), beams)[:, 1]
    assert_allclose(leakage, (np.abs(matrix.conj().mT @ beams) ** 2 * (1 - np.eye(12))).sum(2), rtol=1e-8)


@seeded
@given(cases())
def test_priced_beams(path, case):
    prices, guess = pair(per_user(case, 0.01, 1), per_user(case, 0.01, 1)), per_user(case, 0.01, 100)[:, :1]
    (found, found_price), (expected, expected_price) = on_both(path, lambda: priced_beams(case.channel, prices, guess))
    assert_columns_close(found, expected, 10 * ROUNDING)
    assert_allclose(found_price, expected_price, rtol=1e-4)
    assert total_power(found).max() <= 1 + 1e-12


@seeded
@given(cases(), st.integers(1, 4), st.sampled_from([0, 50]))
def test_block1(path, case, stations, floor):
    lanes, _, users = case.channel.matrix.shape
    shape, weights = (lanes, stations, 2, users), per_user(case, 1e-6, 2)
    targets, penalties = case.rng.uniform(-1, 4, shape), 10 ** case.rng.uniform(-3, 3, shape)
    problem = block1.Block1Problem(targets, penalties, per_user(case, 1, 3), weights, np.full((lanes, users), floor))
    for found, expected in zip(*on_both(path, lambda: block1.solve(problem, weights / 2)), strict=True):
        assert_allclose(found, expected, rtol=ROUNDING, atol=1e-9)


def block2_problem(case):
    reach = np.sqrt(column_power(case.channel.matrix))
    targets = pair(reach * (per_user(case, 0.01, 1) - 0.05), per_user(case, 0.1, 4) - 0.5)
    return targets, pair(per_user(case, 0.1, 2) / (1 + reach**2), per_user(case, 0.1, 2))


def block2_cost(achieved, targets, penalties):
    misses = np.maximum((targets - achieved) * [[1], [-1]], 0)
    return (penalties * misses**2).sum((1, 2)) / 2


@seeded
@given(cases(most_lanes=3))
def test_block2(path, case):
    """The beams need not be unique, so it is their objective that must agree, and it is computed anew from them.

    Where users cannot be told apart and the budget is slack, the gap may stay open, for the conic solver to close.
    """
    channel, lanes, users = case.channel, len(case.channel.matrix), case.channel.matrix.shape[2]
    targets, penalties = block2_problem(case)

    def solve():
        solution, _ = block2.solve(channel, targets, penalties, block2.point_at(channel, np.ones((lanes, users + 1))))
        achieved = achieved_by(channel, solution.beams)
        assert solution.solved[np.linalg.matrix_rank(channel.matrix) == users].all()
        assert total_power(solution.beams).max() <= 1 + 1e-9
        assert_allclose(solution.achieved, achieved, rtol=ROUNDING, atol=1e-9)
        return block2_cost(achieved, targets, penalties), solution.solved

    (found, solved), (expected, also_solved) = on_both(path, solve)
    both = solved & also_solved
    assert_allclose(found[both], expected[both], rtol=2 * block2.TOLERANCE, atol=1e-9)


@pytest.mark.parametrize("numpy_alone", [False, True])
def test_block2_certifies_no_answer_from_inexact_directions(path, numpy_alone):
    """Seven users on four live antennas, where the Gram system's directions are off by 2e-3."""
    rng = np.random.default_rng(420)
    rng.choice(5), rng.choice(5), rng.choice(6)
    case = Case(rng, prepare(awkward_matrix(rng, "zero antennas", 8, 7)[None]))
    targets, penalties = block2_problem(case)
    with kernel.using(kernel.NUMPY if numpy_alone else path):
        solution, _ = block2.solve(case.channel, targets, penalties, block2.point_at(case.channel, np.ones((1, 8))))
    assert solution.solved.all()
    assert block2_cost(solution.achieved, targets, penalties) == pytest.approx(4.2000188e-4, rel=block2.TOLERANCE)


def fair_goal(network):
    return Goal(Objective(PF, LayerMap(network.weights.shape[1])))


def as_network(case, stations):
    matrix, error = case.channel
    lanes, rows, users = matrix.shape
    starts = np.unique(np.arange(stations) * rows // stations)
    errors = np.repeat(error[:, None], len(starts), 1) if error.size else np.zeros((lanes, len(starts), users))
    weights = per_user(case, 0.5, 2) * matrix.any(1)
    return DenseNetwork(matrix, errors, weights, starts, np.searchsorted(starts, range(rows), "right") - 1)


@seeded
@given(cases(), st.integers(1, 4))
def test_scaling_to_the_budgets(path, case, stations):
    network, beams = as_network(case, stations), gaussian(case.rng, *case.channel.matrix.shape)
    for found, expected in zip(*on_both(path, lambda: network.feasible(beams)), strict=True):
        assert_allclose(found, expected, rtol=1e-9)


@seeded
@given(cases(most_lanes=1), st.integers(1, 4), st.integers(1, 6))
def test_the_joint_fixed_points_beams_are_those_of_its_prices(path, case, stations, steps):
    network = as_network(case, stations)
    with kernel.using(path):
        found = begin(network, fair_goal(network), first_prices(network), Allowance(1e-3, steps))
    if found.beams.any():  # the kernel leaves a lane before an ill-conditioned step
        with kernel.using(kernel.NUMPY):
            beams, sinr = network.beams_at(JointPrices.of(found.best_prices, found.sinr.shape[1])).feasible()
        assert_allclose(found.sinr, sinr, rtol=1e-4)
        assert_columns_close(found.beams, beams, 1e-4)


@pytest.mark.parametrize("error", [None, 0.05])
def test_the_kernels_rule_has_the_fixed_points_of_the_general_one(path, error):
    rng = np.random.default_rng(0)
    network = as_network(Case(rng, prepare(10 * gaussian(rng, 3, 8, 4), error and np.full((3, 4), error))), 2)
    goal, prices = fair_goal(network), first_prices(network)
    with kernel.using(path):
        found = begin(network, goal, prices, Allowance(1e-6, 100))
    with kernel.using(kernel.NUMPY):
        expected = settle(network, goal, unsolved(network, prices), Allowance(1e-6, 500), 500)
    assert found.settled.any() and expected.settled.all()
    assert_allclose(found.sinr[found.settled], expected.sinr[found.settled], rtol=1e-4)


@seeded
@given(cases(), st.integers(1, 3), st.integers(1, 2))
def test_a_step_of_descent(path, case, stations, cancellations):
    (lanes, rows, users), rng = case.channel.matrix.shape, case.rng
    matrix, directions, last_step = gaussian(rng, 3, lanes, stations, rows, users)
    prices = rng.lognormal(size=(lanes, stations, users)), rng.lognormal(size=(lanes, stations, rows))
    sums, heard = rng.integers(7, size=(cancellations, stations, users, users), dtype=np.int32), gaussian(rng, lanes, 7)
    carried = rng.random((stations, users)) < 0.7

    def step():
        added = np.ones_like(heard)
        return *descend(matrix, *prices, carried, sums, heard, directions, last_step, added), added

    for found, expected in zip(*on_both(path, step), strict=True):
        assert_allclose(found, expected, rtol=1e-7, atol=1e-8 * abs(expected).max())


def test_mixing_the_steps_of_descent(path):
    rng = np.random.default_rng(0)
    basis, weights, mix = gaussian(rng, 3, 2, 11), rng.random((2, 11)), rng.random((2, 4, 3))
    layer = rng.integers(4, size=11, dtype=np.int32)

    def step():
        take_step(*(moved := basis.copy()), mix, layer)
        return moved, leaked_products(basis, weights, layer, 4)

    for found, expected in zip(*on_both(path, step), strict=True):
        assert_allclose(found, expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("lanes_at_once", [0.5, 2])
def test_a_large_joint_design_looks_at_the_clock_between_its_parts(path, monkeypatch, lanes_at_once):
    rng = np.random.default_rng(0)
    network = as_network(Case(rng, prepare(10 * gaussian(rng, 5, 8, 4))), 2)

    def solve(allowance):
        with kernel.using(path):
            found = begin(network, fair_goal(network), first_prices(network), allowance)
            return found if found.beams.any() else settle(network, fair_goal(network), found, allowance, 100)

    whole = solve(Allowance(1e-6, 100))
    monkeypatch.setattr(fixed_point, "WORK_OF_ONE_CALL", lanes_at_once * 8 * 4 * 4)
    assert_allclose(solve(Allowance(1e-6, 100)).sinr, whole.sinr, rtol=1e-4)
    monkeypatch.setattr(fixed_point, "time", SimpleNamespace(monotonic=itertools.count().__next__))
    assert np.count_nonzero(solve(Allowance(1e-6, 100, deadline=1)).settled) <= lanes_at_once


@seeded
@given(cases(), st.integers(1, 6), st.integers(1, 4), st.data())
def test_passes_over_a_history(path, case, slots, stride, data):
    matrix, newest, order = case.channel.matrix, data.draw(st.integers(0, slots - 1)), data.draw(st.integers(1, slots))
    history = (matrix * gaussian(case.rng, slots, *matrix.shape)).astype(np.complex64)
    coefficients = gaussian(case.rng, matrix.shape[2], order)
    by_lag = history[newest - np.arange(slots)].astype(complex)
    with kernel.using(path):
        products = prediction.lagged_products(history, newest, stride)
        predicted = prediction.extrapolate(history, newest, coefficients)
    assert_allclose(products, np.einsum("jlru,lru->lju", by_lag[:, ::stride].conj(), by_lag[0, ::stride]), rtol=1e-10)
    assert_allclose(predicted, np.einsum("uj,jlru->lru", coefficients, by_lag[:order]), rtol=1e-10)


@pytest.mark.parametrize("shape", [(5, 16, 16), (1, 700, 37), (4, 130, 15), (4, 9, 70), (2, 70, 300)], ids=str)
def test_the_kernel_itself_steers_ordinary_channels_of_any_size(path, shape):
    """If it passed them on to NumPy, the tests above would compare NumPy with itself."""
    matrix = 10 * gaussian(np.random.default_rng(0), *shape)
    prices = np.ones((shape[0], shape[2])), np.ones((shape[0], 1))
    with kernel.using(path):
        directions, shrink, sound = in_c.steer(matrix, *prices)
    assert sound.all()
    expected = matrix @ np.linalg.inv(matrix.conj().mT @ matrix + np.eye(shape[2]))
    assert_columns_close(directions * shrink[:, None], expected, 1e-8)


@pytest.mark.parametrize("spoilt", [np.nan, np.inf, 1e200])
def test_a_spoilt_lane_is_flagged_and_leaves_its_neighbours_alone(path, spoilt):
    matrix, prices = gaussian(np.random.default_rng(0), 7, 5, 3), np.ones((7, 2, 3))
    with kernel.using(path):
        before = in_c.priced_beams(matrix, np.empty((7, 0)), prices, np.ones((7, 1)), 0.02, 1e-9, 60)[0]
        matrix[2, 1, 1] = spoilt
        after, _, sound = in_c.priced_beams(matrix, np.empty((7, 0)), prices, np.ones((7, 1)), 0.02, 1e-9, 60)
    assert np.flatnonzero(~sound).tolist() == [2]
    assert_array_equal(after[sound], before[sound])


def test_threads_do_not_change_a_bit(path):
    channel = prepare(30 * gaussian(np.random.default_rng(0), 273, 16, 16))
    prices, guess, answers = np.ones((273, 2, 16)), np.ones((273, 1)), []
    for threads in (1, 4, kernel.FREE_CORES):
        with kernel.using(path, threads):
            answers.append(priced_beams(channel, prices, guess)[0])
    assert_array_equal(answers[0], answers[1])
    assert_array_equal(answers[0], answers[2])


@pytest.mark.parametrize("method", ["admm", "price", "centralized", "compressed", "centralized-rzf", "local-rzf"])
def test_a_whole_solve_of_the_papers_network(path, method):
    network = vhetnet.draw_network(2)
    found, expected = on_both(path, lambda: vhetnet.solve(*network, method))
    assert (found.rounds, found.record["fallbacks"]) == (expected.rounds, 0)
    has_own_rule = method in ("centralized", "compressed")  # in the kernel, which ends within the same tolerance
    assert_allclose(found.se, expected.se, rtol=2e-5 if has_own_rule else 1e-7)
