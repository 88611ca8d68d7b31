"""`vhetnet plan`, from a site list to its page, and the baseline without coordination."""

import base64
import csv
import json
import re

import numpy as np
import pytest
import typer
from pyproj import Geod
from support import gaussian

import vhetnet
from vhetnet.cli.plan import plan
from vhetnet.common.errors import InputError
from vhetnet.planning.answer import RatePair, verdict_of
from vhetnet.planning.cases import CELLULAR, PlanCases, plan_study
from vhetnet.planning.sites import sites_of
from vhetnet.reports import write_report
from vhetnet.studies.statistics import Estimate

SITES = "name,latitude,longitude,height\n=Mill <b>,45.40,-75.70,25\nQuay,45.43,-75.70,30\nPark,45.41,-75.66,25\n"
SMALL = "--users=6", "--set=subcarriers=2", "--set=macro.antennas=4", "--workers=1"


def command(folder, *flags, sites=SITES):
    (folder / "sites.csv").write_text(sites)
    app = typer.Typer()
    app.command()(plan)
    app([str(folder / "sites.csv"), f"--out={folder / 'out'}", *flags], standalone_mode=False)
    return folder / "out"


def study(folder, sites=SITES, **settings):
    (folder / "sites.csv").write_text(sites)
    return plan_study(folder / "sites.csv", {}, settings, 2, folder)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return command(tmp_path_factory.mktemp("plan"), *SMALL, "--drops=3", "--no-report")


@pytest.mark.slow
def test_the_answer_is_that_of_solving_each_drop_by_hand(out):
    document = json.loads((out / "study.json").read_text())["document"]
    keys = {"fairness": "band", **{f"radio.{key}": value for key, value in document["radio"].items()}}
    summary, features = json.loads((out / "plan.json").read_text()), json.loads((out / "users.geojson").read_text())
    for name, enabled in (("with_haps", True), ("without_haps", False)):
        drops = [vhetnet.draw_network(n, None, document | {"haps.enabled": enabled}) for n in range(3)]
        # Each drop has its own errors of estimation, so this design is for the true channels and only comes close.
        rates = np.concatenate([vhetnet.solve(*d, "price", csi_error_db=-25, settings=keys).rate_mbps for d in drops])
        listed = [feature["properties"][f"{name}_mbps"] for feature in features["features"]]
        assert np.corrcoef(rates, listed)[0, 1] > 0.9
        assert [summary[name]["p5_mbps"], summary[name]["median_mbps"]] == pytest.approx(
            np.percentile(listed, [5, 50]), abs=1e-3
        )
    difference = summary["difference"]
    assert difference["p5_mbps"] == pytest.approx(summary["with_haps"]["p5_mbps"] - summary["without_haps"]["p5_mbps"])
    assert np.mean(difference["p5_interval_mbps"]) == pytest.approx(difference["p5_mbps"])
    assert [each["case"] for each in summary["haps_arrays"]] == ["8 × 8", "16 × 16", "32 × 32"]
    assert [each["drops"] for each in summary["coordination"]] == [3, 3, 1]


def test_users_and_sites_lie_where_the_list_says(out):
    sites = json.loads((out / "backhaul.geojson").read_text())["features"]
    assert [(site["properties"]["name"], site["properties"]["sectors"]) for site in sites] == [
        ("=Mill <b>", 3), ("Quay", 3), ("Park", 3), ("haps", 1),
    ]  # fmt: skip
    assert sites[1]["geometry"]["coordinates"] == pytest.approx([-75.70, 45.43], abs=1e-5)
    with (out / "users.csv").open() as file:
        users = list(csv.DictReader(file))
    metres = [Geod(ellps="WGS84").inv(-75.68, 45.415, float(u["longitude"]), float(u["latitude"]))[2] for u in users]
    assert (len(users), 1000 < max(metres) < 4500) == (18, True)
    assert (out / "backhaul.csv").read_text().splitlines()[1].startswith("'=Mill <b>,macro,3,")


@pytest.mark.slow
def test_the_page_leads_with_the_answer_and_names_the_sites(out, tmp_path):
    page, summary = write_report(out, tmp_path).read_text(), json.loads((out / "plan.json").read_text())
    lead = re.search(r'<p class="lead">(.*?)</p>', page)[1]
    assert re.sub("</?strong>", "", lead).startswith(summary["answer"])
    assert f"{summary['with_haps']['median_mbps']:.1f} with it" in lead
    assert "<b>" not in page
    for name in ("without-haps", "with-haps", "difference"):
        svg = base64.b64decode(re.search(rf'id="figure-map-{name}".*?base64,(.*?)"', page, re.DOTALL)[1]).decode()
        assert all(f">{site}<" in svg for site in ("=Mill &lt;b&gt;", "Quay", "Park"))


