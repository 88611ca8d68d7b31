"""The figures and the tables of a sweep."""

import math
import warnings
from collections.abc import Collection
from itertools import islice
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from vhetnet.common.basics.errors import InputWarning
from vhetnet.common.basics.words import counted, listed
from vhetnet.common.objectives import find_utility
from vhetnet.reports.choices import ALL
from vhetnet.reports.curves import INTERVALS, cdf, curve
from vhetnet.reports.page import ABSENT, Chart, PageTable, Section
from vhetnet.reports.pf_curves import MethodCurve, pf_curves
from vhetnet.reports.style import (
    BOUND_LOOK,
    key_label,
    legend_below,
    logarithmic,
    look,
    method_label,
    panels,
    shortened,
)
from vhetnet.reports.warm_up import WARMED
from vhetnet.studies.records import METRICS, PER_USER, Metric, PerUser
from vhetnet.studies.results import Results
from vhetnet.studies.study import Case, spelled

DECIMALS: dict[Metric, int] = {
    "median_mbps": 1,
    "p5_mbps": 1,
    "on_air_median_mbps": 1,
    "top_mcs_users": 1,
    "mean_se": 2,
    "on_air_mean_se": 2,
    "median_se": 2,
    "p5_se": 2,
    "min_se": 2,
    "pf": 2,
    "on_air_pf": 2,
    "pf_bound": 2,
    "weighted_pf": 2,
    "weighted_pf_bound": 2,
    "objective_value": 2,
    "switched_off": 1,
    "rounds": 1,
    "warmup_rounds": 1,
    "total_bytes": 0,
    "resent_bytes": 0,
    "backhaul_seconds": 3,
}
"""The metrics on the page, where the study has them."""
BOUNDS: dict[Metric, Metric] = {"pf": "pf_bound", "weighted_pf": "weighted_pf_bound"}
"""Each is drawn in the figure of what it bounds."""
METRIC_FIGURES = {metric.replace("_", "-"): metric for metric in DECIMALS if metric not in BOUNDS.values()}
CDF_FIGURES = {f"cdf-{quantity.replace('_', '-')}": quantity for quantity in PER_USER}
FIGURES = *METRIC_FIGURES, *CDF_FIGURES
USUAL: tuple[tuple[Metric, ...], ...] = (
    ("on_air_median_mbps", "median_mbps", "on_air_mean_se", "mean_se"),
    ("objective_value", "on_air_pf", "p5_mbps", "weighted_pf", "pf"),
    ("total_bytes",),
    ("backhaul_seconds",),
)
"""What a user gets, how fairly, at what cost, and how soon: of each, the first that the study has."""
MOST_PANELS = 12
MOST_ROWS = 2000
MOST_TICKS = 10
MOST_CURVES = 8
MOST_ROWS_OF_CURVES = 4
POOLED = (
    "Medians and 5th percentiles are over the users of all networks, with intervals from resampling whole networks."
)


def sections(results: Results, asked: Collection[str] = (), drawn_before: Collection[str] = ()) -> list[Section]:
    """`asked` are the names of the figures that the user wants, if any."""
    varied, cases = results.study.varied, results.study.cases
    groups: dict[str, list[Case]] = {}
    for case in cases:
        title = ", ".join(f"{key} = {shortened(spelled(case.settings[key]))}" for key in varied[1:])
        groups.setdefault(title.replace(", ", "\n") if len(title) > 50 else title, []).append(case)
    notes = [f"{INTERVALS} {POOLED}"]
    if len(groups) > MOST_PANELS or len(cases) > MOST_ROWS:
        notes.append(f"The page stops at {MOST_PANELS} panels and {MOST_ROWS:,} rows; summary.csv has every case.")
    labels = _labels(results)
    shown = dict(list(groups.items())[:MOST_PANELS])
    usual = [metric for group in USUAL for metric in [each for each in group if each in labels][:1]]
    usual += [metric for metric, bound in BOUNDS.items() if bound in labels]
    chosen = FIGURES if ALL in asked else asked or [metric.replace("_", "-") for metric in usual]
    possible = [name for name, metric in METRIC_FIGURES.items() if metric in labels]
    possible += [name for name, quantity in CDF_FIGURES.items() if quantity in _quantities(results)]
    drawn = [name for name in possible if name in chosen or name in drawn_before]
    if varied and (lacking := [name for name in asked if name not in (ALL, *possible)]):
        warnings.warn(f"--figures: this study has no {listed(lacking)}, only {', '.join(possible)}", InputWarning, 1)
    if varied:
        metrics = [METRIC_FIGURES[name] for name in drawn if name in METRIC_FIGURES]
        charts = [_against_first_key(results, shown, metric, labels) for metric in metrics]
        distributions = [_by_first_key(results, shown, CDF_FIGURES[name]) for name in drawn if name in CDF_FIGURES]
        if further := [name for name in possible if name not in drawn]:
            notes.append(f"Further figures, for vhetnet report DIR --figures NAME,NAME: {', '.join(further)}.")
    else:
        charts, distributions = [_distributions(results, labels)], []
    main = [metric for name, metric in METRIC_FIGURES.items() if name in chosen] or usual
    for_paper = [labels[each] for metric in main for each in (metric, BOUNDS.get(metric)) if each in labels]
    return [
        Section("Figures", [*notes, *charts]),
        Section("Rounds, bytes and time", [_curves(results)] if results.study.with_curves else []),
        Section("Distributions over users", distributions),
        Section("Means and percentiles", [_table(results, labels, for_paper)]),
        Section("Paired differences", [_differences(results, labels, for_paper)]),
    ]


