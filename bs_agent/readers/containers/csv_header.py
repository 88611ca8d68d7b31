"""Telling a CSV header of numeric ids from a first antenna whose values are whole numbers."""

import math
import re

from vhetnet.bs_agent.readers.containers.csv_numbers import parse_number
from vhetnet.bs_agent.readers.names import axis_of, is_identifier
from vhetnet.common.basics.errors import InputError

_CLEARLY_LARGER, _LARGER = 100, 10
"""How far the ids must exceed every value below them to be a header, and to be suspected of it."""
_ROWS_LOOKED_AT = 1000


def numeric_header(rows: list[list[str]], where: str, has_header: bool) -> list[str] | None:
    """The first row as a header, if it holds the columns' ids."""
    if _is_header_of_ids(rows, where, has_header):
        return rows[0]
    # Ids that were saved as a row of the matrix are spelled like its values: 101+0i, or 1.01e+02.
    values = [complex(value) for cell in rows[0] if (value := parse_number(cell)) is not None]
    ids = {int(value.real) for value in values if value.imag == 0 and value.real.is_integer() and value.real >= 0}
    are_ids = not has_header and len(ids) == len(rows[0]) > 1
    if are_ids and max(ids) > _CLEARLY_LARGER * _largest([cell for row in rows[1:_ROWS_LOOKED_AT] for cell in row]) > 0:
        return [str(int(value.real)) for value in values]
    return None


def _largest(cells: list[str]) -> float:
    sizes = (max(abs(value.real), abs(value.imag)) for cell in cells if (value := parse_number(cell)) is not None)
    return max(filter(math.isfinite, sizes), default=0)


def _is_header_of_ids(rows: list[list[str]], where: str, has_header: bool) -> bool:
    """Whether the first row holds the columns' ids: 0, 1, 2 as pandas writes them, or 101, 205.

    `has_header`: the row above it could be one, so only ids that count the columns are looked for.
    """
    cells = rows[0]
    corner = next((n for n, cell in enumerate(cells) if not _heads_labels(cell)), len(cells))
    ids = cells[corner:]
    if len(rows) == 1 or not ids or not all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in ids):
        return False
    if corner and any(rows[1][:corner]):
        return True
    numbers = [int(cell) for cell in ids]
    is_count = numbers in (list(range(first, first + len(ids))) for first in (0, 1))
    if not is_count and (has_header or len(set(numbers)) < len(ids) or max(numbers) <= 1):
        return False
    below = [cell for row in rows[1:_ROWS_LOOKED_AT] for cell in row[corner:] if parse_number(cell) is not None]
    if _is_from_python(below) or (is_count and all(cell.lower().endswith(("j", "j)")) for cell in below)):
        return True  # Python writes a j in every complex entry
    if numbers == [1]:  # a reference antenna
        return False
    largest = _largest(below)
    is_measured = 2 * sum(bool(re.search(r"[.,]\d{3}|\d[eE]-", cell)) for cell in below) > len(below)
    all_complex = all(isinstance(parse_number(cell), complex) for cell in below)
    if max(numbers) > _CLEARLY_LARGER * largest > 0 or (is_measured and all_complex and len(ids) > 1):
        return True
    if is_count:
        is_doubtful = numbers[0] == 0 or not all(re.fullmatch(r"-?\d+", cell) for cell in below)
    else:
        is_doubtful = max(numbers) > _LARGER * largest > 0 or (is_measured and len(ids) > 1)
    if is_doubtful:
        raise InputError(
            f"{where}: '{','.join(ids):.40}' may be a header or the first antenna; if it is a header, put a word "
            f"before each id, as in user_{ids[0]}, and else write {ids[0]} as {ids[0]}.0"
        )
    return False


def _heads_labels(cell: str) -> bool:
    return not cell or is_identifier(cell) or axis_of(cell) is not None or cell.lower().startswith("unnamed")


def _is_from_python(cells: list[str]) -> bool:
    """`(1+2j)`, or `2j` without a real part."""
    return any(cell.startswith("(") for cell in cells) and all(cell.endswith(("j)", "j")) for cell in cells)
