"""The look that all figures share."""

import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

METHOD_STYLES = {  # Okabe and Ito's palette for colour blindness; markers tell the methods apart in grey print too
    "admm": ("#0072B2", "o"),
    "price": ("#D55E00", "s"),
    "compressed": ("#009E73", "D"),
    "centralized": ("#000000", "^"),
    "centralized-rzf": ("#CC79A7", "v"),
    "local-rzf": ("#E69F00", "P"),
    "mrt": ("#56B4E9", "X"),
    "track": ("#882255", "p"),
    "joint-track": ("#661100", "H"),
    "single-cell": ("#777777", "8"),
}
OWN_COLOURS = "#332288", "#999933", "#44AA99", "#AA4499", "#8C510A", "#117733"
OWN_MARKERS = "<", "h", ">", "*", "d"
"""For users' own methods. The two counts share no factor, so 30 methods on a page all differ."""
ON_AIR = "#000000"
MOST_NAMED = 16
"""Stations that a figure names, or that a table shows unfolded."""
MOST_NAMED_ROWS = 40
ROW_INCHES = 0.16
MOST_BARS = 64
"""Beyond this many users or points, a figure shows their distribution or drops its markers."""
TICK_GAP_POINTS = 3
GREY = "#666666"
BOUND_LOOK: dict[str, Any] = {"color": GREY, "linestyle": "--", "label": "bound"}
DASHES = "-", "--", ":", "-."
PANEL_INCHES = 4.4, 3.2
SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e6e6",
    "legend.frameon": False,
    "legend.fontsize": 8,
    "legend.handlelength": 3,  # long enough to show dashes beside a marker
    "lines.linewidth": 1.4,
    "lines.markersize": 4.5,
    "text.parse_math": False,  # a station may be named "$x$"
    "svg.fonttype": "none",
    "svg.hashsalt": "vhetnet",
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
}
KEY_NAMES = {
    "haps": "HAPS", "csi": "CSI", "sinr": "SINR", "evm": "EVM", "mcs": "MCS", "admm": "ADMM", "min": "least",
    "k": "K", "macro": "macro station", "model": "", "radio": "", "run": "", "stations": "",
}  # fmt: skip
KEY_UNITS = {
    "dbm": "dBm", "db": "dB", "deg": "degrees", "m": "m", "mps": "m/s", "s": "s", "ms": "ms", "ns": "ns", "khz": "kHz",
    "mhz": "MHz", "ghz": "GHz", "kbps": "kbit/s", "mbps": "Mbit/s", "percent": "%", "dbi": "dBi",
}  # fmt: skip
"""The words of a scenario key that an axis spells differently, and the endings that are units."""
_own_methods: ContextVar[list[str]] = ContextVar("own_methods")
"""The users' methods of the page that is being drawn, in the order of their first use."""


@contextmanager
def styled() -> Iterator[None]:
    """Figures are drawn and saved inside this, whatever the user's matplotlibrc says."""
    _own_methods.set([])
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(SETTINGS)
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")  # browsers have it
        yield


