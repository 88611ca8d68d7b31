"""What a run gave its users, in figures. Each is None when the run lacks what it shows."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from vhetnet.common.radio.mcs import SCHEMES
from vhetnet.coordinator.records.result import meaningful_pf
from vhetnet.reports.curves import cdf
from vhetnet.reports.page import Chart
from vhetnet.reports.run_folder import RunFolder
from vhetnet.reports.style import (
    GREY,
    MOST_BARS,
    MOST_NAMED,
    ON_AIR,
    PANEL_INCHES,
    colour,
    legend_above,
    look,
    named_rows,
    panels,
    shortened,
    whole_numbers,
)
from vhetnet.terminal import findings

MOST_LABELLED_DOTS = 32
MOST_VECTOR_DOTS = 500
"""A map with more is larger, and its dots are one embedded image."""
LEAST_DRAWN_SE = math.log2(1 + 10 ** (SCHEMES[0].threshold_db / 10))
"""Shannon's SE at the SINR that the lowest MCS needs."""
STATION_MARKS = {"macro": ("^", 55), "haps": ("*", 130)}


def network_map(run: RunFolder) -> Chart | None:
    placed = {name: station["position_m"] for name, station in run.stations.items() if station["position_m"]}
    users = run.result["user_positions_m"] or []
    if not placed and not users:
        return None
    crowded = len(users) + len(placed) > MOST_VECTOR_DOTS
    figure, (axes,) = panels()
    if crowded:
        figure.set_size_inches(1.7 * PANEL_INCHES[0], 2 * PANEL_INCHES[1])
        axes.grid(False)
    if users:
        _draw_users(run, axes, np.array(users) / 1000, crowded)
    for kind, (marker, size) in STATION_MARKS.items():
        spots = [spot[:2] for name, spot in placed.items() if run.stations[name]["kind"] == kind]
        if not spots:
            continue
        x, y = np.transpose(spots) / 1000
        if len(spots) > MOST_BARS:  # small, and under the users
            axes.scatter(x, y, 9, marker=marker, c="#aaaaaa", linewidths=0, zorder=2, rasterized=crowded)
        else:
            axes.scatter(x, y, size, marker=marker, c="white", edgecolors="black", zorder=4)
    named = placed if len(placed) <= MOST_NAMED else {name: placed[name] for name in run.platforms if name in placed}
    if len(named) <= MOST_NAMED:
        for name, spot in named.items():
            place = spot[0] / 1000, spot[1] / 1000
            axes.annotate(shortened(name), place, (0, -13), textcoords="offset points", ha="center", size=7, zorder=5)
    axes.set(xlabel="x (km)", ylabel="y (km)")
    axes.margins(0.02 if crowded else 0.13)
    axes.set_aspect("equal", "datalim")
    return Chart("map", "Users (dots), macro stations (triangles) and HAPS (stars), from above.", figure)


def _draw_users(run: RunFolder, axes: Axes, places_km: np.ndarray, crowded: bool) -> None:
    se, (x, y) = run.result.get("se"), places_km.T
    size, outline = (45, 0.4) if len(x) < 100 else (14, 0)
    dots = axes.scatter(x, y, size, se or GREY, edgecolors="white", linewidths=outline, zorder=3, rasterized=crowded)
    if se and crowded:  # the few users beside a mast would take up most of the scale
        dots.set_clim(*np.percentile(se, (1, 99)))
    if se:
        axes.figure.colorbar(dots, label=run.se_label, extend="both" if crowded else "neither", aspect=30)
    if len(x) <= MOST_LABELLED_DOTS:
        for label, place in zip(findings.user_labels(run.result), places_km, strict=True):
            axes.annotate(shortened(label, 12), place, (4, 3), textcoords="offset points", size=6, color=GREY)


