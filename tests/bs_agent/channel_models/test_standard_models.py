"""TR 38.901 and TR 38.811: against Sionna's and OpenNTN's figures, and against formulas worked by hand."""

import numpy as np
import pytest
from scipy.special import j0
from support import ROOT, simulate

import vhetnet
from benchmarks.channel_models import REFERENCE, STANDARD, measured
from vhetnet.bs_agent.channel_models.links import RadioLinks
from vhetnet.bs_agent.channel_models.non_terrestrial import Suburban
from vhetnet.bs_agent.channel_models.panel import progression
from vhetnet.bs_agent.channel_models.propagation import entry_loss_db
from vhetnet.bs_agent.channel_models.urban_macro import UrbanMacro
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.geography.earth import EARTH_RADIUS_M, slant_path
from vhetnet.common.scenario import build_scenario

WAVELENGTH_M = 299_792_458 / 2.545e9


def crowd(kind, spot, users, settings=None, **station):
    """One station over the origin, and many users who all stand on one spot."""
    entry = {"name": "s", "kind": kind, "position_m": [0, 0, 20_000 if kind == "haps" else 25], **station}
    keys = {"users": users, "users_per_station": 1, "model.user_positions_m": [spot] * users, "stations": [entry]}
    return build_scenario({}, STANDARD | keys | (settings or {}))


def links_of(scenario):
    return RadioLinks(scenario.model, scenario.stations[0], 0, scenario.users, 1, scenario.subcarriers or 1)


def channel_of(scenario, steps=0, station=0):
    return Simulated(scenario, scenario.stations[station]).channel(0, steps, "track")


def decibels(channel):
    return 10 * np.log10((np.abs(channel) ** 2).mean((0, 1)))


@pytest.mark.parametrize("area_m", REFERENCE)
def test_the_figures_are_those_of_sionna_and_openntn(area_m):
    ours, reference = measured(area_m, 24), REFERENCE[area_m]
    assert ours.gains_db == pytest.approx(reference.gains_db, abs=2.5)
    assert ours.modes == pytest.approx(reference.modes, abs=1)
    assert ours.se == pytest.approx(reference.se, rel=0.1)


def test_urban_macro_has_the_standards_states_losses_and_spreads():
    scenario = crowd("macro", [100, 0], 6000, antennas=1)
    model, gain_db = (
        UrbanMacro(links_of(scenario)),
        UrbanMacro(links_of(scenario)).mean_gain_db(links_of(scenario).start),
    )
    sight, spreads, direct_m = model.line_of_sight, model.spreads, np.hypot(100, 23.5)
    assert sight.mean() == pytest.approx(0.18 + 0.82 * np.exp(-100 / 63), abs=0.02)
    by_hand = {
        "LOS gain": (gain_db[sight], -(28 + 22 * np.log10(direct_m) + 20 * np.log10(2.545)), 4),
        "NLOS gain": (gain_db[~sight], -(13.54 + 39.08 * np.log10(direct_m) + 20 * np.log10(2.545)), 6),
        "K": (10 * np.log10(spreads.k_factor[sight]), 9, 3.5),
        "NLOS delay": (np.log10(spreads.delay_s[~sight]), -6.47 - 0.134 * np.log10(6), 0.39),
        "LOS azimuth": (np.log10(spreads.azimuth_deg[sight]), 0.92, 0.31),
        "LOS zenith": (np.log10(spreads.zenith_deg[sight]), 0.75 - 0.21, 0.4),
    }
    for name, (values, mean, sigma) in by_hand.items():
        assert (values.mean(), values.std()) == pytest.approx((mean, sigma), abs=0.08 * sigma), name
    assert np.corrcoef(gain_db[~sight], np.log10(spreads.delay_s[~sight]))[0, 1] == pytest.approx(-0.4, abs=0.05)
    assert np.mean(10 ** ((decibels(channel_of(scenario)) - gain_db) / 10)) == pytest.approx(1, abs=0.04)


