"""No command loses a user's files, and a run's records outlast kills, power cuts, deletions and false clocks."""

import json
import shutil
import socket

import pytest
from support import ENDLESS, SMALL, eventually

from vhetnet.coordinator.records.logs import rotated_parts
from vhetnet.coordinator.records.traffic import total

LOOKALIKES = "wire.2026.jsonl", "epochs.20261222.jsonl", "result.old.json", "stations/a/beamformers.v2.npy"
CLOCK_RUNS_BACKWARD = "import time; now, start = time.time, time.time(); time.time = lambda: 2 * start - now()"


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_whole(lab):
    """Each epoch is there once, and the totals are those of the byte log."""
    assert [line["epoch"] for line in lab.log("epochs")] == list(range(lab.result()["epochs"]))
    logged = sum(line["wire_bytes"] for line in lab.log("wire") if line["station"] is not None)
    assert total(lab.result()["traffic"], "wire_bytes") == logged


def kill(command):
    command.kill()
    command.wait()


def test_a_folder_has_one_writer_and_outlasts_a_kill_with_a_false_clock_and_a_power_cut(lab):
    first = lab.coordinator(*ENDLESS, "--resume", prelude=CLOCK_RUNS_BACKWARD)
    lab.agents()
    lab.reaches("converged")
    rivals = lab.run("--overwrite"), lab.coordinator(*ENDLESS, "--resume", "--bind", "tcp://127.0.0.1:*")
    for rival in rivals:
        assert "in use by another vhetnet" in rival.ends(2)
    lab.reaches("converged", epochs=3)
    kill(first)
    name = lab.result()["run"]
    (lab.out / ".result.json.0123abcd.tmp").write_text("{")

    for lost in ((), ("result.json",), ("result.json", "checkpoint.json")):
        for file in lost:
            (lab.out / file).write_bytes(b"")
        coordinator = lab.coordinator(*ENDLESS, "--resume")
        lab.reaches("converged", epochs=3)
        assert ("rebuilt it from" in coordinator.output) == bool(lost)
        if len(lost) < 2:
            kill(coordinator)
    coordinator.terminate()
    coordinator.ends()
    assert lab.result()["run"] == name
    assert_whole(lab)
    assert not list(lab.out.glob(".*"))


def test_overwrite_replaces_only_our_files_and_only_for_a_run_that_has_beams(lab):
    lab.run("--method", "price", "--epochs", 3, "--set", "run.log_mb=0.001").ends()
    assert rotated_parts(lab.out, "wire")
    for name in LOOKALIKES:
        (lab.out / name).write_text("mine")
    before = files_in(lab.out)

    lab.scenario(SMALL + 'csi = "mistyped.npy"')
    assert "mistyped.npy" in lab.run("--overwrite").ends(2)
    assert "is kept" in lab.coordinator("--overwrite", "--wait", 0.1).ends(1)
    assert files_in(lab.out) == before

    lab.scenario(SMALL)
    killed = lab.coordinator("--overwrite")
    killed.says("listening")
    kill(killed)
    assert "earlier run" in lab.run().ends(2)
    assert files_in(lab.out) == before

    lab.run("--overwrite", "--method", "mrt").ends()
    assert [(lab.out / name).read_text() for name in LOOKALIKES] == ["mine"] * len(LOOKALIKES)
    assert_whole(lab)
    assert (lab.result()["method"], list(lab.out.glob(".*"))) == ("mrt", [])


def test_an_ipc_endpoint_replaces_only_a_socket_that_nobody_serves(lab):
    (lab.folder / "notes").write_text("mine")
    assert "is not a socket" in lab.coordinator("--bind", "ipc://notes").ends(1)
    assert (lab.folder / "notes").read_text() == "mine"
    first = lab.coordinator("--bind", "ipc://hub")
    first.says("listening")
    assert "already in use" in lab.coordinator("--bind", "ipc://hub", "--out", "other").ends(1)
    assert not (lab.folder / "other").exists()
    kill(first)
    lab.agents("--connect", "ipc://hub")
    lab.coordinator("--bind", "ipc://hub", "--overwrite", "--method", "mrt").ends()


def test_a_metrics_port_in_use_leaves_no_folder(lab):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot serve metrics" in lab.coordinator("--metrics", taken.getsockname()[1]).ends(1)
    assert not lab.out.exists()


@pytest.mark.parametrize("victim", ["wire.jsonl", "everything"])
def test_a_run_outlasts_the_deletion_of_its_files(lab, victim):
    run = lab.run(*ENDLESS, "--set", "run.log_mb=0.05")
    lab.reaches("converged")
    if victim == "everything":
        lab.out.rename(lab.folder / "moved")
        shutil.rmtree(lab.folder / "moved", ignore_errors=True)
    while victim == "wire.jsonl" and "was deleted" not in run.output and run.poll() is None:
        (lab.out / victim).unlink(missing_ok=True)
        lab.reaches("converged", epochs=5)
    run.says("was deleted or moved")
    parts = len(rotated_parts(lab.out, "wire"))
    eventually(lambda: len(rotated_parts(lab.out, "wire")) > parts)
    assert lab.status(lambda status: status["well"])
    run.terminate()
    run.ends()
    assert lab.result()["epochs"] == lab.log("epochs")[-1]["epoch"] + 1


def test_bounded_logs_keep_exact_totals_through_a_kill(lab):
    """The relay is the independent count. What is in flight at the kill is in no log, so that waits for a pause."""
    bounded = "--resume", "--method", "price", "--set", "run.log_mb=0.01", "--set", "run.keep_logs=2"
    relay = lab.relay()
    first = lab.coordinator(*bounded, "--epochs", 0, "--set", "run.interval_s=600", "--set", "run.timeout_s=600")
    first.says("listening")
    lab.agents("--connect", f"tcp://127.0.0.1:{relay.port}")
    eventually(lambda: lab.log("epochs"))
    kill(first)
    lab.coordinator(*bounded, "--epochs", 60).ends()
    assert total(lab.result()["traffic"], "wire_bytes") == sum(map(len, relay.seen.values()))
    assert [len(rotated_parts(lab.out, name)) for name in ("wire", "epochs")] == [2, 2]
    assert (lab.result()["epochs_by_status"], lab.log("epochs")[-1]["epoch"]) == ({"converged": 60}, 59)
    assert "oldest parts of this log were removed" in lab.start("traffic", "out").ends()
    assert json.loads((lab.out / "checkpoint.json").read_text())["epochs"] == 60


def test_a_disk_that_will_fill_within_a_week_gets_a_warning(lab):
    small_disk = (
        "import shutil, types; shutil.disk_usage = lambda _: types.SimpleNamespace(free=10**8)\n"
        "from vhetnet.coordinator.monitoring import health; health.FIRST_LOOK_S = 0.2"
    )
    run = lab.run(*ENDLESS, prelude=small_disk)
    run.says("will fill the disk in")
    assert "run.keep_logs" in lab.status(lambda status: status["warnings"])["warnings"][0]
