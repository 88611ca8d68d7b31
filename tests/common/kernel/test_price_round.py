"""The steps of a round of `price` in the C kernel, against the NumPy code."""

import numpy as np
import pytest
from hypothesis import given
from kernel_support import cases, each_compiled_path, on_both, seeded
from numpy.testing import assert_allclose
from support import gaussian

import vhetnet
from vhetnet.bs_agent.solvers.priced import first_guess
from vhetnet.common.kernel.price_round import network_totals
from vhetnet.common.objectives import PF, UTILITIES, Utility

pytestmark = each_compiled_path


class Harmonic(Utility):
    name, label, exponent = "harmonic", "Harmonic", 2

    def of_user(self, se):
        return -1 / (se * np.log(2))

    def slope(self, se):
        return 1 / (se * se * np.log(2))


@seeded
@given(cases())
def test_first_guess(path, case):
    lanes, _, users = case.channel.matrix.shape
    prices, beams = case.rng.uniform(0.1, 9, (lanes, 2, users)), gaussian(case.rng, *case.channel.matrix.shape)
    beams[..., 1::3] = 0
    assert_allclose(*on_both(path, lambda: first_guess(case.channel, prices, beams)), rtol=1e-10)


def test_proportional_fairness(path):
    sinr, weights = np.array([[0, 1e-90, 1e-9], [3, 15, 1e20]]), np.array([[1.0, 2, 3], [1, 5, 0]])
    compiled, expected = on_both(path, lambda: PF.of_sinr(sinr, weights))
    assert_allclose(compiled, expected, rtol=1e-13)
    assert compiled[1] == pytest.approx(1 + 5 * 2)


@pytest.mark.parametrize(
    "settings",
    [{}, {"weights": [1, 9, 2, 0.1, 1]}, {"min_sinr_db": 12}, {"float32": True}, {"objective": "harmonic"}],
    ids=str,
)
def test_every_round_is_the_same(path, settings, monkeypatch):
    monkeypatch.setitem(UTILITIES, "harmonic", Harmonic())
    rng = np.random.default_rng(0)
    channels = [gaussian(rng, antennas, 5, 3) * [[1], [3], [0], [1], [0.4]] for antennas in (6, 4, 3)]
    rounds = on_both(path, lambda: vhetnet.solve(channels, 20, 0, "price", settings=settings, details=True).history)
    compiled, expected = ([(line["objective"], line["residual"]) for line in lines[1:]] for lines in rounds)
    assert len(expected) > 2
    assert_allclose(compiled, expected, rtol=1e-4)


def test_the_links_must_be_whole_stations(path):
    with pytest.raises(ValueError, match="do not fit"):
        on_both(path, lambda: network_totals(np.ones((1, 2, 7)), np.ones((1, 3)), 0))
