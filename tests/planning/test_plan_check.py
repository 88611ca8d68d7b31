"""`vhetnet plan --check`: steering a list, and what a plan chooses from it."""

import re
import shlex

import numpy as np
import pytest
import shapely
from plan_support import command, rows_of
from pyproj import Transformer
from support import ROOT

from vhetnet.common.basics.errors import InputError
from vhetnet.common.geography.projection import to_degrees
from vhetnet.common.scenario import load_scenario
from vhetnet.common.simulation.world import user_positions
from vhetnet.planning.cases import Question
from vhetnet.studies.store import read_study

THREE = "name,lat,lon,height\nA,50.61,9.21,25\nB,50.6109,9.2185,25\nC,50.61495,9.21354,25\n"


def grid(side, step=0.005):
    return "lat,lon\n" + "".join(f"{50 + n // side * step:.4f},{9 + n % side * step:.4f}\n" for n in range(side**2))


def sectors(heading, values, names="{site}"):
    rows = (
        f"{names.format(site=site, bearing=bearing, value=value)},50.61,{9.21 + n / 100},{bearing},{value}\n"
        for n, site in enumerate(("Elm", "Fir"))
        for bearing in (0, 120, 240)
        for value in values
    )
    return f"name,lat,lon,azimuth,{heading}\n{''.join(rows)}"


class Checked:
    def __init__(self, out, said):
        self.out, self.said, self.study = out, said, read_study(out)[0]
        self.scenario, self.sites = load_scenario(out / "scenario.toml"), rows_of(out / "sites.csv")
        self.warnings = " ".join(self.study.warnings)

    def column(self, key):
        return [float(site[key]) for site in self.sites]

    def users_deg(self, count=2000):
        return to_degrees(self.scenario.model, user_positions(self.scenario.model, count, 0))


@pytest.fixture
def check(tmp_path, capsys):
    return lambda sites, *flags: Checked(command(tmp_path, sites, "--check", *flags), capsys.readouterr().out)


def test_a_check_says_what_it_took_and_solves_nothing(check):
    found = check("name,lat,lon,Antennaht,Height (m AMSL)\nA,50.61,9.21,45,455\nB,50.6109,9.2185,18,428\n")
    assert "Columns not read: 'Antennaht', 'Height (m AMSL)'" in found.said and "a height of 25 m" in found.said
    assert not (found.out / "results.sqlite").exists() and found.warnings == ""
    assert list(found.sites[3].values()) == ["B-1", "B", "50.6109", "9.2185", "25", "90", "6", "43", "4x4", "yes"]
    scenario = found.scenario
    assert (scenario.users, scenario.cancel_within, scenario.pilots.count, scenario.fairness) == (
        20,
        "site",
        64,
        "band",
    )


def test_the_plans_own_list_gives_the_same_stations_and_is_never_written_over(check, tmp_path):
    first = check(THREE.replace("A,", "=A,"), "--set=stations.b.enabled=false", "--set=stations.haps.power_dbm=40")
    assert [site["enabled"] for site in first.sites] == ["yes"] * 3 + ["no"] * 3 + ["yes"] * 3
    assert (first.scenario.users, first.scenario.station("haps").power_dbm) == (30, 40)
    again = check((first.out / "sites.csv").read_text())
    assert again.sites == first.sites
    (tmp_path / "list.csv").unlink()
    (tmp_path / "list.csv").symlink_to(first.out / "sites.csv")
    with pytest.raises(InputError, match=r"would write its own list\.csv over"):
        check(THREE)


@pytest.mark.parametrize(
    "heading, values, names, carrier_ghz",
    [
        ("frequency_mhz", (796, 1815, 2655), "K{site}{bearing}{value}", 0.796),
        ("tx_frequency", (0.763, 2.655), "{site}", 0.763),
        ("Band", ("1800", "800"), "{site}", 1.8),
        ("Operator", ("Red Tel", "Bluetel"), "{site}", 2.545),
        ("Technology", ("LTE", "GSM"), "{site}", 2.545),
        ("Betreiber", ("Rot", "Blau"), "{site}{bearing}{value}", 2.545),
    ],
)
def test_several_networks_stop_a_plan_and_the_advice_works(check, heading, values, names, carrier_ghz):
    with pytest.raises(InputError, match=f"under '{heading}'") as refused:
        check(sectors(heading, values, names))
    found = check(sectors(heading, values, names), *shlex.split(re.search(r"as with: (.*?)\. ", str(refused.value))[1]))
    assert found.column("bearing_deg") == [0, 120, 240] * 2 and len({site["site"] for site in found.sites}) == 2
    assert found.scenario.model.carrier_ghz == pytest.approx(carrier_ghz)
    assert f"6 of {6 * len(values)} rows taken" in found.said