def test_a_links_subcarriers_have_its_drawn_delay_spread():
    """Over many users, 1 − |correlation|² between close subcarriers is (2π·Δf·DS)², less a little for their scale."""
    scenario = crowd("macro", [900, 0], 400, {"subcarriers": 2, "model.subcarrier_spacing_khz": 1}, antennas=1)
    model = UrbanMacro(links := links_of(scenario))
    multipath = model._clusters[0]
    power = np.hstack([multipath._direct[:, None], np.tile(multipath._cluster[:, None], 20)]) ** 2
    tones = multipath._tones(slice(0, links.users))
    correlation = np.abs((power * tones[1] * tones[0].conj()).sum(1))
    np.testing.assert_allclose(np.sqrt(1 - correlation**2) / (2e3 * np.pi), model.spreads.delay_s, rtol=0.01)


@pytest.mark.parametrize(("high_loss_share", "wall_db", "sigma_db"), [(0, 11.99, 4.4), (1, 24.57, 6.5)])
def test_indoor_users_lose_the_wall_and_the_way_inside(high_loss_share, wall_db, sigma_db):
    links = links_of(
        crowd("macro", [300, 0], 5000, {"model.indoor_share": 0.8, "model.high_loss_share": high_loss_share})
    )
    indoor, _, height_m, depth_m, _ = links.buildings
    assert indoor.mean() == pytest.approx(0.8, abs=0.02)
    assert set(height_m[indoor]) == {1.5 + 3 * floor for floor in range(8)}
    assert depth_m[indoor].mean() == pytest.approx(25 / 3, rel=0.04)
    wall = (links.indoor_loss_db - 0.5 * depth_m)[indoor]
    assert (wall.mean(), wall.std()) == pytest.approx((wall_db, sigma_db), abs=0.3)
    assert not links.indoor_loss_db[~indoor].any()
    assert not UrbanMacro(links).spreads.k_factor[indoor].any()


def test_the_entry_loss_has_the_medians_of_p2109():
    level = entry_loss_db(3.5, np.array([False, True]), np.zeros(2), np.zeros(2))
    assert level == pytest.approx([15.72, 30.89], abs=0.01)


@pytest.mark.parametrize("model", ["free-space", "uma"])
def test_the_same_users_are_indoors_for_every_station(model):
    outdoors, mixed = (
        vhetnet.draw_network(0, settings=STANDARD | {"model.terrestrial": model, "model.indoor_share": share})[0]
        for share in (0, 0.5)
    )
    changed = np.array([~np.isclose(a, b, atol=0).all(0) for a, b in zip(outdoors, mixed, strict=True)])
    assert (changed == changed[0]).all()
    assert 0 < changed[0].sum() < 16


def test_the_slant_path_is_that_of_a_round_earth():
    path = slant_path(np.array([0, 20e3, 100e3, 500e3, 510e3]), 20e3, 0)
    rise = EARTH_RADIUS_M * np.sin(np.radians(path.elevation_deg))
    np.testing.assert_allclose(path.range_m, np.sqrt(rise**2 + 20e3**2 + 2 * 20e3 * EARTH_RADIUS_M) - rise)
    assert path.elevation_deg[0] == 90
    assert path.elevation_deg[3] > 0 > path.elevation_deg[4]  # the horizon is 504 km away


@pytest.mark.parametrize(
    ("name", "los", "clutter_db"),
    [("ntn-dense-urban", 0.398, 29), ("ntn-urban", 0.493, 29), ("ntn-suburban", 0.919, 18.42)],
)
def test_a_haps_at_30_degrees_has_the_tables_loss(name, los, clutter_db):
    scenario = crowd("haps", [34_300, 0], 8000, {"model.aerial": name}, antennas=1)
    source = Simulated(scenario, scenario.stations[0])
    model = source._class(links_of(scenario))
    excess_db = -model.mean_gain_db(model.links.start) - (32.45 + 20 * np.log10(2.545) + 20 * np.log10(39_750))
    assert model.line_of_sight.mean() == pytest.approx(los, abs=0.02)
    assert excess_db[model.line_of_sight].mean() == pytest.approx(0, abs=0.25)
    assert excess_db[~model.line_of_sight].mean() == pytest.approx(clutter_db, abs=1)
    assert np.mean(
        np.abs(source.channel(0)[0, 0] / 10 ** (model.mean_gain_db(model.links.start) / 20)) ** 2
    ) == pytest.approx(1, abs=0.04)


