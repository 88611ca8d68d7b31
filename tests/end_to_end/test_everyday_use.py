"""One small case of each everyday task whose thorough tests are slow: studies, pages, own code and damaged files."""

import csv
import os
import re
import shutil
import signal

import numpy as np
import pytest
from channel_writers import WRITERS, read
from support import ROOT, SMALL, eventually, research_examples

import vhetnet
from vhetnet.common.wire import keys

SWEEP = "sweep", "s.toml", "--method", "price", "--no-report"


def pf_by_network(folder):
    with (folder / "networks.csv").open(newline="") as file:
        return [float(row["pf"]) for row in csv.DictReader(file)]


def test_an_own_method_runs_as_processes_and_its_page_shows_the_result(lab):
    shutil.copy(ROOT / "examples" / "wmmse.py", lab.folder)
    lab.scenario('method = "wmmse:Wmmse"\noptions = { sweeps = 2 }\n' + SMALL)
    lab.start("run", "s.toml", "--out", "out").ends()
    result, page = lab.result(), (lab.out / "report.html").read_text("utf-8")
    assert result["traffic"]["a"]["up"]["scalars"] == 3 * (2 * 4**2 + 4)  # three reports of amplitudes and errors
    assert f"{result['pf']:.2f}" in page and f"{result['traffic']['b']['up']['wire_bytes']:,}" in page
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert len(links) >= 5 and all(link.startswith(("data:", "#")) for link in links)


def test_an_interrupted_sweep_resumes_on_workers_and_equals_a_serial_one(lab):
    lab.start(*SWEEP, "--networks", 3, "--workers", 1, "--out", "out").ends()
    database, heed_ctrl_c = lab.out / "results.sqlite", "import signal; signal.signal(2, signal.default_int_handler)"
    size = database.stat().st_size
    endless = lab.start(*SWEEP, "--networks", 50_000, "--workers", 2, "--out", "out", prelude=heed_ctrl_c)
    eventually(lambda: database.stat().st_size > size, 90)
    endless.send_signal(signal.SIGINT)
    assert "To resume" in endless.ends(130)
    resumed = lab.start(*SWEEP, "--networks", 12, "--workers", 2, "--out", "out").ends()
    assert int(re.search(r"(\d+) already stored", resumed)[1]) > 3
    serial = vhetnet.sweep(lab.folder / "s.toml", methods="price", networks=12)
    assert pf_by_network(lab.out)[:12] == pytest.approx([row["pf"] for row in serial])


def test_agents_that_share_a_process_have_their_own_keys_and_beams(lab):
    for name in ("coordinator", "a", "b"):
        keys.generate(lab.folder / "keys", name)
    coordinator = lab.coordinator("--keys", "keys", "--method", "price")
    lab.agents("--keys", "keys").ends()
    coordinator.ends()
    assert lab.result()["encrypted"]
    for name, beams in zip("ab", lab.in_memory({"method": "price"}).beams, strict=True):
        np.testing.assert_allclose(lab.beams(name), beams)


@pytest.mark.parametrize("method", ["price", "compressed", "track"])
def test_processes_schedule_as_memory_does(lab, method):
    design = 'fairness = "band"\nuser_antennas = 2\nsubcarriers = 3\nnoise_dbm = -80\ncsi_error_db = -30\n'
    lab.scenario(f'method = "{method}"\ntrack.frames = 4\n{design}{SMALL}')
    lab.run().ends()
    assert lab.result()["se"] == pytest.approx(lab.in_memory().record["se"], abs=1e-6)


def test_a_sink_that_hangs_costs_only_its_own_station(lab):
    (lab.folder / "rig.py").write_text("import time\ndef hang(release):\n    time.sleep(600)")
    lab.coordinator("--epochs", 0, "--method", "mrt", "--set", "run.timeout_s=1", "--set", "run.interval_s=0.1")
    lab.agent("a")
    agent = lab.agent("b", "--sink", "rig:hang")
    agent.says("the sink has not returned")
    eventually(lambda: any(line["missing_stations"] == ["b"] for line in lab.log("epochs")), 60)
    agent.terminate()
    agent.ends(130)


def test_the_beams_of_a_killed_agent_are_marked_stale_by_the_next(lab):
    coordinator, _ = lab.coordinator("--epochs", 0, "--method", "mrt", "--set", "run.interval_s=0.03"), lab.agent("a")
    first = lab.agent("b")
    eventually(lambda: lab.station("b").get("stale") is False)
    first.kill()
    first.wait()
    coordinator.kill()
    lab.agent("b")
    assert eventually(lambda: lab.station("b")["stale"])


def test_the_manuals_python_examples_run_in_order(lab, monkeypatch):
    monkeypatch.chdir(lab.folder)
    names = {"__name__": "notebook"}
    for language, code in research_examples("From Python"):
        if language == "sh":
            lab.start(*code.split()[1:]).ends()
        else:
            exec(code, names)
    assert os.listdir(lab.folder / "runs")


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [kind for kind in WRITERS if kind != "mat73-early"])
def test_a_damaged_file_gives_a_message_or_a_finite_channel(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "channel.dat")
    whole, rng = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0)
    for _ in range(1 if b"\x89HDF" in whole.tobytes() else 15):  # HDF5 is read by a child process
        damaged = whole.copy()
        damaged[rng.integers(len(whole), size=4)] = rng.integers(256, size=4)
        path.write_bytes(damaged.tobytes())
        try:
            assert np.isfinite(read(path).values).all()
        except vhetnet.InputError as error:
            assert "channel.dat" in str(error)
