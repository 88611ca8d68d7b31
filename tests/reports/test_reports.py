"""The pages of runs, comparisons and studies."""

import base64
import csv
import html
import json
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest

from vhetnet.cli.study_command import conduct
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import duration
from vhetnet.common.methods import BUILT_IN
from vhetnet.common.scenario import build_scenario
from vhetnet.common.system.files import write_json
from vhetnet.memory import MemoryNetwork
from vhetnet.reports import write_report
from vhetnet.reports.curves import crossing
from vhetnet.reports.run_folder import RunFolder
from vhetnet.reports.style import METHOD_STYLES
from vhetnet.studies import paper
from vhetnet.studies.grid import build_sweep, parse_vary
from vhetnet.studies.solve import Task, solve_task
from vhetnet.studies.store import claim, open_store
from vhetnet.studies.study import FIRST_PARTS

MARKUP = "<img src=x onerror=document.title='run'>&$\\x$"
SMALL = {"users": 3, "method": "price", "macro": {"count": 2, "antennas": 4}, "haps": {"antennas": 4}}
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")


def stored_run(folder, changes=None, **settings):
    """A run's folder, from the in-memory network."""
    outcome = MemoryNetwork(build_scenario(SMALL, settings), metered=True).epoch(history=True)
    write_json(folder / "result.json", outcome.record | (changes or {}))
    write_log(folder, "rounds", (line | {"epoch": 0} for line in outcome.history))
    return outcome.record


def write_log(folder, name, lines):
    (folder / f"{name}.jsonl").write_text("".join(json.dumps(line) + "\n" for line in lines))


def page_of(folder):
    return write_report(folder).read_text(encoding="utf-8")


def figures(page):
    """The words in each figure, by its name."""
    found = re.findall(r'id="figure-([\w-]+)".*?base64,([^"]+)"', page, re.DOTALL)
    return {name: " ".join(ElementTree.fromstring(base64.b64decode(svg)).itertext()) for name, svg in found}


