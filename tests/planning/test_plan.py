"""`vhetnet plan`, from a site list to its answer, its files and its page."""

import base64
import csv
import json
import re

import numpy as np
import pytest
from plan_support import command, rows_of
from pyproj import Geod

import vhetnet
from vhetnet.common.basics.errors import InputError
from vhetnet.planning.answer import Answer
from vhetnet.planning.cases import MAIN_WAYS
from vhetnet.planning.cost import PROCESS_BYTES, Cost, cost_of, fitted_workers
from vhetnet.planning.outcomes import Effect, Figures, Outcome, Users, verdict_of
from vhetnet.planning.wording import _does
from vhetnet.reports import write_report
from vhetnet.studies.results import Results
from vhetnet.studies.statistics import Estimate
from vhetnet.studies.store import read_study

STORM = (
    "name,latitude,longitude,height,enabled\n=Mill <b>,45.400,-75.700,25,yes\nQuay,45.407,-75.700,30,no\n"
    "Park,45.403,-75.690,25,yes\n"
)
SMALL = "--users=10", "--set=subcarriers=2", "--set=macro.antennas=4", "--set=macro.sectors=2", "--workers=1"
HOT_SPOT = "--set=model.placement.hot_spots=[{latitude=45.403,longitude=-75.690,radius_m=50,share=0.3}]"


def summary_of(out):
    return json.loads((out / "plan.json").read_text())


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    return command(tmp_path_factory.mktemp("plan"), STORM, *SMALL, HOT_SPOT, "--drops=3", "--no-report")


def test_the_figures_are_those_of_the_users(out):
    summary, users = summary_of(out), rows_of(out / "users.csv")
    assert tuple(summary["cases"]) == MAIN_WAYS
    today = np.array([float(user["today_mbps"]) for user in users])
    for way, figures in summary["cases"].items():
        rates = np.array([float(user[f"{way}_mbps"]) for user in users])
        assert [figures["p5_mbps"], figures["median_mbps"]] == pytest.approx(np.percentile(rates, [5, 50]), abs=1e-3)
        assert figures["served_share"] == pytest.approx(np.mean(rates >= 5))
        assert figures["losing_share"] == pytest.approx(np.mean(rates < 0.8 * today))
    for old, new in (("with_haps", "haps_coordinated"), ("without_haps", "coordinated")):
        assert summary[old]["median_mbps"] == summary["cases"][new]["median_mbps"]
    assert summary["difference"]["p5_mbps"] == summary["with_haps"]["p5_mbps"] - summary["without_haps"]["p5_mbps"]
    assert [each["case"] for each in summary["haps_arrays"]] == ["8 × 8"]


@pytest.mark.filterwarnings("ignore:No effect")
def test_a_sweep_of_the_plans_scenario_gives_its_cases(out):
    users = rows_of(out / "users.csv")
    today = {"method": "single-cell", "cancel_within": None, "haps.enabled": False}
    for way, settings in (("haps_coordinated", {}), ("today", today)):
        (row,) = vhetnet.sweep(out / "scenario.toml", settings=settings, networks=1, workers=1, per_user=True)
        assert row["rate_mbps"] == pytest.approx([float(u[f"{way}_mbps"]) for u in users[:10]], abs=1e-3)


def test_a_shared_band_needs_coordination(out):
    median = {way: figures["median_mbps"] for way, figures in summary_of(out)["cases"].items()}
    assert median["haps_uncoordinated"] < min(median["haps_coordinated"], median["haps_own_band"])
    assert summary_of(out)["added_spectrum_mhz"] == 20


def test_users_near_a_dead_site_or_in_a_hot_spot_have_rows_of_their_own(out):
    users, sites = rows_of(out / "users.csv"), rows_of(out / "sites.csv")

    def metres(user, site):
        return Geod(ellps="WGS84").inv(*(float(row[key]) for row in (user, site) for key in ("longitude", "latitude")))[
            2
        ]

    groups = {
        "near_dead_sites": [user for user in users if min(sites, key=lambda s: metres(user, s))["site"] == "Quay"],
        "hot_spot_1": [user for user in users if metres(user, sites[-1]) <= 50],
    }
    assert summary_of(out)["groups"].keys() == groups.keys()
    for name, members in groups.items():
        median = np.median([float(user["coordinated_mbps"]) for user in members])
        assert summary_of(out)["groups"][name]["coordinated"]["median_mbps"] == pytest.approx(median, abs=1e-3)


