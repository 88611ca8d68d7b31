"""The maps of a plan: where users are served in each case, under the sites and their names."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.transforms import Bbox

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.words import listed
from vhetnet.planning.answer import Answer
from vhetnet.planning.cases import Way
from vhetnet.planning.sites import PlannedSite
from vhetnet.planning.wording import LABELS
from vhetnet.reports.page import Chart
from vhetnet.reports.style import shortened

MAP_INCHES = 4.0
USERS_PER_CELL = 10
"""Of a map's hexagons, on average."""
LEAST_CELLS = 60
"""With too few users for that many, a map shows each user as a dot."""
SHADES = {"under half": "#B2400B", "half or more": "#F3A96B", "3 in 4 or more": "#CFE3F0", "9 in 10 or more": "#6BAED6"}
SHADE_BOUNDS = 0, 0.5, 0.75, 0.9, 1.001
MARKS: dict[str, dict[str, Any]] = {
    "Mast": {"marker": "^", "markersize": 8, "color": "black", "markeredgecolor": "white"},
    "Dead mast": {"marker": "X", "markersize": 10, "color": "black", "markeredgecolor": "white"},
    "Under the HAPS": {"marker": "*", "markersize": 14, "color": "#FFD92F", "markeredgecolor": "black"},
}
MOST_NAMED_SITES = 40
NAME_POINTS = 8
NAME_PLACES = (0, 7, "center", "bottom"), (0, -8, "center", "top"), (8, 0, "left", "center"), (-8, 0, "right", "center")
"""Where a name may stand, in the order of choice: its offset in points from the site, and its alignment."""


def service_maps(answer: Answer) -> Iterator[Chart | str]:
    """One figure with a map for each case. The first map has the sites' names, and the last panel the legend."""
    middle_m, outcomes = answer.scenario.model.area_m / 2, answer.complete_outcomes
    users_km = (np.concatenate(list(answer.positions_m.values())) - middle_m) / 1000
    points_km = np.vstack([users_km, [_km(site, middle_m) for site in answer.sites]])
    low, high = _frame(points_km)
    shape = (high - low)[1] / (high - low)[0]
    rows = math.ceil((len(outcomes) + 1) / 3)
    figure = Figure((3 * MAP_INCHES, rows * (MAP_INCHES * shape + 0.35)), layout="constrained")
    panels = list(figure.subplots(rows, 3, squeeze=False).flat)
    across = _cells_across(users_km, low, high)
    for axes, (way, outcome) in zip(panels, outcomes.items(), strict=False):
        _draw_users(axes, users_km, outcome.is_served, across, low, high)
        _draw_sites(axes, answer.sites, way, middle_m)
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xticks=[], yticks=[])
        axes.set_title(f"{LABELS[way]}: {outcome.figures.served.mean:.0%} served", fontsize=10)
        axes.spines[:].set(visible=True, color="#bbbbbb")
    _draw_scale(panels[0], low, high)
    for spare in panels[len(outcomes) :]:
        spare.axis("off")
    dead = [site for site in answer.masts if not site.working]
    _draw_legend(panels[len(outcomes)], answer.question.target_mbps, across is not None, bool(dead))
    each = "Each dot is a user of one drop" if across is None else "Each hexagon counts the users of all drops in it"
    chart = Chart("map-served", f"North is up. {each}.", figure)  # which fixes the layout that the names depend on
    others = [site for site in answer.masts if site.working]
    _name_sites(panels[0], dead[:MOST_NAMED_SITES] + others * (len(answer.masts) <= MOST_NAMED_SITES), middle_m)
    yield chart
    if dead:
        yield f"Dead sites: {listed([site.name for site in dead], MOST_NAMED_SITES)}."


def _frame(points_km: Array) -> tuple[Array, Array]:
    """The corners of a map that holds the points, and is neither taller than wide nor very flat."""
    middle, size = (points_km.min(0) + points_km.max(0)) / 2, np.maximum(1.1 * np.ptp(points_km, axis=0), 0.1)
    size = np.array([max(size), max(size[1], 0.6 * max(size))])
    return middle - size / 2, middle + size / 2


