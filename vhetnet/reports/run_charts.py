"""The figures of one run. Each gives None when the run lacks what it shows."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from vhetnet.coordinator.records.traffic import DIRECTIONS, PHASES
from vhetnet.reports.page import Chart
from vhetnet.reports.run_folder import Run
from vhetnet.reports.style import GREY, colour, logarithmic, look, panels, shortened, whole_numbers

MOST_NAMED = 16
MOST_MARKED = 60
MOST_POINTS = 1000
PHASE_COLOURS = {"optimization": "#332288", "setup": "#DDCC77", "evaluation": "#44AA99", "keepalive": "#AA4499"}
DIRECTION_COLOURS = {"up": "#332288", "down": "#88CCEE"}
CSI_LABEL = "shipping CSI"


def network_map(run: Run) -> Chart | None:
    placed = {name: station for name, station in run.stations.items() if station["position_m"]}
    users, se = run.result["user_positions_m"], run.result["se"]
    if not placed and not users:
        return None
    figure, (axes,) = panels()
    if users:
        x, y = np.transpose(users) / 1000
        dots = axes.scatter(x, y, 45 if len(x) < 100 else 12, se or GREY, edgecolors="white", linewidths=0.4, zorder=3)
        if se:
            figure.colorbar(dots, label=run.se_label)
        for user in range(len(x) if len(x) <= 2 * MOST_NAMED else 0):
            axes.annotate(str(user), (x[user], y[user]), (4, 3), textcoords="offset points", size=6, color=GREY)
    for kind, marker, size in (("macro", "^", 55), ("haps", "*", 130)):
        if spots := [station["position_m"][:2] for station in placed.values() if station["kind"] == kind]:
            x, y = np.transpose(spots) / 1000
            axes.scatter(x, y, size, marker=marker, c="white", edgecolors="black", zorder=4)
    for name, station in placed.items() if len(placed) <= MOST_NAMED else ():
        spot = station["position_m"][0] / 1000, station["position_m"][1] / 1000
        axes.annotate(shortened(name), spot, (0, -13), textcoords="offset points", ha="center", size=7, zorder=5)
    axes.set(xlabel="x (km)", ylabel="y (km)")
    axes.margins(0.13)
    axes.set_aspect("equal", "datalim")
    return Chart("map", "Users (dots), macro stations (triangles) and HAPS (stars), from above.", figure)


def se_per_user(run: Run) -> Chart | None:
    if not (se := run.result["se"]):
        return None
    figure, (axes,) = panels()
    if len(se) <= MOST_MARKED:
        axes.bar(range(len(se)), se, color=colour(run.method), label=run.result.get("sinr_kind"))
    else:
        axes.stairs(se, np.arange(len(se) + 1) - 0.5, fill=True, color=colour(run.method))
    if surrogate := run.result.get("surrogate"):
        axes.plot(surrogate["se"], "_", color="#999999", markeredgewidth=1.5, markersize=8, label="surrogate")
    if (floor_db := run.settings["min_sinr_db"]) is not None:
        axes.axhline(np.log2(1 + 10 ** (floor_db / 10)), color=GREY, linestyle="--", label="SINR floor")
    axes.set(xlabel="User", ylabel=run.se_label)
    whole_numbers(axes)
    _legend_above(axes)
    return Chart("se", "Each user's spectral efficiency.", figure)


def power_shares(run: Run) -> Chart | None:
    if not (power := run.result.get("power_w")):
        return None
    budgets = np.array([10 ** (run.stations[name]["power_dbm"] / 10 - 3) for name in power])
    figure, (axes,) = panels()
    shares = 100 * np.array(list(power.values())) / budgets[:, None]
    image = axes.imshow(shares, cmap="Purples", vmin=0, aspect="auto", interpolation="none")
    figure.colorbar(image, label="Share of the station's budget (%)")
    axes.set(xlabel="User")
    axes.grid(False)
    whole_numbers(axes)
    _station_rows(axes, list(power))
    return Chart("power", "How each station divides its power among the users.", figure)


def convergence(run: Run) -> Chart | None:
    lines = [line for line in run.rounds if line.get("objective") is not None]
    if len(lines) < 2:
        return None
    named = {"residual": "residual", "slack": "slack ‖z‖"}
    errors = {label: [(line["round"], line[key]) for line in lines if line.get(key)] for key, label in named.items()}
    figure, axes = panels(1 + any(errors.values()))
    style = look(run.method) if len(lines) <= MOST_MARKED else look(run.method, marker="")
    axes[0].plot([line["round"] for line in lines], [line["objective"] for line in lines], **style)
    axes[0].set(ylabel="Objective: surrogate PF")
    for (label, points), dashes in zip(errors.items(), ("-", "--"), strict=True):
        if points:
            axes[1].plot(*np.transpose(points), color=colour(run.method), linestyle=dashes, label=label)
    for one in axes:
        one.set(xlabel="Round")
        whole_numbers(one)
    caption = f"Convergence{run.which_epoch(lines)}."
    if any(errors.values()):
        axes[1].set(ylabel="Scaled residual")
        logarithmic(axes[1], "y")
        axes[1].legend()
    if warmup := run.method == "admm" and sum(line["stage"] == "price" for line in lines):
        caption += f" Up to round {warmup} it warms up with price, whose residual is of another kind."
    if starts := [line["round"] for line in lines if line.get("inner") == 1][:MOST_MARKED]:
        axes[0].vlines(starts, 0, 0.04, transform=axes[0].get_xaxis_transform(), color=GREY)
        caption += " A grey tick marks the start of each outer iteration."
    return Chart("convergence", caption, figure)


def bytes_by_station(run: Run) -> Chart | None:
    if not run.total("wire_bytes"):
        return None
    figure, (axes,) = panels()
    names, left = list(run.traffic), np.zeros(len(run.traffic))
    for phase in sorted(PHASES, key=lambda phase: phase != "optimization"):
        sizes = np.array([run.total("wire_bytes", phase, name) for name in names]) / run.epoch_count
        if sizes.any():
            axes.barh(range(len(names)), sizes, 0.6, left, color=PHASE_COLOURS[phase], label=phase)
            left = left + sizes
    csi = [run.stations[name]["csi_bytes"] if name in run.stations else np.nan for name in names]
    axes.plot(csi, range(len(names)), "D", color="white", markeredgecolor="black", markersize=6, label=CSI_LABEL)
    axes.set(xlabel=f"Bytes on the wire, both ways{', per epoch' * (run.epoch_count > 1)}")
    axes.xaxis.set_major_formatter(EngFormatter("B"))
    axes.locator_params("x", nbins=5)
    axes.set_ylim(len(names) - 0.3, -0.7)
    _station_rows(axes, names)
    _legend_above(axes)
    return Chart("bytes-by-station", "Bytes by station and phase, against shipping the CSI.", figure)


def bytes_by_round(run: Run) -> Chart | None:
    if not run.messages:
        return None
    sizes: Counter[tuple[int, str]] = Counter()
    for line in run.messages:
        sizes[line["round"], line["direction"]] += line["wire_bytes"]
    rounds = np.arange(min(sizes)[0], max(sizes)[0] + 1)
    figure, (each, summed) = panels(2)
    below = np.zeros(len(rounds))
    for direction in DIRECTIONS:
        top = below + np.array([sizes[int(number), direction] for number in rounds])
        edges = np.append(rounds, rounds[-1] + 1) - 0.5
        each.stairs(top, edges, baseline=below, fill=True, color=DIRECTION_COLOURS[direction], label=direction)
        below = top
    summed.plot(rounds, below.cumsum(), **look(run.method, markevery=max(1, len(rounds) // 30)))
    summed.axhline(run.csi_bytes, color=GREY, linestyle="--", label=CSI_LABEL)
    for axes, label, most in ((each, "Bytes in the round", below.max()), (summed, "Bytes so far", below.sum())):
        axes.set(xlabel="Round", ylabel=label, xlim=(rounds[0] - 1, rounds[-1] + 1))
        axes.set_ylim(0, 1.08 * max(most, run.csi_bytes * (axes is summed)))
        axes.yaxis.set_major_formatter(EngFormatter("B"))
        whole_numbers(axes)
        _legend_above(axes)
    caption = f"Bytes of the optimization by round, over all stations{run.which_epoch(run.messages)}."
    return Chart("bytes-by-round", caption, figure)


def subcarriers(run: Run) -> Chart | None:
    if not (fairness := run.result.get("pf_by_subcarrier")):
        return None
    figure, (axes,) = panels()
    axes.plot(fairness, **look(run.method, marker=""))
    axes.set(xlabel="Subcarrier", ylabel="PF, Σ log₂ SE")
    whole_numbers(axes)
    return Chart("subcarriers", "PF on each subcarrier.", figure)


def time_series(runs: Sequence[Run]) -> Chart | None:
    if all(len(run.epochs) < 2 for run in runs):
        return None
    figure, axes = panels(4, 2)
    labels = "Mean SE (b/s/Hz per user)", "PF, Σ log₂ SE", "Rounds", "Time to beams (ms)"
    caption = "Epoch by epoch."
    for run in runs:
        if not run.epochs:
            continue
        rows = [
            (line["epoch"], line["se"] and np.mean(line["se"]), line["pf"], line["rounds"], seconds and 1e3 * seconds)
            for line in run.epochs
            for seconds in [line.get("time_to_beams_seconds")]
        ]
        epochs, *series = np.array(rows, float).T
        odd = np.array([line["status"] != "converged" for line in run.epochs])
        for one, values in zip(axes, series, strict=True):
            _thinned(one, epochs, values, run.method)
        if odd.any():
            marks = np.unique(epochs[odd] // (step := max(1, len(epochs) // MOST_POINTS)) * step)
            axes[0].vlines(marks, 0, 0.04, transform=axes[0].get_xaxis_transform(), color=colour(run.method))
            caption = "Epoch by epoch. Ticks in the first panel mark epochs that did not end as converged."
    if any(len(run.epochs) > MOST_POINTS for run in runs):
        caption += " Lines are means over neighbouring epochs, and bands their extremes."
    for one, label in zip(axes, labels, strict=True):
        one.set(xlabel="Epoch", ylabel=label)
        whole_numbers(one)
    for one in axes[2:]:
        one.set_ylim(bottom=0)
    if len(runs) > 1:
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(runs))
    return Chart("epochs", caption, figure)


def _thinned(axes: Axes, epochs: np.ndarray, values: np.ndarray, method: str) -> None:
    if len(epochs) <= MOST_POINTS:
        axes.plot(epochs, values, **look(method, markersize=3 * (len(epochs) <= MOST_MARKED)))
        return
    starts = np.linspace(0, len(epochs), MOST_POINTS // 2, endpoint=False).astype(int)
    with np.errstate(invalid="ignore"):
        means = np.add.reduceat(np.nan_to_num(values), starts) / np.add.reduceat(~np.isnan(values) * 1, starts)
    low, high = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    axes.fill_between(epochs[starts], low, high, color=colour(method), alpha=0.25, linewidth=0)
    axes.plot(epochs[starts], means, **look(method, marker="", linewidth=1))


def _station_rows(axes: Axes, names: list[str]) -> None:
    step = -(-len(names) // MOST_NAMED)
    axes.set_yticks(range(0, len(names), step), [shortened(name) for name in names[::step]])


def _legend_above(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1, handlelength=1.4)