def panels(count: int = 1, columns: int | None = None, **shared: Any) -> tuple[Figure, list[Axes]]:
    columns = columns or count
    rows = math.ceil(count / columns)
    figure = Figure((PANEL_INCHES[0] * columns, PANEL_INCHES[1] * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def method_style(method: str) -> tuple[str, str]:
    """Its colour and its marker."""
    if method in METHOD_STYLES:
        return METHOD_STYLES[method]
    seen = _own_methods.get()
    if method not in seen:
        seen.append(method)
    position = seen.index(method)
    return OWN_COLOURS[position % len(OWN_COLOURS)], OWN_MARKERS[position % len(OWN_MARKERS)]


def colour(method: str) -> str:
    return method_style(method)[0]


def method_label(method: str) -> str:
    """matplotlib leaves a label with a leading underscore, as of `__main__:Mine`, out of its legends."""
    return shortened(method.removeprefix("__main__:").lstrip("_"), 28)


def look(method: str, **changes: Any) -> dict[str, Any]:
    """Keywords that draw a line as this method's."""
    style: dict[str, Any] = {"color": colour(method), "marker": method_style(method)[1], "label": method_label(method)}
    if method in ("price", "compressed"):  # they land on admm and on centralized, so they are drawn around them
        style |= {"markerfacecolor": "none", "markersize": 7, "linewidth": 0.9}
    return style | changes


def legend_below(figure: Figure, columns: int = 7) -> None:
    """One legend for all panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if entries:
        figure.legend(list(entries.values()), list(entries), loc="outside lower center", ncols=columns)


def legend_above(axes: Axes) -> None:
    if axes.get_legend_handles_labels()[0]:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, columnspacing=1, handlelength=1.4)


def named_rows(figure: Figure, names: Sequence[str], notable: Collection[str] = ()) -> None:
    """Label the rows 0, 1, ... of the first panel, and make the figure tall enough for the labels.

    Of very many rows, evenly spaced ones get a label. The `notable` ones go before those, as far as they fit.
    """
    step = math.ceil(len(names) / MOST_NAMED_ROWS)
    rows: list[int] = []
    for row in [*(row for row, name in enumerate(names) if name in notable), *range(0, len(names), step)]:
        if all(abs(row - other) >= step for other in rows):
            rows.append(row)
    rows.sort()
    figure.axes[0].set_yticks(rows, [shortened(names[row]) for row in rows])
    figure.set_figheight(max(PANEL_INCHES[1], 1 + ROW_INCHES * len(names) / step))


def logarithmic(axes: Axes, which: Literal["x", "y"], unit: str | None = None, ticks: Sequence[float] = ()) -> None:
    """Make an axis logarithmic, with plain numbers as labels. Call it after plotting."""
    axes.set(**{f"{which}scale": "log"})
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    if ticks:
        axis.set_ticks(ticks)
    elif high < 3 * low:
        axis.set_major_locator(MaxNLocator(5))
    elif high < 200 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}") if unit is None else EngFormatter(unit))
    axis.set_minor_formatter(NullFormatter())
    axis.set_ticks([], minor=True)


def ruler(figure: Figure | SubFigure) -> RendererBase:
    """To measure text with. By itself a text takes the renderer that drew it last, whose dots may be others."""
    return RendererAgg(1, 1, figure.dpi)


def thin_ticks(axes: Axes) -> None:
    """Drop labels of the x axis until no two meet. A logarithmic axis keeps its powers of ten for longest."""
    limits, figure = axes.get_xlim(), axes.get_figure()
    assert figure is not None
    renderer = ruler(figure)
    shown = [label for label in axes.get_xticklabels() if min(limits) <= label.get_position()[0] <= max(limits)]
    ticks = [(label.get_position()[0], label.get_text(), label.get_window_extent(renderer)) for label in shown]
    if any(label.get_rotation() for label in shown):
        return
    gap = TICK_GAP_POINTS * figure.dpi / 72
    while any(abs(b.x0 + b.x1 - a.x0 - a.x1) < a.width + b.width + 2 * gap for (*_, a), (*_, b) in pairwise(ticks)):
        decades = [tick for tick in ticks if axes.get_xscale() == "log" and round(math.log10(tick[0]), 9) % 1 == 0]
        ticks = decades if 1 < len(decades) < len(ticks) else ticks[::2]
    if len(ticks) < len(shown):
        axes.set_xticks([place for place, *_ in ticks], [text for _, text, _ in ticks])
        axes.set_xlim(limits)


def key_label(key: str) -> str:
    """A scenario key as an axis names it: `haps.power_dbm` becomes "HAPS power (dBm)"."""
    words = key.replace(".", "_").split("_")
    unit = KEY_UNITS.get(words[-1].lower()) if len(words) > 1 else None
    text = " ".join(filter(None, (KEY_NAMES.get(word.lower(), word) for word in words[: -1 if unit else None]))) or key
    return text[0].upper() + text[1:] + (f" ({unit})" if unit else "")


def whole_numbers(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(8, integer=True, min_n_ticks=1))


def shortened(name: str, most: int = 18) -> str:
    return name if len(name) <= most else f"{name[: most - 7]}…{name[-6:]}"
