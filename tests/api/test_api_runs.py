"""`vhetnet.load_run`, on what release 0.1.0 stored and on a run of today."""

import json
import shutil

import numpy as np
import pytest
from support import ROOT

import vhetnet
from vhetnet import InputError, load_run

SAMPLES = ROOT / "tests" / "release" / "samples" / "0.1.0"


def test_a_stored_runs_beams_give_its_figures():
    run = load_run(SAMPLES / "run" / "result.json")
    channels, _, noise_dbm = vhetnet.draw_network(run.record["settings"]["seed"], SAMPLES / "simulated.toml")
    scored = vhetnet.evaluate(channels, run.beamformers, noise_dbm)
    assert (run.method, run.status, run.stations, run.user_names) == ("admm", "converged", ["roof", "haps"], None)
    assert scored.se == pytest.approx(run.se)
    assert scored.pf == pytest.approx(run.pf)
    assert [line["round"] for line in run.history()][-1] == run.rounds
    assert list(run.events()) == []


def test_logs_are_read_through_their_rotated_parts():
    run = load_run(SAMPLES / "continuous")
    parts = list((SAMPLES / "continuous").glob("wire*.jsonl"))
    assert len(parts) > 1
    assert len(list(run.messages())) == sum(part.read_text().count("\n") for part in parts)
    assert [line["epoch"] for line in run.epochs()][:3] == [0, 1, 2]


def test_beams_of_a_few_users_each_come_in_the_channels_shape(lab):
    lab.scenario("users = 6\nusers_per_station = 4\nmethod = 'price'\n[macro]\ncount = 2\n[haps]\ncount = 0\n")
    lab.run().ends()
    run = load_run(lab.out)
    assert run.release(run.stations[0]).beams.shape == (16, 4)
    for stored, solved in zip(run.beamformers, lab.in_memory().beams, strict=True):
        np.testing.assert_allclose(stored, solved, atol=1e-9)
    assert next(run.events())["event"] == "started"


def test_beams_of_different_epochs_are_not_put_together(tmp_path):
    folder = shutil.copytree(SAMPLES / "run", tmp_path / "run")
    marker = folder / "stations" / "roof" / "station.json"
    marker.write_text(json.dumps(json.loads(marker.read_text()) | {"epoch": 1}))
    with pytest.raises(InputError, match="not all of one epoch"):
        _ = load_run(folder).beamformers
    assert load_run(folder).release("roof").epoch == 1
    shutil.rmtree(marker.parent)
    with pytest.raises(InputError, match="on its own host"):
        load_run(folder).release("roof")


@pytest.mark.parametrize(
    ("name", "message"), [("comparison", "several runs"), ("sweep", "networks.csv"), ("keys", "no result.json")]
)
def test_another_folder_is_named_for_what_it_is(name, message):
    with pytest.raises(InputError, match=message):
        load_run(SAMPLES / name)
