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


LIMITED = """
users = 6
users_per_station = 5
sites_per_user = 2
backhaul_data_mbps = 400
quantize = true
pilots.count = 6
radio.bandwidth_mhz = 20
run.epochs = 2
model = { speed_mps = 1.4, step_s = 0.001, area_m = 500 }
macro = { count = 3, antennas = 3 }
haps.count = 0
"""


@pytest.mark.parametrize(
    "method",
    [
        "joint-track",
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in ("local-rzf", "mrt", "centralized-rzf", "single-cell")
        ),
    ],
)
def test_processes_keep_every_limit_on_cooperation_as_in_memory(lab, method):
    lab.scenario(f'method = "{method}"{LIMITED}')
    run = lab.run()
    expected = list(MemoryNetwork(load_scenario(lab.folder / "s.toml")).epochs(2))[-1].record
    run.ends()
    result = lab.result()
    assert result["se"] == pytest.approx(expected["se"], abs=0.05)
    assert max(result["site_data_mbps"].values()) <= 400
    assert result["site_data_mbps"] == pytest.approx(expected["site_data_mbps"], rel=0.02)
    assert method != "joint-track" or result["plans"]["share"] > 0.5
