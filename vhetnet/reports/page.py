"""What a report is made of, and its HTML."""

import base64
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from vhetnet import __version__
from vhetnet.common.files import write_text
from vhetnet.reports.style import shortened

ABSENT = "–"
MOST_ROWS = 5000
"""Of a table on the page."""
MOST_STATION_SETTINGS = 64
EMBEDDED_DPI = 170


@dataclass
class Chart:
    name: str
    caption: str
    figure: Figure

    def __post_init__(self) -> None:
        """Lay the figure out once. Left to itself, matplotlib draws it twice for every format that it is saved in."""
        if engine := self.figure.get_layout_engine():
            engine.execute(self.figure)
            self.figure.set_layout_engine(None)

    @property
    def address(self) -> str:
        """The figure as an SVG data URL. As an image, it can run no script and load nothing."""
        svg = io.BytesIO()
        self.figure.savefig(svg, format="svg", dpi=EMBEDDED_DPI, metadata={"Date": None, "Creator": None})
        return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


@dataclass
class PageTable:
    name: str
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    folded: bool = False

    @classmethod
    def of_records(cls, name: str, caption: str, rows: Sequence[Mapping[str, str]], folded: bool = False) -> Self:
        """From rows that map columns to cells. A column in which no row has a value is left out."""
        named = dict.fromkeys(column for row in sorted(rows, key=len, reverse=True) for column in row)
        columns = [column for column in named if any(row.get(column, ABSENT) != ABSENT for row in rows)]
        return cls(name, caption, columns, [[row.get(column, ABSENT) for column in columns] for row in rows], folded)


@dataclass
class Section:
    title: str
    parts: Sequence[Chart | PageTable | str | None]
    """A string is a paragraph. None is left out, and so is a section with nothing else."""


@dataclass
class Page:
    title: str
    facts: Mapping[str, str]
    sections: Sequence[Section]
    warnings: Sequence[str] = field(default_factory=list)
    lead: Sequence[str] = ()
    """Sentences that stand before all else, the first of them in bold."""


def write_page(page: Page, path: Path) -> Path:
    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.tests.update(chart=lambda part: isinstance(part, Chart), table=lambda part: isinstance(part, PageTable))
    write_text(path, environment.get_template("page.html").render(page=page, most_rows=MOST_ROWS, version=__version__))
    return path


def number(value: float | None, pattern: str = ",.2f", unit: str = "") -> str:
    return ABSENT if value is None else f"{value:{pattern}} {unit}".strip()


def settings_section(settings: Mapping[str, Any], skip: Sequence[str] = ()) -> Section:
    caption = "Every setting, defaults included"
    if len(settings["stations"]) > MOST_STATION_SETTINGS:
        caption, settings = f"{caption}, but those of single stations", {**settings, "stations": []}
    rows = [(key, shortened(value, 2000)) for key, value in _dotted(settings) if key not in skip]
    return Section("Settings", [PageTable("settings", caption, ("Key", "Value"), rows, folded=True)])


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if key == "stations":
            value = {station["name"]: {**station, "name": None} for station in value}
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
