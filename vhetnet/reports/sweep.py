"""The figures and the table of a sweep."""

import math
from typing import Any

from matplotlib.axes import Axes

from vhetnet.reports.curves import INTERVALS, cdf, curve
from vhetnet.reports.page import ABSENT, Chart, PageTable, Section
from vhetnet.reports.style import key_label, legend_below, logarithmic, look, panels, shortened
from vhetnet.studies.records import METRICS, Metric
from vhetnet.studies.results import Results
from vhetnet.studies.study import Case, spelled
from vhetnet.terminal.findings import OBJECTIVES

DECIMALS: dict[Metric, int] = {
    "median_mbps": 1,
    "p5_mbps": 1,
    "on_air_median_mbps": 1,
    "top_mcs_users": 1,
    "mean_se": 2,
    "on_air_mean_se": 2,
    "min_se": 2,
    "pf": 2,
    "objective_value": 2,
    "switched_off": 1,
    "rounds": 1,
    "total_bytes": 0,
}
"""The metrics on the page, where the study has them."""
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
    labels = _labels(results)
    shown = dict(list(groups.items())[:MOST_PANELS])
    if varied:
        charts = [_against_first_key(results, shown, metric, label) for metric, label in labels.items()]
    else:
        charts = [_distributions(results, labels)]
    return [Section("Figures", [*notes, *charts]), Section("Means", [_table(results, labels)])]


def _labels(results: Results) -> dict[Metric, str]:
    """Of the metrics that some case has a mean of. Values of different objectives do not share an axis."""
    cases = results.study.cases
    means = {metric: [results[case].estimate(metric).mean for case in cases] for metric in DECIMALS}
    labels = {metric: METRICS[metric] for metric in DECIMALS if not all(map(math.isnan, means[metric]))}
    objectives = {results.objective(case) for case in cases}
    if len(objectives) > 1:
        labels.pop("objective_value", None)
    elif "objective_value" in labels:
        labels["objective_value"] = f"Objective: {OBJECTIVES[objectives.pop()]} (b/s/Hz)"
    return labels


def _against_first_key(results: Results, groups: dict[str, list[Case]], metric: Metric, label: str) -> Chart:
    """The first key of the sweep is the x axis, and each combination of the others has a panel."""
    key = results.study.varied[0]
    methods = list(dict.fromkeys(case.method for case in results.study.cases))
    figure, axes = panels(len(groups), min(len(groups), 2 if len(groups) <= 4 else 3), sharey=True)
    for one, (title, cases) in zip(axes, groups.items(), strict=True):
        for method in methods:
            own = [case for case in cases if case.method == method]
            places = _places(one, [case.settings[key] for case in own])
            samples = [results[own[n]] for n in sorted(range(len(own)), key=places.__getitem__)]
            curve(one, sorted(places), [sample.estimate(metric) for sample in samples], **look(method))
            if metric == "on_air_mean_se":
                designed = [sample.estimate("mean_se").mean for sample in samples]
                one.plot(sorted(places), designed, **look(method, label=None, marker="", linestyle=":", linewidth=0.9))
        one.set(title=title, xlabel=key_label(key), ylabel=label)
    if metric == "total_bytes":  # the methods differ by orders of magnitude
        logarithmic(axes[0], "y", "B")
    legend_below(figure, 3 if len(axes) == 1 else 7)
    caption = f"{label} against {key}."
    if metric == "on_air_mean_se":
        caption += " Dotted: the SE that the same beams were designed for."
    return Chart(metric.replace("_", "-"), caption, figure)


def _places(axes: Axes, values: list[Any]) -> list[float]:
    """Numbers stand where they are; other values are spaced evenly, in the order given."""
    if all(type(value) in (int, float) for value in values):
        if all(type(value) is int for value in values):
            axes.locator_params("x", integer=True)
        return values
    step = math.ceil(len(values) / MOST_TICKS)
    labels = [shortened(spelled(value)) for value in values[::step]]
    if len("".join(labels)) > 40:
        axes.set_xticks(range(0, len(values), step), labels, rotation=30, ha="right")
    else:
        axes.set_xticks(range(0, len(values), step), labels)
    axes.set_xlim(-0.3, len(values) - 0.7)
    return list(range(len(values)))


def _distributions(results: Results, labels: dict[Metric, str]) -> Chart:
    figure, (se, overall) = panels(2)
    metric: Metric = "objective_value" if "objective_value" in labels else "pf"
    for case in results.study.cases:
        cdf(se, results[case].users_se(), **look(case.method))
        cdf(se, results[case].users_se(on_air=True), **look(case.method, label=None, marker="", linestyle="--"))
        cdf(overall, results[case].values(metric), **look(case.method))
    se.set(xlabel="SE of a user (b/s/Hz)")
    overall.set(xlabel=labels.get(metric, METRICS[metric]))
    legend_below(figure)
    caption = "Distributions over users and networks."
    if "on_air_mean_se" in labels:
        caption += " Dashed: the same beams on the air."
    return Chart("distributions", caption, figure)


def _table(results: Results, labels: dict[Metric, str]) -> PageTable:
    varied, rows = results.study.varied, []
    for case in results.study.cases[:MOST_ROWS]:
        sample, point = results[case], [spelled(case.settings[key]) for key in varied]
        means = [sample.estimate(metric).text(DECIMALS[metric], ABSENT) for metric in labels]
        rows.append([*point, case.method, *means, str(len(sample.solved)), str(sample.statuses["failed"])])
    return PageTable("means", INTERVALS, [*varied, "Method", *labels.values(), "Networks", "Failed"], rows)