def test_a_site_of_several_rows_is_switched_off_by_its_name(check):
    found = check(sectors("frequency", [796.0]), "--set=stations.fir.enabled=false", "--where=FREQUENCY=796")
    assert [station.name for station in found.scenario.stations] == ["Elm-0", "Elm-120", "Elm-240", "haps"]


def test_columns_are_steered_added_up_and_given_a_unit(check):
    text = (
        "Standorte\nSektor;Breite;Länge;Richtung;ELECTTILT;MECHTILT;Leistung;height\n"
        "Oak-1;50,61;9,21;20;8;4;20;410\nOak-2;50,6101;9,21;140;2;0;0,5;410\n"
    )
    places = "--column=lat=Breite", "--column=longitude=länge", "--column=name=Sektor"
    with pytest.raises(InputError, match=r"differ under 'Richtung'.* --column bearing_deg=HEADING"):
        check(text, *places)
    advice = re.search(r"--column (\S+)", check(text, *places, "--column=azimuth=Richtung").warnings)[1]
    more = "--column=azimuth=Richtung", f"--column={advice}", "--column=power=Leistung (W)", "--column=height=none"
    found = check(text, *places, *more)
    assert (found.column("tilt_deg"), found.column("height_m"), found.warnings) == ([12, 2], [25, 25], "")
    assert found.column("power_dbm") == pytest.approx([43.01, 26.99], abs=0.01)
    assert [site["site"] for site in found.sites] == ["Oak", "Oak"]


def test_a_national_grid_for_sites_and_users(check, tmp_path):
    to_grid = Transformer.from_crs(4326, 27700).transform
    text = "Easting,Northing,Z\n" + "".join(
        "{:.2f},{:.2f},{}\n".format(*to_grid(52 + n / 200, -1), n) for n in range(2)
    )
    with pytest.raises(InputError, match="--crs EPSG:N"):
        check(text)
    (tmp_path / "users.csv").write_text(text)
    found = check(text, "--crs=EPSG:27700", f"--set=model.placement.file={tmp_path / 'users.csv'}", "--column=weight=Z")
    assert found.column("latitude") == pytest.approx([52] * 3 + [52.005] * 3, abs=1e-6)
    assert found.users_deg() == pytest.approx(np.tile([52.005, -1], (2000, 1)), abs=4e-4)
    with pytest.raises(InputError, match="gives degrees"):
        check(THREE, "--crs=27700")


def test_too_many_sites_name_near_and_near_takes_a_part(check):
    with pytest.raises(InputError, match=r"441 sites with 4,410 users are too many.*--near"):
        check(grid(21))
    found = check(grid(21), "--near=50.05,9.05", "--radius-km=0.6")
    assert len(found.sites) == 3 * 5 and "436 outside the area left out" in found.said
    with pytest.raises(InputError, match="check that the latitude is first"):
        check(grid(21), "--near=9.05,50.05", "--radius-km=1")


def test_a_region_may_run_past_180_degrees(check, tmp_path):
    (tmp_path / "region.geojson").write_text(shapely.to_geojson(shapely.box(179.99, -16.81, 180.01, -16.79)))
    sites = "name,lat,lon\nWest,-16.8,179.995\nEast,-16.8,-179.995\nFar,-16.8,-179.9\n"
    found = check(sites, f"--region={tmp_path / 'region.geojson'}")
    assert ({site["site"] for site in found.sites}, found.scenario.users) == ({"West", "East"}, 20)


def test_a_region_holds_the_users_and_keeps_the_masts_beside_it(check, tmp_path):
    region = shapely.Polygon([(9.019, 50.019), (9.031, 50.019), (9.031, 50.022), (9.022, 50.022), (9.019, 50.031)])
    (tmp_path / "region.geojson").write_text(shapely.to_geojson(region))
    found = check(grid(21), f"--region={tmp_path / 'region.geojson'}")
    assert shapely.contains_xy(region.buffer(1e-6), *found.users_deg().T[::-1]).all()
    inside = shapely.contains_xy(region, found.column("longitude"), found.column("latitude")).sum() // 3
    assert found.scenario.users == 10 * inside and inside < len(found.sites) // 3 < 25


