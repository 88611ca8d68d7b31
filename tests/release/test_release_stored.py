"""What users stored with release 0.1.0 opens whole, and what was unfinished goes on."""

import csv
import json
import shutil

import pytest
from release_support import SAMPLES, sample_json

from vhetnet.common.scenario import read_document
from vhetnet.reports import write_report
from vhetnet.studies import paper
from vhetnet.studies.command import conduct
from vhetnet.studies.grid import plan_sweep
from vhetnet.studies.results import Results
from vhetnet.studies.store import claim


def copied(name, folder):
    return shutil.copytree(SAMPLES / name, folder / name)


def csv_rows(path):
    with path.open(newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("name", "result"), [("run", "run"), ("continuous", "continuous"), ("comparison", "comparison/price")]
)
def test_a_stored_run_is_drawn(name, result, tmp_path):
    page = write_report(SAMPLES / name, tmp_path).read_text()
    assert f"{sample_json(f'{result}/result.json')['pf']:.2f}" in page


def test_the_byte_log_is_read(lab):
    traffic = sample_json("run/result.json")["traffic"]
    output = lab.start("traffic", SAMPLES / "run", "--by", "station").ends()
    assert f"{traffic['roof']['up']['wire_bytes']:,}" in output


def test_a_new_run_has_every_key_that_the_release_wrote(lab):
    def missing(now, then, path=""):
        if not isinstance(then, dict):
            return []
        gone = [f"{path}.{key}" for key in then if key not in now]
        return gone + [found for key in then if key in now for found in missing(now[key], then[key], f"{path}.{key}")]

    lab.scenario((SAMPLES / "simulated.toml").read_text())
    lab.run().ends()
    assert missing(lab.result(), sample_json("run/result.json")) == []
    assert missing(lab.station("roof"), sample_json("run/stations/roof/station.json")) == []
    for log in ("wire", "rounds", "epochs"):
        then = json.loads((SAMPLES / "run" / f"{log}.jsonl").read_text().splitlines()[-1])
        assert missing(lab.log(log)[-1], then) == []


def test_a_killed_continuous_run_resumes(lab):
    shutil.copytree(SAMPLES / "continuous", lab.out)
    lab.scenario((SAMPLES / "simulated.toml").read_text())
    before = lab.log("epochs")
    coordinator = lab.coordinator("--method", "price", "--resume", "--epochs", len(before) + 2)
    for agent in [lab.agent("roof"), lab.agent("haps")]:
        agent.ends()
    coordinator.ends()
    result, epochs = lab.result(), lab.log("epochs")
    assert epochs[: len(before)] == before
    assert [line["epoch"] for line in epochs] == list(range(len(before) + 2))
    assert (result["run"], result["epochs"]) == (sample_json("continuous/result.json")["run"], len(epochs))
    counted = sum(station[way]["wire_bytes"] for station in result["traffic"].values() for way in ("up", "down"))
    assert counted == sum(line["wire_bytes"] for line in lab.log("wire") if line["station"])


@pytest.mark.parametrize(
    ("name", "scenario", "grid", "methods"),
    [
        ("sweep", "simulated.toml", {"users": [2, 3]}, ["admm", "mrt"]),
        ("measured-sweep", "measured.toml", {}, ["price"]),
    ],
)
def test_a_sweep_resumes_and_keeps_its_rows(name, scenario, grid, methods, tmp_path, capsys):
    folder = copied(name, tmp_path)
    study = plan_sweep(read_document(SAMPLES / scenario), {}, grid, methods, 3)
    conduct(study, folder, overwrite=False, workers=1, scheduler=None, report=name == "sweep")
    then, now = csv_rows(SAMPLES / name / "networks.csv"), csv_rows(folder / "networks.csv")
    assert f"{len(then)} already stored" in capsys.readouterr().err
    assert len(now) == 3 * len(study.cases)
    assert [{key: row[key] for key in then[0]} for row in now if row["network"] != "2"] == then


def test_a_reproduction_is_taken_up_again(tmp_path):
    folder = copied("reproduction", tmp_path)
    stored = Results(folder)
    assert stored.networks == 1
    assert stored[paper.case("admm")].estimate("pf").mean == pytest.approx(
        sample_json("release.json")["figures"]["admm"]["pf"]
    )
    claim(folder, paper.plan_reproduction(2), overwrite=False)
    assert Results(folder).study.networks == 2
