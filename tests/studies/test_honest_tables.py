"""A table says what its figures are: a warm-up, a column that is not alike, and the range that an interval can have."""

import csv
import html

import numpy as np
import pytest
from support import simulate

import vhetnet
from vhetnet.common.system.files import write_json
from vhetnet.reports import write_report
from vhetnet.studies import paper
from vhetnet.studies.export import write_csv
from vhetnet.studies.results import Results, estimate
from vhetnet.studies.solve import Task, solve_task
from vhetnet.studies.store import claim, open_store
from vhetnet.terminal.comparison import comparison_table, row_of
from vhetnet.terminal.study import study_summary
from vhetnet.terminal.summary import summary

SMALL = {"users": 3, "macro.count": 2, "macro.antennas": 4, "haps.antennas": 4}
WALKING = SMALL | {"model.speed_mps": 1.4, "model.step_s": 0.001, "track.frames": 5, "air.delay_s": 0.014}


def said(folder):
    return "\n".join(study_summary(Results(folder)))


def test_a_run_and_a_comparison_say_how_much_of_admm_was_price(tmp_path):
    warmed, cold = (simulate(SMALL | {"admm.warmup_rounds": rounds}, metered=True) for rounds in (5, 0))
    write_json(tmp_path / "result.json", warmed)
    page = html.unescape(write_report(tmp_path).read_text("utf-8"))
    for text in ("\n".join(summary(warmed)), comparison_table([row_of(warmed)]), page):
        assert f"admm warmed up with price for 5 of its {warmed['rounds']} rounds" in text
    assert "price" not in "\n".join(summary(cold)) + comparison_table([row_of(cold)])


def test_a_study_says_in_which_cases_admm_was_price(tmp_path):
    cold, warmed = vhetnet.sweep(vary={"csi_error_db": [None, -20]}, networks=1, settings=SMALL, out=tmp_path)
    assert cold["warmup_rounds"] == 0 < warmed["warmup_rounds"]
    assert f"{warmed['rounds']:.1f} ({warmed['warmup_rounds']:.1f} of price)" in said(tmp_path)
    assert "warmed up with price in 1 of its 2 cases" in said(tmp_path)


def test_every_case_of_the_reproduction_that_warms_up_has_the_papers_algorithm_beside_it(tmp_path):
    study = paper.build_reproduction(1)
    short = {"admm.max_rounds": 2}
    warmed = [
        case for case in study.cases if case.method == "admm" and simulate(case.settings | short)["warmup_rounds"]
    ]
    alone = [case for case in study.cases if case.settings.get("admm.warmup_rounds") == 0]
    assert {paper.alone(case).key for case in warmed} == {case.key for case in alone} != set()
    pair = paper.with_arrays("admm", "4x3"), paper.alone(paper.with_arrays("admm", "4x3"))
    claim(tmp_path, type(study)("reproduce", {}, pair, 1), False)
    with open_store(tmp_path) as store:
        store.add(solved := solve_task(Task({}, 0, pair, "")))
    line = next(line for line in said(tmp_path).splitlines() if line.startswith("macro.antennas=4x3"))
    assert all(f"{record['pf']:.2f}" in line for *_, record in solved)


def test_with_moving_users_a_sweep_points_to_the_columns_that_are_alike(tmp_path, recwarn):
    vhetnet.sweep(methods=["price", "mrt"], networks=1, settings=WALKING)
    assert not [each for each in recwarn if "on_air_pf" in str(each.message)]
    with pytest.warns(vhetnet.InputWarning, match="on_air_pf.*on the air for track, but for price on the channel"):
        price, track = vhetnet.sweep(methods=["price", "track"], networks=1, settings=WALKING, out=tmp_path)
    assert track["pf"] == track["on_air_pf"]
    assert price["pf"] > price["on_air_pf"]
    assert "compare the methods on the air" in said(tmp_path)
    assert f"{price['on_air_pf']:.2f}" in said(tmp_path)


def test_no_interval_leaves_the_range_that_its_figure_can_have(tmp_path):
    settings = SMALL | {"method": "local-rzf", "macro.antennas": 2, "haps.antennas": 2, "seed": 1}
    rows = vhetnet.sweep(vary={"radio.bandwidth_mhz": [20, 100]}, networks=2, settings=settings, out=tmp_path)
    low, high = estimate([row["mean_mbps"] for row in rows[:2]]).interval
    assert low < 0 < 109.2 < high
    with (tmp_path / "summary.csv").open(encoding="utf-8") as file:
        means = [row for row in csv.DictReader(file) if row["metric"] == "mean_mbps"]
    intervals = [[float(row["ci_low"]), float(row["ci_high"])] for row in means]
    assert intervals == pytest.approx(np.array([[0, 109.1], [0, 584.3]]), abs=0.1)
    assert estimate([1, 3]).within(0, 10).text(1) == "2.0 (0.0 to 10.0)"
    assert estimate([1, 3]).within(-20, 20).text(1) == "2.0 ± 12.7"


@pytest.mark.parametrize("text", ["-1+1", "-1-1", "-1e+1+1", "-2%-1", "+1", " =1", "\t1", "-", "-1,+1", "@a"])
def test_text_that_a_spreadsheet_would_compute_stays_text(tmp_path, text):
    write_csv(tmp_path / "t.csv", ["name"], [[text]])
    with (tmp_path / "t.csv").open(encoding="utf-8", newline="") as file:
        assert list(csv.reader(file))[1] == [f"'{text}"]
