"""What users stored with an earlier release opens whole, and what was unfinished goes on."""

import csv
import json
import shutil

import pytest
from release_support import FIRST, RELEASES, SECOND

from vhetnet import load_run
from vhetnet.cli.study_command import conduct
from vhetnet.common.documents import read_document
from vhetnet.reports import write_report
from vhetnet.studies import paper
from vhetnet.studies.grid import plan_sweep
from vhetnet.studies.results import Results
from vhetnet.studies.store import claim

each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


def copied(release, name, folder):
    return shutil.copytree(release.samples / name, folder / name)


def csv_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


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
        *((SECOND, name, name) for name in ("tracked", "neighbours")),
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
    def missing(now, then, path=""):
        if not isinstance(then, dict):
            return []
        gone = [f"{path}.{key}" for key in then if key not in now]
        return gone + [found for key in then if key in now for found in missing(now[key], then[key], f"{path}.{key}")]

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


MOVING = {"run.epochs": 2, "track.frames": 4, "air.delay_s": 0.01}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("release", "name", "scenario", "settings", "grid", "methods"),
    [
        *((release, "sweep", "simulated.toml", {}, {"users": [2, 3]}, ["admm", "mrt"]) for release in RELEASES),
        *((release, "measured-sweep", "measured.toml", {}, {}, ["price"]) for release in RELEASES),
        (SECOND, "moving-sweep", "simulated.toml", MOVING, {"model.speed_mps": [1, 3]}, ["track", "price"]),
    ],
    ids=lambda value: str(value) if value in RELEASES or isinstance(value, str) else "",
)
def test_a_sweep_resumes_and_keeps_its_rows(release, name, scenario, settings, grid, methods, tmp_path, capsys):
    folder = copied(release, name, tmp_path)
    study = plan_sweep(read_document(release.samples / scenario), settings, grid, methods, 3)
    conduct(study, folder, overwrite=False, workers=1, scheduler=None, report=name == "sweep")
    then, now = csv_rows(release.samples / name / "networks.csv"), csv_rows(folder / "networks.csv")
    assert f"{len(then)} already stored" in capsys.readouterr().err
    assert len(now) == 3 * len(study.cases)
    assert [{key: row[key] for key in then[0]} for row in now if row["network"] != "2"] == then


@each_release
def test_a_reproduction_is_taken_up_again(release, tmp_path):
    folder = copied(release, "reproduction", tmp_path)
    stored = Results(folder)
    assert stored.networks == 1
    assert stored[paper.case("admm")].estimate("pf").mean == pytest.approx(
        FIRST.description["figures"]["admm"]["pf"], rel=1e-6 if release is FIRST else 1e-4
    )
    claim(folder, paper.plan_reproduction(2), overwrite=False)
    assert Results(folder).study.networks == 2
