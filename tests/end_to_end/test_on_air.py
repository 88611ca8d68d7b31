"""What beams deliver when they are sent, for methods that solve a channel and for `track`."""

import numpy as np
import pytest
from moving import se_of
from support import SMALL, eventually, simulate

from vhetnet.bs_agent.sources.simulated import Simulated
from vhetnet.common.scenario import build_scenario
from vhetnet.memory import MemoryNetwork

WALKING = {"model.speed_mps": 1.4, "model.step_s": 0.001}
TRACKED = 'method = "track"\ncsi_error_db = -30\nmodel = { speed_mps = 1.4, step_s = 0.001 }\n' + SMALL


def test_late_beams_are_scored_on_the_later_channel():
    scenario = build_scenario({}, WALKING | {"method": "price", "air.delay_s": 0.014})
    outcome = MemoryNetwork(scenario).epoch()
    later = [Simulated(scenario, station).channel(0, 14, "price")[0] for station in scenario.stations]
    on_air = outcome.record["on_air"]
    np.testing.assert_allclose(on_air["se"], se_of(later, outcome.beams, -100), rtol=1e-6)
    assert (on_air["age_s"], np.mean(outcome.record["se"]) > 15, np.mean(on_air["se"]) < 1.5) == (0.014, True, True)


def test_the_delay_is_the_measured_one_and_a_still_channel_has_no_such_score():
    record = simulate(WALKING | {"method": "price"})
    assert record["on_air"]["age_s"] == record["time_to_beams_seconds"]
    assert "on_air" not in simulate({"method": "price"})


@pytest.mark.slow
@pytest.mark.parametrize(("frame_s", "least_se"), [(0.001, 10.8), (0.005, 9.4)])
def test_track_on_the_papers_networks(frame_s, least_se):
    settings = WALKING | {"method": "track", "csi_error_db": -30, "model.step_s": frame_s}
    last = [
        list(MemoryNetwork(build_scenario({}, settings | {"seed": seed})).epochs(3))[-1].record for seed in range(3)
    ]
    assert np.mean([record["on_air"]["se"] for record in last]) > least_se - 0.15  # the scatter of three networks


@pytest.mark.parametrize("subcarriers", [1, 8])
def test_track_as_processes_equals_memory_and_sends_4u_scalars_a_refresh(lab, subcarriers):
    lab.scenario(f"subcarriers = {subcarriers}\n{TRACKED}")
    assert "on the air" in lab.run("--epochs", 3).ends().lower()
    *_, in_memory = MemoryNetwork(build_scenario(lab.result()["settings"] | {"macro": {}, "haps": {}})).epochs(3)
    assert lab.result()["on_air"]["se"] == pytest.approx(in_memory.record["on_air"]["se"], abs=1e-9)
    last = [line for line in lab.log("wire") if (line["epoch"], line["station"]) == (2, "a")]
    assert [line["scalars"] for line in last if line["phase"] == "optimization"] == [2 * 4, 2 * 4]


def test_track_steers_a_thousand_frames_while_its_coordinator_is_dead(lab):
    lab.scenario(TRACKED)
    flags = "--epochs", 0, "--resume", "--set", "run.timeout_s=3"
    coordinator, _ = lab.coordinator(*flags), lab.agents()
    lab.reaches("converged", epochs=6)
    coordinator.kill()
    coordinator.wait()
    before = lab.log("epochs")
    cut_off_at = before[-1]["tracking"]["a"]["frames"]
    eventually(lambda: lab.station("a")["frame"] > cut_off_at + 1100)
    assert (lab.station("a")["stale"], lab.station("a")["prices_age_s"] > 1) == (False, True)
    lab.coordinator(*flags)
    lab.reaches("converged", epochs=6)
    after = lab.log("epochs")[len(before) :]
    assert after[0]["tracking"]["a"]["frames"] > cut_off_at + 1100
    se_before, se_after = (np.mean([line["on_air"]["se"] for line in lines]) for lines in (before, after))
    assert se_after > se_before - 0.7
