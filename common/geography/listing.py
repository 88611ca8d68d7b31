"""What a list of places is made of on its way from a file to a scenario, and how the user steers that."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import counted
from vhetnet.common.geography.cells import Heading

if TYPE_CHECKING:
    from shapely import Geometry


@dataclass(frozen=True)
class Steering:
    """What the user says about a list, where its headings are not enough."""

    columns: Mapping[str, str] = field(default_factory=dict)
    """The heading of the column that gives each key."""
    where: Sequence[tuple[str, str]] = ()
    """Columns and values. A row is read if each of these columns has one of its values."""
    crs: str | None = None
    crs_of_grids: str | None = None
    """The system of a list that states none, if its numbers are too large for degrees."""
    keeps: Callable[[Array], Array] | None = None
    """From rows of latitude and longitude to a mask of those in the chosen area."""


class Position(NamedTuple):
    """In the list's coordinate system. In degrees, x is the longitude."""

    x: float
    y: float
    shape: "Geometry | None" = None
    """Of a row that is an area. The point then lies inside it."""


class Record(NamedTuple):
    """A row as it is written. `where` is its line or its feature, for messages."""

    where: str
    cells: dict[str, str]
    position: Position | None = None
    """Of a feature. A row of a sheet has its position among its cells."""
    flaw: str | None = None
    """Why it cannot be read."""


class Records(NamedTuple):
    """All rows of a file."""

    rows: list[Record]
    titles: list[str]
    are_features: bool = False
    crs: str | None = None
    """The coordinate system that the file states."""
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Place:
    """A row that was read."""

    where: str
    latitude: float
    longitude: float
    cells: dict[str, str]
    shape: "Geometry | None" = None
    """Its area, with longitudes as x."""
    values: dict[str, Any] = field(default_factory=dict)
    """Of its other columns that are not blank, under the scenario's keys and in its units."""


@dataclass
class PlaceList:
    path: Path
    places: list[Place] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    columns: dict[str, Heading] = field(default_factory=dict)
    """Those that are read, by their titles."""
    unread: list[str] = field(default_factory=list)
    rows: int = 0
    left_out: dict[str, int] = field(default_factory=dict)
    """How many of the rows, by the reason."""

    def error(self, where: str, problem: str) -> InputError:
        return InputError(f"{self.path}, {where}: {problem}")

    def warn_of(self, problems: Sequence[tuple[str, str]]) -> None:
        """One warning for rows that have the same kind of problem. Each is given as where it stands and what it is."""
        if problems:
            (where, problem), others = problems[0], len(problems) - 1
            more = f". The same goes for {counted(others, 'more row')}, next {problems[1][0]}" if others else ""
            self.warnings.append(f"{self.path}, {where}: {problem}{more}")

    def leave_out(self, count: int, reason: str) -> None:
        if count:
            self.left_out[reason] = self.left_out.get(reason, 0) + count

    def titles_of(self, key: str) -> list[str]:
        return [title for title, heading in self.columns.items() if heading.key == key]

    @property
    def degrees(self) -> list[tuple[float, float]]:
        return [(place.latitude, place.longitude) for place in self.places]
