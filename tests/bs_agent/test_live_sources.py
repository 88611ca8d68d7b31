"""Watched files and plug-ins: their frames, their age, and writers that misbehave."""

import os
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pytest
from support import SMALL, eventually, gaussian

from vhetnet.bs_agent.sources import source_of, watched
from vhetnet.common.basics.errors import InputError
from vhetnet.common.scenario import build_scenario

CHANNELS = gaussian(np.random.default_rng(0), 3, 6, 4) * 1e-5
TERMS = SimpleNamespace(timeout_s=10, max_age_s=None)
RENAMER = """
import itertools, os, sys, time
import numpy as np
path = sys.argv[1]
for count in itertools.count(1):
    with open(path + ".new", "wb") as file:
        channel = np.full((6, 4), count * 1j)
        np.savetxt(file, channel, delimiter=",") if path.endswith("csv") else np.save(file, channel)
    os.replace(path + ".new", path)
    time.sleep(0.002)
"""


def opened(folder, csi, notice=print, **keys):
    scenario = build_scenario({"users": 4, "stations": [{"name": "a", "csi": csi, **keys}]})
    return source_of(scenario, "a", folder, notice=notice)


def save(path, channel, age_s=0):
    np.save(new := path.with_name("new.npy"), channel)
    os.utime(new, (time.time() - age_s,) * 2)
    new.replace(path)


@pytest.fixture
def no_waiting(monkeypatch):
    """Once called, any wait of a watched file fails the test."""

    def fail(_):
        pytest.fail("it waited")

    clock = SimpleNamespace(time=time.time, monotonic=time.monotonic, sleep=fail)
    return lambda: monkeypatch.setattr(watched, "time", clock)


@pytest.mark.parametrize("name", ["h.npy", "h.csv"])
def test_a_file_that_is_renamed_every_two_milliseconds_is_followed(tmp_path, name):
    with subprocess.Popen([sys.executable, "-c", RENAMER, tmp_path / name]) as writer:
        try:
            source = opened(tmp_path, {"file": str(tmp_path / name), "watch": True})
            frames = [source.next_frame(30) for _ in range(100)]
        finally:
            writer.kill()
    counts = [frame.estimate[0, 0, 0].imag for frame in frames]
    assert all((frame.estimate == count * 1j).all() for frame, count in zip(frames, counts, strict=True))
    assert counts == sorted(counts)
    assert len(set(counts)) > 50


def test_a_file_has_its_age_and_one_that_stopped_changing_is_not_waited_for(tmp_path, no_waiting):
    path, warnings = tmp_path / "h.npy", []
    save(path, CHANNELS[0], age_s=3600)
    source = opened(tmp_path, {"file": str(path), "watch": True, "convention": "hx"}, warnings.append)
    no_waiting()
    for epoch in range(2):
        snapshot = source.snapshot(epoch, TERMS)
        np.testing.assert_array_equal(snapshot.estimate[0], CHANNELS[0].conj())
        assert 3600 <= snapshot.age_s < 3700
    assert ["set max_age_s" in warning for warning in warnings] == [True]
    with pytest.raises(InputError, match="no new channel for over 600 s"):
        source.snapshot(2, SimpleNamespace(timeout_s=10, max_age_s=600))
    save(path, CHANNELS[1], age_s=7200)  # from a writer whose clock is behind
    assert source.snapshot(3, TERMS).age_s < 100


@pytest.mark.parametrize("fault", ["deleted", "cut short", "another size"])
def test_a_broken_file_is_waited_for_once(tmp_path, no_waiting, fault):
    path = tmp_path / "h.npy"
    save(path, CHANNELS[0])
    source = opened(tmp_path, {"file": str(path), "watch": True})
    source.snapshot(0, TERMS)
    if fault == "deleted":
        path.unlink()
    elif fault == "cut short":
        path.write_bytes(path.read_bytes()[:-9])
    else:
        save(path, CHANNELS[0, :5])
    for epoch in (1, 2, 3):
        with pytest.raises(InputError, match=r"h\.npy"):
            source.snapshot(epoch, TERMS)
        no_waiting()
    save(path, CHANNELS[1], age_s=1)
    np.testing.assert_array_equal(source.snapshot(4, TERMS).estimate[0], CHANNELS[1])


def test_a_plugin_that_repeats_itself_gives_no_frame_and_grows_old(tmp_path):
    (tmp_path / "stuck_driver.py").write_text(
        "import numpy as np\ndef read(station, number):\n    return np.eye(6, 4) * 1j * min(number + 1, 3)"
    )
    source = opened(tmp_path, {"plugin": "stuck_driver:read"}, max_age_s=0.05)
    frames = [source.next_frame(0) for _ in range(3)]
    assert [(frame.sequence, frame.estimate[0, 0, 0]) for frame in frames] == [(0, 1j), (1, 2j), (2, 3j)]
    assert source.next_frame(0.06) is None
    with pytest.raises(InputError, match="max_age_s"):
        source.snapshot(9, TERMS)
    assert source.snapshot(0, TERMS).estimate[0, 0, 0] == 1j


@pytest.mark.slow
def test_a_station_sits_out_while_its_file_is_missing_or_old(lab):
    def reaches(status):
        count = len(lab.log("epochs"))
        return eventually(lambda: next((each for each in lab.log("epochs")[count:] if each["status"] == status), None))

    path = lab.folder / "h.npy"
    lab.scenario(SMALL + 'csi = { file = "h.npy", watch = true }\nmax_age_s = 3')
    run = lab.run("--epochs", 0, "--method", "mrt", "--set", "run.interval_s=0.1", "--set", "run.timeout_s=600")
    run.says("waiting for the first channel")
    save(path, CHANNELS[0])
    reaches("converged")
    assert reaches("degraded")["missing_stations"] == ["b"]
    run.says("no new channel for over 3 s")
    eventually(lambda: lab.station("b")["stale"])
    assert all(each["channel_age_s"]["b"] <= 3.1 for each in lab.log("epochs") if each["status"] == "converged")
    save(path, CHANNELS[1])
    reaches("converged")
    path.unlink()
    for _ in range(3):  # long before half of the timeout
        reaches("degraded")
    run.says("cannot read")
