"""Warnings of layouts that look like mistakes, and of keys that a sweep varies in vain."""

import numpy as np
import pytest
from support import ROOT, simulate

import vhetnet
from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.common.scenario_checks.layout_warnings import layout_warnings


def listed(*positions, haps=None, **settings):
    stations = [{"name": f"s{n}", "position_m": position} for n, position in enumerate(positions)]
    platform = [] if haps is None else [{"name": "haps", **haps}]
    return {"method": "price", "users": 2, "stations": stations + platform, **settings}


DEGREES = [47.3, 8.5, 25], [47.31, 8.515, 25], [47.295, 8.52, 25]
CENTRED = [-1000, -500, 25], [1000, -500, 25], [0, -1200, 25]
NEAR_THE_ORIGIN = {"model.user_positions_m": [[0, -600], [100, -900]]}
MISTAKES = {
    "degrees": (listed(*DEGREES, haps={}), "stations .* degrees"),
    "kilometres": (listed([1, 1, 25], [3, 3, 25]), "kilometres"),
    "users in degrees": ({"users": 2, "model.user_positions_m": [[47.3, 8.5], [47.31, 8.51]]}, "users .* degrees"),
    "centred": (listed(*CENTRED, haps={}), r"away from the users and station 'haps'.*\(0, 0\).*origin"),
    "centred, with users": (listed(*CENTRED, haps={}, **NEAR_THE_ORIGIN), "away from station 'haps'"),
    "map coordinates": (listed([465e3, 5247e3, 25], [466e3, 5248e3, 25]), "away from the users:"),
    "horizon": (listed(haps={"position_m": [800e3, 0, 20e3]}), "below the horizon of 2 of the 2 users"),
    "height in km": ({"haps.height_m": 20}, "only 20 m up"),
}


@pytest.mark.parametrize(("settings", "message"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_gets_one_warning_in_the_result_and_in_python(settings, message):
    with pytest.warns(UserWarning, match=message) as caught:
        vhetnet.draw_network(settings=settings)
    assert simulate(settings | {"method": "mrt"})["warnings"] == [str(warning.message) for warning in caught]
    assert len(caught) == 1


def test_sound_layouts_get_none():
    sound = [
        listed(*CENTRED, **NEAR_THE_ORIGIN),
        listed([-500, -500, 25], [4500, 4500, 25]),  # around the square
        listed([0, 0, 25], [0, 0, 25]),
        listed([1, 1, 3], [4, 4, 3], **{"model.area_m": 10}),
        {"stations": [{"name": f"s{n}", "position_m": place, "csi": "h.npy"} for n, place in enumerate(DEGREES)]},
    ]
    scenarios = [build_scenario({}, settings) for settings in sound]
    scenarios += map(load_scenario, (ROOT / "deploy" / "scenarios").glob("*.toml"))
    assert [warning for scenario in scenarios for warning in layout_warnings(scenario)] == []


@pytest.mark.parametrize(
    ("files", "key", "values", "message"),
    [
        ("ab", "model.terrestrial", ["uma", "free-space"], "no effect on channel files"),
        ("ab", "macro.antennas", [4, 16], "no effect on channel files"),
        ("a", "model.terrestrial", ["uma-nlos", "free-space"], "no effect on channel files"),
        ("a", "stations.a.tilt_deg", [0, 9], "no effect on channel files"),
        ("", "model.delay_spread_ns", [10, 300], "do not use it"),
        ("", "haps.height_m", [20_000, 900_000], None),
        ("a", "model.aerial", ["rician", "ntn-urban"], None),
        ("ab", "macro.power_dbm", [30, 40], None),
    ],
)
def test_a_sweep_warns_of_a_key_that_changes_no_channel(tmp_path, recwarn, files, key, values, message):
    np.save(tmp_path / "h.npy", 1e-6j * np.eye(4, 2))
    stations = [{"name": "a", "kind": "macro"}, {"name": "b", "kind": "haps"}]
    stations = [station | {"csi": tmp_path / "h.npy"} if station["name"] in files else station for station in stations]
    rows = vhetnet.sweep(None, {key: values}, "mrt", 1, settings={"users": 2, "stations": stations})
    said = "".join(str(warning.message) for warning in recwarn)
    assert (rows[0]["pf"] == rows[1]["pf"]) == (message is not None)
    assert (f"'{key}' changes no channel" in said and message in said) if message else said == ""
