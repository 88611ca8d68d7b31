"""Reading and summing wire.jsonl."""

import csv
import io
import json
import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from vhetnet.common.basics.errors import InputError
from vhetnet.common.system.spreadsheet import spreadsheet_text
from vhetnet.coordinator.records.layout import RESULT, read_if_whole
from vhetnet.coordinator.records.logs import Line, follow_log, part_number, read_log, rotated_parts
from vhetnet.coordinator.records.status import read_status
from vhetnet.terminal.log_selection import Selection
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
OF_OPTIMIZATION = {"optimization_scalars": "scalars of\noptimizing", "optimization_bytes": "bytes of\noptimizing"}
"""What the figures per round are a share of. A table shows them before the rounds, and a file has them last."""

Row = dict[str, str | float | None]
"""A group's keys, then its `COLUMNS`, then those `OF_OPTIMIZATION`."""


class _Sum:
    """A round is charged all of the optimization, also what travels between two rounds, as under `joint-track`."""

    def __init__(self) -> None:
        self.counts = dict.fromkeys([*COLUMNS, *OF_OPTIMIZATION], 0)
        self._last_round: tuple[int, int] | None = None

    def add(self, line: Line) -> None:
        counts, direction = self.counts, line["direction"]
        counts["messages"] += 1
        counts[f"scalars_{direction}"] += line["scalars"]
        counts[f"wire_bytes_{direction}"] += line["wire_bytes"]
        counts["wire_bytes"] += line["wire_bytes"]
        if line["phase"] == "optimization":
            counts["optimization_scalars"] += line["scalars"]
            counts["optimization_bytes"] += line["wire_bytes"]
        if line["round"]:  # the stations' opening report, round 0, adds to the traffic but not to the rounds
            this_round = line["epoch"], line["round"]
            if this_round != self._last_round:
                counts["rounds"] += 1
                self._last_round = this_round

    def row(self) -> Row:
        counts, rounds = self.counts, self.counts["rounds"]
        return {
            **counts,
            "scalars_per_round": counts["optimization_scalars"] / rounds if rounds else None,
            "wire_bytes_per_round": counts["optimization_bytes"] / rounds if rounds else None,
        }


def find(run: Path, patience_s: float) -> None:
    """Raise unless the folder has a log, or gets one in time."""
    until = time.monotonic() + patience_s
    while not (run / "wire.jsonl").exists() and not rotated_parts(run, "wire"):
        if time.monotonic() >= until:
            inside = sorted(run.glob("*/wire.jsonl"))
            hint = f", such as {inside[-1].parent}" if inside else ""
            raise InputError(f"{run} has no wire.jsonl; give the folder of a run{hint}")
        time.sleep(0.1)
    if (parts := rotated_parts(run, "wire")) and part_number(parts[0]) > 1:
        _note("the oldest parts of this log were removed; result.json has the whole run's totals")


def check_values(run: Path) -> None:
    result = read_if_whole(run / RESULT)
    is_logging = isinstance(result, dict) and result.get("settings", {}).get("run", {}).get("log_values")
    if not is_logging and not any("payload" in line for line in read_log(run, "wire")):
        raise InputError(f"the run in {run} logged the sizes of its messages alone; run it again with --log-values")


def selected(run: Path, only: Selection, follow: bool = False) -> Iterator[Line]:
    """With `follow`, until the run has ended or its coordinator has died."""

    def live() -> bool:
        status = read_status(run)
        return status["alive"] or status["state"] == "not responding"

    found, last_round, last_epoch = False, 0, 0
    for line in follow_log(run, "wire", live if follow else lambda: False):
        if line is None:
            sys.stdout.flush()
        elif only.holds(line):
            found = True
            yield line
        elif line["round"] is not None:
            last_round, last_epoch = max(last_round, line["round"]), line["epoch"]
    if only and not found:
        _note(f"no message matches; the log goes up to round {last_round:,} and epoch {last_epoch:,}")


def _note(text: str) -> None:
    print(f"note: {text}", file=sys.stderr)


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
        return csv_text([[*keys, *COLUMNS, *OF_OPTIMIZATION], *(row.values() for row in groups)])
    headings = {key: heading for key, heading in COLUMNS.items() if "round" not in key} | OF_OPTIMIZATION | COLUMNS
    last: Row = {**dict.fromkeys(keys, ""), keys[0]: "total", **total}
    body = [[row[key] for key in (*keys, *headings)] for row in (*groups, last)]
    return table([*keys, *headings.values()], body, left=range(len(keys))) + "\n"


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    cells = ([spreadsheet_text(value) if isinstance(value, str) else value for value in row] for row in rows)
    csv.writer(text, lineterminator="\n").writerows(cells)
    return text.getvalue()
