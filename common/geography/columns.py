"""Which of a list's columns are read as what, and which of its rows the user has chosen."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import listed as in_words
from vhetnet.common.geography import cells
from vhetnet.common.geography.cells import Heading
from vhetnet.common.geography.listing import PlaceList, Record, Records
from vhetnet.common.geography.positions import POSITION_KEYS, holds_points

_ADDED_UP = "tilt_deg", "height_m", "weight"
"""The keys that may be the sum of several columns, as an electrical and a mechanical tilt are."""
_LABELS = "name", "id", "site", "operator", "technology", "band"
"""Of two columns for one of these, the first is read."""
MOST_NAMED = 24


def column_key(word: str) -> str:
    """The key that the user means by `height`, `lat` or `tilt_deg`."""
    if word.strip().lower() == "site":
        return "site"
    if (heading := cells.heading_of(word)) is None:
        raise InputError(f"a list has no key '{word:.40}'; choose from {', '.join(cells.MEANINGS)}")
    return heading.key


def choose_columns(records: Records, keys: Collection[str], named: Mapping[str, str], listed: PlaceList) -> None:
    """Fill in the list's `columns` and `unread`. What the user has `named` goes before what a heading says."""
    keys = {*keys, "name", "id", *(() if records.are_features else POSITION_KEYS)}
    chosen: dict[str, Heading] = {}
    for key, text in named.items():
        if key in keys:
            chosen |= _named_columns(key, text, records.titles, listed)
    free_keys = keys - named.keys() - ({"latitude", "longitude"} if "coordinates" in named else set())
    chosen |= _headed_columns([title for title in records.titles if title not in chosen], free_keys, listed)
    if not records.are_features:
        chosen = _with_a_position(chosen, records, listed)
    listed.columns = {title: chosen[title] for title in records.titles if title in chosen}
    listed.unread = [title for title in records.titles if title not in chosen]


def _named_columns(key: str, text: str, titles: Sequence[str], listed: PlaceList) -> dict[str, Heading]:
    """`text` is a heading, several with + between them, or `none`. A unit may follow in brackets."""
    with_unit = re.fullmatch(r"(.+?) *\((\w+)\)", text)
    readings = [(text, "")]
    if with_unit and with_unit[2].lower() in cells.UNITS.get(key, ()):
        readings.append((with_unit[1], with_unit[2].lower()))
    for wanted, unit in readings:
        for parts in ([wanted], wanted.split("+") if key in _ADDED_UP else [wanted]):
            found = [title for part in parts if (title := _title_like(part, titles)) is not None]
            if len(found) == len(parts):
                return {title: Heading(key, unit or cells.unit_in(title, key), 0) for title in found}
    if text.strip().lower() in ("", "none"):
        return {}
    raise _no_column(text, titles, listed)


def _title_like(text: str, titles: Sequence[str]) -> str | None:
    """The title as it is typed, or else in another letter case, or else with the unit of the row under it."""
    wanted = cells.folded(text)
    alike = [title for title in titles if cells.folded(title) == wanted]
    alike += [title for title in titles if cells.folded(title).rpartition(" ")[0] == wanted and cells.has_unit(title)]
    return text if text in titles else next(iter(alike), None)


def _no_column(text: str, titles: Iterable[str], listed: PlaceList) -> InputError:
    return InputError(f"{listed.path} has no column '{text:.60}'; it has {quoted(titles)}")


def quoted(texts: Iterable[str]) -> str:
    return in_words([f"'{text.strip():.40}'" for text in texts], MOST_NAMED)


def _headed_columns(titles: Sequence[str], keys: Collection[str], listed: PlaceList) -> dict[str, Heading]:
    best: dict[str, tuple[str, Heading]] = {}
    for title in titles:
        if (heading := cells.heading_of(title)) is None or heading.key not in keys:
            continue
        other_title, other = best.setdefault(heading.key, (title, heading))
        if other_title != title and other.rank == heading.rank and heading.key not in (*_LABELS, "frequency_mhz"):
            raise InputError(
                f"{listed.path} has the columns {quoted([other_title, title])}, which both give {heading.key}; remove "
                f"one, or give `plan` --column {heading.key}=HEADING"
            )
        if heading.rank < other.rank:
            best[heading.key] = title, heading
    chosen = dict(best.values())
    if "site" in keys and (of_site := _title_like("site", titles)) is not None:
        chosen.setdefault(of_site, Heading("site", "", 0))  # beside a column of names
    return chosen


def _with_a_position(chosen: dict[str, Heading], records: Records, listed: PlaceList) -> dict[str, Heading]:
    """Two columns for a position go before one. Without either, a column of points is known by its cells."""
    keys = {heading.key for heading in chosen.values()}
    if {"latitude", "longitude"} <= keys:
        return {title: heading for title, heading in chosen.items() if heading.key != "coordinates"}
    others = {title: heading for title, heading in chosen.items() if heading.key not in ("latitude", "longitude")}
    if "coordinates" in keys:
        return others
    for title in records.titles:
        if title not in chosen and holds_points([row.cells.get(title, "") for row in records.rows[:20]]):
            return others | {title: Heading("coordinates", "", 0)}
    raise InputError(
        f"{listed.path} has no header with a latitude and a longitude, only {quoted(records.titles)}; head them so, or "
        "give `plan` --column latitude=HEADING --column longitude=HEADING"
    )


def chosen_values(where: Sequence[tuple[str, str]], listed: PlaceList) -> dict[str, list[str]]:
    """The values that `--where` allows, by the titles of their columns. A column may also be named by its key."""
    titles, allowed = [*listed.columns, *listed.unread], dict[str, list[str]]()
    for column, value in where:
        heading = cells.heading_of(column)
        title = _title_like(column, titles) or next(iter(listed.titles_of(heading.key) if heading else ()), None)
        if title is None:
            raise _no_column(column, titles, listed)
        allowed.setdefault(title, []).append(value)
    return allowed


def rows_where(rows: list[Record], where: Sequence[tuple[str, str]], listed: PlaceList) -> list[Record]:
    for title, values in chosen_values(where, listed).items():
        counts = Counter(row.cells.get(title, "") for row in rows)
        offered = {cell: cells.values_in(cell) for cell in counts}
        wanted = {cells.comparable(value): value for value in values}
        if lacking := [value for key, value in wanted.items() if not any(key in each for each in offered.values())]:
            raise InputError(
                f"{listed.path} has no {'other ' * (len(rows) < listed.rows)}row with '{lacking[0]:.40}' under "
                f"'{title.strip():.40}'; it has {quoted(cell for cell, _ in counts.most_common())}"
            )
        kept = [row for row in rows if not offered[row.cells.get(title, "")].isdisjoint(wanted)]
        listed.leave_out(len(rows) - len(kept), f"with another '{title.strip():.40}'")
        rows = kept
    return rows