def test_users_far_from_every_site_are_left_out(check, tmp_path):
    (tmp_path / "users.csv").write_text("lat,lon,population\n50.6109,9.21142,200\n50.79,10.485,9000\n51.6,8.218,9000\n")
    found = check(THREE, f"--set=model.placement.file={tmp_path / 'users.csv'}")
    assert np.abs(found.users_deg() - (50.6109, 9.21142)).max() < 1e-3
    assert "over 5 km from every site: 2 rows" in found.warnings


def test_outlying_masts_keep_their_users_but_a_mistyped_one_gets_none(check):
    found = check(grid(3) + "50.2,9\n59,9\n")
    north = found.users_deg()[:, 0]
    assert (north > 50.1).mean() == pytest.approx(0.1, abs=0.02) and north.max() < 50.25
    assert "line 12" in found.warnings and "line 11" not in found.warnings


@pytest.mark.parametrize(
    "name, terrestrial, aerial",
    [("town", "uma", "ntn-urban"), ("rural", "rma", "ntn-rural"), ("storm", "rma", "ntn-rural")],
)
def test_the_spacing_chooses_the_environment(check, name, terrestrial, aerial):
    found = check((ROOT / "deploy" / "scenarios" / f"{name}-sites.csv").read_text())
    assert (found.scenario.model.terrestrial, found.scenario.model.aerial) == (terrestrial, aerial)
    assert re.search(rf"\({terrestrial}\), since the sites are about", found.said) and found.warnings == ""


def test_the_planners_keys_go_before_the_defaults(check):
    found = check(THREE, "--method=admm", "--set=csi_error_db=-20", "--set=model.carrier_ghz=3.5")
    scenario = found.scenario
    assert (scenario.fairness, scenario.cancel_within, scenario.pilots) == ("subcarrier", None, None)
    assert "3.5 GHz is in no band that the ITU identifies" in found.said
    assert Question.of(found.study).ways["today"].scenario(found.study.document).fairness == "band"
    assert check(THREE, "--set=pilots=none").scenario.csi_error_db == -25


def test_a_haps_in_the_list_is_the_one_that_varies(check):
    found = check(
        "name,lat,lon,height,kind,antennas\nA,45.4,-75.7,25,,\nSky,45.4,-75.7,18000,haps,16x16\n", "--arrays=32x32"
    )
    question = Question.of(found.study)
    cases = question.ways["haps_coordinated"], question.ways["light_coordinated"], *question.arrays
    assert [case.scenario(found.study.document).station("Sky").antennas for case in cases] == [
        (16, 16),
        (2, 2),
        (32, 32),
    ]
    assert [station.kind for station in found.scenario.stations] == ["macro"] * 3 + ["haps"]


@pytest.mark.parametrize(
    "flags, message",
    [
        ("--set=haps.count=0", "with and without a HAPS"),
        ("--set=haps.enabled=false", "with and without a HAPS"),
        ("--set=macro.enabled=false", "at least one ground site"),
        ("--set=radio.bandwidth_mhz=none", "need a bandwidth"),
        ("--method=prize", "did you mean 'price'"),
        ("--method=single-cell", "today's network"),
        ("--set=macro=3", "macro"),
        ("--set=model=3", "model"),
        ("--set=stations.D.enabled=false", "names no station or site"),
        ("--where=operator=Red", "no column 'operator'; it has 'name', 'lat'"),
        ("--where=name=D", "no row with 'D' under 'name'; it has 'A', 'B', 'C'"),
        ("--where=name", "COLUMN=VALUE"),
        ("--column=colour=name", "no key 'colour'"),
        ("--column=weight=height", "for a file of users"),
        ("--crs=mars", "unknown system"),
        ("--near=50,9", "together with --radius-km"),
        ("--near=50 --radius-km=1", "the latitude and then the longitude"),
        ("--near=50.61,9.21 --radius-km=1 --region=district.geojson", "both choose the area"),
        ("--target-mbps=0", "above 0"),
        ("--arrays=big", "array size"),
    ],
)
def test_refusals(check, flags, message):
    with pytest.raises(InputError, match=message):
        check(THREE, *flags.split())