def se_per_user(run: RunFolder) -> Chart | None:
    if not (se := run.result.get("se")):
        return None
    figure, (axes,) = panels()
    on_air, surrogate = findings.separate_on_air(run.result), run.result.get("surrogate")
    kind = "as designed" if on_air else run.result.get("sinr_kind")
    on_air_label = f"on the air{findings.on_air_epoch(run.result)}"
    floor_db = run.settings["min_sinr_db"]
    floor_se = None if floor_db is None else np.log2(1 + 10 ** (floor_db / 10))
    if len(se) > MOST_BARS:
        cdf(axes, se, color=colour(run.method), label=kind)
        if surrogate:
            cdf(axes, surrogate["se"], color="#999999", linestyle=":", label="surrogate")
        if on_air:
            cdf(axes, on_air["se"], color=ON_AIR, linestyle="--", label=on_air_label)
        if floor_se is not None:
            axes.axvline(floor_se, color=GREY, linestyle="--", label="SINR floor")
        axes.set(xlabel=run.se_label, ylabel="Share of users with less")
        legend_above(axes)
        return Chart("se", f"The distribution of spectral efficiency over the {len(se):,} users.", figure)
    axes.bar(range(len(se)), se, color=colour(run.method), label=kind)
    if on_air:
        axes.plot(on_air["se"], "o", color="white", markeredgecolor=ON_AIR, label=on_air_label)
    if surrogate:
        axes.plot(surrogate["se"], "_", color="#999999", markeredgewidth=1.5, markersize=8, label="surrogate")
    if floor_se is not None:
        axes.axhline(floor_se, color=GREY, linestyle="--", label="SINR floor")
    if off := run.result.get("switched_off"):
        axes.plot(off, np.zeros(len(off)), "x", color="black", clip_on=False, label="switched off")
    axes.set(ylabel=run.se_label)
    user_axis(run, axes)
    legend_above(axes)
    return Chart("se", "Each user's spectral efficiency.", figure)


def user_axis(run: RunFolder, axes: Axes) -> None:
    """Users along x: by name, where they have names and those fit."""
    names = findings.user_labels(run.result)
    axes.set(xlabel="User")
    if run.result.get("user_names") and len(names) <= MOST_LABELLED_DOTS:
        axes.set_xticks(range(len(names)), [shortened(name, 12) for name in names], rotation=60, ha="right", size=7)
    else:
        whole_numbers(axes)


def power_shares(run: RunFolder) -> Chart | None:
    if not (power := run.result.get("power_w")):
        return None
    budgets_w = np.array([10 ** (run.stations[name]["power_dbm"] / 10 - 3) for name in power])
    shares = 100 * np.array(list(power.values())) / budgets_w[:, None]
    if max(shares.shape) > 4 * MOST_BARS:
        return _budgets_used(run, shares.sum(1))
    figure, (axes,) = panels()
    image = axes.imshow(shares, cmap="Purples", vmin=0, aspect="auto", interpolation="none")
    figure.colorbar(image, label="Share of the station's budget (%)")
    axes.grid(False)
    user_axis(run, axes)
    named_rows(figure, list(power), run.platforms)
    return Chart("power", "How each station divides its power among the users.", figure)


def _budgets_used(run: RunFolder, percentages: Sequence[float]) -> Chart:
    figure, (axes,) = panels()
    axes.hist(np.minimum(percentages, 100), bins=np.linspace(0, 100, 21).tolist(), color=colour(run.method), rwidth=0.9)
    axes.set(xlabel="Share of its budget that a station uses (%)", ylabel="Stations")
    axes.locator_params("y", integer=True)
    return Chart("power", "How much of their power the stations use.", figure)


def schedule(run: RunFolder) -> Chart | None:
    """Who is served on which subcarrier, under `fairness = "band"`."""
    if not (rows := run.result.get("se_by_subcarrier")):
        return None
    se, count = np.array(rows), findings.subcarrier_count(run.result)
    figure, (axes,) = panels()
    figure.set_figwidth(PANEL_INCHES[0] * (2 if se.shape[1] > MOST_LABELLED_DOTS else 1))
    served = np.ma.masked_less(se, LEAST_DRAWN_SE)
    per_row = math.ceil(count / len(se))
    extent = -0.5, se.shape[1] - 0.5, -0.5, per_row * len(se) - 0.5
    image = axes.imshow(served, "viridis_r", vmin=0, aspect="auto", interpolation="none", origin="lower", extent=extent)
    figure.colorbar(image, label=run.se_label)
    axes.grid(False)
    axes.set(ylabel="Subcarrier", ylim=(-0.5, count - 0.5))
    axes.locator_params("y", integer=True)
    user_axis(run, axes)
    caption = "Who is served on which subcarrier. White is too little for any data."
    if per_row > 1:
        caption += f" Each row is the mean of {per_row} subcarriers."
    return Chart("schedule", caption, figure)


def subcarriers(run: RunFolder) -> Chart | None:
    fairness = run.result.get("pf_by_subcarrier")
    if not fairness or meaningful_pf(run.result) is None:
        return None
    values = np.array(fairness, float)
    caption = "PF on each subcarrier."
    if run.result.get("empty_subcarriers"):
        values[values == 0] = np.nan
        caption += " The gaps are empty subcarriers."
    figure, (axes,) = panels()
    axes.plot(values, **look(run.method, marker="." if len(values) <= 4 * MOST_BARS else "", markersize=3))
    axes.set(xlabel="Subcarrier", ylabel="PF, Σ log₂ SE", xlim=(-0.5, len(values) - 0.5))
    whole_numbers(axes)
    return Chart("subcarriers", caption, figure)
