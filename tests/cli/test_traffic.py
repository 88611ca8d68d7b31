"""`vhetnet traffic`: its filters, the values that were sent, its sums, and the manual's check against a capture."""

import csv
import io
import json
import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from support import ROOT, Lab, free_port, simulate

import vhetnet
from vhetnet.common.wire.messages import DOWN, UP
from vhetnet.coordinator.records.traffic import total
from vhetnet.terminal.message_values import SYMBOLS
from vhetnet.terminal.summary import summary


@pytest.fixture(scope="module")
def logged(tmp_path_factory):
    lab = Lab(tmp_path_factory.mktemp("logged"))
    lab.run("--log-values").ends()
    yield lab
    lab.close()


def traffic(lab, *words, code=0):
    return lab.start("traffic", "out", *words).ends(code)


def listed(lab, *words):
    return [json.loads(line) for line in traffic(lab, *words, "--format", "json").splitlines()]


@pytest.mark.parametrize(
    ("words", "holds"),
    [
        ("--station b --round 2", lambda line: (line["station"], line["round"]) == ("b", 2)),
        ("--round 0,2:3 --kind report", lambda line: line["round"] in (0, 2, 3) and line["kind"] == "report"),
        (
            "--station A,b --phase setup --direction up",
            lambda line: (line["phase"], line["direction"]) == ("setup", "up"),
        ),
    ],
)
def test_filters_choose_what_is_summed_and_listed(logged, words, holds):
    lines = list(filter(holds, logged.log("wire")))
    sums = json.loads(traffic(logged, *words.split(), "--format", "json"))["total"]
    assert sums["wire_bytes"] == sum(line["wire_bytes"] for line in lines) > 0
    assert [line["time"] for line in listed(logged, *words.split(), "--messages")] == [line["time"] for line in lines]


def test_a_filter_that_can_match_nothing_says_so(logged):
    assert "no station 'c'; choose from a, b" in traffic(logged, "--station", "c", code=2)
    assert "did you mean 'report'" in traffic(logged, "--kind", "reprot", code=2)
    assert "or a range" in traffic(logged, "--round", "7:1", code=2)
    assert f"up to round {logged.result()['rounds']} " in traffic(logged, "--round", 999)


def test_the_values_are_the_signal_and_leakage_of_the_stations_beams(logged):
    channels, _, noise_dbm = vhetnet.draw_network(0, logged.folder / "s.toml")
    amplitudes = channels[1].conj().T @ logged.beams("b") / 10 ** (noise_dbm / 20 - 1.5)
    signal = amplitudes.diagonal().real
    leakage = (np.abs(amplitudes - np.diag(amplitudes.diagonal())) ** 2).sum(1)
    reports = [line["values"] for line in listed(logged, "--station", "b", "--kind", "report", "--values")]
    assert any(np.allclose([each["signal"][0], each["leakage"][0]], [signal, leakage]) for each in reports)
    text = traffic(logged, "--station", "b", "--round", 2, "--values")
    assert all(label in text for label in ("s (signal)", "I (leakage)", "s\u0304 (signal)", "I\u0304 (leakage)"))
    assert f"[{reports[2]['signal'][0][0]:.6g} " in text
    rows = csv.DictReader(io.StringIO(traffic(logged, "--station", "b", "--values", "--format", "csv")))
    sent = [complex(float(row["value"]), float(row["imaginary"])) for row in rows if row["name"] == "amplitudes"]
    assert sent == pytest.approx(amplitudes.ravel())


def test_every_symbol_belongs_to_a_field_of_some_message():
    assert set(SYMBOLS) <= {field for message in (*UP, *DOWN) for field in message.model_fields}


def test_an_own_methods_arrays_keep_their_names(lab):
    text = (ROOT / "tests" / "api" / "own_method.py").read_text()
    (lab.folder / "mine.py").write_text(text.replace('"gain"', '"prices"'))
    lab.run("--method", "mine:Matched", "--log-values").ends()
    request, reply = (line["values"] for line in listed(lab, "--station", "a", "--round", 1, "--values"))
    assert (request["share"], list(reply), np.shape(reply["prices"])) == ([1.0], ["prices"], (1, 4))


def test_under_joint_track_the_rounds_are_charged_all_of_the_optimization(lab):
    moving = "--set", "model.speed_mps=1", "--set", "model.step_s=0.001", "--set", "track.frames=10"
    lab.run("--method", "joint-track", "--epochs", 2, *moving).ends()
    rows = json.loads(traffic(lab, "--by", "station,epoch", "--format", "json"))["rows"]
    rows = [row for row in rows if row["rounds"]]
    assert any(line["round"] is None and line["phase"] == "optimization" for line in lab.log("wire"))
    spent = total(lab.result()["traffic"], "wire_bytes", "optimization")
    assert sum(row["rounds"] * row["wire_bytes_per_round"] for row in rows) == pytest.approx(spent)
    assert sum(row["optimization_bytes"] for row in rows) == spent
    assert "run it again with --log-values" in traffic(lab, "--values", code=2)


def test_the_summary_sets_the_scalars_beside_the_papers_and_calls_the_evaluation_an_instrument():
    small = {"users": 3, "method": "price", "macro.count": 1, "macro.antennas": 2, "haps.antennas": 5, "subcarriers": 2}
    record = simulate(small | {"price.tolerance": 1e-30, "price.max_rounds": 4}, metered=True)
    text = "\n".join(summary(record))
    assert "subcarrier: 7.5 scalars up and 6.0 down. The paper counts about 3U = 9" in text
    assert f"HᴴW: {2 * 2 * (2 * 3 * 3 + 3)} numbers, where the channels themselves are {2 * 2 * 7 * 3}" in text
    assert "`--set evaluate=false` turns it off" in text
    assert "instrument" not in "\n".join(summary(simulate(small | {"evaluate": False}, metered=True)))


def may_capture():
    if not (shutil.which("tcpdump") and shutil.which("tshark")):
        return False
    return subprocess.run(["tcpdump", "-i", "lo", "-L"], capture_output=True).returncode == 0


PROBE = """
import socket, sys, time
while (probe := socket.socket()).connect_ex(("127.0.0.1", int(sys.argv[1]))):
    time.sleep(0.05)
probe.sendall(b"\\xff" + bytes(8) + b"\\x7f\\x03")
probe.recv(64, socket.MSG_WAITALL)
"""


def test_the_manuals_capture_gives_the_logs_bytes(tmp_path):
    """With the probe of an agent that starts just as the coordinator opens its port, which is otherwise rare."""
    if not may_capture():
        pytest.skip("needs tcpdump, tshark and the right to capture")
    page = (ROOT / "docs" / "deployment.md").read_text("utf-8")
    port, python = str(free_port()), shlex.quote(sys.executable)
    recipe = re.search(r"```sh\n(tcpdump .*?)```", page, re.DOTALL)[1].replace("5555", port)
    probe = f"[ $1 != agents ] || {python} -c {shlex.quote(PROBE)} {port}"
    script = f'vhetnet() {{ {probe}; {python} -m vhetnet "$@"; }}\n{recipe}'
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    with subprocess.Popen(["sh", "-c", script], cwd=tmp_path, **options) as shell:
        try:
            printed = shell.communicate(timeout=120)[0]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
    stations = json.loads((tmp_path / "runs" / "checked" / "result.json").read_text())["traffic"].values()
    up, down = (sum(station[way]["wire_bytes"] for station in stations) for way in ("up", "down"))
    assert f"captured: {up} up, {down} down" in printed, printed
    assert re.search(rf"total .* {up:,} +{down:,} ", printed)
