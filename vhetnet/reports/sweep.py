"""The figures and the table of a sweep."""

from itertools import product
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from vhetnet.reports.curves import INTERVALS, cdf, curve
from vhetnet.reports.page import Chart, Section, Table
from vhetnet.reports.style import legend_below, look, panels, shortened
from vhetnet.studies.results import METRICS, Results
from vhetnet.studies.study import Case, spelled

DRAWN = {"mean_se": 2, "min_se": 2, "pf": 2, "rounds": 1, "total_bytes": 0}
"""The metrics on the page, and their decimals."""
MOST_PANELS = 12
MOST_ROWS = 2000
MOST_TICKS = 10


def sections(results: Results) -> list[Section]:
    varied, cases = results.study.varied, results.study.cases
    groups: dict[str, list[Case]] = {}
    for case in cases:
        title = ", ".join(f"{key} = {shortened(spelled(case.settings[key]))}" for key in varied[1:])
        groups.setdefault(title.replace(", ", "\n") if len(title) > 50 else title, []).append(case)
    notes = [INTERVALS]
    if len(groups) > MOST_PANELS or len(cases) > MOST_ROWS:
        notes.append(f"The page stops at {MOST_PANELS} panels and {MOST_ROWS:,} rows; summary.csv has every case.")
    shown = dict(list(groups.items())[:MOST_PANELS])
    charts = [_against_first_key(results, shown, metric) for metric in DRAWN] if varied else [_distributions(results)]
    return [Section("Figures", [*notes, *charts]), Section("Means", [_table(results)])]


def _against_first_key(results: Results, groups: dict[str, list[Case]], metric: str) -> Chart:
    """The first key of the sweep is the x axis, and each combination of the others has a panel."""
    key = results.study.varied[0]
    methods = list(dict.fromkeys(case.method for case in results.study.cases))
    figure, axes = panels(len(groups), min(len(groups), 2 if len(groups) <= 4 else 3), sharey=True)
    for (one, (title, cases)), method in product(zip(axes, groups.items(), strict=True), methods):
        own = [case for case in cases if case.method == method]
        places = _places(one, [case.settings[key] for case in own])
        order = sorted(range(len(own)), key=places.__getitem__)
        curve(one, sorted(places), [results[own[n]].estimate(metric) for n in order], **look(method))
        one.set(title=title, xlabel=key, ylabel=METRICS[metric])
        if metric == "total_bytes":
            one.yaxis.set_major_formatter(EngFormatter("B"))
    legend_below(figure, 3 if len(axes) == 1 else 7)
    return Chart(metric.replace("_", "-"), f"{METRICS[metric]} against {key}.", figure)


def _places(axes: Axes, values: list[Any]) -> list[float]:
    """Numbers stand where they are; other values are spaced evenly, in the order given."""
    numeric = all(type(value) in (int, float) for value in values)
    places = values if numeric else list(range(len(values)))
    if not numeric:
        step = -(-len(values) // MOST_TICKS)
        labels = [shortened(spelled(value)) for value in values[::step]]
        slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if len("".join(labels)) > 40 else {}
        axes.set_xticks(places[::step], labels, **slanted)
    elif all(type(value) is int for value in values):
        axes.locator_params("x", integer=True)
    return places


def _distributions(results: Results) -> Chart:
    figure, (se, fairness) = panels(2)
    for case in results.study.cases:
        cdf(se, results[case].values("se"), **look(case.method))
        cdf(fairness, results[case].values("pf"), **look(case.method))
    se.set(xlabel="SE of a user (b/s/Hz)")
    fairness.set(xlabel=METRICS["pf"])
    legend_below(figure)
    return Chart("distributions", "Distributions over users and networks.", figure)


def _table(results: Results) -> Table:
    varied = results.study.varied
    rows = [
        [*(spelled(case.settings[key]) for key in varied), case.method]
        + [results[case].estimate(metric).text(digits) for metric, digits in DRAWN.items()]
        + [str(len(results[case].solved)), str(results[case].statuses["failed"])]
        for case in results.study.cases[:MOST_ROWS]
    ]
    return Table("means", INTERVALS, [*varied, "Method", *(METRICS[m] for m in DRAWN), "Networks", "Failed"], rows)