def test_each_platform_states_its_size_power_and_feeder(out):
    platforms = summary_of(out)["platforms"]
    large, light = platforms["haps_coordinated"], platforms["light_coordinated"]
    assert [large["budget_w"], light["budget_w"]] == pytest.approx([158.5, 20], rel=0.005)
    assert [large["size_m"][0], light["size_m"][0]] == pytest.approx([0.471, 0.118], abs=0.001)
    assert large["used_w"] < platforms["haps_uncoordinated"]["used_w"] == pytest.approx(large["budget_w"])
    loads = rows_of(out / "backhaul.csv")
    assert [(load["name"], load["sectors"]) for load in loads] == [("'=Mill <b>", "2"), ("Park", "2"), ("haps", "1")]
    assert float(loads[-1]["user_data_mbps"]) == pytest.approx(large["feeder_mbps"], abs=1e-3)


def test_the_page_leads_with_the_answer_and_draws_the_dead_sites(out, tmp_path):
    page = write_report(out, tmp_path).read_text()
    lead = re.sub("</?strong>", "", re.search(r'<p class="lead">(.*?)</p>', page)[1]).replace("&#39;", "'")
    assert summary_of(out)["answer"].startswith(lead) and "coordinat" in lead
    assert re.findall("<h2.*?>(.*?)<", page)[:3] == ["Who is served", "The answer in full", "What this assumes"]
    assert "<b>" not in page and "terrain, costs and energy" in page
    assert "price" not in page[: page.index("Sample sizes and failures</h2>")].split("<figure")[0]
    svg = base64.b64decode(re.search(r'id="figure-map-served".*?base64,(.*?)"', page, re.DOTALL)[1]).decode()
    assert all(f">{text}<" in svg for text in ("=Mill &lt;b&gt;", "Quay", "Dead mast", "Not served"))


def test_a_plan_resumes_under_another_target_and_one_drop_gives_no_verdict(tmp_path, capsys):
    flags = *SMALL, "--no-report", "--set=macro.sectors=1", "--set=pilots.power_dbm=-50"
    first = summary_of(command(tmp_path, STORM, *flags, "--drops=1", "--target-mbps=0.001"))
    assert (first["verdict"], first["difference"]["p5_interval_mbps"]) == ("too few drops", None)
    assert first["answer"].startswith("There are too few drops")
    told = capsys.readouterr().err
    assert re.search(r"about \d+ s with 1 worker, and about [\d.]+ GB", told) and "8 of 8 solves" in told
    # At this power no station hears a user, so whoever gets a rate still does not count.
    assert first["cases"]["today"]["uplink_share"] == first["cases"]["today"]["served_share"] == 0
    assert any(float(user["today_mbps"]) > 0.001 for user in rows_of(tmp_path / "out" / "users.csv"))
    assert summary_of(command(tmp_path, STORM, *flags, "--drops=1", "--target-mbps=9"))["target_mbps"] == 9
    assert "8 already stored" in capsys.readouterr().err
    with pytest.raises(InputError, match="other settings"):
        command(tmp_path, STORM.replace("45.407", "45.408"), *flags)


@pytest.mark.slow
def test_larger_arrays_and_the_joint_design_run_on_request(tmp_path):
    flags = *SMALL, "--drops=2", "--arrays=16x16,4x4", "--joint", "--set=radio.top_mcs=0", "--set=noise_dbm=-150"
    summary = summary_of(command(tmp_path, STORM, *flags, "--users=3"))
    assert [each["case"] for each in summary["haps_arrays"]] == ["4 × 4", "8 × 8", "16 × 16"]
    assert [each["drops"] for each in summary["coordination"]] == [2, 2, 1]
    assert "top MCS" in summary["answer"]
    with (tmp_path / "out" / "tables" / "further-designs.csv").open() as file:
        assert len(list(csv.reader(file))) == 5


