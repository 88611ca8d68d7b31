"""Summing and following wire.jsonl."""

import csv
import io
import json
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from vhetnet.common.errors import InputError
from vhetnet.common.spreadsheet import spreadsheet_text
from vhetnet.coordinator.records.logs import Line, follow_log, rotated_parts
from vhetnet.coordinator.records.status import read_status
from vhetnet.coordinator.records.traffic import DIRECTIONS
from vhetnet.terminal.tables import table

KEYS = "station", "phase", "kind", "round", "epoch"
FORMATS = "table", "json", "csv"
COLUMNS = {
    "messages": "messages",
    "scalars_up": "scalars\nup",
    "scalars_down": "scalars\ndown",
    "wire_bytes_up": "bytes\nup",
    "wire_bytes_down": "bytes\ndown",
    "wire_bytes": "bytes\ntotal",
    "rounds": "rounds",
    "scalars_per_round": "scalars\n/round",
    "wire_bytes_per_round": "bytes\n/round",
}
MESSAGE = {"time": 12, "epoch": 6, "round": 6, "station": 12, "direction": 10, "kind": 11, "phase": 13, "scalars": 8}
MESSAGE |= {"payload_bytes": 14, "wire_bytes": 10}

Row = dict[str, str | float | None]
"""A group's keys, then its `COLUMNS`."""


class _Sum:
    def __init__(self) -> None:
        self.counts = dict.fromkeys(COLUMNS, 0)
        self._last_round: tuple[int, int] | None = None

    def add(self, line: Line) -> None:
        counts, direction = self.counts, line["direction"]
        counts["messages"] += 1
        counts[f"scalars_{direction}"] += line["scalars"]
        counts[f"wire_bytes_{direction}"] += line["wire_bytes"]
        if line["round"] is not None:
            counts["scalars_per_round"] += line["scalars"]
            counts["wire_bytes_per_round"] += line["wire_bytes"]
        if line["round"]:  # the stations' opening report, round 0, adds to the traffic but not to the rounds
            this_round = line["epoch"], line["round"]
            if this_round != self._last_round:
                counts["rounds"] += 1
                self._last_round = this_round

    def row(self) -> Row:
        counts, rounds = self.counts, self.counts["rounds"]
        means = {key: counts[key] / rounds if rounds else None for key in COLUMNS if key.endswith("per_round")}
        return {**counts, **means, "wire_bytes": sum(counts[f"wire_bytes_{direction}"] for direction in DIRECTIONS)}


def find(run: Path, patience_s: float) -> None:
    """Raise unless the folder has a log, or gets one in time."""
    until = time.monotonic() + patience_s
    while not (run / "wire.jsonl").exists() and not rotated_parts(run, "wire"):
        if time.monotonic() >= until:
            inside = sorted(run.glob("*/wire.jsonl"))
            hint = f", such as {inside[-1].parent}" if inside else ""
            raise InputError(f"{run} has no wire.jsonl; give the folder of a run{hint}")
        time.sleep(0.1)


def grouped(lines: Iterable[Line], keys: Sequence[str]) -> list[Row]:
    """A row for each group, and last one for the total."""
    groups: dict[tuple[Any, ...], _Sum] = defaultdict(_Sum)
    everything = _Sum()
    for line in lines:
        groups[tuple(line[key] for key in keys)].add(line)
        everything.add(line)
    order = sorted(groups, key=lambda group: [_rank(key, value) for key, value in zip(keys, group, strict=True)])
    return [*(dict(zip(keys, group, strict=True)) | groups[group].row() for group in order), everything.row()]


def _rank(key: str, value: str | int | None) -> tuple[bool, int, str | int | None]:
    """Groups without a value come last, and shorter names first, so that mbs-2 is before mbs-10."""
    return value is None, len(str(value)) if key == "station" else 0, value


def render(rows: list[Row], keys: Sequence[str], form: str) -> str:
    *groups, total = rows
    if form == "json":
        return json.dumps({"format_version": 1, "by": keys, "rows": groups, "total": total}, indent=1) + "\n"
    if form == "csv":
        return _csv([[*keys, *COLUMNS], *(row.values() for row in groups)])
    body = [*(list(row.values()) for row in groups), ["total", *[""] * (len(keys) - 1), *total.values()]]
    return table([*keys, *COLUMNS.values()], body, left=range(len(keys))) + "\n"


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    cells = ([spreadsheet_text(value) if isinstance(value, str) else value for value in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()


def follow(run: Path, form: str, phase: str | None) -> None:
    """Print each message, from the start of the log until the run has ended or its coordinator has died."""

    def live() -> bool:
        status = read_status(run)
        return status["alive"] or status["state"] == "not responding"

    def show(values: list[Any]) -> str:
        if form == "csv":
            return _csv([values])
        cells = (
            f"{'-' if value is None else value!s:{width}}"
            for value, width in zip(values, MESSAGE.values(), strict=True)
        )
        return " ".join(cells).rstrip() + "\n"

    if form != "json":
        sys.stdout.write(show(list(MESSAGE)))
    for line in follow_log(run, "wire", live):
        if line is None:
            sys.stdout.flush()
        elif phase in (None, line["phase"]):
            if form == "table":
                line["time"] = time.strftime("%H:%M:%S", time.localtime(line["time"])) + f"{line['time'] % 1:.6f}"[1:5]
            sys.stdout.write(json.dumps(line) + "\n" if form == "json" else show([line[key] for key in MESSAGE]))
