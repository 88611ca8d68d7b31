"""The maps of a plan: the users' rates over the town, under the sites and their names."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import CenteredNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from vhetnet.common.arrays import Array
from vhetnet.planning.answer import Answer
from vhetnet.planning.sites import PlannedSite, sites_of
from vhetnet.reports.page import Chart
from vhetnet.reports.style import shortened

MAP_INCHES = 4.6, 5.1
USERS_PER_CELL = 12
"""Of a map's hexagons, on average."""
LEAST_CELLS_ACROSS = 8
"""With too few users for that many, a map shows each user as a dot."""
NAME_POINTS = 7
NAME_PLACES = (0, 6, "center", "bottom"), (0, -7, "center", "top"), (7, 0, "left", "center"), (-7, 0, "right", "center")
"""Where a name may stand, in the order of choice: its offset in points from the site, and its alignment."""


def rate_maps(answer: Answer) -> Iterator[Chart]:
    users = answer.users
    rates = Normalize(0, max(np.percentile([users.without_haps, users.with_haps], 98), 1))
    yield _map(answer, "without-haps", "Without the HAPS", users.without_haps, "viridis", rates)
    yield _map(answer, "with-haps", "With the HAPS", users.with_haps, "viridis", rates)
    # The scale spans at least a tenth of the median rate, so that a negligible difference also looks it.
    difference = users.with_haps - users.without_haps
    reach = max(float(np.percentile(abs(difference), 90)), answer.before.median.mean / 10, 0.1)
    yield _map(answer, "difference", "Gain from the HAPS", difference, "RdBu", CenteredNorm(0, reach))


def _map(answer: Answer, name: str, title: str, values: Array, colours: str, scale: Normalize) -> Chart:
    figure = Figure(MAP_INCHES, layout="constrained")
    axes, middle = figure.subplots(), answer.scenario.model.area_m / 2
    east, north = (answer.users.position_m.T - middle) / 1000
    reach = middle / 1000
    across = min(round(math.sqrt(len(values) / USERS_PER_CELL) * reach / _spread(east, north)), 60)
    drawn: Collection
    if across >= LEAST_CELLS_ACROSS:
        extent = -reach, reach, -reach, reach
        drawn = axes.hexbin(
            east, north, values, gridsize=across, extent=extent, cmap=colours, norm=scale, linewidths=0.2
        )
        caption = f"{title}: the mean over the users in each hexagon, of all drops."
    else:
        drawn = axes.scatter(east, north, 22, values, cmap=colours, norm=scale, edgecolors="#888888", linewidths=0.3)
        caption = f"{title}: each user of each drop."
    figure.colorbar(
        drawn, location="bottom", label="Mbit/s", shrink=0.7, aspect=30, extend="both" if scale.vmin else "max"
    )
    sites = sites_of(answer.scenario)
    _draw_sites(axes, sites, middle)
    for platform in sites_of(answer.scenario, "haps") if name != "without-haps" else ():
        axes.plot(*_km(platform, middle), "*", markersize=11, color="#D55E00", markeredgecolor="white", zorder=2.5)
    axes.set(title=title, xlabel="East (km)", ylabel="North (km)", aspect="equal")
    axes.set(xlim=(-1.08 * reach, 1.08 * reach), ylim=(-1.08 * reach, 1.08 * reach))
    axes.grid(False)
    chart = Chart(f"map-{name}", caption, figure)  # which fixes the layout, on which the names' places depend
    _name_sites(axes, sites, middle)
    return chart


def _spread(east: Array, north: Array) -> float:
    """Half the side of a square as large as the users' bounding box."""
    return max(math.sqrt(np.ptp(east) * np.ptp(north)) / 2, 1e-3)


def _km(site: PlannedSite, middle_m: float) -> tuple[float, float]:
    return (site.position_m[0] - middle_m) / 1000, (site.position_m[1] - middle_m) / 1000


def _draw_sites(axes: Axes, sites: list[PlannedSite], middle_m: float) -> None:
    """A dot for each site, and a stroke for each of its sectors."""
    stroke_km, strokes = middle_m / 1000 / 25, []
    for site in sites:
        x, y = _km(site, middle_m)
        for bearing in (math.radians(s.facing_deg[0]) for s in site.stations if s.element != "isotropic"):
            strokes += [(x, y), (x + stroke_km * math.sin(bearing), y + stroke_km * math.cos(bearing)), (math.nan,) * 2]
    if strokes:
        axes.plot(*np.transpose(strokes), color="black", linewidth=1, path_effects=_halo(2.2))
    places = np.transpose([_km(site, middle_m) for site in sites])
    axes.plot(*places, "o", markersize=3.5, color="black", markeredgecolor="white", markeredgewidth=0.5, zorder=3)


def _name_sites(axes: Axes, sites: list[PlannedSite], middle_m: float) -> None:
    """Each name takes the first free place around its site. Where none is free, the site goes without."""
    taken: list[Bbox] = []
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


def _halo(width: float) -> list[patheffects.AbstractPathEffect]:
    return [patheffects.withStroke(linewidth=width, foreground="white")]
