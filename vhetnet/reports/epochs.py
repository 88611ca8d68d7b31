"""A run of many epochs: its figures over time, and its events."""

import math
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from statistics import fmean

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from vhetnet.coordinator.records.epoch_record import EpochRecord
from vhetnet.reports.page import ABSENT, Chart, PageTable
from vhetnet.reports.run_folder import MOST_EVENTS, RunFolder
from vhetnet.reports.style import (
    MOST_BARS,
    colour,
    legend_above,
    legend_below,
    look,
    method_label,
    panels,
    whole_numbers,
)
from vhetnet.terminal import findings

MOST_POINTS = 1000
KIND_DASHES = {"true": "-", "expected": ":", "estimated": "-."}
"""Each kind of SE has a line of its own, since a step from one kind to another is no change in the network."""
Quantity = Callable[[EpochRecord], float | None]


def _mean_se(line: EpochRecord) -> float | None:
    se = line.get("se")
    return fmean(se) if se else None


def _on_air_se(line: EpochRecord) -> float | None:
    return fmean(line["on_air"]["se"]) if "on_air" in line else None


def _median_rate(line: EpochRecord) -> float | None:
    return line.get("median_mbps")


def _on_air_rate(line: EpochRecord) -> float | None:
    return line["on_air"].get("median_mbps") if "on_air" in line else None


def _objective(line: EpochRecord) -> float | None:
    return line.get("objective_value", line.get("pf"))


def _milliseconds_to_beams(line: EpochRecord) -> float | None:
    return 1000 * line["time_to_beams_seconds"] if "time_to_beams_seconds" in line else None


def _oldest_channel(line: EpochRecord) -> float | None:
    return max(line.get("channel_age_s", {}).values(), default=None)


def _stations_missing(line: EpochRecord) -> float | None:
    return len(line.get("missing_stations", []))


SCORES = _mean_se, _on_air_se, _median_rate, _on_air_rate, _objective
ON_AIR_TWINS: dict[Quantity, Quantity] = {_mean_se: _on_air_se, _median_rate: _on_air_rate}


def _quantities(runs: Sequence[RunFolder]) -> dict[str, Quantity]:
    """A panel for each, by its label."""
    fair = findings.is_pf(runs[0].result)
    found: dict[str, Quantity] = {"Mean SE (b/s/Hz per user)": _mean_se}
    lines = [line for run in runs for line in run.epochs.lines]
    if len(runs) > 1 and any("on_air" in line for line in lines):
        found["On-air SE (b/s/Hz per user)"] = _on_air_se
    if any("median_mbps" in line for line in lines):
        found["Median rate (Mbit/s)"] = _median_rate
    found["PF, Σ log₂ SE" if fair else f"Objective: {findings.objective_label(runs[0].result)}"] = _objective
    found["Rounds"] = lambda line: line["rounds"]
    found["Time to beams (ms)"] = _milliseconds_to_beams
    if any(line.get("channel_age_s") for line in lines):
        found["Age of the oldest channel (s)"] = _oldest_channel
    if any(line.get("missing_stations") for line in lines):
        found["Stations missing"] = _stations_missing
    return found


