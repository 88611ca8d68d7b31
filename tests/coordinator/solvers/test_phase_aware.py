"""The joint design for stations whose phases err."""

import numpy as np
import pytest
from design_references import max_min_by_bisection
from scipy.linalg import block_diag
from support import gaussian, simulate

import vhetnet
from vhetnet.coordinator.solvers.phase_error import aware_directions, coherence_of

pytestmark = pytest.mark.solver


def mean_se(method, degrees, **settings):
    settings |= {"method": method, "phase_error_deg": degrees}
    return np.mean([simulate(settings | {"seed": seed})["se"] for seed in range(4)])


@pytest.mark.parametrize(("rows", "users"), [([3, 2], 4), ([1, 2, 1, 2], 3)])
def test_directions_equal_the_inverse_written_out(rows, users):
    rng = np.random.default_rng(0)
    matrix, prices = 3 * gaussian(rng, sum(rows), users), rng.uniform(0.1, 2, users)
    coherence = coherence_of(rng.uniform(0, 30, len(rows)), rows)
    found = aware_directions(coherence, matrix[None], prices[None])[0]
    for user in range(users):
        others = (matrix * np.where(np.arange(users) == user, 0, prices)) @ matrix.conj().T
        own = block_diag(
            *(share * others[at, at] for share, at in zip(coherence.incoherent, coherence.rows, strict=True))
        )
        system = np.eye(len(matrix)) + own + coherence.coherent * others
        np.testing.assert_allclose(found[:, user], np.linalg.solve(system, matrix[:, user]), atol=1e-10)


def test_max_min_reaches_the_bisections_level():
    channels = list(6 * gaussian(np.random.default_rng(1), 2, 2, 3))
    settings = {"phase_aware": True, "phase_error_deg": 15, "objective": "max-min"}
    designed = vhetnet.solve(channels, 0, 0, "compressed", settings=settings).record["design"]["se"]
    coherence = np.exp(-(np.radians(15) ** 2))
    assert min(designed) == pytest.approx(max_min_by_bisection(channels, coherence=coherence), rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("degrees", "least_gain"), [(0, -1e-6), (0.25, -0.1), (1, 1.2), (5, 1.0), (20, -0.1)])
def test_it_beats_both_price_and_plain_compressed(degrees, least_gain):
    rival = max(mean_se(method, degrees) for method in ("price", "compressed"))
    assert mean_se("compressed", degrees, phase_aware=True) > rival + least_gain


@pytest.mark.parametrize("seed", [1, 5, 6])
def test_a_power_price_that_swings_comes_to_rest(seed):
    settings = {"csi_error_db": -30, "phase_error_deg": 3, "haps.phase_error_deg": 20, "phase_aware": True}
    record = simulate(settings | {"method": "centralized", "centralized.max_steps": 300, "seed": seed})
    assert record["status"] == "converged"


def test_it_combines_with_csi_error_and_unequal_stations():
    settings = {"csi_error_db": -30, "haps.phase_error_deg": 20}
    aware = [mean_se(method, 3, phase_aware=True, **settings) for method in ("compressed", "centralized")]
    assert aware[0] == pytest.approx(aware[1], abs=1e-3)
    assert aware[0] > max(mean_se(method, 3, **settings) for method in ("price", "compressed")) + 0.3