def _cells_across(users_km: Array, low: Array, high: Array) -> int | None:
    """The finest grid on which the usual user shares its cell with enough others. None asks for dots."""
    for across in range(40, 7, -2):
        _, counts = np.unique((users_km - low) // ((high - low)[0] / across), axis=0, return_counts=True)
        if counts.mean() >= USERS_PER_CELL and np.quantile(np.repeat(counts, counts), 0.2) >= USERS_PER_CELL / 2:
            return across if len(counts) >= LEAST_CELLS else None
    return None


def _draw_users(axes: Axes, users_km: Array, is_served: Array, across: int | None, low: Array, high: Array) -> None:
    (east, north), shades = users_km.T, list(SHADES.values())
    if across is None:
        colours = np.where(is_served, shades[-1], shades[0])
        size = float(np.clip(12_000 / len(users_km), 4, 24))
        axes.scatter(east, north, s=size, c=colours, linewidths=0, rasterized=len(users_km) > 500)
        return
    side = (high - low)[0]
    axes.hexbin(
        east,
        north,
        1.0 * is_served,
        gridsize=across,
        extent=(low[0], high[0], low[1], low[1] + side),
        cmap=ListedColormap(shades),
        norm=BoundaryNorm(SHADE_BOUNDS, len(shades)),
        linewidths=0.2,
    )


def _km(site: PlannedSite, middle_m: float) -> tuple[float, float]:
    return (site.position_m[0] - middle_m) / 1000, (site.position_m[1] - middle_m) / 1000


def _draw_sites(axes: Axes, sites: list[PlannedSite], way: Way, middle_m: float) -> None:
    marked = {
        "Under the HAPS": [site for site in sites if site.kind == "haps" and site.working and way.startswith("haps")],
        "Mast": [site for site in sites if site.kind == "macro" and site.working],
        "Dead mast": [site for site in sites if site.kind == "macro" and not site.working],
    }
    for name, own in marked.items():
        if own:
            places = np.transpose([_km(site, middle_m) for site in own])
            axes.plot(*places, zorder=4, linestyle="", markeredgewidth=0.6, **MARKS[name])


def _draw_scale(axes: Axes, low: Array, high: Array) -> None:
    width_km, height_km = high - low
    power = 10.0 ** math.floor(math.log10(width_km / 4))
    length_km = max(step * power for step in (1, 2, 5) if step * power <= width_km / 4)
    x, y = low[0] + 0.03 * width_km, low[1] + 0.03 * height_km
    axes.plot([x, x + length_km], [y, y], color="black", linewidth=2)
    axes.annotate(f"{length_km:g} km", (x, y), (0, 3), textcoords="offset points", fontsize=8)


def _draw_legend(axes: Axes, target_mbps: float, has_cells: bool, has_dead_sites: bool) -> None:
    shades = list(SHADES.items())[::-1]
    if not has_cells:
        shades = [("Served", shades[0][1]), ("Not served", shades[-1][1])]
    handles: list[Patch | Line2D] = [Patch(color=colour, label=label.capitalize()) for label, colour in shades]
    for name, mark in MARKS.items():
        if has_dead_sites or name != "Dead mast":
            handles.append(Line2D([], [], linestyle="", label=name, markeredgewidth=0.6, **mark))
    title = f"Users who get {target_mbps:g} Mbit/s"
    axes.legend(handles=handles, title=title, loc="center", fontsize=10, title_fontsize=10, alignment="left")


def _name_sites(axes: Axes, sites: list[PlannedSite], middle_m: float) -> None:
    """Each name takes the first free place around its site. Where none is free, the site goes without."""
    marks = axes.transData.transform([_km(site, middle_m) for site in sites]) if sites else ()
    taken = [Bbox([mark - 3, mark + 3]) for mark in marks]
    for site in sites:
        for right, up, horizontal, vertical in NAME_PLACES:
            label = axes.annotate(
                shortened(site.name, 22),
                _km(site, middle_m),
                (right, up),
                textcoords="offset points",
                ha=horizontal,
                va=vertical,
                fontsize=NAME_POINTS,
                bbox={"boxstyle": "round,pad=0.12", "facecolor": "white", "alpha": 0.8, "linewidth": 0},
            )
            if not (box := label.get_window_extent().padded(1)).count_overlaps(taken):
                taken.append(box)
                break
            label.remove()
