"""A finished run in words and figures, for the terminal."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from vhetnet.common.errors import VhetnetError
from vhetnet.common.methods import METHODS
from vhetnet.coordinator.records.result import EXIT_CODES
from vhetnet.coordinator.records.traffic import DIRECTIONS, total
from vhetnet.terminal.tables import table

Record = dict[str, Any]
MOST_ROWS = 16


def conclude(record: Record, folder: Path, report: bool) -> None:
    """Print the summary, draw the report, and exit with the code of the run's status."""
    print("\n".join(summary(record)), f"\nRun folder: {folder}", sep="\n", flush=True)
    if report:
        draw_report(folder)
    sys.exit(EXIT_CODES[record["status"]])


def draw_report(folder: Path) -> None:
    from vhetnet.reports import write_report

    try:
        print(f"Report:     {write_report(folder)}")
    except VhetnetError as error:
        raise VhetnetError(f"{error}; the results are saved, and `vhetnet report` draws the page again") from None


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.1f} ms" if seconds < 1 else f"{seconds:.2f} s"


def summary(record: Record) -> Iterator[str]:
    settings, epochs = record["settings"], record["epochs"]
    subcarriers = max((station["subcarriers"] for station in record["stations"].values()), default=1)
    size = [counted(len(settings["stations"]), "station"), counted(settings["users"], "user")]
    size += [counted(subcarriers, "subcarrier")] * (subcarriers > 1)
    yield f"{record['method']} ({record['solver']}) on {', '.join(size)}"
    if epochs > 1:
        statuses = ", ".join(f"{count:,} {status}" for status, count in record["epochs_by_status"].items())
        yield f"{epochs:,} epochs: {statuses}. The last one:"
    outer = f" ({counted(record['outer_iterations'], 'outer iteration')})" if record.get("outer_iterations") else ""
    took = "" if record["solve_seconds"] is None else f" in {duration(record['solve_seconds'])}"
    yield f"Status: {record['status']} after {counted(record['rounds'], 'round')}{outer}{took}"
    yield from _quality(record)
    yield from _remarks(record)
    yield ""
    yield from _traffic(record)


def _quality(record: Record) -> Iterator[str]:
    figures, kind = record, record.get("sinr_kind")
    if record["se"] is None:
        figures, kind = record.get("design") or {}, "designed"
        yield "True SE and PF are not known, since there was no evaluation."
    if figures:
        se = figures["se"]
        weighted = f" (weighted {figures['weighted_pf']:.3f})" if "weighted_pf" in figures else ""
        yield (
            f"{str(kind).capitalize()} SE: mean {sum(se) / len(se):.2f}, min {min(se):.2f}, max {max(se):.2f} b/s/Hz;"
            f" {kind} PF: {figures['pf']:.3f}{weighted}"
        )
    if kind == "expected":
        yield "Expected means: over the CSI error, since the true channel is not known."
    if record["se"] is not None and record["design"] and METHODS[record["method"]].optimizes == "surrogate":
        yield f"Surrogate PF, as the method designed it: {record['design']['pf']:.3f}"


def _users(numbers: list[int]) -> str:
    return f"user{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers))}"


def _remarks(record: Record) -> Iterator[str]:
    floor = record["settings"]["min_sinr_db"]
    if record.get("unserved"):
        yield f"Unserved, as no station reaches them: {_users(record['unserved'])} (from 0). The PF leaves them out."
    if record.get("infeasible_users"):
        users = _users(record["infeasible_users"])
        yield f"The floor of {floor:g} dB is out of reach for {users} (from 0); lower min_sinr_db."
    if "below_floor" in record:
        below = record["below_floor"]
        verdict = f"miss the floor of {floor:g} dB at {_users(below)}" if below else f"meet the floor of {floor:g} dB"
        verdict += " on some subcarrier" * bool(below and "pf_by_subcarrier" in record)
        yield f"The {record['sinr_kind']} SINRs {verdict}; the lowest is {min(record['sinr_db']):.2f} dB."
    if record.get("missing_stations"):
        yield f"Solved without: {', '.join(record['missing_stations'])}"
    if record.get("fallbacks"):
        yield f"The conic solver stood in for the native one {counted(record['fallbacks'], 'time')}."
    if record["status"] == "round_limit":
        yield "These are the best beams so far; raise max_rounds (or max_steps) in the method's table to go on."


def _traffic(record: Record) -> Iterator[str]:
    traffic, epochs, rows = record["traffic"], max(record["epochs"], 1), []
    for name, counts in traffic.items():
        station = record["stations"].get(name, {})
        solving = [counts[direction]["by_phase"]["optimization"] for direction in DIRECTIONS]
        row = [name, station.get("antennas", 0), *(c["scalars"] for c in solving), *(c["wire_bytes"] for c in solving)]
        rows.append([*row, station.get("csi_bytes", 0) * epochs])
    shown = rows if len(rows) <= MOST_ROWS else [*rows[: MOST_ROWS - 3], rows[-1]]
    for label, group in ((f"{len(rows) - len(shown)} others", rows[MOST_ROWS - 3 : -1]), ("total", rows)):
        if label == "total" or len(rows) > MOST_ROWS:
            shown = [*shown, [label, *(sum(column) for column in list(zip(*group, strict=True))[1:])]]
    shown = [[*row, f"{(row[4] + row[5]) / row[6]:.2f}x" if row[6] else None] for row in shown]
    headings = "station", "antennas", "scalars\nup", "scalars\ndown", "bytes\nup", "bytes\ndown", "shipping CSI\nbytes"
    yield "Optimization traffic, measured on the wire, against sending each channel up and its beams down:"
    yield table([*headings, "ratio"], shown)
    if epochs == 1 and record["rounds"] > 1:
        each = (total(traffic, count, "optimization") / record["rounds"] for count in ("scalars", "wire_bytes"))
        yield "Per round, all stations, both ways: {:,.0f} scalars in {:,.0f} bytes.".format(*each)
    others = (f"{phase} {total(traffic, 'wire_bytes', phase):,}" for phase in ("setup", "evaluation", "keepalive"))
    yield f"Other bytes: {', '.join(others)}. In all: {total(traffic, 'wire_bytes'):,}" + _kernel(traffic)


def _kernel(traffic: Record) -> str:
    counts = [station.get("kernel") for station in traffic.values()]
    return f"; the kernel counted {sum(sum(count.values()) for count in counts):,}." if all(counts) else "."
