"""What the columns of a CSV table mean: values, halves of values, or the names of its rows."""

import math
from collections import Counter
from collections.abc import Generator
from pathlib import Path

import numpy as np

from vhetnet.bs_agent.readers.csv_numbers import parse_number, resembles_number
from vhetnet.bs_agent.readers.csv_table import Table, parse_table
from vhetnet.bs_agent.readers.names import PARTNER, Part, axis_of, is_identifier, numbered_order, part_of, stem
from vhetnet.bs_agent.readers.polar import from_polar
from vhetnet.bs_agent.readers.stored import Stored, join
from vhetnet.common.errors import InputError
from vhetnet.common.files import read_text

_ROW_AXES = ("antenna", "user", "subcarrier", "snapshot")
_TIMES = ("time", "timestamp", "date", "datetime")
_BYSTANDERS = ("unnamed", "row", *_TIMES)
"""Columns that tell nothing about the channel."""

Columns = list[tuple[str, np.ndarray]]
"""The values under each name, one per row."""


def arrays(path: Path, phase_unit: str | None, watch: bool) -> Generator[Stored, None, None]:
    """The one array of a CSV file."""
    text = read_text(path, legacy=True)
    if watch and not text.endswith("\n"):
        raise InputError(f"{path} stops in the middle of a line; with `watch`, end the last line with a newline")
    yield from_table(parse_table(text, str(path)), phase_unit)


def from_table(table: Table, phase_unit: str | None) -> Stored:
    names = table.header or [""] * table.width
    keys = _row_keys(table, names)
    if not keys.keys() & {"id", "antenna", "user"}:
        _check_no_time_series(table, names)
    rest = [n for n in range(table.width) if n not in keys.values() and not _is_bystander(table, names, n)]
    halves = {n: part for n in rest if (part := part_of(names[n])) and not _is_complex(table.column(n))}
    if not any(len(stem(names[n])) > 1 and _is_spelled_out(names[n]) for n in halves) and (
        len({part.role for part in halves.values()}) < 2
    ):
        halves = {}  # a lone letter such as A names a user
    if halves:
        columns, used = _paired(table, names, halves, rest, phase_unit), list(halves)
    else:
        used = _plain(table, names, rest)
        columns = [(names[n], _numbers(table, n)) for n in used]
    columns = [columns[n] for n in numbered_order([name for name, _ in columns])]
    stems = {stem(name) for name, _ in columns}
    across = axis_of(stems.pop()) if len(stems) == 1 else None
    values, labels = _stack(table, keys, np.column_stack([column for _, column in columns]), across)

    notes = [f"columns in order: {', '.join(name for name, _ in columns):.200}"] if columns[0][0] else []
    if unused := [names[n] or f"column {n + 1}" for n in range(table.width) if n not in used]:
        notes.append(f"not read as values: {', '.join(unused):.200}")
    is_complex = values.dtype.kind == "c"
    kind = " and ".join(sorted({part.role for part in halves.values()}, key=list(PARTNER).index))
    kind = kind or ("complex" if is_complex else "real")
    return Stored("", values.shape, kind, is_complex, values.__getitem__, labels, note="; ".join(notes))


def _check_no_time_series(table: Table, names: list[str]) -> None:
    for n, name in enumerate(names):
        if _is_time(name) and len(set(table.column(n))) > 1:
            raise InputError(
                f"{table.what}: '{name:.40}' changes from row to row, so a row may be a snapshot and not an antenna; "
                "add a column headed antenna, and head this one snapshot if it tells snapshots apart"
            )


def _is_time(name: str) -> bool:
    return stem(name).partition(" ")[0] in _TIMES


def _is_spelled_out(name: str) -> bool:
    """Whether a name marks its half by more than a single letter."""
    return part_of(" ".join(word for word in stem(name).split() if len(word) > 1)) is not None


def _is_complex(cells: list[str]) -> bool:
    return any(isinstance(parse_number(cell), complex) for cell in cells)


def _is_text(cells: list[str]) -> bool:
    return not any(map(resembles_number, cells))


def _is_bystander(table: Table, names: list[str], n: int) -> bool:
    """Whether a column numbers or dates the rows."""
    if table.header is None or _is_complex(table.column(n)):
        return False
    return (
        (not names[n] and (n == 0 or not any(table.column(n))))
        or is_identifier(names[n])
        or (stem(names[n]).partition(" ")[0] in _BYSTANDERS)
    )