def _curves(results: Results) -> Chart | str:
    """A row of panels for each combination of the varied keys."""
    rows: dict[str, list[MethodCurve]] = {}
    bounds: dict[str, float] = {}
    for case in results.study.cases:
        title = "\n".join(f"{key} = {shortened(case.value_of(key))}" for key in results.study.varied)
        if title in rows or len(rows) < MOST_ROWS_OF_CURVES:
            rows.setdefault(title, []).append(
                MethodCurve(case.method, _name(results, case), results[case].mean_curve())
            )
            if results[case].has("pf_bound"):
                bounds.setdefault(title, results[case].estimate("pf_bound").mean)
    chart = pf_curves(rows, bounds)
    if isinstance(chart, Chart) and sum(map(len, rows.values())) < len(results.study.cases):
        chart.caption += " curves.csv also has the further cases."
    return chart


def _name(results: Results, *cases: Case) -> str:
    """Of their method, in a legend or a table."""
    return WARMED if any(results[case].warms_up for case in cases) else cases[0].method


def _quantities(results: Results) -> list[PerUser]:
    return [quantity for quantity in PER_USER if any(len(results[c].users(quantity)) for c in results.study.cases)]


def _labels(results: Results) -> dict[Metric, str]:
    """Of the metrics that some case has a mean of. Values of different objectives do not share an axis."""
    cases = results.study.cases
    means = {metric: [results[case].estimate(metric).mean for case in cases] for metric in DECIMALS}
    labels = {metric: METRICS[metric] for metric in DECIMALS if not all(map(math.isnan, means[metric]))}
    if not any(results[case].warms_up for case in cases):
        labels.pop("warmup_rounds", None)
    if not any(mean > 0 for mean in means["resent_bytes"]):
        labels.pop("resent_bytes", None)
    objectives = {results.objective(case) for case in cases}
    if len(objectives) > 1:
        labels.pop("objective_value", None)
    elif "objective_value" in labels:
        utility = find_utility(objectives.pop())
        labels["objective_value"] = f"Objective: {utility.label}" + (f" ({utility.unit})" if utility.unit else "")
    return labels


def _against_first_key(
    results: Results, groups: dict[str, list[Case]], metric: Metric, labels: dict[Metric, str]
) -> Chart:
    """The first key of the sweep is the x axis, and each combination of the others has a panel."""
    key, label = results.study.varied[0], labels[metric]
    methods = {
        method: method_label(_name(results, *(case for case in results.study.cases if case.method == method)))
        for method in dict.fromkeys(case.method for case in results.study.cases)
    }
    figure, axes = panels(len(groups), min(len(groups), 2 if len(groups) <= 4 else 3), sharey=True)
    for one, (title, cases) in zip(axes, groups.items(), strict=True):
        bound = BOUNDS.get(metric)
        for method, name in methods.items():
            own = [case for case in cases if case.method == method]
            places = _places(one, [case.settings[key] for case in own])
            samples = [results[own[n]] for n in sorted(range(len(own)), key=places.__getitem__)]
            curve(one, sorted(places), [sample.figure(metric) for sample in samples], **look(method, label=name))
            if bound in labels and any(sample.has(bound) for sample in samples):
                curve(one, sorted(places), [sample.estimate(bound) for sample in samples], **BOUND_LOOK)
                bound = None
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


