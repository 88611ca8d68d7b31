"""Scenarios with a site list: positions, users, switching a station off, and every way to run one."""

import json

import numpy as np
import pytest
import shapely
from matplotlib.path import Path as Polygon
from pyproj import Geod
from support import ROOT

import vhetnet
from vhetnet.cli.channel_options import station_alone
from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.geography.projection import to_degrees
from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.common.scenario_checks.layout_warnings import layout_warnings
from vhetnet.common.simulation.world import user_positions

TOWN = ROOT / "deploy" / "scenarios" / "town.toml"
SITES = "name,latitude,longitude,height\nOld Mill,45.4,-75.7,30\nHarbour,45.405,-75.69,\nSt. Anne,45.395,-75.69,20\n"
SCENARIO = 'sites = "sites.csv"\nusers = 4\nmethod = "price"\n[haps]\ncount = 1\n[model]\nterrestrial = "uma"\n'
WGS84 = Geod(ellps="WGS84")


@pytest.fixture
def path(tmp_path):
    (tmp_path / "sites.csv").write_text(SITES)
    (tmp_path / "s.toml").write_text(SCENARIO)
    return tmp_path / "s.toml"


def users_of(scenario):
    return user_positions(scenario.model, scenario.users, scenario.seed)


@pytest.mark.parametrize("latitude, longitude", [(45.4, -75.7), (-16.8, 179.99), (69.6, 18.9)])
def test_metres_keep_distances_and_bearings_and_turn_back_into_degrees(latitude, longitude):
    bearings, distances = [0, 90, 200, 300], [0, 3000, 1500, 2500]
    longitudes, latitudes, _ = WGS84.fwd([longitude] * 4, [latitude] * 4, bearings, distances)
    sites = [{"name": f"s{n}", "latitude": latitudes[n], "longitude": longitudes[n]} for n in range(4)]
    scenario = build_scenario({"stations": sites})
    positions = np.array([station.position_m for station in scenario.stations])
    east, north = (positions[1:, :2] - positions[0, :2]).T
    np.testing.assert_allclose(np.hypot(east, north), distances[1:], atol=0.01)
    np.testing.assert_allclose(np.degrees(np.arctan2(east, north)) % 360, bearings[1:], atol=0.05)
    np.testing.assert_allclose(to_degrees(scenario.model, positions), np.transpose([latitudes, longitudes]), atol=1e-7)
    assert (positions[:, :2] > 0).all() and (positions[:, :2] < scenario.model.area_m).all()


def test_sites_take_their_tiers_keys_and_can_be_amended(path):
    scenario = load_scenario(
        path, {"macro.height_m": 12, "stations.St. Anne.sectors": 3, "stations.haps.power_dbm": 40}
    )
    names = ["Old Mill", "Harbour", "St. Anne-1", "St. Anne-2", "St. Anne-3", "haps"]
    assert [station.name for station in scenario.stations] == names
    assert [station.position_m[2] for station in scenario.stations] == [30, 12, 20, 20, 20, 20_000]
    assert scenario.station("haps").position_m[:2] == (scenario.model.area_m / 2,) * 2
    assert scenario.station("haps").power_dbm == 40
    with pytest.raises(InputError, match="'Harbor' is not among the `sites`, and has no position; did you mean"):
        load_scenario(path, {"stations": [{"name": "Harbor", "power_dbm": 30}]})
    with pytest.raises(InputError, match=r"leave `macro\.count` out"):
        load_scenario(path, {"macro.count": 3})


def test_users_are_uniform_among_the_sites(path):
    scenario = load_scenario(path, {"model.placement.margin_m": 200})
    users = user_positions(scenario.model, 20_000, 0)
    np.testing.assert_array_equal(users[:4], users_of(scenario))

    corners = np.array([station.position_m[:2] for station in scenario.stations[:3]])
    square = np.random.default_rng(0).uniform(0, scenario.model.area_m, (100_000, 2))

    def distance_to_triangle(points):
        edges = np.roll(corners, 1, 0) - corners
        along = np.clip(((points[:, None] - corners) * edges).sum(2) / (edges**2).sum(1), 0, 1)
        distances = np.linalg.norm(points[:, None] - corners - along[..., None] * edges, axis=2).min(1)
        return np.where(Polygon(corners).contains_points(points), 0, distances)

    assert 195 < distance_to_triangle(users).max() <= 200.01
    reference = square[distance_to_triangle(square) <= 200]
    cells = [np.linspace(0, scenario.model.area_m, 6)] * 2
    found, expected = (np.histogram2d(*points.T, cells)[0] / len(points) for points in (users, reference))
    np.testing.assert_allclose(found, expected, atol=0.008)