@pytest.fixture(scope="module")
def live_run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("live")
    stations = "".join(f"[[stations]]\nname = {json.dumps(name)}\nantennas = 4\n" for name in (MARKUP, "$_{$ 基"))
    (folder / "s.toml").write_text(f"users = 3\n{stations}", encoding="utf-8")
    command = [sys.executable, "-m", "vhetnet", "run", folder / "s.toml", "--out", folder / "run"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return folder / "run"


@pytest.mark.slow
def test_a_live_run_has_every_figure_and_its_own_numbers(live_run):
    page, result = (live_run / "report.html").read_text("utf-8"), json.loads((live_run / "result.json").read_text())
    drawn = figures(page)
    assert list(drawn) == ["map", "se", "power", "convergence", "bytes-by-station", "bytes-by-round"]
    assert "$_{$ 基" in drawn["power"]
    assert f"<dd>{result['pf']:.2f}</dd>" in page
    assert f"<td>{result['traffic'][MARKUP]['up']['wire_bytes']:,}</td>" in page
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    run = RunFolder(live_run)
    assert sum(line["wire_bytes"] for line in run.messages) == run.total("wire_bytes", "optimization")


@pytest.mark.slow
@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")
def test_chromium_shows_the_figures_and_markup_as_text(live_run, tmp_path):
    probe = (
        "<script>onload = () => document.body.textContent = JSON.stringify({title: document.title, "
        "widths: [...document.images].map(image => image.naturalWidth), "
        "cells: [...document.querySelectorAll('#table-stations td:first-child')].map(td => td.textContent)})</script>"
    )
    page = (live_run / "report.html").read_text("utf-8")
    unguarded, policies = re.subn(r'<meta http-equiv="Content-Security-Policy"[^>]*>', probe, page)
    (tmp_path / "page.html").write_text(unguarded, "utf-8")  # escaping must hold without the policy too
    flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-background-networking", "--dump-dom"]
    command = [CHROMIUM, *flags, f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "page.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    seen = json.loads(html.unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert policies == 1
    assert seen["title"].startswith("vhetnet run")
    assert seen["cells"] == [MARKUP, "$_{$ 基"]
    assert len(seen["widths"]) == 6
    assert min(seen["widths"]) > 300


@pytest.mark.slow
def test_radio_conditions_have_their_place(tmp_path):
    link = {"haps.backhaul.delay_ms": 20, "haps.backhaul.rate_kbps": 8}
    record = stored_run(tmp_path, csi_error_db=-20, phase_error_deg=2, subcarriers=4, **link)
    page = page_of(tmp_path)
    assert all(f"<p>{topic}:" in page for topic in ("CSI error", "Phase error", "Backhaul", "OFDM"))
    assert f"the commit take {duration(record['backhaul_seconds'])}" in page and "<td>20 ms</td>" in page
    assert "Subcarrier" in figures(page)["subcarriers"]


def test_a_failed_run_says_why(tmp_path):
    result = {"status": "failed", "error": "<b>nobody</b> joined", "se": None, "pf": None, "stations": {}}
    record = stored_run(tmp_path)
    kept = {key: record[key] for key in ("format_version", "run", "method", "rounds", "traffic", "settings")}
    write_json(tmp_path / "result.json", kept | result | {"user_positions_m": None})
    page = page_of(tmp_path)
    assert "The run failed: &lt;b&gt;nobody&lt;/b&gt; joined" in page
    assert page.count("never joined") == 3


def test_ten_thousand_epochs_make_a_small_time_series(tmp_path):
    stored_run(
        tmp_path,
        {"epochs": 10_000, "epochs_by_status": {"failed": 10, "converged": 9990}},
        evaluate=False,
        method="mrt",
    )
    good = {"status": "converged", "rounds": 3, "time_to_beams_seconds": 0.01, "se": [1, 2, 3], "pf": 2.6}
    lost = {"status": "failed", "rounds": 0, "se": None, "pf": None}
    write_log(tmp_path, "epochs", ({"epoch": n} | (good if n % 1000 else lost) for n in range(10_000)))
    page = page_of(tmp_path)
    assert "Time to beams (ms)" in figures(page)["epochs"]
    assert "9,990 converged, 10 failed" in page
    assert "not evaluated" in page
    assert len(page) < 1_000_000


def test_a_rotated_log_gives_its_first_whole_epoch(tmp_path):
    stored_run(tmp_path)
    write_log(tmp_path, "rounds", [{"epoch": epoch, "round": n} for epoch, n in ((4, 2), (5, 1), (5, 2), (6, 1))])
    assert RunFolder(tmp_path).rounds == [{"epoch": 5, "round": 1}, {"epoch": 5, "round": 2}]


def test_a_comparison_shows_each_method_and_names_a_missing_one(tmp_path):
    records = [stored_run(tmp_path / method, method=method) for method in ("price", "mrt")]
    write_json(tmp_path / "comparison.json", {"format_version": 1, "methods": ["price", "mrt", "admm"], "rows": []})
    page = write_report(tmp_path, tmp_path / "elsewhere").read_text("utf-8")
    assert all(f"<td>{record['pf']:.2f}</td>" in page for record in records)
    assert "admm left no result" in page
    assert not (tmp_path / "report.html").exists()
    with pytest.raises(InputError, match="other results"):
        write_report(tmp_path, tmp_path / "price")


@pytest.mark.slow
def test_a_sweep_saves_figures_for_a_paper(tmp_path):
    grid = parse_vary(["haps.antennas=2x2,4x2", "price.max_rounds=1"])
    conduct(build_sweep(SMALL, {}, grid, ["price", "mrt"], 3), tmp_path, False, 1, None, True)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(word in figures(page)["mean-se"] for word in ("4x2", "b/s/Hz", "price.max_rounds = 1", "mrt"))
    assert "did not end as converged" in page
    assert (tmp_path / "figures" / "pf.png").read_bytes().startswith(b"\x89PNG")
    assert b"/Type3" not in (tmp_path / "figures" / "pf.pdf").read_bytes()


@pytest.mark.slow
def test_reproduce_draws_the_whole_paper_from_stored_results(tmp_path, monkeypatch):
    """The real plan and real records. To be quick, the cases with no details borrow their method's base record."""
    study = paper.build_reproduction(1, only=FIRST_PARTS)
    claim(tmp_path, study, False)
    detailed = tuple(case for case in study.cases if case.detailed)
    records = {key: record for _, key, record in solve_task(Task(study.document, 0, detailed, ""))}
    with open_store(tmp_path) as store:
        store.add([(0, case.key, records.get(case.key, records[case.method])) for case in study.cases])
    monkeypatch.setattr("vhetnet.reports.for_paper._save", lambda figure, path: None)
    page = page_of(tmp_path)
    assert len(figures(page)) == 11
    assert "compressed, phase_aware" in figures(page)["phase-error"]
    assert "no data" not in page.replace("<td>no data</td></tr>", "")  # one network has no standard deviation
    assert all(text in page for text in ("O(1280^3.5)", "O(3328^3.5)", "<td>48</td>", "<td>2048</td>"))
    with (tmp_path / "tables" / "lpei.csv").open(encoding="utf-8") as file:
        by_formula = float(next(csv.DictReader(file))["Mean"])
    distributed = records["admm"]["pf"] / np.log10(1280**3.5 * 5 * 48)
    centralized = records["centralized"]["pf"] / np.log10(3328**3.5 * (4 * 512 + 2048))
    assert by_formula == pytest.approx(distributed / centralized, abs=1e-3)


@pytest.mark.slow
def test_the_speed_study_shows_what_is_on_the_air(tmp_path, monkeypatch):
    monkeypatch.setattr(paper, "SPEEDS_MPS", (0, 1.4))
    conduct(replace(paper.build_reproduction(1, only=["speed"]), document=SMALL), tmp_path, False, 1, None, True)
    with (tmp_path / "tables" / "speed.csv").open(encoding="utf-8") as file:
        table = {(row["Method"], row["Mean SE"]): row for row in csv.DictReader(file)}
    record = MemoryNetwork(paper.with_speed("price", 1.4).scenario(SMALL)).epoch().record
    assert table["price", "on the air"]["1.4 m/s"] == f"{np.mean(record['on_air']['se']):.2f}"
    assert table["price", "as designed"]["1.4 m/s"] == f"{np.mean(record['se']):.2f}"
    assert table["price", "on the air"]["0 m/s"] == table["price", "as designed"]["0 m/s"]
    assert float(table["track", "on the air"]["1.4 m/s"]) > 2 * np.mean(record["on_air"]["se"])
    assert list(figures((tmp_path / "report.html").read_text("utf-8"))) == ["speed"]


@pytest.mark.parametrize(
    ("excess", "found"),
    [((3, 1, -1), "20"), ((-1, -2, -3), "1 or less"), ((1, -1, 1), "over 40"), ((1, np.nan, 0), "no data")],
)
def test_where_two_curves_meet(excess, found):
    assert crossing((1, 10, 40), excess) == found


def test_each_method_has_its_own_colour_and_marker():
    assert list(METHOD_STYLES) == list(BUILT_IN)
    assert [len(set(column)) for column in zip(*METHOD_STYLES.values(), strict=True)] == [len(BUILT_IN)] * 2


def test_a_wrong_folder_is_a_clear_error(tmp_path):
    with pytest.raises(InputError, match="holds none of"):
        write_report(tmp_path)
    write_json(tmp_path / "result.json", {"format_version": 1})
    with pytest.raises(InputError, match="damaged"):
        write_report(tmp_path)


def test_importing_reports_loads_no_matplotlib():
    code = "import sys, vhetnet.reports; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