@pytest.mark.parametrize(
    ("served", "median", "p5", "verdict"),
    [
        ((0, 0), (6, 1), (0, 1), "helps"),
        ((0.1, 0.02), (0, 1), (0, 1), "helps"),
        ((0, 0), (2, 1), (0.6, 0.2), "adds little"),
        ((0, 0.01), (1, 2), (-1, 2), "no difference"),
        ((0, 0), (44, 60), (0, 1), "too few drops"),
        ((0, 0), (6, 1), (-6, 0.5), "mixed"),
        ((-0.2, 0.1), (1, 0.5), (-1, 0.5), "harms"),
    ],
)
def test_the_verdict_needs_a_clear_change_and_no_difference_needs_narrow_intervals(served, median, p5, verdict):
    before = Figures(Estimate(0.5, 0.1), Estimate(100, 5), Estimate(10, 1))
    assert verdict_of(before, Figures(Estimate(*served), Estimate(*median), Estimate(*p5))) == verdict


@pytest.mark.parametrize(("served", "is_named"), [((-0.03, 0.01), True), ((-0.03, 0.04), False), ((0.03, 0.01), False)])
def test_help_that_leaves_fewer_users_served_is_named_as_such(served, is_named):
    before = Figures(Estimate(0.65, 0.02), Estimate(10, 1), Estimate(0, 0))
    effect = Effect(before, before, Figures(Estimate(*served), Estimate(4, 1), Estimate(0, 0)), Estimate(0.3, 0))
    assert ("fewer users" in _does(effect)) == is_named


def test_the_interval_of_a_share_covers_the_truth_where_drops_differ():
    rng, covered = np.random.default_rng(0), 0
    for _ in range(300):
        sizes, chances = rng.integers(5, 30, 12), rng.uniform(0.3, 0.9, 12)
        drops = {n: Users(10.0 * (rng.random(k) < chances[n]), np.ones(k, bool)) for n, k in enumerate(sizes)}
        outcome = Outcome(drops, 5)
        low, high = outcome.share(outcome.is_served).interval
        covered += low < 0.6 < high
    assert 0.9 < covered / 300 < 0.99


def test_the_workers_fit_the_memory():
    cost = Cost(cpu_seconds=100, worker_bytes=2e9)
    assert [fitted_workers(cost, 8, free) for free in (2.1e9, 8e9, 64e9)] == [1, 3, 8]
    with pytest.raises(InputError, match=r"needs about 2\.0 GB of memory, and 1\.0 GB is free; .*--near"):
        fitted_workers(cost, 8, 1e9)


def test_solves_that_are_stored_need_no_memory(out):
    study = read_study(out)[0]
    done = {(drop, case.key) for case in study.cases for drop in range(study.networks)}
    assert cost_of(study, done) == (0, PROCESS_BYTES) and cost_of(study, set()).worker_bytes > PROCESS_BYTES


@pytest.fixture(scope="module")
def faint(tmp_path_factory):
    """Phones so weak that only the gain of the HAPS's array brings them through, under a HAPS with power to spare."""
    flags = "--drops=1", "--users=3", "--arrays=1x1", "--set=pilots.power_dbm=-8", "--set=haps.power_dbm=90"
    masts = "--set=macro.element_gain_dbi=-30", "--set=macro.sectors=1"
    return command(tmp_path_factory.mktemp("faint"), STORM, *SMALL, "--no-report", *flags, *masts)


def test_each_array_hears_its_own_share_of_the_uplinks(faint):
    arrays = Answer(Results(faint)).arrays
    assert arrays[8, 8].has_uplink.all() and not arrays[1, 1].has_uplink.any()


def test_a_haps_that_holds_back_its_power_is_explained(out, faint):
    for summary, holds_back in (summary_of(out), False), (summary_of(faint), True):
        platform = summary["platforms"]["haps_coordinated"]
        assert (
            (platform["used_w"] < 0.1 * platform["budget_w"]) == ("the HAPS sends" in summary["answer"]) == holds_back
        )


def test_a_full_backhaul_is_said_once(tmp_path, capsys):
    command(tmp_path, STORM, *SMALL, "--drops=2", "--no-report", "--users=3", "--set=backhaul_data_mbps=1")
    assert (
        len(
            re.findall(
                "solves, a site's backhaul or the HAPS's feeder is full|The backhaul of", capsys.readouterr().out
            )
        )
        == 1
    )