def _row_keys(table: Table, names: list[str]) -> dict[str, int]:
    """The columns that say which antenna, user, subcarrier or snapshot a row is; `id` where they do not say what."""
    keys: dict[str, int] = {}
    for n, name in enumerate(names):
        axis = "id" if is_identifier(name) else axis_of(name)
        if axis in (*_ROW_AXES, "id") and axis not in keys and not _is_complex(table.column(n)):
            keys[str(axis)] = n
    first = table.column(0)
    claimed = 0 in keys.values() or part_of(names[0]) or _is_time(names[0])
    if not claimed and not keys.keys() & {"id", "antenna"} and _is_text(first) and all(first):
        keys["id"] = 0
    return keys


def _numbers(table: Table, n: int) -> np.ndarray:
    values = []
    for row in table.rows:
        cell = row.cells[n]
        value = parse_number(cell)
        if value is None or not (math.isfinite(value.real) and math.isfinite(value.imag)):
            column = f"'{table.header[n]:.40}'" if table.header and table.header[n] else n + 1
            problem = (
                "the cell is empty" if not cell else f"'{cell:.40}' is not a {'finite ' * (value is not None)}number"
            )
            raise InputError(
                f"{table.what}, line {row.line}, column {column}: {problem}; "
                "write a value such as 0.5 or 1.5-2i, and 0 where there is no link"
            )
        values.append(value)
    return np.array(values)


def _plain(table: Table, names: list[str], rest: list[int]) -> list[int]:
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
    table: Table, names: list[str], halves: dict[int, Part], rest: list[int], phase_unit: str | None
) -> Columns:
    """Join each real or amplitude column with its imaginary or phase column."""
    found: dict[tuple[str, str], list[int]] = {}
    for n, part in halves.items():
        found.setdefault((part.role, part.of), []).append(n)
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
    columns: Columns = []
    for (role, of), positions in found.items():
        if role == "amplitude" and ("real", of) in found:
            raise InputError(
                f"{table.what} gives '{names[positions[0]]:.40}' as real and imaginary parts too; keep one of the two"
            )
        if role in ("real", "amplitude"):
            for first, second in zip(positions, found[PARTNER[role], of], strict=True):
                a, b = _numbers(table, first), _numbers(table, second)
                units = halves[first], halves[second]
                columns.append((of, join(a, b) if role == "real" else from_polar(a, b, units, phase_unit, table.what)))
    return columns


def _stack(
    table: Table, keys: dict[str, int], values: np.ndarray, across: str | None
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The array and the labels of its axes: the table as it stands, or folded by its key columns."""
    ids = {axis: table.column(keys[axis]) for axis in _ROW_AXES if axis in keys}
    ids = {axis: cells for axis, cells in ids.items() if axis in ("antenna", "user") or len(set(cells)) > 1}
    down = next(iter(ids), "")
    if "id" in keys and "antenna" not in ids and ("user" not in ids or len(set(ids["user"])) < len(table.rows)):
        ids = {"antenna": table.column(keys["id"])} | ids
        stems = {stem(name) for name in ids["antenna"]}
        down = (axis_of(stems.pop()) or "") if len(stems) == 1 else ""
    if len(ids) > 1 and "antenna" not in ids and not ("user" in ids and values.shape[1] > 1):
        raise InputError(f"{table.what} does not say which antenna a row is; add a column headed antenna")
    rows = list(zip(*ids.values(), strict=True))
    if twice := [key for key, count in Counter(rows).items() if count > 1]:
        lines = [row.line for row, key in zip(table.rows, rows, strict=True) if key == twice[0]]
        raise InputError(
            f"{table.what}, lines {lines[0]} and {lines[1]}: both are '{' '.join(twice[0]):.60}'; delete one, "
            "or tell them apart in a column headed user, subcarrier or snapshot"
        )
    if len(ids) <= 1:
        if down in ("subcarrier", "snapshot"):
            raise InputError(f"{table.what} has a row per {down}, not per antenna; add a column headed antenna")
        return values, (down, across or "")

    levels = {axis: list(dict.fromkeys(column)) for axis, column in ids.items()}
    levels |= {axis: [found[n] for n in numbered_order(found)] for axis, found in levels.items() if axis != "antenna"}
    shape = tuple(map(len, levels.values()))
    if math.prod(shape) != len(rows):
        counts = " x ".join(f"{len(found)} {axis}s" for axis, found in levels.items())
        raise InputError(f"{table.what} has {len(rows)} rows for {counts}; add the missing ones, with 0 for no link")
    places = [{name: n for n, name in enumerate(found)} for found in levels.values()]
    folded = np.empty(shape + values.shape[1:], values.dtype)
    folded[tuple([place[name] for name in column] for place, column in zip(places, ids.values(), strict=True))] = values
    missing = [axis for axis in ("antenna", "user") if axis not in ids]
    if not missing and values.shape[1] == 1:
        return folded[..., 0], tuple(ids)
    return folded, (*ids, missing[0] if missing else across or "")
