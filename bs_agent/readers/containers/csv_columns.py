"""What the columns of a CSV table mean: values, halves of values, or the names of its rows."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.readers.containers.csv_numbers import is_missing, parse_number, resembles_number
from vhetnet.bs_agent.readers.containers.csv_rows import ROW_AXES, ValueColumns, as_array
from vhetnet.bs_agent.readers.containers.csv_table import CsvTable, parse_table
from vhetnet.bs_agent.readers.halves import FIRST_HALVES, PARTNER, Half, Role, from_polar, half_of, joined_halves
from vhetnet.bs_agent.readers.names import axis_of, is_identifier, is_time, numbered_order, stem
from vhetnet.bs_agent.readers.stored import StoredArray, join, listing
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.csi import Csi

_TIMES = ("time", "timestamp", "date", "datetime")
_BYSTANDERS = ("unnamed", "row", *_TIMES)
"""Columns that tell nothing about the channel."""


class _Column(NamedTuple):
    """Whole values, one per row, from one column of the table or from two halves."""

    name: str
    sources: tuple[int, ...]
    values: np.ndarray


def array(text: str, csi: Csi, what: str) -> StoredArray:
    """The one array of a CSV file. Numbered users are sorted, unless `csi.users` speaks of them as they stand."""
    table = parse_table(text, what)
    names = table.header or [""] * table.width
    keys = _row_keys(table, names)
    if not keys.keys() & {"id", "antenna", "user"}:
        _check_no_time_series(table, names)
    clock = _time_column(table, names, keys, csi.times)
    if clock is not None:
        keys.setdefault("snapshot", clock)
    rest = [n for n in range(table.width) if n not in (*keys.values(), clock) and not _is_bystander(table, names, n)]
    halves = _halves(table, names, rest)
    if halves:
        found = _paired(table, names, halves, rest, csi.phase_unit)
    else:
        found = [_Column(names[n], (n,), _numbers(table, n)) for n in _plain(table, names, rest)]
    if csi.users is None or "user" in keys:
        found = [found[n] for n in numbered_order([column.name for column in found])]
    headings, sources = [column.name for column in found], [column.sources for column in found]
    values = np.column_stack([column.values for column in found])
    stored = as_array(ValueColumns(table, headings, sources, values), keys, clock, sort_users=csi.users is None)

    notes = [f"columns in order: {', '.join(headings):.200}"] if headings[0] else []
    used = {n for each in sources for n in each}
    if unused := [names[n] or f"column {n + 1}" for n in range(table.width) if n not in used]:
        notes.append(f"not read as values: {', '.join(unused):.200}")
    roles = " and ".join(sorted({half.role for half in halves.values()}, key=list(Role).index))
    return replace(stored, type=roles or ("complex" if stored.is_complex else "real"), note="; ".join(notes))


def _halves(table: CsvTable, names: list[str], rest: list[int]) -> dict[int, Half]:
    """The columns that hold half of a value. Names such as `Hr1` and `Hi1` count where no column is complex."""
    real = [n for n in rest if names[n] and not _is_complex(table.column(n))]
    halves = {n: half for n in real if (half := half_of(names[n]))}
    roles = {half.role for half in halves.values()}
    is_paired = bool(roles) and roles == {PARTNER[role] for role in roles}
    if not is_paired and real == rest and (joined := joined_halves([names[n] for n in real])):
        return {real[position]: half for position, half in joined.items()}
    is_meant = len(roles) > 1 or any(half.is_spelled_out for half in halves.values())
    return halves if is_meant else {}  # a lone letter such as A names a user


def _time_column(table: CsvTable, names: list[str], keys: dict[str, int], asked: str | None) -> int | None:
    """The column of the snapshots' times. Without a column headed snapshot, it is the one that tells them apart."""
    if asked is not None:
        if asked not in names:
            raise InputError(f"{table.what} has no column '{asked:.60}'; set `times` to one of {listing(names)}")
        return names.index(asked)
    columns = [n for n, name in enumerate(names) if is_time(name) and not _is_complex(table.column(n))]
    links = list(zip(*(table.column(n) for n in keys.values()), strict=True))
    if "snapshot" in keys:
        return next((n for n in columns if _is_time(names[n])), None)
    tells_apart = (
        n for n in columns if len(set(links)) < len(links) == len(set(zip(links, table.column(n), strict=True)))
    )
    return next(tells_apart, None) if links else None


def _check_no_time_series(table: CsvTable, names: list[str]) -> None:
    for n, name in enumerate(names):
        if _is_time(name) and len(set(table.column(n))) > 1:
            raise InputError(
                f"{table.what}: '{name:.40}' changes from row to row, so a row may be a snapshot and not an antenna; "
                "add a column headed antenna, and head this one snapshot if it tells snapshots apart"
            )


def _is_time(name: str) -> bool:
    return stem(name).partition(" ")[0] in _TIMES


def _is_complex(cells: list[str]) -> bool:
    return any(isinstance(parse_number(cell), complex) for cell in cells)


def _is_text(cells: list[str]) -> bool:
    return not any(map(resembles_number, cells))


def _is_bystander(table: CsvTable, names: list[str], n: int) -> bool:
    """Whether a column numbers or dates the rows."""
    if table.header is None or _is_complex(table.column(n)):
        return False
    return (
        (not names[n] and (n == 0 or not any(table.column(n))))
        or is_identifier(names[n])
        or (stem(names[n]).partition(" ")[0] in _BYSTANDERS)
    )


