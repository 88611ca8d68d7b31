"""TR 38.901's rural macro, against its formulas as the standard prints them."""

import numpy as np
import pytest
from numpy import log10

from vhetnet.bs_agent.channel_models.links import RadioLinks
from vhetnet.bs_agent.channel_models.rural_macro import RuralMacro
from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.scenario import build_scenario


def crowd(ground_m, carrier_ghz=2.545, mast_m=35, users=3000, **model):
    spots = {"user_positions_m": [[ground_m, 0]] * users}
    return build_scenario(
        {
            "users": users,
            "users_per_station": 1,
            "model": {"terrestrial": "rma", "carrier_ghz": carrier_ghz, **spots, **model},
            "stations": [{"name": "mast", "position_m": [0, 0, mast_m], "antennas": 4, "heard_users": users}],
        }
    )


def model_of(scenario):
    return RuralMacro(RadioLinks(scenario.model, scenario.stations[0], 0, scenario.users))


def los_loss_db(ground_m, f, mast_m):
    def near(d):
        return 20 * log10(40 * np.pi * d * f / 3) + 0.478 * log10(d) - 0.701 + 0.0014 * d

    direct_m, breakpoint_m = np.hypot(ground_m, mast_m - 1.5), 2 * np.pi * mast_m * 1.5 * f / 0.3
    return near(direct_m) if ground_m < breakpoint_m else near(breakpoint_m) + 40 * log10(direct_m / breakpoint_m)


@pytest.mark.parametrize(("link", "loss_db"), [((10_000, 0.7, 45), 152.0), ((2000, 2.545, 60), 133.3)])
def test_the_median_loss_of_the_drawn_channel_is_the_standards(link, loss_db):
    scenario = crowd(*link)
    channel, model = Simulated(scenario, scenario.stations[0]).channel(0), model_of(scenario)
    assert np.median(-10 * log10((np.abs(channel) ** 2).mean((0, 1)))) == pytest.approx(loss_db, abs=2.5)
    assert model._path_loss_db(model.links.start)[~model.line_of_sight] == pytest.approx(loss_db, abs=0.05)


@pytest.mark.parametrize(("link", "sigma_db"), [((300, 2.545, 35), 4), ((900, 0.7, 20), 6)])
def test_a_line_of_sight_has_its_chance_loss_and_shadowing_on_either_side_of_the_breakpoint(link, sigma_db):
    model = model_of(crowd(*link))
    sight, gain_db = model.line_of_sight, model.mean_gain_db(model.links.start)
    assert sight.mean() == pytest.approx(np.exp(-(link[0] - 10) / 1000), abs=0.03)
    assert model._path_loss_db(model.links.start)[sight] == pytest.approx(los_loss_db(*link), abs=0.03)
    assert (gain_db[sight].std(), gain_db[~sight].std()) == pytest.approx((sigma_db, 8), rel=0.08)


def test_the_spreads_are_the_tables():
    model = model_of(crowd(700, users=6000))
    sight, (k, *spreads, offset_deg) = model.line_of_sight, model.spreads
    delay, azimuth, zenith = logs = log10(spreads)
    assert (10 * log10(k[sight])).mean() == pytest.approx(7, abs=0.3)
    assert logs[:, sight].mean(1) == pytest.approx([-7.49, 0.9, 0.22 - 0.17 * 0.7], abs=0.04)
    assert logs[:, sight].std(1) == pytest.approx([0.55, 0.38, 0.34], abs=0.03)
    assert logs[:, ~sight].mean(1) == pytest.approx([-7.43, 0.95, 0.28 - 0.19 * 0.7], abs=0.04)
    assert logs[:, ~sight].std(1) == pytest.approx([0.48, 0.45, 0.3], abs=0.03)
    pairs = (model._shadowing_db, delay), (model._shadowing_db, azimuth), (azimuth, delay), (azimuth, zenith)
    found = [np.corrcoef(a[~sight], b[~sight])[0, 1] for a, b in pairs]
    assert found == pytest.approx([-0.5, 0.6, -0.4, 0.42], abs=0.05)
    assert offset_deg[~sight] == pytest.approx(-np.degrees(2 / 700), rel=0.01)


def test_rural_users_are_indoors_on_the_ground_floor_of_a_plain_house():
    links = model_of(crowd(2000, indoor_share=1)).links
    assert set(links.buildings.height_m) == {1.5}
    assert links.indoor_loss_db.mean() == pytest.approx(11.99 + 0.5 * 10 / 3, abs=0.3)
    assert model_of(crowd(2000, indoor_share=1, high_loss_share=1)).links.buildings.high_loss.all()


@pytest.mark.parametrize(("ground_m", "mast_m"), [(0, 35), (0, 1.5), (500, 0), (300_000, 600)])
def test_far_outside_its_range_the_channel_is_still_finite(ground_m, mast_m):
    scenario = crowd(ground_m, mast_m=mast_m, users=5)
    assert 0 < np.abs(Simulated(scenario, scenario.stations[0]).channel(0)).max() < 1
