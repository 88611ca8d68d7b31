"""From the text of a CSV file to a header and rows of equal length.

Cells are separated by commas, semicolons, tabs, bars or spaces, so decimal commas need another separator, or quotes.
The encoding, line endings, title lines, blank rows and comments after # or % make no difference.
"""

import cmath
import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from itertools import zip_longest

from vhetnet.bs_agent.readers.containers.csv_header import numeric_header
from vhetnet.bs_agent.readers.containers.csv_numbers import parse_number, resembles_number
from vhetnet.common.basics.errors import InputError

MAX_CELLS = 1 << 22
_DELIMITERS = ("\t", ";", "|", ",", " ")
_PLAIN = {
    **{0xFF01 + n: 0x21 + n for n in range(94)},  # full-width forms of ASCII
    **dict.fromkeys(map(ord, "\u2212\u2013"), ord("-")),
    **dict.fromkeys(map(ord, "\xa0\u2009\u202f\u3000"), ord(" ")),
    **dict.fromkeys(map(ord, "\ufeff\u200b\x1a")),
}
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|```)")
_UNIT = re.compile(r"[(\[]?(|-|rad|radians|deg|degrees|°|dBm?|lin|linear|units?|V|mV)[)\]]?", re.IGNORECASE)
_SUMMARIES = ("total", "totals", "sum", "mean", "average", "subtotal", "grand total")


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]


@dataclass(frozen=True)
class CsvTable:
    """`header` is None where the file has none. Every row, and the header, has `width` cells."""

    what: str
    header: list[str] | None
    rows: list[Row]

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def column(self, n: int) -> list[str]:
        return [row.cells[n] for row in self.rows]

    def place(self, row: Row, n: int) -> str:
        column = f"'{self.header[n]:.40}'" if self.header and self.header[n] else n + 1
        return f"line {row.line}, column {column}"

    def describe_unusable(self, position: int, columns: tuple[int, ...]) -> str:
        """The place and the content of the first of a row's cells that holds no finite number."""
        row = self.rows[position]
        values = {n: parse_number(row.cells[n]) for n in columns}
        n = next((n for n, value in values.items() if value is None or not cmath.isfinite(value)), columns[0])
        content = f"the cell holds '{row.cells[n]:.40}'" if row.cells[n] else "the cell is empty"
        return f"{self.place(row, n)}: {content}"


def parse_table(text: str, what: str) -> CsvTable:
    """Find the delimiter, and set titles, comments, blank rows and the header apart from the data."""
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{what} is damaged: it has control characters or zero bytes in its text; save it again")
    _check_cells(text.count("\n") + max(map(text.count, _DELIMITERS[:-1])), what)
    plain = unicodedata.normalize("NFC", text).translate(_PLAIN)
    lines = [(n, line) for n, line in enumerate(plain.split("\n"), 1) if line.strip()]
    comments = [(n, line.lstrip("#% ")) for n, line in lines if _COMMENT.match(line)]
    lines = [(n, line) for n, line in lines if not _COMMENT.match(line)]
    delimiter = _delimiter([line for _, line in lines[:10] + lines[-30:]])
    if delimiter == " ":
        _check_cells(sum(1 for _ in re.finditer(r"\S+", text)), what)
    rows = [row for n, line in lines if any((row := Row(n, _split(line, delimiter))).cells)]

    start = _first_data_row(rows, what)
    above, data = rows[:start], rows[start:]
    if len(above) > 1 and all(map(_UNIT.fullmatch, above[-1].cells)):  # a row of units under the names
        named = zip_longest(above[-2].cells, above[-1].cells, fillvalue="")
        above = [Row(above[-2].line, [f"{name} {unit.strip('-')}".strip() for name, unit in named])]
    commented = [Row(n, _split(line, delimiter)) for n, line in comments if n < data[0].line]
    width = Counter(_filled(row.cells) for row in data).most_common(1)[0][0]
    first_row = data[0].cells[: _filled(data[0].cells)]
    has_header = bool(above) and _can_head(above[-1].cells, width)
    cells = [first_row, *(row.cells for row in data[1:])]
    if header := numeric_header(cells, f"{what}, line {data[0].line}", has_header):
        data = data[1:]
    elif has_header:
        header = above[-1].cells
    elif commented and _filled(commented[-1].cells) == width and _is_commented_header(commented[-1].cells):
        header = commented[-1].cells
    _check_decimal_marks(data, delimiter, what)
    return _rectangle(header, data, delimiter, what)


def _check_cells(count: int, what: str) -> None:
    if count > MAX_CELLS:
        raise InputError(f"{what} is over the limit of {MAX_CELLS} cells for CSV; save it as .npy")


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = re.sub(r"(?<=[\d.]) ([+-]) (?=[\d.]|[ij]\b)", r"\1", " ".join(line.split()))  # 1 + 2i is one cell
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip().strip("'").strip() for cell in cells]


def _delimiter(lines: list[str]) -> str:
    """The delimiter that leaves the most digits inside well-formed numbers."""

    def digits(delimiter: str) -> int:
        cells = (cell for line in lines for cell in _split(line, delimiter)[:64])
        return sum(sum(map(str.isdigit, cell)) for cell in cells if parse_number(cell) is not None)

    numeric = [line for line in lines if re.search(r"\d", line)]
    usual = [d for d in _DELIMITERS[:3] if 2 * sum(d in line for line in numeric) > len(numeric)]
    if usual:  # these never occur inside a number, unlike the comma and the space
        return max(usual, key=digits)
    return max((",", " ", ";"), key=lambda d: digits(d) if d != ";" or any(d in line for line in lines) else -1)


def _filled(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((n for n in range(len(cells), 0, -1) if cells[n - 1]), 0)


def _first_data_row(rows: list[Row], what: str) -> int:
    """Skip titles and the header. A line such as `carrier,2.4` is a title only where a header follows it."""
    width = Counter(_filled(row.cells) for row in rows[::-1]).most_common(1)[0][0] if rows else 0
    start = None
    for n, row in enumerate(rows):
        cells = [cell for cell in row.cells if cell]
        values = [parse_number(cell) for cell in cells]
        if any(value is not None for value in values) or (len(cells) == width and all(map(resembles_number, cells))):
            start = n if start is None else start
            if values[0] is not None or len(cells) >= width or any(isinstance(v, complex) for v in values):
                if _is_prose(values, width):
                    start = None
                    continue
                break
        elif _can_head(row.cells, width):
            start = None
    if start is None:
        raise InputError(f"{what} has no rows of numbers; write a row per antenna and a column per user, as 1.5-2i")
    return start


def _is_prose(values: list[float | complex | None], width: int) -> bool:
    """Whether a row is a title with a year or a count in it, cut at its spaces."""
    numbers = [value for value in values if value is not None]
    whole = all(isinstance(value, float) and value.is_integer() for value in numbers)
    return len(values) != width and values[0] is None and whole and len(values) > 2 * len(numbers)


def _can_head(cells: list[str], width: int) -> bool:
    """Whether a row of text has enough cells to be the header and not a title."""
    named = sum(map(bool, cells))
    return _filled(cells) == width or (named > 1 and _filled(cells) > width)


def _is_commented_header(cells: list[str]) -> bool:
    """`numpy.savetxt` writes its header as a comment."""
    return len(cells) > 1 and not any(map(resembles_number, cells))


def _check_decimal_marks(rows: list[Row], delimiter: str, what: str) -> None:
    """Refuse commas that may separate thousands."""
    commas = [(row, cell) for row in rows for cell in row.cells if "," in cell and parse_number(cell) is not None]
    if not commas:
        return
    points = any("." in cell and parse_number(cell) is not None for row in rows for cell in row.cells)
    grouped = all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for _, cell in commas)
    if points or (grouped and delimiter != ";"):
        row, cell = commas[0]
        raise InputError(
            f"{what}, line {row.line}: the comma in '{cell:.40}' may mark decimals or thousands; "
            "write every number with a decimal point and no thousands separator"
        )


def _rectangle(header: list[str] | None, rows: list[Row], delimiter: str, what: str) -> CsvTable:
    """Cut empty margins, and refuse rows of another length."""
    width = _filled(header) if header else max(_filled(rows[0].cells), 1)
    if header and delimiter == " " and all(len(row.cells) < width for row in rows):  # a title, cut at its spaces
        header, width = None, _filled(rows[0].cells)
    for row in rows:
        if len(row.cells) < width or _filled(row.cells) > width:
            raise InputError(
                f"{what}, line {row.line}: the row ends at cell {_filled(row.cells)} where "
                f"{'the header' if header else f'line {rows[0].line}'} has {width}; complete the row, or start a "
                "remark with #. Decimal commas need semicolons between the cells"
            )
        if next(cell for cell in row.cells if cell).lower().rstrip(":") in _SUMMARIES:
            raise InputError(f"{what}, line {row.line}: this row sums up the others and is no antenna; delete it")
    margin = next(n for n in range(width) if (header and header[n]) or any(row.cells[n] for row in rows))
    cut = [Row(row.line, row.cells[margin:width]) for row in rows]
    return CsvTable(what, header[margin:width] if header else None, cut)
