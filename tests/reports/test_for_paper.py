"""Figures and tables that go into a paper, and pages that fit a window."""

import re
import shutil
import subprocess
from itertools import pairwise

import pytest
from matplotlib.text import Text

import vhetnet
from vhetnet.reports import write_report
from vhetnet.reports.choices import Choices
from vhetnet.reports.for_paper import each_panel_alone
from vhetnet.reports.labels import Labels
from vhetnet.reports.latex import latex_table
from vhetnet.reports.page import PAGE_LETTERS, Chart, PageTable
from vhetnet.reports.pf_curves import MethodCurve, pf_curves
from vhetnet.reports.style import legend_below, logarithmic, look, panels, ruler, styled
from vhetnet.studies.curves import mean_curve

SMALL = {"macro.count": 1, "macro.antennas": 4, "haps.antennas": 4}
AWKWARD = PageTable(
    "awkward",
    "50% of R&D's #1 {cases}",
    ["haps.power_dbm", "PF, Σ log₂ SE", "[δ] at 5°"],
    [["[8, 2]", "-1.5 ± 0.2", "\\input{x} $ ^ ~ <a|b>"], ["*Zürich", "–", "基 \x1b"]],
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    vary = {"users": [2, 3], "noise_dbm": [-100, -90]}
    vhetnet.sweep(vary=vary, methods=["price", "mrt"], networks=2, settings=SMALL, out=folder, bound=True)
    return folder


def test_a_sweep_gives_the_chosen_panels_at_a_columns_width_and_in_the_users_words(study, tmp_path):
    labels = ["price=Proposed & new", "users=UEs, $U_1$", "pf=Fairness", "noise_dbm=Noise"]
    page = write_report(study, tmp_path, Choices.of_flags(["pf"], labels, 76.2)).read_text("utf-8")
    assert sorted(path.name for path in (tmp_path / "figures").iterdir()) == ["pf-2.pdf", "pf.pdf", "pf.png"]
    for name in ("pf", "pf-2"):
        pdf = (tmp_path / "figures" / f"{name}.pdf").read_bytes()
        assert float(re.search(rb"/MediaBox \[ 0 0 (\S+)", pdf)[1]) == pytest.approx(3 * 72)
        assert b"/Type3" not in pdf
    table = (tmp_path / "tables" / "means.tex").read_text("ascii")
    assert all(text in table for text in (r"Proposed \& new", "UEs, $U_1$", "Fairness", "Bound"))
    assert "Rounds" not in table
    assert "Proposed &amp; new</td>" in page


def test_a_sweep_draws_three_figures_and_those_that_it_drew_before(study, tmp_path, monkeypatch):
    monkeypatch.setattr("vhetnet.reports.study_files.save_files", lambda *_: None)
    (tmp_path / "figures").mkdir()
    (tmp_path / "figures" / "rounds.png").touch()
    with pytest.warns(vhetnet.InputWarning, match="nothing named prise"):
        page = write_report(study, tmp_path, Choices(labels={"prise": "Ours"})).read_text("utf-8")
    assert re.findall(r'id="figure-([\w-]+)"', page) == ["mean-se", "pf", "rounds", "total-bytes"]


@pytest.mark.parametrize(
    ("figures", "labels", "said"),
    [(["round"], [], "did you mean 'rounds'"), ([], ["price"], "NAME=TEXT"), ([], [r"a=$\nope$"], "simple formula")],
)
def test_a_wrong_choice_is_refused_before_the_study(figures, labels, said):
    with pytest.raises(vhetnet.InputError, match=said):
        Choices.of_flags(figures, labels, None)


def test_a_panel_stands_alone_with_its_own_ticks_and_legend_and_nothing_is_cut_off():
    labels = Labels({"price": "The proposed method, with a long name"})
    with styled():
        figure, both = panels(2, sharey=True)
        for axes, methods in zip(both, (["price", "mrt", "admm"], ["mrt"]), strict=True):
            for method in methods:
                axes.plot([1, 2], [1e3, 2e4], **look(method))
            axes.set(xlabel="A label of the axis that is much too long for one column of a paper", ylabel="Bytes")
        legend_below(figure)
        Chart("", "", figure).lay_out()
        legends = []
        for alone in each_panel_alone(figure, 3.5, labels):
            (axes,) = (each for each in alone.axes if each.get_visible())
            assert axes.get_yticklabels()
            for part in (axes, *alone.legends):
                box = part.get_tightbbox(ruler(alone))
                assert 0 <= box.x0 < box.x1 <= alone.bbox.width
                assert 0 <= box.y0 < box.y1 <= alone.bbox.height
            assert axes.xaxis.label.get_window_extent(ruler(alone)).x1 <= alone.bbox.width
            legends.append([text.get_text() for text in alone.legends[0].findobj(Text) if text.get_text()])
    assert legends == [["The proposed method, with a long name", "mrt", "admm"], ["mrt"]]


@pytest.mark.parametrize(("bound", "is_drawn"), [(21.5, True), (40, False)])
def test_curves_take_the_users_word_for_pf_and_show_a_bound_that_does_not_flatten_them(bound, is_drawn):
    points = mean_curve([{"round": [0, 1], "bytes": [10, 20], "seconds": [0, 0], "pf": [20, 21]}])
    with styled():
        chart = pf_curves({"": [MethodCurve("price", "price", points)]}, {"": bound})
        Labels({"pf": "Fairness"}).put_on(chart.figure)
    for axes in chart.figure.axes:
        assert axes.get_ylabel() == "Fairness"
        assert [line.get_ydata()[0] for line in axes.lines if line.get_label() == "bound"] == [bound] * is_drawn
        assert (axes.get_ylim()[1] > bound) == is_drawn
    assert ("the bound, at 40.00" in chart.caption) != is_drawn


def test_latex_is_ascii_with_every_special_letter_escaped():
    text = latex_table(AWKWARD)
    assert text.isascii()
    assert r"{[}8, 2] & $-$1.5 $\pm$ 0.2 & \textbackslash{}input\{x\} \$ \^{} \~{} $<$a$|$b$>$ \\" in text
    assert r"\caption{50\% of R\&D's \#1 \{cases\}}" in text


@pytest.mark.skipif(shutil.which("pdflatex") is None, reason="needs pdflatex on PATH")
def test_latex_compiles_with_no_package_and_fits_the_page(tmp_path):
    wide = PageTable(
        "wide", "Wide", ["Method", *(f"Figure {n}" for n in range(20))], [["admm", *["10.25 ± 0.31"] * 20]]
    )
    tables = latex_table(AWKWARD) + latex_table(wide)
    start = r"\documentclass[twocolumn]{article}\setlength{\textwidth}{7.16in}\begin{document}Text"
    (tmp_path / "paper.tex").write_text(f"{start}\n{tables}\\end{{document}}")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "paper.tex"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == 0, done.stdout
    assert "Overfull" not in done.stdout


def test_ticks_that_would_meet_are_thinned_to_the_powers_of_ten():
    with styled():
        figure, (axes,) = panels()
        figure.set_size_inches(2.2, 2)
        axes.plot([9e3, 1.1e6], [0, 1])
        logarithmic(axes, "x", "B")
        Chart("", "", figure).lay_out()
        shown = axes.get_xticklabels()
        assert [label.get_text() for label in shown] == ["10 kB", "100 kB", "1 MB"]
        assert all(a.x1 < b.x0 for a, b in pairwise(label.get_window_extent(ruler(figure)) for label in shown))


def test_a_table_that_is_wider_than_the_window_goes_on_below_with_its_keys():
    columns = ["users", "Method", *(f"Figure {n}" for n in range(20))]
    blocks = PageTable("t", "", columns, [[8, "admm", *["10.25 ± 0.31"] * 20]], keys=2).in_blocks()
    assert [column for block in blocks for column in block.columns[2:]] == columns[2:]
    assert all(block.rows[0][:2] == [8, "admm"] and sum(block.widths(True)) < PAGE_LETTERS for block in blocks)
    assert len(blocks) == 3
