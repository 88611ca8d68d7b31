"""What the status and the metrics say, and failures in the background that must come to light."""

import os
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from support import eventually

from vhetnet.common.basics.errors import ProtocolError, VhetnetError
from vhetnet.common.scenario import build_scenario
from vhetnet.common.system import files
from vhetnet.common.wire import keys
from vhetnet.common.wire.messages import Hello
from vhetnet.common.wire.tracking import Means, Refresh
from vhetnet.coordinator.monitoring.health import Health, serving_metrics
from vhetnet.coordinator.network.admission import admit
from vhetnet.coordinator.network.listener import Listener
from vhetnet.coordinator.network.replies import check_reply
from vhetnet.coordinator.records.folder import Records
from vhetnet.coordinator.records.logs import read_log
from vhetnet.coordinator.records.status import SILENT_S, judge, read_status
from vhetnet.terminal.status import describe

SCENARIO = build_scenario({"users": 2, "stations": [{"name": "a", "antennas": 2}]}, {"run.epochs": 0})
EPOCH = {"epoch": 0, "status": "converged", "rounds": 1, "missing_stations": [], "se": [1.0, 2.0], "pf": 1.0}


@pytest.fixture
def records(tmp_path):
    with closing(Records(SCENARIO, tmp_path, "run", False, lambda _: None)) as records:
        yield records


@pytest.fixture
def metrics(monkeypatch):
    monkeypatch.setattr("socketserver.BaseServer.serve_forever.__defaults__", (0.01,))  # so that it stops at once
    with serving_metrics("127.0.0.1:0") as metrics:
        yield metrics


def samples_of(metrics):
    return {(each.name, *each.labels.values()): each.value for family in metrics.collect() for each in family.samples}


def running(records, metrics=None):
    health = Health(records, [], metrics)
    health.state = "running"
    health.publish()
    return health


def held_open(times, replace=os.replace):
    """`os.replace` as it is on Windows while a reader has the target open."""
    refusals = iter(range(times))

    def refusing(source, target):
        if next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    return refusing


def test_the_metrics_are_not_well_once_the_main_loop_has_stopped_publishing(records, metrics):
    running(records, metrics)
    metrics.status["time"] += 3  # however slow this machine is
    assert samples_of(metrics)["vhetnet_well",] == 1
    metrics.status["time"] -= 3 + SILENT_S + 1
    assert samples_of(metrics)["vhetnet_well",] == 0
    assert metrics.status["state"] == "running"


@pytest.mark.parametrize("kind", ["true", "expected", "estimated"])
def test_each_kind_of_se_is_named(records, metrics, kind):
    records.add_epoch(EPOCH | {"sinr_kind": kind, "on_air": {"se": [1.0, 1.5], "pf": 0.6, "age_s": 0.01}}, [])
    running(records, metrics)
    text = describe(judge(metrics.status, locked=True))
    assert f"mean {kind} SE 1.50 b/s/Hz, PF 1.00, mean SE on the air 1.25 b/s/Hz" in text
    samples = samples_of(metrics)
    assert (samples["vhetnet_se_kind", kind], samples["vhetnet_se_on_air_mean",]) == (1, 1.25)


def test_rates_are_shown_where_the_run_has_them(records, metrics):
    rates = {"rate_mbps": [10.0, 30.0], "median_mbps": 20.0, "p5_mbps": 11.0, "top_mcs_users": [1]}
    records.add_epoch(EPOCH | rates | {"user_data_mbps": {"a": 40.0}, "user_names": ["van", "bus"]}, [])
    running(records, metrics)
    text, samples = describe(judge(metrics.status, locked=True)), samples_of(metrics)
    assert "Rates: median 20.0 Mbit/s, 5th percentile 11.0 Mbit/s; users at the top MCS: 1" in text
    assert (samples["vhetnet_user_rate_mbps", "bus"], samples["vhetnet_user_data_mbps", "a"]) == (30, 40)
    assert (samples["vhetnet_rate_p5_mbps",], samples["vhetnet_users_at_top_mcs",]) == (11, 1)


def test_metrics_that_are_no_longer_served_are_a_warning(records, metrics):
    metrics.close()
    eventually(lambda: not metrics.is_serving)
    running(records, metrics)
    assert "serves the metrics has died" in read_status(records.folder)["warnings"][0]


def test_a_file_is_replaced_once_its_reader_lets_go(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "replace", held_open(times=2))
    files.write_text(tmp_path / "status.json", "new")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["new"]


def test_a_status_that_cannot_be_replaced_is_one_warning_and_ends_no_run(records, monkeypatch):
    monkeypatch.setattr(files, "REPLACE_WAITS_S", ())
    monkeypatch.setattr(os, "replace", held_open(times=2))
    health = running(records)
    health.publish()
    health.conclude("stopped", None)
    records.maintain()
    assert [line["event"] for line in read_log(records.folder, "events")] == ["warning"]
    assert read_status(records.folder)["state"] == "stopped"


def test_a_checkpoint_that_fails_in_its_thread_is_an_error_at_the_next_tick(records):
    (records.folder / "checkpoint.json").mkdir()
    records.begin([])
    with pytest.raises(VhetnetError, match=r"cannot write .*checkpoint\.json"):
        eventually(records.maintain)


def test_a_dead_authenticator_is_an_error(tmp_path):
    for name in ("coordinator", "a"):
        keys.generate(tmp_path, name)
    with closing(Listener("tcp://127.0.0.1:*", keys.coordinator_keys(tmp_path, ["a"]), 1)) as listener:
        listener.check_authenticator()
        listener._authenticator.stop()
        with pytest.raises(VhetnetError, match="has died"):
            listener.check_authenticator()


@pytest.mark.parametrize(
    ("signal", "leakage", "power", "message"),
    [(1e30, 1, 1, "signal is larger"), (1, -1, 1, "leakage is negative"), (1, 1, -1, "power is negative")],
)
def test_wild_means_of_one_station_never_reach_the_prices_of_all(signal, leakage, power, message):
    said = dict.fromkeys(("snapshots", "power_dbm", "csi_error_db", "world"))
    hello = Hello(name="a", instance=bytes(8), users=2, antennas=b"\2\0\0\0", subcarriers=1, evaluates=True, **said)
    refresh = Refresh(epoch=0, status="converged", first_frame=0, frames=1, keep=0)
    check = partial(check_reply, admit(SCENARIO, hello, "run", None, 1), refresh)
    means = partial(Means, priced=True, kept=0)
    check(means(achieved=np.ones((1, 2, 2)), power=np.ones(1)))
    with pytest.raises(ProtocolError, match=message):
        check(means(achieved=np.array([[[1.0, signal], [1, leakage]]]), power=np.array([float(power)])))