def test_a_plan_resumes_and_one_drop_gives_no_verdict(tmp_path, capsys):
    flags = *SMALL, "--no-report", "--set=macro.sectors=1"
    summary = json.loads((command(tmp_path, *flags, "--drops=1") / "plan.json").read_text())
    assert (summary["verdict"], summary["difference"]["p5_interval_mbps"]) == ("too few drops", None)
    command(tmp_path, *flags, "--drops=2")
    assert "6 already stored" in capsys.readouterr().err
    with pytest.raises(InputError, match="other settings"):
        command(tmp_path, *flags, sites=SITES.replace("45.43", "45.44"))


def test_the_answer_says_when_the_users_are_at_the_top_mcs_already(out, tmp_path):
    idle = command(tmp_path, *SMALL, "--set=radio.top_mcs=0", "--set=noise_dbm=-150", "--drops=1", "--no-report")
    answers = [json.loads((folder / "plan.json").read_text())["answer"] for folder in (idle, out)]
    assert ["top MCS" in answer for answer in answers] == [True, False]


def test_defaults_give_way_to_the_list_and_the_users_keys(tmp_path):
    def scenario(*arguments, **settings):
        planned = study(tmp_path, *arguments, **settings)
        return planned.cases[0].scenario(planned.document)

    usual = scenario()
    assert (usual.users, len(usual.stations), usual.fairness, usual.radio.noise_figure_db) == (30, 10, "band", 7)
    own = scenario(method="admm", noise_dbm=-95, **{"macro.sectors": 1, "model.aerial": "ntn-suburban"})
    assert (len(own.stations), own.fairness, own.radio.noise_figure_db) == (4, "subcarrier", None)
    assert own.model.aerial == "ntn-suburban"
    by_sector = "name,lat,lon,height,azimuth\nA,45.4,-75.7,25,0\nA,45.4,-75.7,25,180\nB,45.41,-75.7,25,\n"
    assert [(site.name, len(site.stations)) for site in sites_of(scenario(by_sector))] == [("A", 2), ("B", 3)]


def test_a_haps_in_the_list_is_the_one_whose_array_varies(tmp_path):
    sites = "name,lat,lon,height,kind,antennas\nA,45.4,-75.7,25,macro,\nSky,45.4,-75.7,18000,haps,16x16\n"
    planned = study(tmp_path, sites)
    cases = PlanCases.of(planned)
    arrays = [
        case.scenario(planned.document).station("Sky").antennas for case in (cases.with_haps, *cases.other_arrays)
    ]
    assert arrays == [(16, 16), (8, 8), (32, 32)]
    assert [station.kind for station in cases.without_haps.scenario(planned.document).stations] == ["macro"] * 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"haps.count": 0}, "with and without a HAPS"),
        ({"haps.enabled": False}, "with and without a HAPS"),
        ({"macro.enabled": False, "haps.count": 1}, "at least one ground site"),
        ({"radio.bandwidth_mhz": None, "noise_dbm": -90}, "need a bandwidth"),
        ({"method": "prize"}, "did you mean 'price'"),
        ({"macro": 3}, "macro"),
    ],
)
def test_refusals(tmp_path, settings, message):
    with pytest.raises(InputError, match=message):
        study(tmp_path, **settings)


@pytest.mark.parametrize(
    ("median", "p5", "verdict"),
    [
        ((6, 1), (0, 1), "helps"),
        ((0, 1), (0.6, 0.2), "helps"),
        ((2, 1), (0.2, 0.1), "adds little"),
        ((6, 7), (-1, 2), "no difference"),
        ((6, 1), (-1, 0.5), "mixed"),
        ((1, 0.5), (-1, 0.5), "harms"),
    ],
)
def test_the_verdict_needs_a_clear_change_of_some_size(median, p5, verdict):
    before = RatePair(Estimate(100, 5), Estimate(10, 1))
    assert verdict_of(before, RatePair(Estimate(*median), Estimate(*p5))) == verdict


def test_without_coordination_a_station_serves_its_own_users_in_turns():
    rng = np.random.default_rng(0)
    near, far = np.array([1, 1, 1, 0.01])[:, None], np.array([0.01, 0.01, 0.01, 1])[:, None]
    channels = [gaussian(rng, 4, 4, 2) * gains for gains in (near, far)]
    first, second = vhetnet.solve(channels, 60, 0, CELLULAR).beamformers
    assert (abs(first).sum(0) > 0).tolist() == [[True, False], [False, True], [True, False], [False, False]]
    assert (abs(second).sum(0) > 0).tolist() == [[False, False]] * 3 + [[True, True]]
    assert np.sum(abs(first) ** 2) == pytest.approx(1000)
    received = abs(channels[0][:, [0, 2], 0].conj().T @ first[:, [0, 2], 0])
    assert max(received[0, 1], received[1, 0]) < 1e-2 * min(received[0, 0], received[1, 1])
