"""What an operator sees of a run: its status, metrics and events, and what systemd is told."""

import json
import os
import resource
import signal
import socket
import subprocess
import urllib.request

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import ENDLESS, SMALL, eventually, free_port, gaussian

from vhetnet.coordinator.records import status as status_file


def scrape(port):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}/metrics", timeout=30) as response:
        families = text_string_to_metric_families(response.read().decode())
    return {(sample.name, *sample.labels.values()): sample.value for family in families for sample in family.samples}


@pytest.mark.slow
def test_status_follows_a_run_from_its_first_second_to_its_death(lab, monkeypatch):
    coordinator = lab.coordinator(*ENDLESS)
    waiting = lab.status()
    assert (waiting["state"], waiting["alive"], waiting["well"]) == ("waiting", True, False)
    assert (lab.result()["status"], lab.result()["finished"]) == ("running", False)
    lab.agent("a")
    agent = lab.agent("b")
    lab.status(lambda status: status["well"] and status["epochs_per_second"])
    assert "running, all is well" in lab.start("status", "out").ends()
    watch, follow = lab.start("status", "out", "--watch", "--json"), lab.start("traffic", "out", "--follow")

    agent.terminate()
    lab.status(lambda status: "left: 'b'" in status["problems"])
    assert "stopped by SIGTERM" in lab.start("status", "out").ends(1)
    assert json.loads(lab.start("status", "out", "--alive", "--json").ends())["well"] is False
    assert lab.events("started", "left") == [("started", None), ("left", "b")]

    monkeypatch.setattr(status_file, "SILENT_S", 0.7)
    coordinator.send_signal(signal.SIGSTOP)
    assert not lab.status(lambda status: status["state"] == "not responding")["alive"]
    watch.says('"state"')
    coordinator.kill()
    assert json.loads(watch.ends(1).splitlines()[-1])["state"] == "dead"
    assert "the coordinator has died" in follow.ends(1)


@pytest.mark.slow
def test_a_channel_that_stops_changing_shows_its_age(lab):
    np.save(lab.folder / "h.npy", gaussian(np.random.default_rng(0), 6, 4) * 1e-6)
    lab.scenario(SMALL + 'csi = { file = "h.npy", watch = true }\nmax_age_s = 3')
    lab.run(*ENDLESS)

    def fresh(status):
        np.save(lab.folder / "new.npy", gaussian(np.random.default_rng(), 6, 4) * 1e-6)
        (lab.folder / "new.npy").rename(lab.folder / "h.npy")
        return status["well"] and status["epochs"] > 1

    stations = lab.status(fresh)["stations"]
    assert stations["a"]["channel_age_s"] is None
    assert stations["b"]["channel_age_s"] < 3
    old = lab.status(lambda status: "sitting out: 'b'" in status["problems"])
    assert "max_age_s" in old["stations"]["b"]["last_error"]
    lab.status(lambda status: status["stations"]["b"]["channel_age_s"] > 3)
    lab.status(fresh)


def test_metrics_agree_with_the_records(lab):
    port, name = free_port(), 'b"\\{x}'
    lab.scenario(SMALL.replace('"b"', f"'{name}'"))
    lab.run("--epochs", 0, "--method", "price", "--set", "run.interval_s=600", "--metrics", port).says(
        f"127.0.0.1:{port}"
    )
    lab.status(lambda status: status["epochs"] == 1)
    samples, (epoch,) = scrape(port), lab.log("epochs")
    assert samples["vhetnet_well",] == samples["vhetnet_epochs_total", "converged"] == 1
    assert samples["vhetnet_pf",] == epoch["pf"]
    assert samples["vhetnet_se_mean",] == pytest.approx(np.mean(epoch["se"]))
    assert samples["vhetnet_time_to_beams_seconds_sum",] == epoch["time_to_beams_seconds"]
    assert [key for key in samples if key[0] == "vhetnet_station_state" and samples[key]] == [
        ("vhetnet_station_state", "serving", station) for station in ("a", name)
    ]
    work = sum(line["wire_bytes"] for line in lab.log("wire") if line["phase"] != "keepalive")
    counted = sum(value for key, value in samples.items() if key[0] == "vhetnet_wire_bytes_total")
    assert work <= counted <= sum(line["wire_bytes"] for line in lab.log("wire"))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["reader gone", "closed"])
def test_a_run_goes_on_without_its_stderr_and_ends_well_on_a_hangup(lab, how):
    options = {"stderr": subprocess.PIPE} if how == "reader gone" else {"preexec_fn": lambda: os.close(2)}
    run = lab.start("run", "s.toml", "--out", "out", *ENDLESS, **options)
    if run.stderr is not None:
        run.stderr.close()
    lab.reaches("converged", epochs=3)
    run.send_signal(signal.SIGHUP)
    assert "Status: converged" in run.ends()
    assert (lab.status()["state"], lab.result()["finished"]) == ("stopped", True)
    assert not (lab.out / "report.html").exists()


def test_systemd_hears_that_the_coordinator_is_ready_alive_and_stopping(lab):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        name = f"vhetnet-test-{os.urandom(4).hex()}"
        manager.bind(f"\0{name}")
        manager.settimeout(30)
        coordinator = lab.coordinator(env=os.environ | {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "400000"})
        heard = []
        while heard.count("WATCHDOG=1") < 3:
            heard.append(manager.recv(4096).decode())
        assert {"READY=1", "STATUS=waiting; absent: 'a', 'b'"} <= set(heard)
        coordinator.terminate()
        eventually(lambda: manager.recv(4096) == b"STOPPING=1")


def test_too_few_open_files_is_a_clear_error(lab):
    def few_files():
        resource.setrlimit(resource.RLIMIT_NOFILE, (128, 128))

    lab.scenario("users = 2\nmacro.count = 100")
    assert "ulimit -n 266" in lab.coordinator(preexec_fn=few_files).ends(1)
    assert not lab.out.exists()
