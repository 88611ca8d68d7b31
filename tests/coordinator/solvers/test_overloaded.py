"""More users than antennas, where the problem has many local optima."""

import numpy as np
import pytest
from support import gaussian

import vhetnet
from benchmarks.local_search import best_pf

pytestmark = pytest.mark.solver


def network(stations, antennas, users, seed):
    sizes = {"macro.count": stations - 1, "macro.antennas": antennas, "haps.antennas": antennas, "users": users}
    return vhetnet.draw_network(seed, settings=sizes)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "best_known"),
    [
        ((2, 1, 3, 10), 2.9265),
        ((2, 1, 4, 1), -0.018),
        ((2, 1, 4, 5), 0.5916),
        ((2, 2, 6, 4), 6.2684),
        ((3, 1, 4, 2), 6.7573),
        ((3, 1, 4, 8), 7.1467),
        ((5, 4, 24, 3), 41.5196),
    ],
    ids=str,
)
def test_networks_on_which_one_start_falls_short(case, best_known):
    result = vhetnet.solve(*network(*case), "centralized")
    assert (result.status, result.pf > best_known - 1e-3) == ("converged", True)


def test_a_tight_floor_converges():
    result = vhetnet.solve(*network(2, 2, 6, 0), "centralized", min_sinr_db=1.4196)
    assert (result.status, result.record["below_floor"], result.pf > 3.44) == ("converged", [], True)


@pytest.mark.slow
def test_fresh_networks_end_near_the_best_of_a_general_optimizer():
    networks = [network(2, 1, 3 + seed % 2, seed) for seed in range(200, 206)]
    gaps = [best_pf(*each, starts=8) - vhetnet.solve(*each, "centralized").pf for each in networks]
    assert np.maximum(gaps, 0).mean() < 0.06
    assert np.abs(gaps).min() < 1e-3  # so the reference is worth comparing with


def test_further_starts_are_for_overloaded_networks_alone():
    def starts(users, **settings):
        return vhetnet.solve(*network(2, 2, users, 0), "centralized", settings=settings).record.get("starts", 1)

    assert (starts(4), starts(5) > 24, starts(5, **{"centralized.starts": 3})) == (1, True, 3)


@pytest.mark.parametrize("seed", [1, 2])
def test_price_fills_the_budget_soon_where_interference_outweighs_the_noise(seed):
    """Plain steps raise the power by about 1/β in a round, and here end 2% of the rates short after 50 rounds."""
    channels = gaussian(np.random.default_rng(seed), 1, 4, 8)
    found = vhetnet.solve(channels, 60, 0, "price")
    optimum = vhetnet.solve(channels, 60, 0, "centralized", settings={"centralized.starts": 1})
    assert found.rounds <= 20
    assert 2 ** ((found.pf - optimum.pf) / 8) == pytest.approx(1, abs=0.01)