def _row_keys(table: CsvTable, names: list[str]) -> dict[str, int]:
    """The columns that say which station, antenna, user and so on a row is; `id` where they do not say what."""
    keys: dict[str, int] = {}
    for n, name in enumerate(names):
        axis = "id" if is_identifier(name) else axis_of(name)
        if axis in (*ROW_AXES, "id") and axis not in keys and not _is_complex(table.column(n)):
            keys[str(axis)] = n
    others = [table.column(n) for axis, n in keys.items() if axis != "user_antenna"]
    if "user_antenna" in keys and len(set(zip(*others, strict=True))) == len(table.rows):
        del keys["user_antenna"]  # each user has one, so the column only says which
    first = table.column(0)
    claimed = 0 in keys.values() or half_of(names[0]) or _is_time(names[0])
    if not claimed and not keys.keys() & {"id", "antenna"} and _is_text(first) and all(first):
        keys["id"] = 0
    return keys


def _numbers(table: CsvTable, n: int) -> np.ndarray:
    """A missing value is NaN, which is an error only where it is selected."""
    values = []
    for row in table.rows:
        cell = row.cells[n]
        value = parse_number(cell)
        if value is None and not is_missing(cell):
            raise InputError(
                f"{table.what}, {table.place(row, n)}: '{cell:.40}' is not a number; "
                "write a value such as 0.5 or 1.5-2i, and 0 where there is no link"
            )
        values.append(math.nan if value is None else value)
    return np.array(values)


def _plain(table: CsvTable, names: list[str], rest: list[int]) -> list[int]:
    """The columns of whole values. One that may be something else is refused."""
    if table.header is not None:
        numeric = {stem(names[n]) for n in rest if not _is_text(table.column(n))}
        rest = [n for n in rest if stem(names[n]) in numeric or not _is_remark(table.column(n), names[n])]
    if not rest:
        raise InputError(f"{table.what} has no column of channel values; head them user_1, user_2, ...")
    complex_ = [n for n in rest if _is_complex(table.column(n))]
    stems = {stem(names[n]) for n in complex_ or rest[1:]}
    for n in (n for n in rest if n not in complex_ and len(rest) > 1):
        cells = table.column(n)
        counts = len(cells) > 1 and cells in ([str(k + first) for k in range(len(cells))] for first in (0, 1))
        whole = n == rest[0] and all(cell.isdecimal() for cell in cells) and len(set(cells)) == len(cells) > 2
        nonzero = any(map(parse_number, cells))
        foreign = table.header is not None and stem(names[n]) not in stems
        unnamed = table.header is None and n == rest[0]
        if (foreign and nonzero and (complex_ or counts)) or (unnamed and (counts or (complex_ and whole))):
            column = f"'{names[n]:.40}'" if names[n] else n + 1
            raise InputError(
                f"{table.what}: column {column} may be a user or a label of the rows; "
                "delete it, or give the file a header such as id,user_1,user_2 that tells them apart"
            )
    in_turn = len(rest) % 2 == 0 and complex_ == rest[1::2]
    if in_turn and all(
        table.rows[0].cells[n].startswith(("+", "-")) and not _numbers(table, n).real.any() for n in complex_
    ):
        raise InputError(
            f"{table.what} has real and purely imaginary columns in turn, which may be halves of one value; "
            "write each value in one cell with no space, as 1.5-2i"
        )
    return rest


def _is_remark(cells: list[str], name: str) -> bool:
    return _is_text(cells) and (any(cells) or stem(name) in ("note", "notes", "comment", "comments", "remark"))


def _paired(
    table: CsvTable, names: list[str], halves: dict[int, Half], rest: list[int], phase_unit: str | None
) -> list[_Column]:
    """Join each real or amplitude column with its imaginary or phase column."""
    found: dict[tuple[Role, str], list[int]] = {}
    for n, half in halves.items():
        found.setdefault((half.role, half.of), []).append(n)
    for (role, of), positions in found.items():
        if len(positions) > len(found.get((PARTNER[role], of), ())):
            raise InputError(
                f"{table.what}: the {role} column '{names[positions[-1]]:.40}' has no {PARTNER[role]} column; head "
                "them alike, as re_1 and im_1, or ampl_1 and phase_1"
            )
    if mixed := [n for n in rest if n not in halves and _is_complex(table.column(n))]:
        raise InputError(
            f"{table.what} has the complex column '{names[mixed[0]]:.40}' beside columns of halves; keep one kind"
        )
    columns = []
    for (role, of), positions in found.items():
        if role is Role.AMPLITUDE and (Role.REAL, of) in found:
            raise InputError(
                f"{table.what} gives '{names[positions[0]]:.40}' as real and imaginary parts too; keep one of the two"
            )
        if role in FIRST_HALVES:
            for first, second in zip(positions, found[PARTNER[role], of], strict=True):
                a, b = _numbers(table, first), _numbers(table, second)
                units = halves[first].unit, halves[second].unit
                values = join(a, b) if role is Role.REAL else from_polar(a, b, units, phase_unit, table.what)
                columns.append(_Column(halves[first].label, (first, second), values))
    return columns
