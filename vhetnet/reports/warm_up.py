"""In a reproduction: the paper's algorithm alone, beside the `admm` that has warmed up with `price`."""

from collections.abc import Sequence
from typing import Any

from vhetnet.reports.page import PageTable, Section
from vhetnet.reports.style import look
from vhetnet.studies import paper as setup
from vhetnet.studies.results import Results, Sample
from vhetnet.studies.study import Case
from vhetnet.terminal.study import ALONE_COLUMNS, paper_alone_rows

ALONE, WARMED = "admm alone", "admm with warm-up"


def sections(results: Results) -> list[Section]:
    caption = (
        "Where a station has fewer antennas than users, or allows for CSI error, admm begins with rounds of price. "
        "Alone is the paper's algorithm without them, admm.warmup_rounds = 0, on the same networks."
    )
    rows = paper_alone_rows(results)
    return (
        [Section("The paper's algorithm alone", [PageTable("admm-alone", caption, ALONE_COLUMNS, rows)])]
        if rows
        else []
    )


def by_label(results: Results, method: str, cases: Sequence[Case]) -> dict[str, list[Sample]]:
    """The samples of one curve. For `admm` there is a second one, which leaves the first where that has a warm-up."""
    samples, twins = ([results[change(case)] for case in cases] for change in (lambda case: case, setup.alone))
    if method != "admm" or not any(twin.solved for twin in twins):
        return {method: samples}
    return {WARMED: samples, ALONE: [twin if twin.solved else own for own, twin in zip(samples, twins, strict=True)]}


def look_of(method: str, name: str, **changes: Any) -> dict[str, Any]:
    """Of a curve that `by_label` has given this name."""
    alone = {"linestyle": ":", "marker": "x", "markersize": 6} if name == ALONE else {}
    return look(method, **{"label": name, **changes, **alone})
