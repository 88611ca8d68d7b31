"""A study's figures as files: each whole as a PNG, and each of its panels as a PDF of one column's width."""

from collections.abc import Iterator
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

from vhetnet.common.system.files import atomic
from vhetnet.reports.labels import Labels
from vhetnet.reports.page import Chart
from vhetnet.reports.style import ruler, thin_ticks

PNG_DPI = 200
POINTS, LEGEND_POINTS = 8, 7
HEIGHT_SHARE = 0.72
"""Of the width, without the legend."""
AXES_SHARE = 0.8
"""Of the width, beside the labels of the y axis."""
MM_PER_INCH = 25.4


def save_whole(chart: Chart, folder: Path, form: str) -> None:
    _save(chart.figure, folder / f"{chart.name}.{form}")


def save_panels(chart: Chart, folder: Path, column_mm: float, labels: Labels) -> None:
    """As NAME.pdf, NAME-2.pdf and so on. It takes the figure apart, so the page must have been written."""
    for number, figure in enumerate(each_panel_alone(chart.figure, column_mm / MM_PER_INCH, labels), 1):
        _save(figure, folder / f"{chart.name}{f'-{number}' if number > 1 else ''}.pdf")


def each_panel_alone(figure: Figure, inches: float, labels: Labels) -> Iterator[Figure]:
    panels, whole = list(figure.axes), figure.add_gridspec(1, 1)
    for panel in panels:
        if legend := panel.get_legend():
            legend.remove()
        panel.set_subplotspec(whole[0])
        panel.tick_params(labelleft=True, labelbottom=True, labelsize=POINTS)
        for text in (panel.title, panel.xaxis.label, panel.yaxis.label):
            text.set_fontsize(POINTS)
        for note in panel.texts:
            note.set_fontsize(LEGEND_POINTS - 1)
    for panel in panels:
        for other in panels:
            other.set(visible=other is panel, in_layout=other is panel)
        figure.set_size_inches(inches, HEIGHT_SHARE * inches)
        figure.set_size_inches(inches, HEIGHT_SHARE * inches + _add_legend(figure, panel, labels))
        for text in (panel.title, panel.xaxis.label):
            _break_if_wider(figure, text)
        ConstrainedLayoutEngine().execute(figure)
        thin_ticks(panel)
        yield figure


def _add_legend(figure: Figure, panel: Axes, labels: Labels) -> float:
    """In as many columns as fit. Return its height in inches."""
    handles, names = panel.get_legend_handles_labels()
    entries, height = dict(zip(names, handles, strict=True)), 0.0
    figure.legends.clear()
    for columns in range(min(len(entries), 4), 0, -1):
        figure.legends.clear()
        legend = figure.legend(
            list(entries.values()),
            list(entries),
            loc="outside lower center",
            ncols=columns,
            fontsize=LEGEND_POINTS,
            columnspacing=1,
        )
        labels.rewrite(legend.get_texts())
        box = legend.get_window_extent(ruler(figure))
        height = box.height / figure.dpi
        if box.width / figure.dpi <= figure.get_figwidth():
            break
    return height


def _break_if_wider(figure: Figure, text: Text) -> None:
    words = text.get_text().split(" ")
    if text.get_window_extent(ruler(figure)).width > AXES_SHARE * figure.bbox.width and not text.get_parse_math():
        text.set_text(" ".join(words[: len(words) // 2]) + "\n" + " ".join(words[len(words) // 2 :]))


def _save(figure: Figure, path: Path) -> None:
    with atomic(path) as file:
        if path.suffix == ".pdf":
            figure.savefig(file, format="pdf", metadata={"CreationDate": None})
        else:
            figure.savefig(file, format="png", dpi=PNG_DPI)
