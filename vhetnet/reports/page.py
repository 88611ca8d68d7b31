"""What a report is made of, and its HTML."""

import base64
import io
import json
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from vhetnet import __version__
from vhetnet.common.system.files import write_text
from vhetnet.reports.labels import Labels
from vhetnet.reports.style import shortened, thin_ticks

ABSENT = "–"
MOST_ROWS = 5000
"""Of a table on the page."""
MOST_STATION_SETTINGS = 64
EMBEDDED_DPI = 170
PAGE_LETTERS, GAP_LETTERS = 142, 2.5
"""What a table may hold across a window of 1,200 pixels, and the room between its cells."""
BOLD = 1.12
LONG_CELL, WRAPPED_LETTERS = 40, 12


def wraps(cell: object) -> bool:
    """A figure with its interval stays on one line. A sentence or a phrase need not."""
    text = str(cell)
    return len(text) > LONG_CELL or (len(text) > WRAPPED_LETTERS and " " in text and text[0].isalpha())


@dataclass
class Chart:
    name: str
    caption: str
    figure: Figure

    def lay_out(self) -> None:
        """Once. Left to itself, matplotlib draws a figure twice for every format that it is saved in."""
        if engine := self.figure.get_layout_engine():
            engine.execute(self.figure)
            self.figure.set_layout_engine(None)
        for axes in self.figure.axes:
            thin_ticks(axes)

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
    keys: int = 1
    """How many columns say what a row is of."""
    paper_columns: Collection[str] | None = None
    """Of the others, those that its LaTeX has; None for all."""

    def widths(self, wrapping: bool) -> list[int]:
        """In letters. A heading always wraps between its words."""
        found = []
        for place, heading in enumerate(self.columns):
            cells = [str(row[place]) for row in self.rows[:MOST_ROWS]]
            lengths = [min(len(cell), WRAPPED_LETTERS) if wrapping and wraps(cell) else len(cell) for cell in cells]
            found.append(max([*lengths, *(math.ceil(BOLD * len(word)) for word in heading.split())], default=0))
        return found

    def in_blocks(self, letters: float = PAGE_LETTERS, gap: float = GAP_LETTERS, wrapping: bool = True) -> list[Self]:
        """Tables that each fit this width, and repeat the key columns."""
        widths = [width + gap for width in self.widths(wrapping)]
        room = letters - sum(widths[: self.keys])
        blocks: list[list[int]] = [[]]
        for place in range(self.keys, len(widths)):
            if blocks[-1] and sum(widths[each] for each in (*blocks[-1], place)) > room:
                blocks.append([])
            blocks[-1].append(place)
        return [self] if len(blocks) == 1 else [self._with_columns(block) for block in blocks]

    def for_paper(self) -> Self:
        wanted = self.columns if self.paper_columns is None else self.paper_columns
        return self._with_columns([n for n, column in enumerate(self.columns) if n >= self.keys and column in wanted])

    def _with_columns(self, places: Sequence[int]) -> Self:
        kept = [*range(self.keys), *places]
        return replace(
            self, columns=[self.columns[n] for n in kept], rows=[[row[n] for n in kept] for row in self.rows]
        )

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
    for_paper: bool = False
    """Whether its figures and tables are saved for a paper's columns."""
    has_choice_of_figures: bool = False


def prepare(page: Page, labels: Labels) -> None:
    """Put the user's words in, and lay the figures out around them."""
    for part in (part for section in page.sections for part in section.parts):
        if isinstance(part, Chart):
            labels.put_on(part.figure)
            part.lay_out()
        elif isinstance(part, PageTable) and part.name != "settings":
            part.columns = [labels.of(column) for column in part.columns]
            part.rows = [[labels.of(cell) if isinstance(cell, str) else cell for cell in row] for row in part.rows]
            part.paper_columns = part.paper_columns and [labels.of(column) for column in part.paper_columns]


def write_page(page: Page, path: Path) -> Path:
    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.tests.update(chart=lambda part: isinstance(part, Chart), table=lambda part: isinstance(part, PageTable))
    environment.tests.update(wrapping=wraps)
    write_text(
        path,
        environment.get_template("page.html").render(page=page, most_rows=MOST_ROWS, version=__version__),
    )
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
