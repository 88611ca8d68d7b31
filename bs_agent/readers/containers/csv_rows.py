"""From the rows of a CSV table to an array: as they stand, or folded by the columns that say what each row is."""

import math
from collections import Counter, defaultdict
from dataclasses import replace
from itertools import groupby, product

import numpy as np

from vhetnet.bs_agent.readers.containers.csv_numbers import parse_number
from vhetnet.bs_agent.readers.containers.csv_table import CsvTable
from vhetnet.bs_agent.readers.names import axis_of, numbered_order, stem
from vhetnet.bs_agent.readers.stored import Labels, Picks, Shape, StoredArray, in_memory, typed
from vhetnet.bs_agent.readers.times import clock_seconds
from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import counted

ROW_AXES = ("station", "antenna", "user", "user_antenna", "subcarrier", "snapshot")


class ValueColumns:
    """The channel's values, rows × columns, with each column's name and the table's columns that it comes from."""

    def __init__(self, table: CsvTable, names: list[str], sources: list[tuple[int, ...]], values: np.ndarray) -> None:
        self.table, self._sources, self.values = table, sources, values
        self.labels: Labels | None = tuple(names) if all(names) else None
        self.axis_name = _axis_name(names)

    def explain(self, row: int, column: int) -> str:
        """Where a value stands; of two halves, the unusable one."""
        return self.table.describe_unusable(row, self._sources[column])


def _axis_name(labels: list[str]) -> str:
    """`ue` for `ue_1`, `ue_2`; nothing unless all labels name one axis."""
    stems = {stem(label) for label in labels}
    return stem(labels[0]) if len(stems) == 1 and axis_of(stem(labels[0])) else ""


def as_array(columns: ValueColumns, keys: dict[str, int], clock: int | None, sort_users: bool) -> StoredArray:
    """`keys` has the column of each axis of `ROW_AXES`, and under "id" one that numbers the rows.

    `clock` is the column of the snapshots' times, which may be the key of the snapshots too.
    """
    table, width = columns.table, columns.values.shape[1]
    ids = {axis: table.column(keys[axis]) for axis in ROW_AXES if axis in keys}
    ids = {axis: cells for axis, cells in ids.items() if axis in ("antenna", "user") or len(set(cells)) > 1}
    headings = {axis: table.header[keys[axis]] for axis in ids if table.header}
    if "snapshot" in ids and clock == keys["snapshot"]:
        ids["snapshot"], headings["snapshot"] = _numbered_in_time(table, clock), "snapshot"
    are_told_apart = ("user" in ids and _are_distinct({"user": ids["user"]})) or (
        "station" in ids and _are_distinct(ids)
    )
    if "id" in keys and "antenna" not in ids and not are_told_apart:
        ids["antenna"] = table.column(keys["id"])
        ids = {axis: ids[axis] for axis in ROW_AXES if axis in ids}
        headings["antenna"] = _axis_name(ids["antenna"]) if len(ids) == 1 else "antenna"
    if list(ids) == ["station"] and not _are_distinct(ids):  # a station's rows are its antennas
        ids["antenna"] = [str(rank) for rank in _ranks(ids["station"], list(map(str, range(len(table.rows)))))]
        headings["antenna"] = "antenna"
    has_antennas = "antenna" in ids or ("user" in ids and (width > 1 or "station" in ids))
    if len(ids) > 1 and not has_antennas:
        raise InputError(f"{table.what} does not say which antenna a row is; add a column headed antenna")
    _check_distinct(table, ids)
    if len(ids) > 1:
        folded = _Folded(columns, ids, headings, sort_users)
        return (
            folded.array if clock is None or "snapshot" not in ids else replace(folded.array, times=folded.times(clock))
        )
    down = next(iter(headings.values()), "")
    if axis_of(down) in ("subcarrier", "snapshot"):
        raise InputError(f"{table.what} has a row per {axis_of(down)}, not per antenna; add a column headed antenna")
    return in_memory(
        "",
        columns.values,
        axis_names=(down, columns.axis_name),
        labels=(next((tuple(cells) for cells in ids.values()), None), columns.labels),
        explain=lambda index: columns.explain(*index),
    )


def _moment(cell: str) -> float:
    number = parse_number(cell)
    return number if isinstance(number, float) else clock_seconds(cell)


def _numbered_in_time(table: CsvTable, clock: int) -> list[str]:
    """Each row's snapshot. They are in the order of the file if it lists them one by one, since a clock may wrap."""
    cells = table.column(clock)
    moments = {cell: _moment(cell) for cell in cells}
    if unreadable := [row for row in table.rows if not math.isfinite(moments[row.cells[clock]])]:
        raise InputError(
            f"{table.what}, {table.place(unreadable[0], clock)}: '{unreadable[0].cells[clock]:.40}' is no time; write "
            "a number, or a date and time such as 2024-05-01T12:00:00.25"
        )
    in_turn = [moment for moment, _ in groupby(moments[cell] for cell in cells)]
    order = in_turn if len(set(in_turn)) == len(in_turn) else sorted(set(in_turn))
    numbers = {moment: str(number) for number, moment in enumerate(order)}
    return [numbers[moments[cell]] for cell in cells]


def _are_distinct(ids: dict[str, list[str]]) -> bool:
    rows = list(zip(*ids.values(), strict=True))
    return len(set(rows)) == len(rows)


