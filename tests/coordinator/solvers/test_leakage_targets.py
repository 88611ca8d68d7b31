"""Targets against an independent solver, and against the joint beams that they stand for."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import gaussian

from vhetnet.bs_agent.solvers.priced import LeakageTargets, priced_beams
from vhetnet.common.maths.batch import adjoint, total_power
from vhetnet.common.maths.steering import prepare
from vhetnet.coordinator.solvers.leakage_targets import Drift, agree, coded_for_stations

USERS = 5
HOLLOW = 1 - np.eye(USERS)


def network(rows=(3, 6, 5), gain=30):
    rng = np.random.default_rng(0)
    channels = [gain * gaussian(rng, 1, count, USERS) for count in rows]
    return rng, channels, rng.lognormal(-2, 0.5, (1, 2, USERS)), rng.uniform(0.5, 2, (1, len(rows)))


def beams_at(channel, prices, targets, power_price):
    """A station's beams at a given λ, by one linear system for each layer."""
    columns = []
    for layer, (signal_price, others) in enumerate(zip(prices[0], HOLLOW * prices[1], strict=True)):
        system = power_price * np.eye(len(channel)) + channel * others @ channel.conj().T
        wanted = signal_price * channel[:, layer] + channel @ (others * targets[:, layer])
        columns.append(np.linalg.solve(system, wanted))
    return np.transpose(columns)


@pytest.mark.parametrize(("rows", "price_scale"), [(3, 1), (7, 1), (3, 1e-4)], ids=["few", "many", "power to spare"])
def test_a_station_finds_the_best_beams_for_its_targets(rows, price_scale):
    rng, (matrix,), prices, _ = network((rows,), gain=3)
    prices[:, 0] *= price_scale
    targets, error = 0.2 * gaussian(rng, 1, USERS, USERS), np.full((1, USERS), 0.01)
    found = priced_beams(
        prepare(matrix, error), prices, np.ones((1, 1)), targets=LeakageTargets.for_each_lane(targets), tolerance=1e-6
    )[0][0]

    beams = cp.Variable((rows, USERS), complex=True)
    amplitudes, (signal_price, leakage_price) = matrix[0].conj().T @ beams, prices[0]
    missed = cp.sum_squares(cp.multiply(HOLLOW * np.sqrt(leakage_price)[:, None], amplitudes - targets[0]))
    cost = missed + (error[0] @ leakage_price) * cp.sum_squares(beams) - 2 * signal_price @ cp.real(cp.diag(amplitudes))
    cp.Problem(cp.Minimize(cost), [cp.sum_squares(beams) <= 1]).solve(cp.CLARABEL)
    assert_allclose(found, beams.value, atol=2e-4)
    assert (np.linalg.norm(found) == pytest.approx(1)) == (price_scale == 1)


def test_no_targets_give_the_beams_of_price():
    _, (_, matrix, _), prices, _ = network()
    found, _ = priced_beams(
        prepare(matrix),
        prices,
        np.ones((1, 1)),
        targets=LeakageTargets.for_each_lane(np.zeros((1, USERS, USERS), complex)),
    )
    assert_allclose(found, priced_beams(prepare(matrix), prices, np.ones((1, 1)))[0], atol=1e-9)
    assert total_power(found) == pytest.approx(1)


@pytest.mark.parametrize("phase_error_deg", [None, np.array([2.0, 20, 0])])
def test_each_station_alone_finds_its_part_of_the_joint_beams(phase_error_deg):
    _, channels, prices, power_price = network()
    agreement = agree(channels, prices, power_price, phase_error_deg)
    for station, (matrix,) in enumerate(channels):
        own = prices[0] * [[agreement.signal_share[station]], [1]]
        beams = beams_at(matrix, own, agreement.targets[0, station], power_price[0, station])
        assert_allclose(matrix.conj().T @ beams, agreement.amplitudes[0, station], rtol=1e-6, atol=1e-6)


CARRIED = np.array([[1, 1, 0, 1, 0], [1, 0, 1, 1, 0], [0, 0, 1, 1, 0]], bool)


@pytest.mark.parametrize("degrees", [0.0, 20.0])
def test_a_layer_is_cancelled_by_the_stations_that_carry_it(degrees):
    """Against one linear system for each layer, on the antennas of those stations."""
    _, channels, prices, power_price = network()
    agreement = agree(channels, prices, power_price, np.full(3, degrees), carried=CARRIED)
    matrix, owner = np.concatenate(channels, 1)[0], np.repeat(range(3), (3, 6, 5))
    coherent, joint = np.where(owner == owner[:, None], 1, np.exp(-(np.radians(degrees) ** 2))), 0 * matrix
    for layer, rows in enumerate(CARRIED[owner].T):
        system = np.diag(power_price[0, owner]) + coherent * (matrix * HOLLOW[layer] * prices[0, 1] @ matrix.conj().T)
        joint[rows, layer] = np.linalg.solve(system[rows][:, rows], prices[0, 0, layer] * matrix[rows, layer])
    for station, rounded in enumerate(coded_for_stations(agreement, 1e-5)):
        own = prices[0] * [CARRIED[station], np.ones(USERS)]
        beams = beams_at(channels[station][0], own, rounded[0], power_price[0, station])
        assert_allclose(beams, joint[owner == station], atol=1e-4)


def test_the_drift_allowance_gives_the_mean_response_to_drifted_channels():
    rng, channels, prices, power_price = network((12, 16), gain=3)
    variance = rng.uniform(1, 3, (1, 2, USERS))
    agreement = agree(channels, prices, power_price, drift=Drift(variance, np.array([12, 16])))
    blind = agree(channels, prices, power_price)

    def miss(agreed):
        drifted = channels[0][0] + np.sqrt(variance[0, 0]) * gaussian(np.random.default_rng(1), 300, 12, USERS)
        made = [each.conj().T @ beams_at(each, prices[0], agreed.targets[0, 0], power_price[0, 0]) for each in drifted]
        return np.linalg.norm(np.mean(made, 0) - agreed.amplitudes[0, 0])

    assert miss(agreement) < 0.3 * miss(blind)


def test_later_stations_cancel_the_rounding_of_earlier_ones():
    _, channels, prices, power_price = network((6, 6, 6), gain=300)
    agreement, step = agree(channels, prices, power_price), 0.02
    sent = coded_for_stations(agreement, step)
    errors = [
        (adjoint(matrix)[0] @ beams_at(matrix[0], prices[0], targets[0], price) - agreed) * HOLLOW
        for matrix, targets, price, agreed in zip(channels, sent, power_price[0], agreement.amplitudes[0], strict=True)
    ]
    first, together = (np.linalg.norm(np.sqrt(prices[0, 1, :, None]) * error) for error in (errors[0], sum(errors)))
    assert together < 1.5 * step * np.sqrt(HOLLOW.sum() / 6) < first / 10
    assert len(sent[0].wire_form[2]) < len(sent[-1].wire_form[2])
