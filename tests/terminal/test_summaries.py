"""What the terminal and the page say of a run, a comparison and a study."""

import html
from statistics import fmean

import numpy as np
import pytest
from support import gaussian, simulate

import vhetnet
from vhetnet.common.system.files import write_json
from vhetnet.reports import write_report
from vhetnet.reports.conditions import stations_table
from vhetnet.reports.run_folder import RunFolder
from vhetnet.studies.results import Results
from vhetnet.terminal.comparison import comparison_table, row_of
from vhetnet.terminal.log_selection import Selection
from vhetnet.terminal.study import study_summary
from vhetnet.terminal.summary import summary

SMALL = {"users": 3, "method": "price", "macro.count": 2, "macro.antennas": 4, "haps.antennas": 4}
WALKING = SMALL | {"model.speed_mps": 1.4, "model.step_s": 0.001}
OVERLOADED = {"users": 8, "method": "price", "macro.count": 1, "macro.antennas": 2, "haps.count": 0}


def run(settings):
    return simulate(settings, metered=True)


def said(record):
    return "\n".join(summary(record))


def drawn(record, folder):
    write_json(folder / "result.json", record)
    return write_report(folder).read_text("utf-8")


def test_beams_that_come_too_late_are_called_so(tmp_path):
    late, prompt = run(WALKING | {"air.delay_s": 0.014}), run(WALKING | {"air.delay_s": 1e-6})
    verdict = f"they deliver {fmean(late['on_air']['se']):.2f} b/s/Hz, not the {fmean(late['se']):.2f} they were"
    assert verdict in said(late)
    assert verdict in drawn(late, tmp_path)
    assert "On the air, 0.001 ms after the channel" in said(prompt)
    assert "out of date" not in said(prompt)
    assert "air" not in said(run(SMALL))


def test_a_comparison_names_the_methods_that_come_too_late():
    records = run(WALKING | {"air.delay_s": 0.014}), run(WALKING | {"method": "track"})
    text = comparison_table([row_of(record) for record in records])
    assert "The beams of price are out of date" in text
    assert f"{fmean(records[0]['on_air']['se']):.2f}" in text


def test_tracking_shows_each_figure_of_the_station_where_it_is_worst(tmp_path):
    record = run(WALKING | {"method": "track"})
    assert "each sent 1.0 ms after its estimate" in said(record)
    assert "prices were up to 50.0 ms old" in said(record)
    assert "frames/s" not in said(record)
    for n, facts in enumerate(record["tracking"].values(), 1):
        facts |= {"frames_per_second": 1000 / n, "frames_dropped": n}
        facts |= {"latency_median_s": 1e-4 * n, "latency_p99_s": 1e-3 * n}
    for text in (said(record), drawn(record, tmp_path)):
        assert "333 frames/s at the slowest station, 6 frames dropped in all" in text
        assert "0.3 ms median, 3.0 ms 99th percentile" in text


def test_users_who_are_switched_off_leave_no_pf(tmp_path):
    record = run(OVERLOADED | {"objective": "sum-rate"})
    off = np.flatnonzero(np.array(record["se"]) < 1e-3)
    assert len(off) > 1
    for text in (said(record), drawn(record, tmp_path)):
        assert f"sum rate: users {', '.join(map(str, off))} (from 0)" in text
        assert f"{record['pf']:.2f}" not in text
    assert f"Objective, the sum of SE: {sum(record['se']):.3f}" in said(record)
    assert (row_of(record)["pf"], row_of(record)["switched_off"]) == (None, len(off))


def test_a_study_shows_its_objective_and_who_is_switched_off(tmp_path):
    rows = vhetnet.sweep(networks=2, settings=OVERLOADED | {"objective": "sum-rate"}, out=tmp_path)
    assert all(np.isnan(row["pf"]) and row["switched_off"] > 0 for row in rows)
    assert [row["objective_value"] for row in rows] == pytest.approx([8 * row["mean_se"] for row in rows])
    text = "\n".join(study_summary(Results(tmp_path)))
    assert "The objective is sum-rate" in text
    assert "Users are switched off in 2 solves" in text


