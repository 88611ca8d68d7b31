"""Rates, schedules and the labels that keep a page from misleading."""

import html
import re

import pytest
from test_reports import figures, page_of, stored_run, write_log

from vhetnet.coordinator.records.traffic import total
from vhetnet.reports.style import key_label, named_rows, panels
from vhetnet.terminal import progress
from vhetnet.terminal.comparison import comparison_table, row_of
from vhetnet.terminal.summary import summary


def tiles(page):
    return dict(re.findall(r"<dt>(.*?)</dt><dd>(.*?)</dd>", html.unescape(page)))


@pytest.mark.slow
def test_rates_and_the_schedule_are_on_the_page_and_in_the_terminal(tmp_path):
    radio = {"bandwidth_mhz": 20, "noise_figure_db": 7, "evm_percent": 3.5, "top_mcs": "64qam"}
    record = stored_run(tmp_path, radio=radio, subcarriers=4, fairness="band", user_antennas=2)
    page, said = page_of(tmp_path), "\n".join(summary(record))
    median, at_top = f"{record['median_mbps']:.1f}", f"{len(record['top_mcs_users'])} of 3"
    assert tiles(page)["Median delivered rate (Mbit/s)"] == median
    assert tiles(page)["Users at the top MCS"] == at_top
    assert "5th percentile" in figures(page)["rates"]
    assert "Subcarrier" in figures(page)["schedule"]
    data = f"{record['backhaul']['haps']['user_data_bps'] / 1e6:.0f} Mbit/s"
    for words in (f"median {median}", f"(19, 64QAM): {at_top}", "noise -100.0 dBm a subcarrier", "EVM 3.5%", data):
        assert words in page
        assert words in said
    assert median in comparison_table([row_of(record)])


@pytest.mark.slow
def test_a_page_of_twenty_stations_names_each_and_counts_all_bytes(tmp_path):
    record = stored_run(tmp_path, **{"macro.count": 19})
    page = page_of(tmp_path)
    for name in ("power", "bytes-by-station"):
        assert set(record["stations"]) <= set(figures(page)[name].split())
    assert "haps" in figures(page)["map"]
    csi_bytes = sum(station["csi_bytes"] for station in record["stations"].values())
    alone = total(record["traffic"], "wire_bytes", "optimization") / csi_bytes
    assert tiles(page)["Optimization alone, against shipping CSI"] == f"{alone:.0%}"


def test_the_haps_keeps_its_label_among_hundreds_of_rows():
    figure, (axes,) = panels()
    named_rows(figure, [*(f"mbs-{n}" for n in range(203)), "haps"], ["haps"])
    labels = [label.get_text() for label in axes.get_yticklabels()]
    assert labels[-1] == "haps"
    assert 20 < len(labels) <= 41


@pytest.mark.slow
def test_kinds_of_se_are_labelled_and_earlier_warnings_are_not_hidden(tmp_path):
    record = stored_run(tmp_path, {"epochs": 4})
    lines = [
        {"epoch": epoch, "status": "converged", "rounds": 1, "se": record["se"], "pf": 1.0, "sinr_kind": kind}
        for epoch, kind in enumerate(["expected", "expected", "true", "true"])
    ]
    lines[0]["warnings"] = ["The median SNR is implausible: 233 dB."]
    write_log(tmp_path, "epochs", lines)
    texts = "warning: The median SNR is implausible: 231 dB.", "warning: the disk is nearly full"
    write_log(
        tmp_path, "events", ({"time": 0, "epoch": 1, "event": "warning", "station": None, "text": t} for t in texts)
    )
    page = page_of(tmp_path)
    assert {"expected", "true"} <= set(figures(page)["epochs"].split())
    assert re.findall(r'class="warning">(.*?)</p>', page) == [
        "In epoch 0: The median SNR is implausible: 233 dB.",
        "In epoch 1: the disk is nearly full",
    ]


@pytest.mark.parametrize(
    ("key", "label"),
    [
        ("haps.power_dbm", "HAPS power (dBm)"),
        ("users", "Users"),
        ("backhaul_data_mbps", "Backhaul data (Mbit/s)"),
        ("radio.evm_percent", "EVM (%)"),
        ("model.speed_mps", "Speed (m/s)"),
    ],
)
def test_an_axis_names_a_key_in_words(key, label):
    assert key_label(key) == label


def test_a_log_gets_rounds_only_once_the_work_has_lasted(capfd, monkeypatch):
    clock = [100.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    shown = progress.Progress()
    for number, now in enumerate([130, 130.1, 133]):  # the agents were slow to join
        clock[0] = now
        shown.round({"round": number, "stage": "price", "objective": 1.0})
    assert capfd.readouterr().err == "round 2 (price): objective 1.000\n"


def test_the_summary_counts_each_stations_own_users(tmp_path):
    record = stored_run(tmp_path, user_antennas=2, **{"macro.users_per_station": 1})
    said = "\n".join(summary(record))
    assert "1 to 3 users per station" in said
    assert "5 of 9 links are kept" in said
    assert f"would take {record['stations']['haps']['csi_bytes'] * 5 // 3:,} bytes" in said
