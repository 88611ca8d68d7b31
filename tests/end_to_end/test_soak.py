"""A short soak, and that its checks can fail. `make soak` runs the long one."""

import json

import pytest

from benchmarks.soak import soak
from benchmarks.soak_ledger import Ledger
from benchmarks.soak_testbed import SoakFailure

FAULTS = "partition", "kill_agent", "delete_log", "delete_channel", "power_cut", "reset_connection", "pause_agent"
FAULTS += "slow_radio", "wild_frame_number", "taken_ipc_path", "full_disk"


@pytest.mark.slow
def test_a_run_comes_through_a_mix_of_faults(tmp_path):
    report = soak(tmp_path, seed=0, seconds=0, only=FAULTS, stations=2, interval_s=0.02, rest_s=0.1)
    assert report.faults.total() == len(FAULTS)
    assert report.statuses["degraded"] >= 3
    assert not (tmp_path / "out/wire.000001.jsonl").exists()  # so the totals outlasted a part of their log


@pytest.mark.parametrize(("epochs", "message"), [([0, 2], r"lost \[1\]"), ([0, 1, 1, 2], r"doubled \[1\]")])
def test_the_ledger_finds_a_lost_or_doubled_epoch(tmp_path, epochs, message):
    lines = [json.dumps({"epoch": epoch, "status": "converged", "missing_stations": []}) + "\n" for epoch in epochs]
    (tmp_path / "epochs.jsonl").write_text("".join(lines))
    ledger = Ledger(tmp_path)
    ledger.catch_up()
    ledger.close()
    with pytest.raises(SoakFailure, match=message):
        ledger.check_epochs(3)
