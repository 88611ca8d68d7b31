"""`run`, `compare` and `traffic` as a user calls them, with real processes."""

import csv
import io
import json
import signal
import socket
import sys

import numpy as np
import psutil
import pytest
from support import METHODS, ROOT, SMALL, eventually, gaussian, pf_of, sinr_of

import vhetnet
from vhetnet.coordinator.records.traffic import total

SLOW = "--set", "macro.backhaul.delay_ms=300"


def test_the_default_run_equals_solve(lab):
    output = lab.start("run", "--out", "out", "--no-report").ends()
    result, expected = lab.result(), vhetnet.solve(*vhetnet.draw_network(), details=True)
    assert (result["status"], result["rounds"], result["pf"]) == (
        "converged",
        expected.rounds,
        pytest.approx(expected.pf),
    )
    for name, beams in zip(result["stations"], expected.beamformers, strict=True):
        np.testing.assert_allclose(lab.beams(name), beams, atol=1e-9)
    assert f"true PF: {expected.pf:.3f}" in output
    assert len(lab.log("rounds")) == result["rounds"] + 1
    work = [line for line in lab.log("wire") if line["phase"] == "optimization"]
    assert len({(line["station"], line["direction"], line["round"]) for line in work}) == len(work)
    assert max(line["scalars"] for line in work) <= 3 * 16
    assert sum(line["wire_bytes"] for line in work) == total(expected.record["traffic"], "wire_bytes", "optimization")


@pytest.mark.parametrize("keys", [False, True])
@pytest.mark.parametrize("method", ["admm", "centralized"])
def test_logged_bytes_are_those_on_the_wire(lab, method, keys):
    lab.scenario(SMALL.replace("users = 4", "users = 16"))
    flags = ["--keys", "keys"] * keys
    if keys:
        lab.start("keygen", "coordinator", "a", "b").ends()
    coordinator, relays = lab.coordinator("--method", method, "--set", "admm.warmup_rounds=0", *flags), {}
    coordinator.says("listening")
    for name in "ab":
        relays[name] = lab.relay()
        lab.agent(name, "--share-channel", *flags, port=relays[name].port)
    coordinator.ends()
    for name, relay in relays.items():
        counted = lab.result()["traffic"][name]
        for direction, seen in relay.seen.items():
            lines = [line for line in lab.log("wire") if (line["station"], line["direction"]) == (name, direction)]
            assert len(seen) == counted[direction]["wire_bytes"] == sum(line["wire_bytes"] for line in lines)
            assert sys.platform != "linux" or len(seen) == counted["kernel"][direction]
        assert (b"evaluation" in relay.seen["up"]) != keys
    coefficient = vhetnet.draw_network(0, lab.folder / "s.toml")[0][0][0, 0].real * 10 ** (143 / 20)
    assert (np.float64(coefficient).tobytes()[3:] in relays["a"].seen["up"]) == (method == "centralized" and not keys)


def test_compare_runs_every_method_on_the_same_channels(lab):
    output = lab.start("compare", "s.toml", "--out", "out", "--no-report").ends()
    rows = json.loads((lab.out / "comparison.json").read_text())["rows"]
    assert [row["method"] for row in rows] == list(METHODS)
    for row in rows:
        expected = lab.in_memory({"method": row["method"]}, metered=True)
        assert row["pf"] == pytest.approx(expected.record["pf"])
        assert row["wire_bytes"] == total(expected.record["traffic"], "wire_bytes", "optimization")
        np.testing.assert_allclose(np.load(lab.out / row["method"] / "stations/b/beamformers.npy"), expected.beams[1])
        assert f"{row['pf']:.2f}" in output
    assert "earlier run" in lab.start("compare", "s.toml", "--out", "out").ends(2)


@pytest.mark.slow
def test_a_conic_run_over_processes(lab):
    lab.run("--solver", "clarabel").ends()
    assert lab.result()["pf"] == pytest.approx(lab.in_memory().record["pf"], abs=0.01)


def test_an_agent_keeps_its_channel_unless_told_otherwise(lab):
    coordinator, agent = lab.coordinator("--method", "compressed"), lab.agent("a")
    for output in (agent.ends(2), coordinator.ends(1)):
        assert "--share-channel" in output
        assert "channel up to a rotation" in output
    assert total(lab.result()["traffic"], "scalars") == 0


def test_an_agent_may_withhold_the_evaluation(lab):
    lab.agent("a", "--no-evaluation"), lab.agent("b")
    assert "not known" in lab.coordinator().ends()
    assert (lab.result()["pf"], total(lab.result()["traffic"], "messages", "evaluation")) == (None, 0)


def test_files_conventions_and_odd_names(lab):
    from scipy.io import loadmat

    channels = [gaussian(np.random.default_rng(n), 5, 3) for n in range(2)]
    for n, h in enumerate(channels):
        np.save(lab.folder / f"{n}.npy", h.T)
    lab.scenario("""
        users = 3
        noise_dbm = 0
        stations = [{ name = "=<b>/..", power_dbm = 20, csi = "none" }, { name = "b", power_dbm = 99, csi = "none" }]
    """)
    layout = "--axes", "user,antenna", "--convention", "hx", "--beam-format", "mat"
    lab.agent("=<b>/..", "--csi", "0.npy", *layout, scenario=())
    lab.agent("b", "--csi", "1.npy", "--power-dbm", "10", *layout)
    assert "=<b>/.." in lab.coordinator().ends()
    beams = [lab.beams("=%3Cb%3E%2F.%2E"), loadmat(lab.out / "stations/b/beamformers.mat")["W"]]
    assert pf_of(sinr_of([h.conj() for h in channels], beams, 0)) == pytest.approx(lab.result()["pf"])
    assert [np.sum(np.abs(w) ** 2) for w in beams] == pytest.approx([0.1, 0.01])
    assert "\n'=<b>/..," in lab.start("traffic", "out", "--format", "csv").ends()


