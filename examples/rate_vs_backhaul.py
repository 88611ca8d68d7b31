"""What more backhaul buys: the rates in a town of 19 sites, from one cell for each user to the full joint design.

    python examples/rate_vs_backhaul.py --out runs/backhaul

Each design is a study of its own in that folder, on the same networks, and a second call resumes them. The script
prints a table, and draws rate-vs-backhaul.png beside the studies.
"""

import argparse
import json
import sqlite3
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator

import vhetnet

SCENARIO = Path(__file__).parents[1] / "deploy" / "scenarios" / "cooperation.toml"
COMMON = {"cancel_within": None, "sites_per_user": None, "subcarriers": 4}
"""Takes the scenario's own choices back. On one subcarrier, the percentiles would move in steps of the MCS table."""


class Family(NamedTuple):
    """The designs of one line in the figure."""

    name: str
    colour: str
    method: str
    settings: dict[str, Any]


class Design(NamedTuple):
    family: Family
    label: str
    settings: dict[str, Any]
    label_at: tuple[int, int] | None = None  # in points from its marker


class Point(NamedTuple):
    """Rates are percentiles over the users of all networks. Data and bytes are means over the networks."""

    design: Design
    site_gbps: float  # the users' data, as a mean over the sites
    median_mbps: float
    p5_mbps: float
    wire_bytes: float  # of one solve, all agents and both ways


CELLS = Family("No coordination (single-cell)", "#777777", "single-cell", {})
STATIONS = Family("Each station nulls by itself (price)", "#D55E00", "price", {})
RULE = Family("Each site zero-forces, with no prices (local-rzf)", "#CC79A7", "local-rzf", {"cancel_within": "site"})
SITES = Family("Each site's sectors cancel jointly (price)", "#0072B2", "price", {"cancel_within": "site"})
NETWORK = Family("All sites cancel jointly (compressed)", "#009E73", "compressed", {})
PRICE = Design(STATIONS, "all known users", {}, (0, -13))
DESIGNS = (
    Design(CELLS, "one cell per user", {}, (12, 13)),
    Design(STATIONS, "one site per user", {"sites_per_user": 1}, (0, -13)),
    PRICE,
    Design(RULE, "one site per user", {"sites_per_user": 1}),
    Design(RULE, "1 Gbit/s", {"backhaul_data_mbps": 1000}),
    Design(RULE, "all known users", {}),
    Design(SITES, "one site per user", {"sites_per_user": 1}, (-34, 12)),
    Design(SITES, "1 Gbit/s", {"backhaul_data_mbps": 1000}),
    Design(SITES, "all known users", {}, (44, 0)),
    Design(NETWORK, "1 Gbit/s", {"backhaul_data_mbps": 1000}),
    Design(NETWORK, "3 Gbit/s", {"backhaul_data_mbps": 3000}),
    Design(NETWORK, "all known users", {}, (30, -14)),
    Design(NETWORK, "every station for every user", {"users_per_station": None}, (-72, 2)),
)
INK = "#333333"


def measure(design: Design, scenario: Path, networks: int, workers: int | None, out: Path) -> Point:
    settings = COMMON | design.family.settings | design.settings
    folder = out / f"design-{DESIGNS.index(design)}"
    rows = vhetnet.sweep(
        scenario, None, design.family.method, networks, settings=settings, workers=workers, out=folder, per_user=True
    )
    if errors := [row["error"] for row in rows if row["error"]]:
        raise vhetnet.VhetnetError(f"a solve in {folder} failed: {errors[0]}")
    with closing(sqlite3.connect(folder / "results.sqlite")) as study:
        stored = study.execute("SELECT record FROM solves WHERE network < ?", [networks])
        records = [json.loads(record) for (record,) in stored]
    site_bps = [site["user_data_bps"] for record in records for site in record["site_backhaul"].values()]
    median, p5 = np.percentile([row["rate_mbps"] for row in rows], [50, 5])
    return Point(design, np.mean(site_bps) / 1e9, median, p5, np.mean([row["total_bytes"] for row in rows]))


def table(points: list[Point]) -> str:
    price = next(point for point in points if point.design == PRICE)
    lines = [f"{'':68}{'Gbit/s a site':>14}{'median':>8}{'/ price':>8}{'5%':>8}{'/ price':>8}{'kB':>8}"]
    for design, gbps, median, p5, wire_bytes in points:
        rates = f"{median:8.1f}{median / price.median_mbps:8.2f}{p5:8.1f}{p5 / price.p5_mbps:8.2f}"
        lines.append(f"{design.family.name + ', ' + design.label:68}{gbps:14.2f}{rates}{wire_bytes / 1e3:8,.0f}")
    return "\n".join(lines)


def draw_panel(axes: Axes, points: list[Point], rate: str, title: str) -> None:
    for family, members in groupby(points, lambda point: point.design.family):
        gbps, mbps = np.transpose([(point.site_gbps, getattr(point, rate)) for point in members])
        axes.plot(gbps, mbps, "o-", color=family.colour, label=family.name, linewidth=2, markersize=8, mec="white")
    axes.set_xscale("log")
    axes.set_xlabel("Users' data on a site's backhaul, Gbit/s", color=INK)
    axes.set_title(title, loc="left", size=12, weight="bold", color=INK)
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(NullLocator())
    axes.margins(x=0.12, y=0.08)
    axes.grid(axis="y", color="#e8e8e8")
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.tick_params(colors=INK)
    axes.tick_params(axis="y", length=0, labelleft=True)


def draw(points: list[Point], path: Path) -> None:
    figure = Figure((10, 4.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, gridspec_kw={"wspace": 0.06})
    draw_panel(left, points, "median_mbps", "The median user's rate, Mbit/s")
    draw_panel(right, points, "p5_mbps", "The 5th percentile, Mbit/s")
    left.set_ylim(bottom=0)
    for design, gbps, median, *_ in points:
        if design.label_at:
            style: dict[str, Any] = {"color": design.family.colour, "size": 9, "ha": "center", "va": "center"}
            left.annotate(design.label, (gbps, median), design.label_at, textcoords="offset points", **style)
    lines, names = left.get_legend_handles_labels()
    right.legend(
        lines[::-1], names[::-1], loc="upper left", edgecolor="none", framealpha=1, fontsize=9.5, labelcolor="linecolor"
    )
    figure.savefig(path, dpi=160, bbox_inches="tight", pad_inches=0.15)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenario", nargs="?", type=Path, default=SCENARIO, help="default: the town")
    parser.add_argument("--networks", type=int, default=10, help="default: 10")
    parser.add_argument("--workers", type=int, help="default: all cores")
    parser.add_argument("--out", type=Path, default=Path("runs/backhaul"), help="default: runs/backhaul")
    options = parser.parse_args()
    try:
        points = [measure(each, options.scenario, options.networks, options.workers, options.out) for each in DESIGNS]
    except vhetnet.VhetnetError as error:
        parser.error(str(error))
    print(table(points))
    draw(points, options.out / "rate-vs-backhaul.png")


if __name__ == "__main__":
    main()