def test_a_haps_sees_each_user_in_one_direction_and_nobody_below_the_horizon():
    channel = channel_of(crowd("haps", [3000, 4000], 5, {"subcarriers": 3, "user_antennas": 2}))
    beam = np.kron(*(np.exp(-1j * np.pi * np.arange(8) * offset / np.hypot(5000, 20_000)) for offset in (3000, 4000)))
    np.testing.assert_allclose(channel / channel[:, :1], np.broadcast_to(beam[:, None], channel.shape), atol=0.005)
    assert not channel_of(crowd("haps", [800e3, 0], 5)).any()


@pytest.mark.parametrize(
    ("spot", "keys", "expected_db"),
    [
        ([1e4, 0], {}, 8),
        ([0, 1e4], {"bearing_deg": 0}, 8),
        ([0, 1e4], {"bearing_deg": 32.5}, 5),
        ([-1e4, 0], {}, -22),
        ([1e4, 0], {"tilt_deg": 32.5}, 5),
        ([23.5, 0], {"tilt_deg": 45}, 8),
        ([0, 1e4], {"bearing_deg": 10, "element_beamwidth_deg": 20, "element_gain_dbi": 17}, 14),
    ],
)
def test_an_element_has_its_pattern_where_it_is_turned(spot, keys, expected_db):
    isotropic, turned = (
        channel_of(crowd("macro", spot, 1, {"model.terrestrial": "free-space"}, **own))
        for own in ({}, {"element": "3gpp", **keys})
    )
    assert decibels(turned) - decibels(isotropic) == pytest.approx(expected_db, abs=0.05)