def _check_distinct(table: CsvTable, ids: dict[str, list[str]]) -> None:
    rows = list(zip(*ids.values(), strict=True))
    if twice := [key for key, count in Counter(rows).items() if count > 1]:
        lines = [row.line for row, key in zip(table.rows, rows, strict=True) if key == twice[0]]
        which = ", ".join(f"{axis} '{cell:.30}'" for axis, cell in zip(ids, twice[0], strict=True))
        raise InputError(
            f"{table.what}, lines {lines[0]} and {lines[1]}: both are {which}; delete one, "
            "or tell them apart in a column headed station, user, subcarrier, snapshot or time"
        )


def _ranks(groups: list[str], cells: list[str]) -> list[int]:
    """Each cell's place among the distinct cells of its group."""
    places: dict[str, dict[str, int]] = defaultdict(dict)
    return [places[group].setdefault(cell, len(places[group])) for group, cell in zip(groups, cells, strict=True)]


class _Folded:
    """An axis for each key column, and one for the columns of values unless there is only one.

    A row that is absent reads as NaN. Each station has antennas of its own, and no link to a user that it omits.
    """

    def __init__(
        self, columns: ValueColumns, ids: dict[str, list[str]], headings: dict[str, str], sort_users: bool
    ) -> None:
        self._columns, self._ids = columns, ids
        levels = {axis: list(dict.fromkeys(cells)) for axis, cells in ids.items()}
        for axis, found in levels.items():
            if axis != "antenna" and (axis != "user" or sort_users):
                levels[axis] = [found[n] for n in numbered_order(found)]
        places = {axis: {level: n for n, level in enumerate(found)} for axis, found in levels.items()}
        self._indices = {axis: np.array([places[axis][cell] for cell in cells]) for axis, cells in ids.items()}
        """Of each row, along each axis."""
        labels: dict[str, Labels | None] = {axis: tuple(found) for axis, found in levels.items()}
        has_own_antennas = "station" in ids and "antenna" in ids
        if has_own_antennas:
            self._indices["antenna"], labels["antenna"] = np.array(_ranks(ids["station"], ids["antenna"])), None
        self._levels = levels
        shape, names = (
            tuple(int(each.max()) + 1 for each in self._indices.values()),
            tuple(headings[axis] for axis in ids),
        )
        all_labels = tuple(labels.values())
        lacking = [axis for axis in ("antenna", "user") if axis not in ids]
        if lacking or columns.values.shape[1] > 1:
            shape, names = (*shape, columns.values.shape[1]), (*names, lacking[0] if lacking else columns.axis_name)
            all_labels = (*all_labels, columns.labels)
        self.array = typed(
            "", shape, columns.values.dtype, self._load, axis_names=names, labels=all_labels, explain=self._explain
        )
        if has_own_antennas:
            self.array = replace(self.array, entry_axes=1, narrow=self._with_antennas_of)

    def times(self, clock: int) -> StoredArray:
        """The cell of this column in each snapshot's first row."""
        table = self._columns.table
        assert table.header is not None
        cells = [table.rows[row].cells[clock] for row in np.unique(self._indices["snapshot"], return_index=True)[1]]
        are_dates = not any(isinstance(parse_number(cell), float) for cell in cells)
        values = np.array([_moment(cell) for cell in cells])
        return in_memory(table.header[clock], values, unit="s" if are_dates else None)

    def _with_antennas_of(self, picks: Picks) -> StoredArray:
        if len(picks[0]) > 1:  # the column is read as something else than stations
            return self.array
        rows = np.flatnonzero(self._indices["station"] == picks[0][0])
        antennas = tuple(dict.fromkeys(self._ids["antenna"][row] for row in rows))
        shape, labels = self.array.shape, self.array.labels
        return replace(
            self.array, shape=(shape[0], len(antennas), *shape[2:]), labels=(labels[0], antennas, *labels[2:])
        )

    def _load(self, picks: Picks) -> np.ndarray:
        keys = len(self._indices)
        columns = picks[keys] if len(picks) > keys else [0]
        values = np.full([*map(len, picks[:keys]), len(columns)], np.nan, self._columns.values.dtype)
        if "station" in self._ids and "user" in self._ids:
            user_axis = list(self._ids).index("user")
            heard = set(zip(self._indices["station"].tolist(), self._indices["user"].tolist(), strict=True))
            for (i, station), (j, user) in product(enumerate(picks[0]), enumerate(picks[user_axis])):
                if (station, user) not in heard:
                    values.swapaxes(1, user_axis)[i, j] = 0
        along = list(zip(self._indices.values(), picks, strict=False))
        rows = np.logical_and.reduce([np.isin(indices, wanted) for indices, wanted in along])
        places = tuple(np.searchsorted(wanted, indices[rows]) for indices, wanted in along)
        values[places] = self._columns.values[rows][:, columns]
        return values.reshape([len(each) for each in picks])

    def _explain(self, index: Shape) -> str:
        found = [indices == n for indices, n in zip(self._indices.values(), index, strict=False)]
        rows = np.flatnonzero(np.logical_and.reduce(found))
        if rows.size:
            return self._columns.explain(int(rows[0]), index[-1] if len(index) > len(found) else 0)
        counts = " x ".join(counted(len(levels), axis) for axis, levels in self._levels.items())
        total = math.prod(map(len, self._levels.values()))
        return f"no row gives it: there are {len(self._columns.table.rows)} rows for {counts} = {total}"
