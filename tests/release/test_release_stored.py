"""What users stored with an earlier release opens whole, and what was unfinished goes on."""

import csv
import json
import shutil

import pytest
from release_support import FIRST, RELEASES, SECOND, THIRD
from write_samples import commands_of

from vhetnet import load_run
from vhetnet.reports import write_report
from vhetnet.studies import paper
from vhetnet.studies.results import Results
from vhetnet.studies.store import claim

each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


def copied(release, name, folder):
    return shutil.copytree(release.samples / name, folder / name)


def csv_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


def missing(now, then, path=""):
    """The keys of `then`, at any depth, that `now` lacks."""
    if not isinstance(then, dict):
        return []
    gone = [f"{path}.{key}" for key in then if key not in now]
    return gone + [found for key in then if key in now for found in missing(now[key], then[key], f"{path}.{key}")]


def stored_runs():
    results = sorted(result for release in RELEASES for result in release.samples.glob("**/result.json"))
    return [pytest.param(result.parent, id="/".join(result.parts[-3:-1])) for result in results]


@pytest.mark.parametrize("folder", stored_runs())
def test_a_stored_run_opens_whole(folder):
    run = load_run(folder)
    assert run.record == json.loads((folder / "result.json").read_text())
    assert len(list(run.epochs())) >= run.record["epochs"]
    assert all(run.release(station).beams.any() for station in run.stations)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name", "result"),
    [
        *((release, name, name) for release in RELEASES for name in ("run", "continuous")),
        *((release, "comparison", "comparison/price") for release in RELEASES),
        *((release, name, name) for release in (SECOND, THIRD) for name in ("tracked", "neighbours")),
        *((THIRD, name, name) for name in ("scheduled", "joint-tracked")),
    ],
    ids=str,
)
def test_a_stored_run_is_drawn(release, name, result, tmp_path):
    page = write_report(release.samples / name, tmp_path).read_text()
    assert f"{release.json(f'{result}/result.json')['pf']:.2f}" in page


@each_release
def test_the_byte_log_is_read(release, lab):
    traffic = release.json("run/result.json")["traffic"]
    output = lab.start("traffic", release.samples / "run", "--by", "station").ends()
    assert f"{traffic['roof']['up']['wire_bytes']:,}" in output


@each_release
def test_a_new_run_has_every_key_that_the_release_wrote(release, lab):
    lab.scenario((release.samples / "simulated.toml").read_text())
    lab.run().ends()
    assert missing(lab.result(), release.json("run/result.json")) == []
    assert missing(lab.station("roof"), release.json("run/stations/roof/station.json")) == []
    for log in ("wire", "rounds", "epochs"):
        then = json.loads((release.samples / "run" / f"{log}.jsonl").read_text().splitlines()[-1])
        assert missing(lab.log(log)[-1], then) == []


@each_release
def test_a_killed_continuous_run_resumes(release, lab):
    shutil.copytree(release.samples / "continuous", lab.out)
    lab.scenario((release.samples / "simulated.toml").read_text())
    before = lab.log("epochs")
    coordinator = lab.coordinator("--method", "price", "--resume", "--epochs", len(before) + 2)
    for agent in [lab.agent("roof"), lab.agent("haps")]:
        agent.ends()
    coordinator.ends()
    result, epochs = lab.result(), lab.log("epochs")
    assert epochs[: len(before)] == before
    assert [line["epoch"] for line in epochs] == list(range(len(before) + 2))
    assert (result["run"], result["epochs"]) == (release.json("continuous/result.json")["run"], len(epochs))
    counted = sum(station[way]["wire_bytes"] for station in result["traffic"].values() for way in ("up", "down"))
    assert counted == sum(line["wire_bytes"] for line in lab.log("wire") if line["station"])


def stored_sweeps():
    for release in RELEASES:
        for name in ("sweep", "measured-sweep", "moving-sweep"):
            if (release.samples / name).exists():
                yield pytest.param(release, name, id=f"{release}-{name}")


@pytest.mark.parametrize(("release", "name"), list(stored_sweeps()))
def test_a_sweep_resumes_and_keeps_its_rows(release, name, lab):
    folder = copied(release, name, lab.folder)
    command, scenario, *flags = commands_of(release)[name].split()
    output = lab.start(command, release.samples / scenario, *flags, "--networks", 3, "--out", folder).ends()
    then, now = csv_rows(release.samples / name / "networks.csv"), csv_rows(folder / "networks.csv")
    assert f"{len(then)} already stored" in output
    assert len(now) == len(then) // 2 * 3
    assert [{key: row[key] for key in then[0]} for row in now if row["network"] != "2"] == then


@pytest.mark.slow
@each_release
def test_a_stored_sweep_is_drawn(release, tmp_path):
    assert "mrt" in write_report(release.samples / "sweep", tmp_path).read_text()


def test_a_resumed_study_counts_all_its_mbps_in_one_way(lab):
    """It was stored with the default overhead. Where most users are at the top MCS, the median is the top rate."""
    folder = copied(THIRD, "rates-sweep", lab.folder)
    words = "--method", "price", "--set", "radio.bandwidth_mhz=20", "--networks", 12, "--workers", 1, "--no-report"
    assert "2 already stored" in lab.start("sweep", THIRD.samples / "simulated.toml", *words, "--out", folder).ends()
    then, now = csv_rows(THIRD.samples / "rates-sweep" / "networks.csv"), csv_rows(folder / "networks.csv")
    assert [row["mean_se"] for row in now[:2]] == [row["mean_se"] for row in then]
    top_rates = {int(row["network"]): float(row["median_mbps"]) for row in now if int(row["top_mcs_users"]) >= 3}
    assert min(top_rates) < 2 <= max(top_rates)
    assert list(top_rates.values()) == pytest.approx([top_rates[0]] * len(top_rates))


def test_a_stored_plan_is_drawn(tmp_path):
    page = write_report(THIRD.samples / "plan", tmp_path).read_text()
    stored = THIRD.json("plan/plan.json")
    assert all(f"{stored[case]['median_mbps']:.1f}" in page for case in ("with_haps", "without_haps"))


def test_a_stored_plan_takes_more_drops_and_keeps_its_keys(lab):
    folder = copied(THIRD, "plan", lab.folder)
    inputs = THIRD.samples / "sites.csv", "--scenario", THIRD.samples / "small-plan.toml"
    lab.start("plan", *inputs, "--drops", 3, "--workers", 1, "--no-report", "--out", folder).ends()
    solves = [
        {(row["network"], row["pf"]) for row in csv_rows(each / "networks.csv")}
        for each in (THIRD.samples / "plan", folder)
    ]
    assert solves[0] < solves[1]
    now = json.loads((folder / "plan.json").read_text())
    assert (now["drops"], missing(now, THIRD.json("plan/plan.json"))) == (3, [])
    for name in ("users.csv", "backhaul.csv"):
        assert set(csv_rows(THIRD.samples / "plan" / name)[0]) <= set(csv_rows(folder / name)[0])


@each_release
def test_a_reproduction_is_taken_up_again(release, tmp_path):
    folder = copied(release, "reproduction", tmp_path)
    stored = Results(folder)
    assert stored.networks == 1
    assert stored[paper.case("admm")].estimate("pf").mean == pytest.approx(
        FIRST.description["figures"]["admm"]["pf"], rel=1e-6 if release is FIRST else 1e-4
    )
    claim(folder, paper.build_reproduction(2), overwrite=False)
    assert Results(folder).study.networks == 2
