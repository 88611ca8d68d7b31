"""Every utility's slope, and a new utility that is no more than its class and its entry in the registry."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize
from support import gaussian, simulate, sinr_of

import vhetnet
from vhetnet.common import kernel
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.subcarriers import Band
from vhetnet.common.objectives import UTILITIES, Objective, Utility
from vhetnet.coordinator.pricing.elasticity import by_slope
from vhetnet.coordinator.pricing.goal import Goal

pytestmark = pytest.mark.solver


class LeastDelay(Utility):
    """Minus the time that each user needs for a bit. It states an exponent, so the kernel runs it."""

    name, label, exponent = "delay", "negative delay", 2

    def of_user(self, se):
        return -1 / (se * math.log(2))

    def slope(self, se):
        return 1 / (se * se * math.log(2))


class Lenient(Utility):
    """Between the sum rate and proportional fairness, and no power of the rate."""

    name, label, switches_off = "lenient", "sum of ln(1 + SE)", True

    def of_user(self, se):
        return np.log1p(se)

    def slope(self, se):
        return 1 / (1 + se)


@pytest.fixture(params=[LeastDelay(), Lenient()], ids=lambda utility: utility.name)
def new(request, monkeypatch):
    monkeypatch.setitem(UTILITIES, request.param.name, request.param)
    return request.param


@pytest.fixture(scope="module")
def channel():
    return gaussian(np.random.default_rng(0), 3, 3) * [10, 4, 2]


@pytest.mark.parametrize("band", [Band(), Band.of("band", 5, 2)], ids=["subcarrier", "band"])
@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize(
    "utility", [UTILITIES["pf"], UTILITIES["sum-rate"], LeastDelay(), Lenient()], ids=lambda u: u.name
)
def test_the_elasticity_is_the_slope_of_the_value(utility, antennas, band):
    objective, rng = Objective(utility, LayerMap(2, antennas), band), np.random.default_rng(0)
    sinr = 10 ** rng.uniform(-1, 2, (3, 2 * antennas))
    weights = objective.layers.for_layers(np.tile([1.0, 3.0], (3, 1)))
    found = by_slope(Goal(objective), sinr, weights)
    for lane, layer in np.ndindex(sinr.shape):
        step = np.zeros_like(sinr)
        step[lane, layer] = 1e-6
        up, down = (objective.value(sinr * np.exp(sign * step), weights)[lane] for sign in (1, -1))
        share = band.shares[lane] if band.shared else 1
        assert share * found[lane, layer] == pytest.approx(math.log(2) * (up - down) / 2e-6, rel=1e-5)


def test_a_new_utility_reaches_its_optimum_in_every_solver(new, channel):
    def value(flat):
        beams = flat.view(complex).reshape(3, 3)
        return new.of_user(np.log2(1 + sinr_of([channel], [beams / np.linalg.norm(beams)], 30))).sum()

    fair = vhetnet.solve([channel], 30, 30, "centralized").beamformers[0].ravel().view(float)
    best = -minimize(lambda flat: -value(flat), fair).fun
    assert best > value(fair) + 0.01
    settings = {"objective": new.name, "price.tolerance": 1e-6}
    for method, solver in ("price", "native"), ("compressed", "native"), ("centralized", "clarabel"):
        result = vhetnet.solve([channel], 30, 30, method, solver, settings=settings)
        assert (result.status, result.record["objective"]) == ("converged", new.name)
        assert result.record["objective_value"] == pytest.approx(best, abs=1e-3)


def test_a_new_utility_runs_alike_on_every_path(new, channel):
    found = []
    for path in kernel.paths():
        with kernel.using(path):
            found.append(vhetnet.solve([channel], 30, 30, "centralized", settings={"objective": new.name}))
    for result in found:
        assert result.se == pytest.approx(found[0].se, rel=2e-5)  # which is `centralized.tolerance`


@pytest.mark.parametrize("more", [{"method": "track"}, {"fairness": "band", "subcarriers": 2}], ids=str)
def test_a_new_utility_tracks_and_schedules(new, more):
    settings = {"method": "price", "users": 5, "macro.count": 1, "macro.antennas": 2, "haps.antennas": 4} | more
    own, fair = (np.array(simulate(settings | {"objective": name})["se"]) for name in (new.name, "pf"))
    assert new.of_user(own).sum() > new.of_user(fair).sum()


def test_an_unknown_objective_is_refused_with_the_known_ones(new):
    with pytest.raises(vhetnet.InputError, match=f"objective.*'max-min' or '{new.name}'"):
        simulate({"objective": "fair"})