def test_a_far_site_draws_no_users_to_it(path):
    before = users_of(load_scenario(path))
    (path.parent / "sites.csv").write_text(SITES + "Typo,46.4,-75.7,25\n")
    with pytest.warns(InputWarning, match="line 5: 'Typo' is far"):
        scenario = load_scenario(path)
    np.testing.assert_allclose(users_of(scenario), before, atol=0.5)
    assert layout_warnings(scenario) == []


def test_a_hot_spot_holds_its_share(path):
    spot = {"latitude": 45.4, "longitude": -75.7, "radius_m": 10, "share": 0.3}
    scenario = load_scenario(path, {"model.placement.hot_spots": [spot]})
    users = user_positions(scenario.model, 5000, 0)
    distances = np.linalg.norm(users - scenario.station("Old Mill").position_m[:2], axis=1)
    assert (distances <= 10).mean() == pytest.approx(0.3, abs=0.02)
    assert (distances <= 5).mean() == pytest.approx(0.075, abs=0.012)
    with pytest.raises(InputError, match=r"add up to 1\.2"):
        load_scenario(path, {"model.placement.hot_spots": [spot] * 4})


def test_users_from_a_file_can_be_fewer_or_more(path):
    rows = [(45.4 + n / 2000, -75.695) for n in range(6)]
    (path.parent / "users.csv").write_text(
        "user,lat,lon\n" + "".join(f"u{n},{a},{b}\n" for n, (a, b) in enumerate(rows))
    )
    path.write_text(SCENARIO.replace("users = 4\n", "") + 'placement.file = "users.csv"\n')
    scenario = load_scenario(path)
    listed = users_of(scenario)
    assert scenario.user_names == tuple(f"u{n}" for n in range(6))
    np.testing.assert_allclose(to_degrees(scenario.model, listed), rows, atol=1e-7)
    two, four, many = (users_of(load_scenario(path, {"users": count})) for count in (2, 4, 15))
    assert set(map(tuple, two)) < set(map(tuple, four)) < set(map(tuple, listed))
    np.testing.assert_array_equal(many[:6], listed)
    apart = np.linalg.norm(many[6:, None] - listed, axis=2).min(1)
    assert apart.min() > 0 and apart.max() <= 20


def test_rows_with_a_population_are_drawn_in_proportion(path):
    (grid := path.parent / "grid.csv").write_text("lat,lon,population\n45.4,-75.7,30\n45.4,-75.695,0\n45.4,-75.69,10\n")
    scenario = load_scenario(path, {"model.placement.file": str(grid), "model.placement.spread_m": 0})
    longitudes = to_degrees(scenario.model, user_positions(scenario.model, 4000, 0))[:, 1].round(5)
    assert [(longitudes == each).mean() for each in (-75.7, -75.695, -75.69)] == pytest.approx(
        [0.75, 0, 0.25], abs=0.02
    )


def test_users_fill_polygons_evenly_and_by_their_weights(path):
    hook = shapely.Polygon([(0, 0), (4, 0), (4, 1), (1, 1), (1, 4), (0, 4)], [[(0.2, 0.2), (0.8, 0.2), (0.5, 0.8)]])
    shapes = [shapely.transform(s, lambda xy: xy / 500 + (-75.7, 45.4)) for s in (hook, shapely.box(2, 2, 3, 3))]
    rows = "".join(f'"{shape.wkt}",{people}\n' for shape, people in zip(shapes, (30, 10), strict=True))
    (areas := path.parent / "areas.csv").write_text(f"WKT,population\n{rows}")
    scenario = load_scenario(path, {"model.placement.file": str(areas)})
    latitudes, longitudes = to_degrees(scenario.model, user_positions(scenario.model, 8000, 0)).T
    shares = [shapely.contains_xy(shape, longitudes, latitudes).mean() for shape in shapes]
    assert shares == pytest.approx([0.75, 0.25], abs=0.015) and sum(shares) > 0.999
    assert (latitudes > 45.406).mean() == pytest.approx(0.75 / hook.area, abs=0.012)


