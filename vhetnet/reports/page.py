"""What a report is made of, and its HTML."""

import base64
import io
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from vhetnet import __version__
from vhetnet.common.files import write_text

ABSENT = "–"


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
        self.figure.savefig(svg, format="svg", metadata={"Date": None, "Creator": None})
        return f"data:image/svg+xml;base64,{base64.b64encode(svg.getvalue()).decode()}"


@dataclass
class Table:
    name: str
    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]
    folded: bool = False


@dataclass
class Section:
    title: str
    parts: Sequence[Chart | Table | str | None]
    """A string is a paragraph. None is left out, and so is a section with nothing else."""


@dataclass
class Page:
    title: str
    facts: Mapping[str, str]
    sections: Sequence[Section]
    warnings: Sequence[str] = field(default_factory=list)


def write_page(page: Page, path: Path) -> Path:
    environment = Environment(
        loader=PackageLoader(__package__), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.tests.update(chart=lambda part: isinstance(part, Chart), table=lambda part: isinstance(part, Table))
    write_text(path, environment.get_template("page.html").render(page=page, version=__version__))
    return path


def number(value: float | None, pattern: str = ",.2f", unit: str = "") -> str:
    return ABSENT if value is None else f"{value:{pattern}} {unit}".strip()


def settings_section(settings: Mapping[str, Any], skip: Sequence[str] = ()) -> Section:
    rows = [row for row in _dotted(settings) if row[0] not in skip]
    return Section("Settings", [Table("settings", "Every setting, defaults included", ("Key", "Value"), rows, True)])


def _dotted(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if key == "stations":
            value = {station["name"]: {**station, "name": None} for station in value}
        if isinstance(value, Mapping):
            yield from _dotted(value, f"{prefix}{key}.")
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
