"""The rows under the header of a CSV file or of a workbook's sheet."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import listed
from vhetnet.common.geography import cells
from vhetnet.common.geography.listing import Record, Records

_DELIMITERS = ",", ";", "\t", "|"
_MOST_TITLE_LINES = 50
_Row = tuple[str, list[str]]
"""Where a row stands, and its cells."""


def from_text(text: str, path: Path, wanted_titles: Collection[str]) -> Records:
    lines = text.split("\n")

    def split_by(delimiters: Sequence[str]) -> list[tuple[int, str, list[str]]]:
        return [
            (number, delimiter, next(csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True), []))
            for number, line in enumerate(lines[:_MOST_TITLE_LINES])
            for delimiter in delimiters
        ]

    usual = split_by(_DELIMITERS)
    # Spaces come last, since a title may speak of latitude and longitude, and so may a cell of data.
    candidates = usual + [line for line in split_by(" ") if not _holds_data(line[2])]
    found = _known_header([row for _, _, row in candidates], wanted_titles)
    if found is None:
        found = _widest_header([row for _, _, row in usual])
    if found is None:
        raise _no_header(path)
    start, delimiter, _ = candidates[found]
    return _under_header(_split("\n".join(lines[start:]), delimiter, start, path), delimiter)


def from_workbook(raw: bytes, path: Path, wanted_titles: Collection[str]) -> Records:
    """The first sheet with positions."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        values = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in book.sheet_names}
    except CalamineError as error:
        raise InputError(f"cannot read the workbook {path}: {error}; save its sheet as CSV") from None
    grids = {name: [list(map(cells.text_of, row)) for row in rows] for name, rows in values.items()}
    tops = {name: grid[:_MOST_TITLE_LINES] for name, grid in grids.items()}
    starts = {name: start for name, top in tops.items() if (start := _known_header(top, wanted_titles)) is not None}
    starts = starts or {name: start for name, top in tops.items() if (start := _widest_header(top)) is not None}
    if not starts:
        raise _no_header(path)
    sheet, *others = starts
    rows = ((f"row {n + 1}", row) for n, row in enumerate(grids[sheet]) if n >= starts[sheet] and any(row))
    warnings = [f"{path}: the sheet '{sheet}' is read, and not {listed(others)}; to read another, move it to the front"]
    return _under_header(rows, None)._replace(warnings=warnings if others else [])


def _no_header(path: Path) -> InputError:
    return InputError(
        f"{path} has no header with a latitude and a longitude; start it with a line such as "
        "name,latitude,longitude,height"
    )


def _known_header(rows: Sequence[list[str]], wanted_titles: Collection[str]) -> int | None:
    """The first of the rows that heads a position, or else the first with a heading that the user has named."""
    wanted, with_wanted = set(map(cells.folded, wanted_titles)), None
    for number, row in enumerate(rows):
        found = {heading.key for heading in map(cells.heading_of, row) if heading}
        if {"latitude", "longitude"} <= found or ("coordinates" in found and len(found) > 1):
            return number
        if with_wanted is None and sum(map(bool, row)) > 1 and not wanted.isdisjoint(map(cells.folded, row)):
            with_wanted = number
    return with_wanted


def _widest_header(rows: Sequence[list[str]]) -> int | None:
    """Where no heading is known, the header is the widest row above the first that has numbers with decimals."""
    widths = []
    for row in rows:
        if _holds_data(row):
            break
        widths.append(sum(map(bool, row)))
    return widths.index(max(widths)) if max(widths, default=0) > 1 else None


def _holds_data(row: list[str]) -> bool:
    return sum(len(re.findall(r"\d[.,°] ?\d|\d{6}", cell)) for cell in row) > 1


def _split(text: str, delimiter: str, lines_above: int, path: Path) -> Iterator[_Row]:
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))  # a cell may hold a whole polygon
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    while True:
        where = f"line {lines_above + reader.line_num + 1}"
        try:
            row = next(reader, None)
        except csv.Error as error:
            raise InputError(f"{path}, {where}: {error}; check its quotes") from None
        if row is None:
            return
        inside_cells = [line for cell in row for line in cell.split("\n")[1:]]
        if any(delimiter in line and len(re.findall(r"\d[.,°] ?\d", line)) > 1 for line in inside_cells):  # a lost row
            raise InputError(f"{path}, {where}: a quote opens here and never closes; close it or remove it")
        if any(row := list(map(cells.text_of, row))):
            yield where, row


def _under_header(rows: Iterator[_Row], delimiter: str | None) -> Records:
    """The first row is the header. Its repeats, comments and a row of units make no records."""
    _, header = next(rows, ("", []))
    titles = [title if header.count(title) == 1 else f"{title}{' ' * n}" for n, title in enumerate(header)]
    width = max((n + 1 for n, title in enumerate(header) if title), default=0)
    records = []
    for position, (where, row) in enumerate(rows):
        filled = [cell for cell in row if cell]
        if row[:width] == header[:width] or re.match(r"#+( |$)|//|```", filled[0]):
            continue
        if position == 0 and all(map(_is_unit, filled)):
            titles = [f"{title} {unit}" for title, unit in zip(titles, row + [""] * len(titles), strict=False)]
            continue
        flaw = None
        if delimiter is not None and any(row[width:]):
            flaw = (
                f"the row has more cells than the header's {width}; put a name with '{delimiter}' in quotes, and write "
                "decimals with a point"
            )
        records.append(Record(where, dict(zip(titles, row, strict=False)), flaw=flaw))
    return Records(records, [title for title in titles if title.strip()])


def _is_unit(cell: str) -> bool:
    unit = cell.strip("()[]-:= ").lower()
    return not unit or any(unit in units for units in cells.UNITS.values())
