"""The warnings for a scenario outside its models' ranges, and the bands of a HAPS."""

import pytest
from support import simulate

from vhetnet.common.scenario import build_scenario
from vhetnet.common.scenario_checks.model_ranges import RANGES, haps_band_warning, is_haps_band, range_warnings
from vhetnet.common.settings.model import CHANNEL_MODELS

URBAN = {"model.terrestrial": "uma", "model.aerial": "ntn-urban"}
RURAL = {"model.terrestrial": "rma", "model.aerial": "ntn-rural"}


def test_every_built_in_model_states_its_range():
    assert set(RANGES) == {name for models in CHANNEL_MODELS.values() for name in models}


@pytest.mark.parametrize(
    ("settings", "phrases"),
    [
        ({"model.carrier_ghz": 28}, ['"free-space" holds for carriers of 0.1 to 7.125 GHz, so at 28', '"rician"']),
        (URBAN | {"model.carrier_ghz": 28}, ['"uma" holds for carriers', "1.9 to 4 GHz"]),
        (RURAL | {"model.carrier_ghz": 0.7}, ['"ntn-rural" holds for carriers']),
        (RURAL | {"model.carrier_ghz": 0.7, "haps.enabled": False}, []),
        (URBAN | {"model.area_m": 28_000}, ["up to 5 km. Some users are farther"]),
        (URBAN | {"model.area_m": 28_000, "macro.count": 400}, []),
        (URBAN | {"macro.height_m": 60}, ["masts of 15 to 40 m. 'mbs-1' is 60 m high, and 3 more of the 4"]),
        (RURAL | {"macro.height_m": 60}, []),
        (RURAL | {"macro.height_m": 600, "model.user_height_m": 20}, ["10 to 150 m", "users at 1 to 10 m"]),
        (RURAL | {"macro.count": 0, "model.area_m": 300_000}, ["elevations from 10°"]),
        ({"model.carrier_ghz": 28, "stations": [{"name": "a", "csi": "h.npy"}]}, []),
    ],
)
def test_each_way_to_leave_a_range_has_one_warning(settings, phrases):
    found = range_warnings(build_scenario({}, settings))
    assert len(found) == len(phrases)
    assert all(phrase in text for phrase, text in zip(phrases, found, strict=True))


def test_the_warnings_are_in_the_result_and_the_same_for_every_seed():
    settings = URBAN | {"method": "mrt", "model.carrier_ghz": 28, "model.area_m": 28_000}
    first, second = (simulate(settings | {"seed": seed})["warnings"] for seed in (0, 1))
    assert first == second == range_warnings(build_scenario({}, settings))


def test_the_bands_of_a_haps():
    assert all(map(is_haps_band, (0.694, 0.763, 0.96, 1.8, 2.14, 2.545, 2.69)))
    assert not any(map(is_haps_band, (0.6, 1.5, 2.3, 3.5, 28)))
    assert haps_band_warning(2.545) is None
    assert haps_band_warning(3.5).startswith("3.5 GHz is in no band")
