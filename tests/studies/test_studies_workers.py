"""`vhetnet sweep` as a process: several workers, a kill, and a Dask cluster."""

import json
import os
import signal
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from functools import partial

import psutil
import pytest

from vhetnet.common.basics.errors import InputError
from vhetnet.studies import workers

SWEEP = [sys.executable, "-m", "vhetnet", "sweep", "--no-report", "--vary", "users=2,3", "--method", "price,mrt"]
SWEEP += ["--set", "macro.count=2", "--set", "macro.antennas=4", "--networks", "40"]


def sweep(folder, *flags):
    return subprocess.run([*SWEEP, "--out", folder, *flags], capture_output=True, text=True, timeout=120)


def stored(folder):
    try:
        with closing(sqlite3.connect(f"file:{folder}/results.sqlite?mode=rw", uri=True)) as database:
            found = database.execute('SELECT network, "case", record FROM solves').fetchall()
    except sqlite3.OperationalError:  # not there yet
        return {}
    return {(network, case): json.loads(record) for network, case, record in found}


def untimed(folder):
    return {key: record | {"cpu_seconds": None} for key, record in stored(folder).items()}


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    folder = tmp_path_factory.mktemp("serial")
    done = sweep(folder, "--workers", "1")
    assert done.returncode == 0, done.stderr
    assert "160 converged" in done.stdout
    return untimed(folder)


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_equals_a_serial_one(tmp_path, serial):
    command = [*SWEEP, "--out", tmp_path, "--workers", "2", "--networks", "5000"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(lambda: stored(tmp_path))
            children = psutil.Process(process.pid).children()
        finally:
            process.kill()
    wait_for(lambda: not any(map(_alive, children)))
    before = stored(tmp_path)
    assert sweep(tmp_path, "--workers", "2").returncode == 0
    assert before.items() <= stored(tmp_path).items()  # a solve done again would have another CPU time
    assert serial.items() <= untimed(tmp_path).items()


@pytest.mark.slow
@pytest.mark.parametrize(("victim", "code", "words"), [("worker", 1, "a worker died"), ("parent", 130, "To resume")])
def test_a_dead_worker_or_ctrl_c_ends_the_study_and_all_its_processes(tmp_path, victim, code, words):
    command = [*SWEEP, "--out", tmp_path, "--workers", "2", "--networks", "50000"]
    heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c) as process:
        try:
            wait_for(lambda: stored(tmp_path))
            children = psutil.Process(process.pid).children()
            children[-1].kill() if victim == "worker" else process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    assert process.returncode == code and words in errors and "Traceback" not in errors
    assert not any(map(_alive, children))


def _alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_results(tmp_path, serial):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path / "dask"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        done = sweep(tmp_path / "out", "--scheduler", cluster.scheduler_address)
        assert done.returncode == 0, done.stderr
        assert cluster.scheduler.n_tasks == 40
    assert untimed(tmp_path / "out") == serial


def test_an_absent_scheduler_is_a_clear_error(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(InputError, match="dask scheduler"), workers.open_pool(None, address):
            pass


@pytest.mark.slow
def test_a_bad_key_leaves_no_folder_and_no_traceback(tmp_path):
    done = sweep(tmp_path / "out", "--vary", "haps.power=1,2")
    assert (done.returncode, os.listdir(tmp_path)) == (2, [])
    assert "did you mean 'power_dbm'" in done.stderr
    assert "Traceback" not in done.stderr
