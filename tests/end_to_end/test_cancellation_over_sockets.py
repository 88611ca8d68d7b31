"""`joint-track` as processes, with its targets on the air."""

import numpy as np
import pytest

from vhetnet.common.scenario import load_scenario
from vhetnet.memory import MemoryNetwork

SCENARIO = """
method = "joint-track"
users = 3
user_antennas = 2
fairness = "band"
power_limit = "antenna"
subcarriers = 8
csi_error_db = -30
track.subbands = 2
run.epochs = 3
model = { speed_mps = 1.4, step_s = 0.001 }
[[stations]]
name = "a"
antennas = 3
[[stations]]
name = "b"
antennas = 3
"""


def test_processes_cancel_as_in_memory_with_all_options_at_once(lab):
    lab.scenario(SCENARIO)
    run = lab.run()
    joint, tracked = (
        list(MemoryNetwork(load_scenario(lab.folder / "s.toml", {"method": method})).epochs(3))[-1].record["on_air"]
        for method in ("joint-track", "track")
    )
    run.ends()
    result = lab.result()
    assert result["plans"]["share"] == 1 and "Cancellation: on the air in 100%" in run.output
    assert result["on_air"]["se"] == pytest.approx(joint["se"], abs=0.05)
    assert np.mean(joint["se"]) > 1.15 * np.mean(tracked["se"])
