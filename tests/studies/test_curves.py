"""The true PF by round: against solves that really stop there, in studies, and in a comparison."""

import csv
import json

import numpy as np
import pytest
from support import ROOT, pf_of, sinr_of

import vhetnet
from vhetnet.reports.style import styled
from vhetnet.reports.sweep import sections
from vhetnet.studies.curves import mean_curve
from vhetnet.studies.results import Results

SMALL = {"users": 4, "macro.count": 2, "macro.antennas": "2x2", "haps.antennas": "2x2"}
LINKS = {"haps.backhaul.delay_ms": 10, "macro.backhaul.delay_ms": 1, "macro.backhaul.loss": 0.1}
EXAMPLE = ROOT / "examples" / "slow_haps.toml"


def rows_of(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("method", "settings"),
    [("admm", {}), ("admm", {"quantize": True}), ("price", {"objective": "max-min"}), ("price", {"sites_per_user": 1})],
)
def test_each_point_is_what_a_solve_that_stops_there_gives(method, settings):
    network = channels, _, noise_dbm = vhetnet.draw_network(1, settings=SMALL)
    curve = vhetnet.solve(*network, method, settings=settings, curves=True).curve
    assert curve["round"] == list(range(len(curve["round"]))) and len(curve["round"]) > 3
    for rounds in (1, 2, 3):
        stopped = vhetnet.solve(*network, method, settings=settings | {f"{method}.max_rounds": rounds}, details=True)
        assert curve["pf"][rounds] == pytest.approx(pf_of(sinr_of(channels, stopped.beamformers, noise_dbm)), abs=1e-6)
        assert curve["bytes"][rounds] == stopped.history[-1]["wire_bytes"]


def test_an_own_method_that_skips_a_station_is_scored_likewise():
    def rows(rounds, **more):
        return vhetnet.sweep(EXAMPLE, {"options.rounds": rounds}, networks=1, settings=SMALL | LINKS, **more)

    (whole,) = rows([8], curves=True)
    stopped, curve = rows(range(1, 9)), whole["curve"]
    assert curve["round"] == [row["rounds"] for row in stopped]
    assert curve["bytes"] == [row["optimization_bytes"] for row in stopped]
    assert curve["seconds"] == pytest.approx([row["backhaul_seconds"] for row in stopped])
    assert curve["pf"] == pytest.approx([row["pf"] for row in stopped])


class Boasts(vhetnet.Method):
    discloses = "nothing"

    def coordinate(self, network):
        for claimed in (1e3, 1e6, 1e9):
            yield {}
            network.offer(np.full(network.weights.shape, claimed))


def test_a_curve_shows_what_a_method_achieves_and_not_what_it_claims():
    network = vhetnet.draw_network(0, settings=SMALL)
    found = vhetnet.solve(*network, Boasts, curves=True)
    assert found.curve["round"] == [0, 1, 2]
    assert found.curve["pf"] == pytest.approx([vhetnet.solve(*network, "local-rzf").pf] * 3)


def test_a_curve_ends_where_a_deadline_has_ended_the_solve():
    found = vhetnet.solve(*vhetnet.draw_network(0, settings=SMALL), settings={"run.deadline_s": 1e-9}, curves=True)
    assert (found.status, found.curve["round"], found.curve["pf"]) == ("deadline", [0], [found.pf])


def test_a_stored_study_gains_curves_that_end_at_its_results_and_cost_it_nothing(tmp_path):
    methods = ["admm", "price", "compressed", "local-rzf", "single-cell"]

    def results(**more):
        rows = vhetnet.sweep(None, None, methods, 3, settings=SMALL | LINKS, out=tmp_path, bound=True, **more)
        return [[row[key] for key in ("rounds", "optimization_bytes", "backhaul_seconds", "pf")] for row in rows]

    before = results()
    assert not (tmp_path / "curves.csv").exists()
    assert results(curves=True) == before
    for method, own in zip(methods, np.reshape(before, (-1, 3, 4)), strict=True):
        rows = [row for row in rows_of(tmp_path / "curves.csv") if row["method"] == method]
        points = np.array([[row[key] for key in ("round", "bytes", "seconds", "pf", "ci_high")] for row in rows], float)
        margin = 4.302653 * own[:, 3].std(ddof=1) / np.sqrt(3)
        assert points[-1] == pytest.approx([own[:, 0].max(), *own[:, 1:].mean(0), own[:, 3].mean() + margin])
        assert (len(points) > 1) == (method in ("admm", "price")) and (np.diff(points[:, :3], axis=0) > 0).all()
    with styled():
        (chart,) = next(part for part in sections(Results(tmp_path)) if part.title == "Rounds, bytes and time").parts
    assert [(len(axes.lines), len(axes.collections)) for axes in chart.figure.axes] == [(6, 5)] * 3  # and the bound


def test_a_network_that_has_finished_stays_at_its_result():
    short = {"round": [0, 1], "bytes": [10, 20], "seconds": [1, 2], "pf": [1, 3]}
    long = {"round": [0, 1, 2], "bytes": [10, 20, 40], "seconds": [1, 2, 4], "pf": [3, 5, 9]}
    means = [(point.round, point.bytes, point.seconds, point.pf.mean) for point in mean_curve([short, long])]
    assert means == [(0, 10, 1, 2), (1, 20, 2, 4), (2, 30, 3, 6)]


def test_a_comparison_draws_curves_that_end_at_its_runs(lab):
    flags = "compare", "s.toml", "--methods", "price,mrt", "--set", "run.epochs=2", "--out", "out"
    lab.start(*flags, "--curves").ends()
    ends = {row["method"]: row for row in rows_of(lab.folder / "out" / "curves.csv")}
    for method in ("price", "mrt"):
        result = json.loads((lab.folder / "out" / method / "result.json").read_text())
        lines = map(json.loads, (lab.folder / "out" / method / "wire.jsonl").read_text().splitlines())
        sent = sum(line["wire_bytes"] for line in lines if (line["epoch"], line["phase"]) == (1, "optimization"))
        end = [float(ends[method][key]) for key in ("round", "bytes", "pf")]
        assert end == pytest.approx([result["rounds"], sent, result["pf"]])
    assert "The true PF of the beams" in (lab.folder / "out" / "report.html").read_text()
    lab.start(*flags, "--overwrite", "--no-report").ends()
    assert not (lab.folder / "out" / "curves.csv").exists()