def test_names_empty_subcarriers_and_warnings_are_shown_as_text(tmp_path):
    names, channel = ["<i>ann</i>", "\x1b[2Jbo", "$x^$"], gaussian(np.random.default_rng(0), 4, 3, 4)
    channel[..., 0] = channel[:, 2] = 0
    record = vhetnet.solve([channel], 30, -100, "price", settings={"user_names": names}, details=True).record
    text, page = said(record), drawn(record, tmp_path)
    assert "<i>ann</i>, \\x1b[2Jbo, $x^$" in text
    assert "<i>" not in page
    assert "<td>&lt;i&gt;ann&lt;/i&gt;</td>" in page
    for shown in (text, html.unescape(page)):
        assert "\x1b" not in shown
        assert "no station reaches them: user $x^$" in shown
        assert "1 empty subcarrier of 4" in shown
        assert f"other 3 the mean SE is {fmean(record['se']) * 4 / 3:.2f}" in shown
        assert "noise_dbm" in record["warnings"][0]
        assert record["warnings"][0] in shown


def test_a_site_that_is_one_agent_is_called_a_site_and_counted_once(tmp_path):
    record = run(SMALL | {"users": 8, "macro.sectors": 3, "cancel_within": "site", "users_per_station": 3})
    text = said(record)
    assert "price on 7 stations at 3 sites, 8 users; cancelling within each site, 3 users per site" in text
    assert "\nsite " in text
    assert "Per site and round" in text
    assert f"{3 * 3} of {3 * 8} links are kept" in text
    assert f"kept links alone would take {(12 + 12 + 4) * 3 * 2 * 16:,} bytes" in text
    write_json(tmp_path / "result.json", record)
    table = stations_table(RunFolder(tmp_path))
    assert (table.columns[:3], table.rows[0][:3]) == (["Site", "Kind", "Sectors"], ["mbs-1", "macro", "3"])
    with pytest.raises(vhetnet.InputError, match=r"give --station mbs-1$"):
        Selection(tmp_path, station=["mbs-1-2"])


def test_a_comparison_of_several_epochs_says_which_figures_are_totals():
    record = run(SMALL)
    assert "totals over all epochs" not in comparison_table([row_of(record)])
    assert comparison_table([row_of(record | {"epochs": 3})] * 2).count("totals over all epochs") == 1


def test_a_thousand_stations_fit_one_screen_and_a_small_page(tmp_path):
    """The record of a small network with neighbours, blown up to the size of deploy/scenarios/thousand.toml."""
    record, rng = run(SMALL | {"haps.count": 0, "users_per_station": 2}), np.random.default_rng(0)
    names, places = [f"mbs-{n}" for n in range(1000)], rng.uniform(0, 16_000, (4000, 2)).tolist()
    station, traffic, entry = record["stations"]["mbs-1"], record["traffic"]["mbs-1"], record["settings"]["stations"][0]
    record["stations"] = {name: station | {"position_m": [*places[n], 25]} for n, name in enumerate(names)}
    record["traffic"] = dict.fromkeys(names, traffic)
    record["settings"] |= {"users": 4000, "stations": [entry | {"name": name} for name in names]}
    record["user_positions_m"], record["missing_stations"] = places, names[:500]
    record["se"] = record["sinr_db"] = record["surrogate"]["se"] = rng.uniform(1, 9, 4000).tolist()
    lines = said(record).splitlines()
    assert len(lines) <= 22
    assert max(map(len, lines)) <= 120
    assert f"50th {np.median(record['se']):.2f}" in said(record)
    page = drawn(record, tmp_path)
    assert len(page.encode()) < 2_500_000
    assert all(text in page for text in ("figure-map", "over the 4,000 users", "over the 1,000 stations"))