def test_an_upright_array_has_its_columns_level_and_its_rows_above_each_other():
    panel = links_of(crowd("macro", [1, 1], 1, antennas="3x2")).panel
    south_east, upward = np.array([[0.8, -0.6, 0], [0.8, 0, 0.6]])
    np.testing.assert_allclose(panel.response(south_east[None])[:, 0], np.exp(0.6j * np.pi * (np.arange(6) // 2)), 1e-6)
    np.testing.assert_allclose(panel.response(upward[None])[:, 0], np.exp(0.6j * np.pi * (np.arange(6) % 2)), 1e-6)
    turn = np.exp(1j * np.array([0.3, 2.0]))
    np.testing.assert_allclose(progression(2 * turn, turn, 273), 2 * turn ** np.arange(1, 274)[:, None])


def test_three_sectors_become_stations_that_share_their_large_scale_draws():
    scenario = build_scenario({}, STANDARD | {"macro.count": 2, "macro.sectors": 3, "macro.bearing_deg": 300})
    assert [(s.name, s.bearing_deg, s.element) for s in scenario.stations[:4]] == [
        ("mbs-1-1", 300, "3gpp"),
        ("mbs-1-2", 60, "3gpp"),
        ("mbs-1-3", 180, "3gpp"),
        ("mbs-2-1", 300, "3gpp"),
    ]
    rebuilt = build_scenario(scenario.model_dump(exclude={"macro", "haps"}))
    assert rebuilt.stations == scenario.stations
    first, second, _, elsewhere = (UrbanMacro(RadioLinks(scenario.model, s, 0, 16)) for s in scenario.stations[:4])
    np.testing.assert_array_equal(first.spreads, second.spreads)
    np.testing.assert_array_equal(first._gain_db(first.links.start), second._gain_db(second.links.start))
    assert not np.allclose(first._shadowing_db, elsewhere._shadowing_db)


@pytest.mark.parametrize(
    ("station", "message"),
    [({"sectors": 3, "csi": "h.npy"}, "cannot share one `csi`"), ({"heard_users": 4}, "needs `users_per_station`")],
)
def test_keys_that_cannot_hold_are_refused(station, message):
    with pytest.raises(vhetnet.InputError, match=message):
        build_scenario({"stations": [{"name": "a", **station}]})


def test_a_station_draws_the_same_channel_alone_as_in_its_network():
    settings = STANDARD | {"macro.sectors": 3, "model.indoor_share": 0.5, "haps.orbit_radius_m": 1500, "subcarriers": 2}
    whole = build_scenario({}, settings | {"radio.bandwidth_mhz": 20})
    assert whole.model.subcarrier_spacing_khz == 10_000
    for index in (4, 12):
        own = [whole.stations[index].model_dump(exclude_none=True)]
        alone = build_scenario(whole.model_dump(exclude={"macro", "haps"}) | {"stations": own})
        assert alone.world_digest(alone.stations[0]) == whole.world_digest(whole.stations[index])
        np.testing.assert_array_equal(channel_of(alone, 3), channel_of(whole, 3, index))


def test_a_given_spacing_goes_over_the_bandwidths():
    settings = {"radio.bandwidth_mhz": 20, "subcarriers": 4, "model.subcarrier_spacing_khz": 30}
    assert build_scenario({}, settings).model.subcarrier_spacing_khz == 30


def test_a_moving_user_without_line_of_sight_has_clarkes_correlation():
    scenario = crowd("macro", [1900, 1900], 300, {"model.speed_mps": 1.4}, antennas=4)
    source = Simulated(scenario, scenario.stations[0])
    scale = 10 ** (UrbanMacro(links_of(scenario)).mean_gain_db(links_of(scenario).start) / 20)
    first, *later = (source.channel(0, steps, "track") / scale for steps in (0, 1, 3))
    for channel, seconds in zip(later, (0.01, 0.03), strict=True):
        correlation = np.vdot(first, channel) / np.vdot(first, first)
        assert correlation == pytest.approx(j0(2 * np.pi * 1.4 / WAVELENGTH_M * seconds), abs=0.1)


def test_a_circling_haps_keeps_its_radius_and_shifts_its_direct_ray():
    scenario = crowd(
        "haps", [5000, 0], 200, {"model.step_s": 1e-4, "model.aerial": "ntn-suburban"}, orbit_radius_m=2000, antennas=1
    )
    links = links_of(scenario)
    places = np.array([[5000, 0] - links.geometry(steps).offsets_m[0, :2] for steps in (0, 1, 1e6)])
    np.testing.assert_allclose(np.hypot(*places.T), 2000)
    assert np.hypot(*(places[1] - places[0])) == pytest.approx(30 * 1e-4)
    strongest = np.argmax(Suburban(links).k_factor)
    turned = channel_of(scenario, 1)[0, 0, strongest] / channel_of(scenario)[0, 0, strongest]
    farther_m = links.geometry(1).distance_m[0] - links.start.distance_m[0]
    assert np.angle(turned.conj()) == pytest.approx(-2 * np.pi * farther_m / WAVELENGTH_M, rel=0.1)


def test_still_stations_are_scored_on_the_air_beside_a_circling_haps():
    record = simulate(STANDARD | {"method": "price", "haps.orbit_radius_m": 2000, "air.delay_s": 0.05})
    assert np.mean(record["on_air"]["se"]) < np.mean(record["se"])


@pytest.mark.parametrize("models", [{}, STANDARD])
def test_a_users_antennas_share_its_loss_and_fade_apart(models):
    macro, *_, haps = vhetnet.draw_network(1, settings=models | {"user_antennas": 2, "users": 60})[0]
    assert (macro.shape, haps.shape) == ((16, 120), (64, 120))
    gain_db = decibels(macro[None]).reshape(60, 2)
    assert np.corrcoef(gain_db.T)[0, 1] > 0.95
    unit = macro / np.linalg.norm(macro, axis=0)
    assert np.mean(np.abs((unit[:, ::2].conj() * unit[:, 1::2]).sum(0)) < 0.9) > 0.3  # narrow spreads give one mode


@pytest.mark.parametrize("name", ["urban", "sectors", "circling-haps", "real-estimates"])
def test_the_ready_scenarios_reach_every_user(name):
    channels = vhetnet.draw_network(0, ROOT / "deploy" / "scenarios" / f"{name}.toml")[0]
    assert all(np.isfinite(channel).all() and channel.all() for channel in channels)
