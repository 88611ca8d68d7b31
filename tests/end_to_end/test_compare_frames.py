"""`compare` gives a method that tracks and one that solves each epoch the same fading and the same frames."""

import json

import numpy as np
import pytest
from support import simulate

from vhetnet.common.scenario import build_scenario
from vhetnet.launch.same_frames import scored_frames
from vhetnet.memory import MemoryNetwork

MOVING = {"users": 2, "macro.count": 1, "haps.count": 0, "model.speed_mps": 3, "model.step_s": 0.002, "track.frames": 4}


def test_both_kinds_of_method_are_scored_on_the_same_frames(lab):
    flags = [f"--set={key}={value}" for key, value in MOVING.items()]
    (command := lab.start("compare", "--methods", "mrt,track", *flags, "--out", "out")).ends()
    comparison = json.loads((lab.out / "comparison.json").read_text())
    assert (comparison["methods"], comparison["frames"]) == (["mrt", "track"], [40, 41, 42, 43])
    network = MemoryNetwork(
        build_scenario({}, MOVING | {"method": "mrt", "model.fading": "clarke", "air.delay_s": 0.002})
    )
    records = [network.epoch(frame).record for frame in comparison["frames"]]
    held, tracked = comparison["rows"]
    assert held["mean_se"] == pytest.approx(np.mean([record["se"] for record in records]))
    assert held["on_air_mean_se"] == pytest.approx(np.mean([record["on_air"]["se"] for record in records]))
    assert tracked["mean_se"] == pytest.approx(np.mean(simulate(MOVING | {"method": "track"})["se"]))
    assert "the same 44 frames" in command.output
    assert f"{held['on_air_mean_se']:.2f}" in (lab.out / "report.html").read_text()


def test_the_frames_are_those_on_which_track_was_scored(tmp_path):
    """One user's gain names the snapshot, so track's SE says which ones it was scored on."""
    gains = 1e-6 * (1 + np.arange(47))
    np.save(tmp_path / "h.npy", gains[:, None, None] * np.ones((1, 1), complex))
    csi = {"file": str(tmp_path / "h.npy"), "axes": ["snapshot", "antenna", "user"], "step_s": 0.01}
    scenario = build_scenario({"method": "track", "users": 1, "stations": [{"name": "a", "csi": csi}]})
    result = MemoryNetwork(scenario).epoch().record
    frames = np.array(scored_frames(scenario, result))
    assert result["se"] == pytest.approx([np.log2(1 + 10**14.3 * gains[frames + 1] ** 2).mean()])


def test_a_still_channel_has_no_frames_to_share():
    scenario = build_scenario({}, MOVING | {"method": "track", "model.speed_mps": 0})
    assert scored_frames(scenario, MemoryNetwork(scenario).epoch().record) == []
