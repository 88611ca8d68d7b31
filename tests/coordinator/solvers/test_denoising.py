"""An estimate's error must not pass for spatial modes."""

import numpy as np
import pytest
from support import gaussian, simulate

import vhetnet
from vhetnet.common.maths.denoising import denoised, is_mostly_error

pytestmark = pytest.mark.solver
TOWN = {
    "users": 24,
    "macro.count": 2,
    "model.area_m": 1000,
    "model.terrestrial": "uma",
    "model.aerial": "ntn-urban",
    "haps.antennas": "32x32",
    "csi_error_db": -25,
    "track.frames": 5,
}


def estimate_of(rng, truth, nmse_db=-20):
    return truth + gaussian(rng, *truth.shape) * np.sqrt(10 ** (nmse_db / 10) * (np.abs(truth) ** 2).mean(1))[:, None]


@pytest.mark.parametrize("shape", [(200, 30), (30, 200)], ids=str)
def test_only_the_error_within_the_true_modes_is_left(shape):
    """A matrix of rank r has r·(N + U − r) degrees of freedom, and no estimator is rid of the error in those."""
    rng, (antennas, users) = np.random.default_rng(0), shape
    truth = gaussian(rng, 2, antennas, 3) @ gaussian(rng, 2, 3, users) * 10 ** rng.uniform(-3, 3, users)
    found = denoised(estimate_of(rng, truth), -20)
    nmse = np.mean((np.abs(found - truth) ** 2).sum(1) / (np.abs(truth) ** 2).sum(1))
    assert nmse == pytest.approx(0.01 * 3 * (antennas + users - 3) / (antennas * users), rel=0.2)


def test_a_channel_of_full_rank_and_its_unreached_users_stay():
    estimate = gaussian(np.random.default_rng(0), 2, 32, 8)
    estimate[0, :, 3] = estimate[1] = 0
    found = denoised(estimate, -30)
    np.testing.assert_allclose(found, estimate, atol=0.02)
    assert not found[0, :, 3].any() and not found[1].any()


@pytest.mark.parametrize("method", ["price", "compressed", pytest.param("track", marks=pytest.mark.slow)])
def test_a_large_platform_or_more_power_does_not_lower_the_pf(method):
    loud, quiet, none = (
        simulate(TOWN | {"method": method} | more) for more in ({}, {"haps.power_dbm": 32}, {"haps.count": 0})
    )
    assert loud["pf"] > quiet["pf"] - 0.5 > none["pf"]
    assert loud["pf"] > simulate(TOWN | {"method": method, "denoise": False})["pf"] + 2
    assert loud["design"]["pf"] < loud["pf"] + 2


@pytest.mark.parametrize(
    ("modes", "denoise", "warned"), [(3, None, True), (3, True, False), (3, False, False), (16, None, False)]
)
def test_a_measured_estimate_of_few_modes_gets_a_warning_until_denoise_is_set(modes, denoise, warned):
    rng = np.random.default_rng(0)
    estimate = estimate_of(rng, gaussian(rng, 1, 32, modes) @ gaussian(rng, 1, modes, 12))[0]
    result = vhetnet.solve([estimate], 30, 20, "price", csi_error_db=-20, settings={"denoise": denoise})
    assert ["few spatial modes at 'station-0'" in text for text in result.warnings] == [True] * warned


@pytest.mark.parametrize("shape", [(4, 4), (16, 16), (64, 16), (8, 32)], ids=str)
def test_independent_fading_is_not_taken_for_few_modes(shape):
    rng = np.random.default_rng(0)
    for nmse_db in -30, -15, -10, -3:
        assert not any(is_mostly_error(each, nmse_db) for each in estimate_of(rng, gaussian(rng, 10, *shape), nmse_db))
