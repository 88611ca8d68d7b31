"""The ray-tracing example, run small. It needs Sionna RT, which `make test-tracing` installs."""

import argparse
import json
import runpy
import shlex
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT

pytestmark = pytest.mark.tracing
EXAMPLE = ROOT / "examples" / "ray_tracing" / "trace.py"


def finished(*words):
    done = subprocess.run([sys.executable, *map(str, words)], capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_printed_command_runs_the_traced_network(tmp_path):
    small = "--scene simple_street_canyon --side-m 100 --macros 2 --users 4 --user-antennas 2 --subcarriers 2"
    command = finished(EXAMPLE, *small.split(), "--rays", 0.05, "--out", tmp_path / "traced.h5").splitlines()[-1]
    finished("-m", *shlex.split(command), "--out", tmp_path / "run")
    result = json.loads((tmp_path / "run" / "result.json").read_text())
    assert {name: station["antennas"] for name, station in result["stations"].items()} == {
        "macro-1": 16,
        "macro-2": 16,
        "haps": 64,
    }
    assert result["status"] == "converged" and result["settings"]["user_antennas"] == 2
    assert len(result["rate_mbps"]) == 4 and min(result["rate_mbps"]) > 1


def test_the_hapss_reversed_trace_is_its_downlink_with_the_loss_of_free_space():
    example = argparse.Namespace(**runpy.run_path(str(EXAMPLE)))
    rt, tones_hz = example.rt, np.array([-5e6, 5e6])
    scene = rt.load_scene()
    scene.frequency = 2.545e9
    users = np.array([[300, 0, 1.5], [0, 2000, 1.5], [-900, -700, 1.5]])
    drop = example.Drop(np.empty((0, 3)), np.array([[0, 0, 20_000.0]]), users)
    channel = example.haps_channel(scene, drop, argparse.Namespace(user_antennas=2, rays=0.01, depth=0), tones_hz)

    free_space = (299_792_458 / 2.545e9 / (4 * np.pi * np.linalg.norm(users - drop.haps, axis=1))) ** 2
    np.testing.assert_allclose(2 * (np.abs(channel) ** 2).mean((1, 2, 3)), free_space, rtol=1e-3)

    scene.tx_array, scene.rx_array = scene.rx_array, scene.tx_array
    haps = rt.Transmitter("haps", position=[0, 0, 20_000], orientation=[0, np.pi / 2, 0])
    receivers = [rt.Receiver(f"user-{n}", position=spot.tolist()) for n, spot in enumerate(users)]
    downlink = example.trace(scene, [haps], receivers, 100, 0, tones_hz)[:, :, 0]
    for traced, direct in zip(channel, downlink, strict=True):
        assert np.vdot(traced, direct).real > 0.99 * np.linalg.norm(traced) * np.linalg.norm(direct)