def time_series(runs: Sequence[RunFolder]) -> Chart | None:
    runs = [run for run in runs if run.epochs.lines]
    if all(len(run.epochs.lines) < 2 for run in runs):
        return None
    quantities = _quantities(runs)
    figure, axes = panels(len(quantities), 2 if len(quantities) <= 4 else 3)
    for one, (label, quantity) in zip(axes, quantities.items(), strict=True):
        for run in runs:
            if quantity in SCORES:
                _draw_score(one, run, quantity, alone=len(runs) == 1)
            else:
                _draw(one, run, quantity)
        if len(runs) == 1 and quantity in SCORES and one.lines:
            legend_above(one)
        one.set(xlabel="Epoch", ylabel=label)
        whole_numbers(one)
        if runs[0].epoch_count > 100_000:
            one.xaxis.set_major_formatter(EngFormatter(sep=""))
        if quantity not in SCORES:
            one.set_ylim(bottom=0)
    if len(runs) > 1:
        legend_below(figure)
    caption = "Epoch by epoch."
    troubles = {run.method: marks for run in runs if (marks := _troubled_epochs(run))}
    for method, marks in troubles.items():
        axes[0].vlines(marks, 0, 0.04, transform=axes[0].get_xaxis_transform(), color=colour(method))
    if troubles:
        caption += " Ticks in the first panel mark epochs that did not end as converged."
    if any(len(run.epochs.lines) > MOST_POINTS for run in runs):
        caption += " Lines are means over neighbouring epochs, and bands their extremes."
    if sampled := [len(run.epochs.lines) for run in runs if run.epochs.sampled]:
        caption += (
            f" The log is long, so {sampled[0]:,} evenly spread epochs stand for it; a short trouble may not show."
        )
    return Chart("epochs", caption, figure)


def _draw_score(axes: Axes, run: RunFolder, quantity: Quantity, alone: bool) -> None:
    """Draw a line for each kind of SE that the run has. A run that is `alone` in its figure gets its on-air one too."""
    lines = run.epochs.lines
    twin = ON_AIR_TWINS.get(quantity) if alone else None
    if not any("on_air" in line and "tracking" not in line for line in lines):
        twin = None
    for kind in dict.fromkeys(line.get("sinr_kind") for line in lines):
        if kind is None:
            continue
        if alone:
            label = f"{kind}, as designed" if twin else kind
        else:
            label = method_label(run.method) + ("" if kind == "true" else f", {kind}")
        _draw(axes, run, partial(_of_kind, quantity, kind), label=label, linestyle=KIND_DASHES[kind])
    if twin:
        _draw(axes, run, twin, label="on the air", linestyle="--", markerfacecolor="white")


def _of_kind(quantity: Quantity, kind: str, line: EpochRecord) -> float | None:
    return quantity(line) if line.get("sinr_kind") == kind else None


def _draw(axes: Axes, run: RunFolder, quantity: Quantity, **style: str) -> None:
    epochs = np.array([line["epoch"] for line in run.epochs.lines])
    values = np.array([quantity(line) for line in run.epochs.lines], float)
    if len(epochs) <= MOST_POINTS:
        axes.plot(epochs, values, **look(run.method, markersize=3 if len(epochs) <= MOST_BARS else 0, **style))
        return
    starts = np.linspace(0, len(epochs), MOST_POINTS // 2, endpoint=False).astype(int)
    known = np.add.reduceat(~np.isnan(values), starts, dtype=int)
    means = np.add.reduceat(np.nan_to_num(values), starts) / np.where(known > 0, known, math.nan)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    axes.fill_between(epochs[starts], low, high, color=colour(run.method), alpha=0.25, linewidth=0)
    axes.plot(epochs[starts], means, **look(run.method, marker="", linewidth=1, **style))


def _troubled_epochs(run: RunFolder) -> list[int]:
    """Those that did not converge, thinned to as many as the figure can show."""
    lines = run.epochs.lines
    step = max(1, (lines[-1]["epoch"] - lines[0]["epoch"]) // MOST_POINTS)
    return sorted({line["epoch"] // step * step for line in lines if line["status"] != "converged"})


def events_table(run: RunFolder) -> PageTable | None:
    if not run.events:
        return None
    rows = [
        (_clock(event["time"]), f"{event['epoch']:,}", event["event"], event["station"] or ABSENT, event["text"])
        for event in run.events
    ]
    caption = "Events, newest first"
    if len(rows) == MOST_EVENTS:
        caption = f"The last {MOST_EVENTS} events, newest first; events.jsonl has the others"
    routine = all(event["event"] in ("started", "joined", "ended") for event in run.events)
    columns = "Time (UTC)", "Epoch", "Event", "Station", "Details"
    return PageTable("events", caption, columns, rows, folded=routine or len(rows) > 20)


def _clock(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S")
