"""Reads a list of places: its format, its columns, the rows that are chosen, their positions, and their other cells."""

import re
import shlex
from collections import defaultdict
from collections.abc import Collection
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np

from vhetnet.common.geography import cells
from vhetnet.common.geography.cells import Heading
from vhetnet.common.geography.columns import choose_columns, quoted, rows_where
from vhetnet.common.geography.formats import read_records
from vhetnet.common.geography.listing import PlaceList, Steering
from vhetnet.common.geography.positions import POSITION_KEYS, decimal_mark, located, seems_a_grid

_NAMES = "name", "id", "site"
_TEXTS = "kind", "operator", "technology", "band", "frequency_mhz"


def read_places(path: Path, keys: Collection[str], steering: Steering) -> PlaceList:
    """The file's places with their names, and with the columns of `keys` that it has.

    None may be left once the area has been chosen.
    """
    records = read_records(path, [*steering.columns.values(), *(column for column, _ in steering.where)])
    listed = PlaceList(path, warnings=list(records.warnings), rows=len(records.rows))
    choose_columns(records, keys, steering.columns, listed)
    rows = rows_where(records.rows, steering.where, listed)
    is_in_a_grid = steering.crs_of_grids is not None and records.crs is None and seems_a_grid(rows, listed)
    listed.places = located(rows, records, steering.crs_of_grids if is_in_a_grid else steering.crs, listed)
    if steering.keeps is not None:
        is_kept = steering.keeps(np.array(listed.degrees))
        listed.leave_out(int((~is_kept).sum()), "outside the area")
        listed.places = list(compress(listed.places, is_kept))
    mark = decimal_mark(rows, listed)
    for title, heading in listed.columns.items():
        if heading.key not in POSITION_KEYS:
            _read_column(title, heading, mark, listed)
    for place in listed.places:
        if "id" in place.values:
            place.values.setdefault("name", place.values.pop("id"))
    _warn_of_unread(keys, steering, listed)
    return listed


def _read_column(title: str, heading: Heading, mark: str, listed: PlaceList) -> None:
    """A cell that cannot be read counts as blank. Two columns with one key add up."""
    odd = []
    for place in listed.places:
        cell = place.cells.get(title, "")
        if cells.is_no_name(cell) if heading.key in _NAMES else cells.is_blank(cell):
            continue
        try:
            value = _value(cell, heading, mark)
            place.values[heading.key] = value + place.values[heading.key] if heading.key in place.values else value
        except ValueError as error:
            odd.append((place.where, f"'{title.strip():.40}' is '{cell:.40}'; {error}. The cell counts as blank"))
    listed.warn_of(odd)


def _value(cell: str, heading: Heading, mark: str) -> Any:
    if heading.key == "enabled":
        return cells.switch(cell)
    if heading.key in _NAMES:
        return re.sub(r"^'(?=[=+@-])", "", cell)  # the apostrophe that keeps a spreadsheet from running it
    if heading.key in _TEXTS or (heading.key == "antennas" and re.search("[xX×]", cell)):
        return cell
    number = cells.quantity(cell, heading, mark)
    return int(number) if number.is_integer() else number


def _warn_of_unread(keys: Collection[str], steering: Steering, listed: PlaceList) -> None:
    """Several columns of tilts are most likely its parts, of which none alone would be right."""
    resembling = defaultdict[str, list[str]](list)
    for title in (title for title in listed.unread if cells.heading_of(title) is None):
        if (key := cells.resembled_key(title)) is not None and key in keys and key not in steering.columns:
            resembling[key].append(title.strip())
    for key, titles in resembling.items():
        advice = f"if {'it' if len(titles) == 1 else 'one'} holds {cells.MEANINGS[key]}, head it {key}, or give `plan`"
        heading = titles[0] if len(titles) == 1 else "HEADING"
        if key == "tilt_deg" and len(titles) == 2 and not listed.titles_of(key):
            advice, heading = "if they are the tilt's two parts, add them up, or give `plan`", "+".join(titles)
        listed.warnings.append(
            f"{listed.path}: {quoted(titles)} {'is' if len(titles) == 1 else 'are'} not read; {advice} "
            f"--column {shlex.quote(f'{key}={heading:.80}')}"
        )
