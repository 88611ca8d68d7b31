"""The report of several methods on one network."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.ticker import EngFormatter

from vhetnet.common.errors import InputError
from vhetnet.common.files import read_json
from vhetnet.common.methods import METHODS
from vhetnet.reports import conditions, run_charts
from vhetnet.reports.page import Chart, Page, Section, Table, number, settings_section
from vhetnet.reports.run import CSI_NOTE, warnings
from vhetnet.reports.run_folder import Run
from vhetnet.reports.style import GREY, colour, legend_below, look, panels, whole_numbers

FORMAT_VERSION = 1


def compose(folder: Path, out: Path) -> Page:
    methods = read_json(folder / "comparison.json", FORMAT_VERSION)["methods"]
    runs = [Run(folder / name) for name in methods if name in METHODS and (folder / name / "result.json").is_file()]
    if not runs:
        raise InputError(f"{folder} holds no method's result.json; run `vhetnet compare` again")
    alerts = [f"{name} left no result." for name in methods if name not in [run.method for run in runs]]
    alerts += [f"{run.method}: {text}" for run in runs for text in warnings(run)]
    first = max(runs, key=lambda run: len(run.stations))
    if network := run_charts.network_map(first):
        network.caption += f" SE is that of {first.method}."
    stations = conditions.stations_table(first)
    stations.caption += f" Figures are those of {first.method}."
    sections = [
        Section("Methods", [_table(runs), _costs(runs, first.csi_bytes), CSI_NOTE]),
        Section("Epochs", [run_charts.time_series(runs)]),
        Section("Users and rounds", [_details(runs), network]),
        Section("Stations and radio conditions", [*conditions.notes(first), stations]),
        settings_section(first.settings, skip=["method"]),
    ]
    counts = {"Methods": len(methods), "Stations": len(first.settings["stations"]), "Users": first.settings["users"]}
    return Page("vhetnet comparison", {name: str(count) for name, count in counts.items()}, sections, alerts)


def _milliseconds(run: Run) -> float | None:
    seconds = run.result.get("time_to_beams_seconds")
    return seconds and 1000 * seconds


def _bytes(run: Run) -> float:
    return run.total("wire_bytes", "optimization") / run.epoch_count


def _table(runs: Sequence[Run]) -> Table:
    columns = (
        "Method",
        "Status",
        runs[0].se_label,
        "Least SE",
        "PF",
        "Rounds",
        "Time to beams (ms)",
        "Bytes",
        "Discloses",
    )
    rows = [
        [
            run.method,
            run.result["status"],
            *map(number, (run.mean_se, run.result["se"] and min(run.result["se"]), run.result["pf"])),
            run.result["rounds"],
            number(_milliseconds(run), ",.1f"),
            f"{_bytes(run):,.0f}",
            METHODS[run.method].discloses,
        ]
        for run in runs
    ]
    caption = "SE is the mean over users, in the last epoch. Bytes are those of the optimization, both ways, per epoch."
    return Table("methods", caption, columns, rows)


def _costs(runs: Sequence[Run], csi_bytes: int) -> Chart:
    figure, axes = panels(3, sharey=True)
    figure.set_size_inches(9.6, 1 + 0.3 * len(runs))
    columns = {
        f"Mean {runs[0].se_label}": [run.mean_se for run in runs],
        "Bytes of the optimization": [_bytes(run) for run in runs],
        "Time to beams (ms)": [_milliseconds(run) for run in runs],
    }
    for one, (label, values) in zip(axes, columns.items(), strict=True):
        one.barh([run.method for run in runs], np.array(values, float), color=[colour(run.method) for run in runs])
        one.set(xlabel=label)
        one.locator_params("x", nbins=5)
    axes[0].invert_yaxis()
    axes[1].axvline(csi_bytes, color=GREY, linestyle="--")
    axes[1].xaxis.set_major_formatter(EngFormatter("B"))
    return Chart("costs", "What each method achieves and costs. The dashed line is shipping CSI.", figure)


def _details(runs: Sequence[Run]) -> Chart | None:
    if not any(run.result["se"] for run in runs):
        return None
    iterative = [run for run in runs if len(run.rounds) > 1]
    figure, axes = panels(1 + bool(iterative))
    for run in runs:
        if run.result["se"]:
            axes[0].plot(run.result["se"], **look(run.method, linestyle="", markerfacecolor="none"))
    axes[0].set(xlabel="User", ylabel=runs[0].se_label)
    for run in iterative:
        rounds, objective = ([line[key] for line in run.rounds] for key in ("round", "objective"))
        axes[1].plot(rounds, objective, **look(run.method, markevery=max(1, len(rounds) // 30)))
        axes[1].set(xlabel="Round", ylabel="Objective: surrogate PF")
    for one in axes:
        whole_numbers(one)
    legend_below(figure, 7 if iterative else 3)
    return Chart("details", "Each user's SE" + ", and the objective by round" * bool(iterative) + ".", figure)
