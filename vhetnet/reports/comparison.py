"""The report of several methods on one network."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import EngFormatter

from vhetnet.common.basics.errors import InputError
from vhetnet.common.methods.idle_keys import IDLE
from vhetnet.common.system.files import file_name, read_json
from vhetnet.coordinator.records.result import meaningful_pf
from vhetnet.launch import same_frames
from vhetnet.reports import conditions, epochs, rates, user_charts
from vhetnet.reports.choices import Choices
from vhetnet.reports.curves import cdf
from vhetnet.reports.page import Chart, Page, PageTable, Section, number, settings_section
from vhetnet.reports.pf_curves import MethodCurve, pf_curves
from vhetnet.reports.run import CSI_NOTE, warnings
from vhetnet.reports.run_folder import RunFolder
from vhetnet.reports.style import (
    GREY,
    MOST_BARS,
    colour,
    legend_below,
    logarithmic,
    look,
    method_label,
    panels,
)
from vhetnet.studies.curves import mean_curve
from vhetnet.studies.records import Curve
from vhetnet.terminal import findings
from vhetnet.terminal.comparison import FORMAT_VERSION, bound_sentences

MOST_LINEAR_SPAN = 20
"""Bytes that differ by more than this factor would flatten the shortest bars on a linear axis."""


def compose(folder: Path, out: Path, choices: Choices) -> Page:
    comparison = read_json(folder / "comparison.json", FORMAT_VERSION)
    methods, frames = comparison["methods"], comparison.get("frames", [])
    folders = [folder / file_name(name) for name in methods]
    runs = [RunFolder(own) for own in folders if (own / "result.json").is_file()]
    if not runs:
        raise InputError(f"{folder} holds no method's result.json; run `vhetnet compare` again")
    for run in runs if frames else ():
        _count_in_frames(run, frames)
    alerts = [f"{name} left no result." for name in methods if name not in [run.method for run in runs]]
    alerts += [*comparison.get("warnings", []), *_warnings(runs)]
    first = max(runs, key=lambda run: len(run.stations))
    if network := user_charts.network_map(first):
        network.caption += f" SE is that of {first.method}."
    stations = conditions.stations_table(first)
    stations.caption += f" Figures are those of {first.method}."
    sections = [
        Section(
            "Methods",
            [
                _table(runs, bool(frames)),
                *same_frames.remarks(frames),
                *bound_sentences(comparison),
                _costs(runs, first.csi_bytes),
                CSI_NOTE,
            ],
        ),
        Section("Epochs", [epochs.time_series(runs)]),
        Section("Rounds, bytes and time", [_curves(comparison.get("curves", {}), comparison.get("pf_bound"))]),
        Section("Users", [rates.distributions(runs), _details(runs), network]),
        Section("Stations and radio conditions", [*conditions.notes(first), stations]),
        settings_section(first.settings, skip=["method"]),
    ]
    counts = {"Methods": len(methods), "Stations": len(first.settings["stations"]), "Users": first.settings["users"]}
    return Page("vhetnet comparison", {name: str(count) for name, count in counts.items()}, sections, alerts)


def _count_in_frames(run: RunFolder, frames: Sequence[int]) -> None:
    """Make an epoch mean one frame for every method, in the bytes and on the axis of time."""
    run.result, run.epoch_count = same_frames.over_frames(run.result, run.folder, frames), frames[-1] + 1
    for line in run.epochs.lines:
        if "tracking" in line:
            line["epoch"] = max(station["frames"] for station in line["tracking"].values()) - 1


def _warnings(runs: Sequence[RunFolder]) -> list[str]:
    """Each once, with the methods that it concerns unless that is all of them."""
    concerned: dict[str, list[str]] = {}
    for run in runs:
        for text in warnings(run):
            if not text.startswith(IDLE):  # another method may use that key
                concerned.setdefault(text, []).append(run.method)
    return [
        text if len(names) == len(runs) or text.startswith(f"{names[0]} ") else f"{', '.join(names)}: {text}"
        for text, names in concerned.items()
    ]


def _row(run: RunFolder, se_label: str) -> dict[str, str]:
    result = run.result
    se, off = result.get("se"), result.get("switched_off")
    objective = result.get("objective_value") if not findings.is_pf(result) else None
    return {
        "Method": run.method,
        "Status": result["status"],
        **rates.comparison_cells(run),
        se_label: number(run.mean_se),
        "On the air": number(run.on_air_mean_se),
        "Least SE": number(min(se) if se else None),
        "PF": number(meaningful_pf(result)),
        "Weighted PF": number(result.get("weighted_pf") if meaningful_pf(result) is not None else None),
        f"Objective: {findings.objective_label(result)}": number(objective),
        "Users switched off": number(None if off is None else len(off), ",d"),
        "Rounds": run.rounds_text,
        "Time to beams (ms)": number(run.milliseconds_to_beams, ",.1f"),
        "Bytes": f"{run.bytes_per_epoch:,.0f}",
        "Discloses": findings.discloses(result),
    }


def _table(runs: Sequence[RunFolder], in_frames: bool) -> PageTable:
    when = ". On this page an epoch is one frame" if in_frames else ", in the last epoch"
    caption = f"SE is the mean over users{when}. Bytes are those of the optimization, both ways, per epoch."
    return PageTable.of_records("methods", caption, [_row(run, runs[0].se_label) for run in runs])


def _costs(runs: Sequence[RunFolder], csi_bytes: int) -> Chart:
    columns: dict[str, Sequence[float | None]] = {
        f"Mean {runs[0].se_name} (b/s/Hz)": [run.mean_se for run in runs],
        "Bytes of the optimization": [run.bytes_per_epoch for run in runs],
        "Time to beams (ms)": [run.milliseconds_to_beams for run in runs],
    }
    if any("median_mbps" in run.result for run in runs):
        columns["Median rate (Mbit/s)"] = [run.result.get("median_mbps") for run in runs]
    figure, axes = panels(len(columns), sharey=True)
    figure.set_size_inches(3.2 * len(columns), 1 + 0.3 * len(runs))
    rows = range(len(runs))
    for one, (label, values) in zip(axes, columns.items(), strict=True):
        one.barh(rows, np.array(values, float), color=[colour(run.method) for run in runs])
        one.set(xlabel=label)
        one.locator_params("x", nbins=5)
    axes[0].set_yticks(rows, [method_label(run.method) for run in runs])
    axes[0].invert_yaxis()
    axes[1].axvline(csi_bytes, color=GREY, linestyle="--")
    axes[1].xaxis.set_major_formatter(EngFormatter("B"))
    caption = "What each method achieves and costs. The dashed line is shipping CSI."
    sizes = [size for size in (csi_bytes, *(run.bytes_per_epoch for run in runs)) if size]
    if sizes and max(sizes) > MOST_LINEAR_SPAN * min(sizes):
        axes[1].set_xlim(left=min(sizes) / 3)
        logarithmic(axes[1], "x", "B")
        caption += " The bytes are on a logarithmic scale."
    if any(run.on_air_mean_se is not None for run in runs):
        on_air = np.array([run.on_air_mean_se for run in runs], float)
        axes[0].plot(on_air, rows, "o", color="white", markeredgecolor="black", markersize=6)
        caption += " White dots are the SE on the air."
    return Chart("costs", caption, figure)


def _details(runs: Sequence[RunFolder]) -> Chart | None:
    scored = {run: se for run in runs if (se := run.result.get("se"))}
    if not scored:
        return None
    figure, (axes,) = panels()
    if runs[0].settings["users"] > MOST_BARS:
        caption = "The distribution of SE over the users"
        for run, se in scored.items():
            cdf(axes, se, **look(run.method))
        axes.set(xlabel=runs[0].se_label)
    else:
        caption = "Each user's SE"
        for run, se in scored.items():
            axes.plot(se, **look(run.method, linestyle="", markerfacecolor="none"))
        axes.set(ylabel=runs[0].se_label)
        user_charts.user_axis(next(iter(scored)), axes)
    legend_below(figure, 3)
    return Chart("details", f"{caption}.", figure)


def _curves(curves: Mapping[str, Curve], bound: float | None) -> Chart | str:
    if not curves:
        return "vhetnet compare --curves scores every round, and draws the true PF against rounds, bytes and time."
    row = [MethodCurve(method, method, mean_curve([curve])) for method, curve in curves.items()]
    return pf_curves({"": row}, {} if bound is None else {"": bound})
