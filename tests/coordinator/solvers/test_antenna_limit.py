"""`power_limit = "antenna"`."""

import numpy as np
import pytest
from design_references import LeastPower, best_priced_value, max_min_by_bisection
from support import gaussian, simulate

import vhetnet
from vhetnet.bs_agent.solvers.budgets import Budgets
from vhetnet.bs_agent.solvers.response import PriceResponse
from vhetnet.common.maths.steering import achieved_by, prepare

pytestmark = pytest.mark.solver
PER_ANTENNA = {"power_limit": "antenna"}


def hottest(beams, power_dbm):
    """A station's highest power of an antenna, over its share of the budget."""
    return (np.abs(beams) ** 2).reshape(len(beams), -1).sum(1).max() * len(beams) / 10 ** (power_dbm / 10 - 3)


@pytest.mark.parametrize("method", ["price", "centralized", "centralized-rzf", "local-rzf", "mrt", "track"])
@pytest.mark.parametrize("seed", range(3))
def test_no_antenna_exceeds_its_share(method, seed):
    rng = np.random.default_rng(seed)
    channels = [gaussian(rng, rows, 3, 2) * 10 ** rng.uniform(-1, 2, (rows, 1, 1)) for rows in (2, 7)]
    loads = [hottest(own, 10) for own in vhetnet.solve(channels, 10, 0, method, settings=PER_ANTENNA).beamformers]
    assert 0.4 < max(loads) <= 1 + 1e-9


@pytest.mark.parametrize("seed", range(2))
def test_centralized_agrees_with_cvxpy(seed):
    rng = np.random.default_rng(seed)
    channels = [4 * gaussian(rng, rows, 3) for rows in (2, 4)]
    fair = vhetnet.solve(channels, 0, 0, "centralized", settings=PER_ANTENNA)
    assert LeastPower(channels, per_antenna=True)(2**fair.se - 1) == pytest.approx(1, abs=2e-3)  # no power to spare
    assert fair.pf == pytest.approx(
        vhetnet.solve(channels, 0, 0, "centralized", "clarabel", settings=PER_ANTENNA).pf, abs=2e-3
    )
    equal = vhetnet.solve(channels, 0, 0, "centralized", settings=PER_ANTENNA | {"objective": "max-min"})
    assert equal.se.min() == pytest.approx(max_min_by_bisection(channels, per_antenna=True), rel=2e-3)


@pytest.mark.parametrize(("shape", "error"), [((3, 3), 0), ((6, 2), 0), ((2, 4), 0.3)])
def test_a_stations_priced_beams_agree_with_cvxpy(shape, error):
    rng = np.random.default_rng(0)
    matrix, prices, errors = 3 * gaussian(rng, *shape), rng.uniform(0.1, 1, (2, shape[1])), np.full(shape[1], error)
    channel = prepare(matrix[None], errors[None] if error else None)
    beams = PriceResponse(Budgets(shape[:1], per_antenna=True)).beams(channel, prices[None])
    signal, leakage = achieved_by(channel, beams)[0]
    value = 2 * prices[0] @ signal - prices[1] @ leakage
    assert value == pytest.approx(best_priced_value(matrix, *prices, errors), rel=4e-3)


def test_its_cost_on_the_papers_networks():
    losses = []
    for seed in range(6):
        channels, power_dbm, noise_dbm = network = vhetnet.draw_network(seed)
        free, joint = (vhetnet.solve(*network, method) for method in ("price", "centralized"))
        limited = [vhetnet.solve(*network, method, settings=PER_ANTENNA) for method in ("price", "centralized")]
        backed_off = [own / hottest(own, power) ** 0.5 for own, power in zip(free.beamformers, power_dbm, strict=True)]
        backed_off_se = vhetnet.evaluate(channels, backed_off, noise_dbm).se
        losses.append([free.se - backed_off_se, free.se - limited[0].se, joint.se - limited[1].se])
    backing_off, price, centralized = np.mean(losses, (0, 2))
    assert centralized < 0.2
    assert price < 0.6 * backing_off


def test_price_sends_the_same_messages():
    records = [simulate({"method": "price"} | settings, metered=True) for settings in ({}, PER_ANTENNA)]
    assert [record["traffic"]["haps"]["down"]["scalars"] / record["rounds"] for record in records] == [32, 32]
