"""A run's rounds and bytes, in figures. Each is None when the run lacks what it shows."""

from collections import Counter

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from vhetnet.coordinator.records.epoch_record import RoundLine
from vhetnet.coordinator.records.traffic import DIRECTIONS, PHASES
from vhetnet.reports.curves import cdf
from vhetnet.reports.page import Chart
from vhetnet.reports.run_folder import RunFolder
from vhetnet.reports.style import (
    GREY,
    MOST_BARS,
    colour,
    legend_above,
    logarithmic,
    look,
    named_rows,
    panels,
    whole_numbers,
)
from vhetnet.terminal import findings

PHASE_COLOURS = {"optimization": "#332288", "setup": "#DDCC77", "evaluation": "#44AA99", "keepalive": "#AA4499"}
DIRECTION_COLOURS = {"up": "#332288", "down": "#88CCEE"}
CSI_LABEL = "shipping CSI"
MOST_STATION_BARS = 32


def objective_axis_label(run: RunFolder) -> str:
    name = findings.objective_label(run.result)
    return f"Objective: surrogate {name}" if findings.optimizes_surrogate(run.result) else f"Objective: {name}"


def convergence(run: RunFolder) -> Chart | None:
    lines = [line for line in run.rounds if line.get("objective") is not None]
    if len(lines) < 2:
        return None
    has_residuals = any(line.get("residual") or line.get("slack") for line in lines)
    figure, axes = panels(2 if has_residuals else 1)
    style = look(run.method) if len(lines) <= MOST_BARS else look(run.method, marker="")
    axes[0].plot([line["round"] for line in lines], np.array([line["objective"] for line in lines]), **style)
    axes[0].set(ylabel=objective_axis_label(run))
    if has_residuals:
        _draw_residuals(axes[1], lines, run.method)
    for one in axes:
        one.set(xlabel="Round")
        whole_numbers(one)
    caption = f"Convergence{run.which_epoch(lines[0])}."
    warmup = [line["round"] for line in lines if line["stage"] == "price"]
    if run.method == "admm" and warmup:
        caption += f" Up to round {warmup[-1]} it warms up with price, whose residual is of another kind."
    if starts := [line["round"] for line in lines if line.get("inner") == 1][:MOST_BARS]:
        axes[0].vlines(starts, 0, 0.04, transform=axes[0].get_xaxis_transform(), color=GREY)
        caption += " A grey tick marks the start of each outer iteration."
    return Chart("convergence", caption, figure)


def _draw_residuals(axes: Axes, lines: list[RoundLine], method: str) -> None:
    residuals = [(line["round"], line["residual"]) for line in lines if line.get("residual")]
    slacks = [(line["round"], line["slack"]) for line in lines if line.get("slack")]
    for points, label, dashes in ((residuals, "residual", "-"), (slacks, "slack ‖z‖", "--")):
        if points:
            axes.plot(*np.transpose(points), color=colour(method), linestyle=dashes, label=label)
    axes.set(ylabel="Scaled residual")
    logarithmic(axes, "y")
    axes.legend()


def bytes_by_station(run: RunFolder) -> Chart | None:
    if not run.total("wire_bytes"):
        return None
    figure, (axes,) = panels()
    names = list(run.traffic)
    sizes = {}
    for phase in sorted(PHASES, key=list(PHASE_COLOURS).index):
        if run.total("wire_bytes", phase):
            sizes[phase] = np.array([run.total("wire_bytes", phase, name) for name in names]) / run.epoch_count
    csi = np.array([run.stations[name]["csi_bytes"] if name in run.stations else np.nan for name in names])
    axes.set(
        xlabel="Bytes on the wire, both ways, per epoch" if run.epoch_count > 1 else "Bytes on the wire, both ways"
    )
    if len(names) > MOST_STATION_BARS:
        for phase, values in sizes.items():
            cdf(axes, values[values > 0], color=PHASE_COLOURS[phase], label=phase)
        cdf(axes, csi[csi > 0], color=GREY, linestyle="--", label=CSI_LABEL)
        axes.set(ylabel="Share of stations with fewer")
        logarithmic(axes, "x", "B")
        legend_above(axes)
        return Chart("bytes-by-station", f"The distribution of bytes over the {len(names):,} stations.", figure)
    left = np.zeros(len(names))
    for phase, values in sizes.items():
        axes.barh(range(len(names)), values, 0.6, left, color=PHASE_COLOURS[phase], label=phase)
        left = left + values
    axes.plot(csi, range(len(names)), "D", color="white", markeredgecolor="black", markersize=6, label=CSI_LABEL)
    axes.xaxis.set_major_formatter(EngFormatter("B"))
    axes.locator_params("x", nbins=5)
    axes.set_ylim(len(names) - 0.3, -0.7)
    named_rows(figure, names, run.platforms)
    legend_above(axes)
    return Chart("bytes-by-station", "Bytes by station and phase, against shipping the CSI.", figure)


def bytes_by_round(run: RunFolder) -> Chart | None:
    sizes: Counter[tuple[int, str]] = Counter()
    for line in run.messages:
        if line["round"] is not None:
            sizes[line["round"], line["direction"]] += line["wire_bytes"]
    if not sizes:
        return None
    rounds = np.arange(min(sizes)[0], max(sizes)[0] + 1)
    figure, (each, summed) = panels(2)
    below = np.zeros(len(rounds))
    for direction in DIRECTIONS:
        top = below + np.array([sizes[int(number), direction] for number in rounds])
        edges = np.append(rounds, rounds[-1] + 1) - 0.5
        each.stairs(top, edges, baseline=below, fill=True, color=DIRECTION_COLOURS[direction], label=direction)
        below = top
    summed.plot(rounds, below.cumsum(), **look(run.method, markevery=max(1, len(rounds) // 30)))
    each.set(ylabel="Bytes in the round", ylim=(0, 1.08 * below.max()))
    summed.set(ylabel="Bytes so far", ylim=(0, 1.08 * below.sum()))
    if run.csi_bytes < 20 * below.sum():  # else it would press the curve flat
        summed.axhline(run.csi_bytes, color=GREY, linestyle="--", label=CSI_LABEL)
        summed.set_ylim(0, 1.08 * max(below.sum(), run.csi_bytes))
    for axes in (each, summed):
        axes.set(xlabel="Round", xlim=(rounds[0] - 1, rounds[-1] + 1))
        axes.yaxis.set_major_formatter(EngFormatter("B"))
        whole_numbers(axes)
        legend_above(axes)
    caption = f"Bytes of the optimization by round, over all stations{run.which_epoch(run.messages[0])}."
    return Chart("bytes-by-round", caption, figure)
