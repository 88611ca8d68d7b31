"""The true PF against rounds, bytes and time, as the tool has scored it."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from vhetnet.common.basics.words import listed
from vhetnet.reports.page import Chart
from vhetnet.reports.style import BOUND_LOOK, legend_below, look, method_label, panels, whole_numbers
from vhetnet.studies.curves import MeanPoint
from vhetnet.studies.records import METRICS

COSTS = {"round": "Rounds", "bytes": METRICS["optimization_bytes"], "seconds": METRICS["backhaul_seconds"]}
SHOWN_CLIMB = 2
"""From the best result, the PF axis goes down this many times as far as to the worst result of a curve."""
LEAST_SHOWN_SHARE = 0.1
"""And at least this share of the best PF."""


class MethodCurve(NamedTuple):
    method: str
    name: str
    points: Sequence[MeanPoint]


def pf_curves(rows: Mapping[str, Sequence[MethodCurve]], bounds: Mapping[str, float]) -> Chart | str:
    """Each row of panels has a title, a curve for each method, and perhaps a bound under the same title."""
    rows = {
        title: scored
        for title, curves in rows.items()
        if (scored := [curve for curve in curves if curve.points and not math.isnan(curve.points[-1].pf.mean)])
    }
    ends = [curve.points[-1] for curves in rows.values() for curve in curves]
    if not ends:
        return "There is no curve to draw, since no method has a PF."
    costs = [cost for cost in COSTS if cost != "seconds" or any(end.seconds for end in ends)]
    figure, axes = panels(len(rows) * len(costs), len(costs), sharey="row")
    too_low: dict[str, None] = {}
    too_high = []
    for row, (title, curves) in enumerate(rows.items()):
        own = axes[row * len(costs) : (row + 1) * len(costs)]
        for one, cost in zip(own, costs, strict=True):
            for curve in curves:
                _draw(one, curve, cost)
            one.set(title=title, xlabel=COSTS[cost], ylabel=METRICS["pf"])
            _scale_costs(one, cost)
        too_low |= dict.fromkeys(_fit_to_the_curves(own[0], curves))
        if title in bounds and not _draw_bound(own, bounds[title]):
            too_high.append(f"{bounds[title]:.2f}")
    legend_below(figure)
    caption = "The true PF of the beams that a method would commit if it stopped there. A marker is its result."
    if ends[0].networks > 1:
        caption += (
            " Means over the networks, with 95% bands. One that has finished stays at its result until the last has."
        )
        if len(too_high) < len(bounds):
            caption += " The bound is a mean too, so a band may reach past it."
    if too_low:
        caption += f" Below the axis: {listed(list(too_low))}."
    if too_high:
        caption += f" Above the axis: the bound, at {listed(too_high)}."
    if "seconds" not in costs:
        caption += " Give the stations a backhaul to see the same against time."
    return Chart("curves", caption, figure)


def _draw(axes: Axes, curve: MethodCurve, cost: str) -> None:
    places, means = [getattr(point, cost) for point in curve.points], [point.pf.mean for point in curve.points]
    lows, highs = np.transpose([point.pf.interval for point in curve.points])
    style = look(curve.method, label=method_label(curve.name), markevery=[-1], linewidth=1.4)
    if len(places) == 1:
        axes.vlines(places, lows, highs, color=style["color"], linewidth=0.8)
        style["linestyle"] = ""
    else:
        axes.fill_between(places, lows, highs, color=style["color"], alpha=0.15, linewidth=0)
    axes.plot(places, means, **style)


def _draw_bound(row: Sequence[Axes], bound: float) -> bool:
    """Return whether it is drawn. It may double the PF axis, but a looser one would press the curves flat."""
    low, high = row[0].get_ylim()
    if bound > 2 * high - low:
        return False
    for axes in row:
        axes.axhline(bound, **BOUND_LOOK)
    row[0].set_ylim(low, max(high, bound + 0.05 * (bound - low)))
    return True


def _scale_costs(axes: Axes, cost: str) -> None:
    """Every axis is linear and shows 0, where the methods that exchange nothing stand."""
    most = max(axes.dataLim.x1, 1 if cost != "seconds" else 1e-3)
    axes.set_xlim(-0.03 * most, 1.05 * most)
    if cost == "round":
        whole_numbers(axes)
    else:
        axes.locator_params("x", nbins=5)
    if cost == "bytes":
        axes.xaxis.set_major_formatter(EngFormatter("B"))


def _fit_to_the_curves(axes: Axes, curves: Sequence[MethodCurve]) -> list[str]:
    """A first round or a fixed rule can be so poor that it presses all else flat. Return the methods left below."""
    climbing = [curve for curve in curves if len(curve.points) > 1] or curves
    highest = axes.dataLim.y1
    lowest = np.nanmin([[curve.points[-1].pf.mean, *curve.points[-1].pf.interval] for curve in climbing])
    least = highest - max(SHOWN_CLIMB * (highest - lowest), LEAST_SHOWN_SHARE * abs(highest))
    if axes.dataLim.y0 < least:
        axes.set_ylim(least, highest + 0.05 * (highest - least))
    return [curve.name for curve in curves if curve.points[-1].pf.mean < least]