def test_numbers_that_might_be_weights_get_a_warning(path):
    (grid := path.parent / "grid.csv").write_text("X,Y,Z\n-75.7,45.4,0.5\n-75.69,45.4,9000\n")
    with pytest.warns(InputWarning, match="all rows weigh the same, since 'Z' is not read"):
        load_scenario(path, {"model.placement.file": str(grid)})


@pytest.mark.parametrize(
    "off, kept", [({"haps.enabled": False}, [0, 1, 2]), ({"stations.old mill.enabled": False}, [1, 2, 3])]
)
@pytest.mark.parametrize("on_a_grid", [False, True])
def test_a_switch_changes_no_other_stations_channel(path, off, kept, on_a_grid):
    if on_a_grid:
        path.write_text("".join(f'[[stations]]\nname = "{name}"\n' for name in ("Old Mill", "b", "c", "haps")))
    everyone, others = (vhetnet.draw_network(3, path, settings)[0] for settings in ({}, off))
    assert len(others) == 3
    for position, channel in zip(kept, others, strict=True):
        np.testing.assert_array_equal(channel, everyone[position])


def test_what_is_switched_off_says_so(path):
    with pytest.raises(InputError, match="'haps' is switched off"):
        station_alone(path, {"haps.enabled": False}, "haps", {}, {})
    with pytest.raises(InputError, match="every station is switched off"):
        load_scenario(path, {"haps.enabled": False, "macro.enabled": False})


def test_with_or_without_the_haps_is_one_sweep_that_notices_an_edited_list(path):
    study = {"vary": {"haps.enabled": [False, True], "users": [2, 3]}, "networks": 1, "out": path.parent / "study"}
    rows = vhetnet.sweep(path, **study)
    channels, powers, noise = vhetnet.draw_network(0, path, {"users": 3})
    pf = {row["haps.enabled"]: row["pf"] for row in rows if row["users"] == 3}
    assert pf[False] == pytest.approx(vhetnet.solve(channels[:3], powers[:3], noise, "price").pf)
    assert pf[True] == pytest.approx(vhetnet.solve(channels, powers, noise, "price").pf)
    (path.parent / "sites.csv").write_text(SITES.replace(",30", ",31"))
    with pytest.raises(InputError, match="a study with other settings"):
        vhetnet.sweep(path, **study)


@pytest.mark.slow
def test_separate_agents_agree_with_the_coordinator_on_the_town(lab):
    (lab.folder / "sites.csv").write_text(SITES.replace("45.395,-75.69", "-75.69,45.395"))
    lab.scenario(SCENARIO + "placement.hot_spots = [{ latitude = 45.4, longitude = -75.7, share = 0.5 }]\n")
    off = "--set", "stations.Harbour.enabled=false"
    coordinator = lab.coordinator(*off)
    agents = [lab.agent(name) for name in ("Old Mill", "St. Anne", "haps")]
    assert "warning: sites.csv, line 4: latitude and longitude seem swapped" in coordinator.ends()
    assert [agent.wait(90) for agent in agents] == [0, 0, 0]
    with pytest.warns(InputWarning):
        network = vhetnet.draw_network(0, lab.folder / "s.toml", {"stations.Harbour.enabled": False})
    assert lab.result()["pf"] == pytest.approx(vhetnet.solve(*network, "price").pf)


def test_the_ready_town_has_19_sites_and_a_haps_and_survives_json():
    scenario = load_scenario(TOWN)
    assert [station.kind for station in scenario.stations] == ["macro"] * 19 + ["haps"]
    again = build_scenario(json.loads(scenario.model_dump_json(exclude={"macro", "haps"})))
    assert [again.world_digest(each) for each in again.stations] == list(map(scenario.world_digest, scenario.stations))