def test_traffic_sums_the_log(lab):
    lab.run().ends()
    traffic = lab.result()["traffic"]
    by_station = json.loads(lab.start("traffic", "out", "--format", "json", "--phase", "optimization").ends())
    assert [row["scalars_up"] for row in by_station["rows"]] == [traffic[name]["up"]["scalars"] for name in "ab"]
    assert by_station["total"]["rounds"] == lab.result()["rounds"]
    rows = list(
        csv.DictReader(io.StringIO(lab.start("traffic", "out", "--by", "round,kind", "--format", "csv").ends()))
    )
    assert sum(int(row["wire_bytes"]) for row in rows) == total(traffic, "wire_bytes")
    with (lab.out / "wire.jsonl").open("a") as log:
        log.write('{"time":17')
    assert f"{total(traffic, 'wire_bytes'):,}" in lab.start("traffic", "out", "--by", "phase").ends()
    assert "did you mean 'station'" in lab.start("traffic", "out", "--by", "stations").ends(2)
    assert "no wire.jsonl" in lab.start("traffic", ".").ends(2)


def test_traffic_follows_a_live_run_through_rotations(lab):
    run = lab.run("--epochs", 40, "--set", "run.interval_s=0.05", "--set", "run.log_mb=0.02")
    eventually((lab.out / "wire.jsonl").exists)
    followed = lab.start("traffic", "out", "--follow", "--format", "json").ends()
    run.ends()
    assert (lab.out / "wire.000003.jsonl").exists()
    assert [json.loads(line) for line in followed.splitlines()] == lab.log("wire")


@pytest.mark.parametrize(
    ("array", "words"),
    [(np.ones((4, 6), complex), "transposed"), (np.full((6, 4), np.nan + 0j), "NaN"), (None, "h.npy")],
)
def test_a_bad_channel_gives_one_message(lab, array, words):
    if array is not None:
        np.save(lab.folder / "h.npy", array)
    lab.scenario(SMALL + 'csi = "h.npy"')
    errors = [line for line in lab.run().ends(2).splitlines() if not line.startswith("waiting")]
    assert len(errors) == 1
    assert "station 'b'" in errors[0]
    assert words in errors[0]
    assert not lab.out.exists()


def test_an_earlier_run_is_never_replaced_silently(lab):
    lab.run().ends()
    before = lab.result()
    (lab.out / "notes.txt").write_text("mine")
    assert "--overwrite" in lab.run("--seed", 1).ends(2)
    agent, coordinator = lab.agent("a"), lab.coordinator("--out", "other")
    assert "earlier run" in agent.ends(2)
    assert "earlier run" in coordinator.ends(1)
    assert lab.result() == before
    lab.run("--seed", 1, "--overwrite").ends()
    assert (lab.result()["settings"]["seed"], (lab.out / "notes.txt").read_text()) == (1, "mine")


def test_a_port_in_use_and_missing_peers(lab):
    with socket.create_server(("127.0.0.1", lab.port)):
        assert "already in use" in lab.coordinator().ends(1)
    assert "no run at" in lab.agent("a", "--wait", 0.5).ends(1)
    coordinator = lab.coordinator("--wait", 2)
    peer = lab.peer("a").join()
    assert "no agent joined as 'b'" in coordinator.ends(1)
    assert peer.serve()[0].status == "failed"


def test_statuses_have_exit_codes(lab):
    assert "out of reach for users 0, 1, 2, 3" in lab.run("--set", "min_sinr_db=120").ends(4)
    assert "best beams so far" in lab.run("--set", "admm.max_rounds=1", "--overwrite").ends(3)
    assert "true SINRs meet the floor" in lab.run("--set", "min_sinr_db=10", "--overwrite").ends()


@pytest.mark.parametrize(
    ("victim", "number", "code"),
    [("launcher", signal.SIGINT, 130), ("launcher", signal.SIGKILL, -9), ("agent", signal.SIGKILL, 1)],
)
def test_no_process_is_left_behind(lab, victim, number, code):
    run = lab.run(*SLOW)
    eventually(lambda: any(line["kind"] == "epoch" for line in lab.log("wire")))
    agents = psutil.Process(run.pid).children()
    assert len(agents) == 2
    (run if victim == "launcher" else agents[1]).send_signal(number)
    assert ("killed by SIGKILL" in run.ends(code)) == (victim == "agent")

    def gone(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    assert eventually(lambda: all(map(gone, agents)), 0 if code >= 0 else 10)


def test_backhaul_takes_at_least_what_rounds_and_bytes_predict(lab):
    lab.run("--method", "price", "--set", "stations.b.backhaul={delay_ms=40,rate_kbps=20}").ends()
    counts = [lab.result()["traffic"]["b"][direction]["by_phase"]["optimization"] for direction in ("up", "down")]
    assert lab.result()["solve_seconds"] >= sum(0.04 * c["messages"] + 8 * c["wire_bytes"] / 20e3 for c in counts)
    assert lab.result()["pf"] == pytest.approx(lab.in_memory({"method": "price"}).record["pf"])


@pytest.mark.parametrize("name", ["imperfect-csi", "phase-error", "slow-haps-link", "ofdm", "walking"])
def test_the_ready_scenarios_run(lab, name):
    lab.scenario((ROOT / "deploy" / "scenarios" / f"{name}.toml").read_text())
    lab.run("--method", "price", "--epochs", 1).ends()
    assert lab.result()["pf"] == pytest.approx(lab.in_memory({"method": "price"}).record["pf"])