def _by_first_key(results: Results, groups: dict[str, list[Case]], quantity: PerUser) -> Chart:
    """A panel for each method and each combination of the other keys, with a curve for each value of the first."""
    key = results.study.varied[0]
    methods = dict.fromkeys(case.method for case in results.study.cases)
    wanted = [(title, method) for title in groups for method in methods][:MOST_PANELS]
    figure, axes = panels(len(wanted), min(len(wanted), 2 if len(wanted) == 4 else 3), sharex=True)
    for one, (title, method) in zip(axes, wanted, strict=True):
        cases = [case for case in groups[title] if case.method == method]
        cases = [cases[round(place)] for place in np.linspace(0, len(cases) - 1, min(len(cases), MOST_CURVES))]
        for case, shade in zip(cases, np.linspace(0, 0.85, len(cases)), strict=True):
            label = f"{key} = {shortened(case.value_of(key))}"
            cdf(one, results[case].users(quantity), color=colormaps["viridis"](shade), label=label)
        one.set(title=", ".join(filter(None, (method_label(_name(results, *cases)), title))), xlabel=PER_USER[quantity])
    legend_below(figure, 2 * min(len(axes), 3))
    return Chart(f"cdf-{quantity.replace('_', '-')}", f"{PER_USER[quantity]}, over all users and networks.", figure)


def _distributions(results: Results, labels: dict[Metric, str]) -> Chart:
    pairs: list[tuple[PerUser, PerUser]] = [("rate_mbps", "on_air_rate_mbps"), ("se", "on_air_se")]
    pairs = [pair for pair in pairs if pair[0] in _quantities(results)]
    figure, (*by_user, overall) = panels(len(pairs) + 1)
    metric: Metric = next((each for each in USUAL[1][:2] if each in labels), "pf")
    for case in results.study.cases:
        style = look(case.method, label=method_label(_name(results, case)))
        for axes, (designed, on_air) in zip(by_user, pairs, strict=True):
            cdf(axes, results[case].users(designed), **style)
            cdf(axes, results[case].users(on_air), **look(case.method, label=None, marker="", linestyle="--"))
            axes.set(xlabel=PER_USER[designed])
        cdf(overall, results[case].values(metric), **style)
    if metric == "pf" and "pf_bound" in labels:
        bounded = next(case for case in results.study.cases if results[case].has("pf_bound"))
        cdf(overall, results[bounded].values("pf_bound"), **BOUND_LOOK)
    overall.set(xlabel=labels.get(metric, METRICS[metric]))
    legend_below(figure)
    caption = "Distributions over users and networks."
    if "on_air_mean_se" in labels:
        caption += " Dashed: the same beams on the air."
    return Chart("distributions", caption, figure)


def _table(results: Results, labels: dict[Metric, str], for_paper: list[str]) -> PageTable:
    varied, rows = results.study.varied, []
    for case in results.study.cases[:MOST_ROWS]:
        sample, point = results[case], [spelled(case.settings[key]) for key in varied]
        means = [sample.figure(metric).text(DECIMALS[metric], ABSENT) for metric in labels]
        rows.append([*point, _name(results, case), *means, str(len(sample.solved)), str(sample.statuses["failed"])])
    columns = [*varied, "Method", *labels.values(), "Networks", "Failed"]
    caption = f"Over {counted(results.networks, 'network')}, with 95% confidence intervals."
    failures = ["Failed"] if results.statuses["failed"] else []
    return PageTable("means", caption, columns, rows, keys=len(varied) + 1, paper_columns=[*for_paper, *failures])


def _differences(results: Results, labels: dict[Metric, str], for_paper: list[str]) -> PageTable | None:
    varied, rows = results.study.varied, []
    labels = {metric: label for metric, label in labels.items() if metric not in (*BOUNDS.values(), "warmup_rounds")}
    for case, reference, key in islice(results.study.contrasts(), MOST_ROWS):
        own, theirs = results[case].paired(results[reference])
        gains = [own.gain_over(theirs, metric).text(DECIMALS[metric], ABSENT, signed=True) for metric in labels]
        against = f"{key} = {_name(results, reference) if key == 'method' else reference.value_of(key)}"
        rows.append([*map(case.value_of, varied), _name(results, case), against, *gains, str(len(own.solved))])
    caption = "Each case less the one that differs from it in one thing, on the same networks, with 95% intervals."
    columns = [*varied, "Method", "Against", *labels.values(), "Networks"]
    table = PageTable("differences", caption, columns, rows, keys=len(varied) + 2, paper_columns=for_paper)
    return table if rows else None
