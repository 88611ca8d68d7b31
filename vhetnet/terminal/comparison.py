"""Every method's run on the same channels, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean
from typing import Any, NamedTuple, NotRequired, TypedDict

from vhetnet.common.basics.words import plain
from vhetnet.common.methods.idle_keys import IDLE
from vhetnet.coordinator.records.result import RunResult, meaningful_pf, utility_of
from vhetnet.coordinator.records.traffic import total
from vhetnet.terminal import findings
from vhetnet.terminal.tables import table
from vhetnet.terminal.warm_up import warm_up_sentence

FORMAT_VERSION = 1
OF_EPOCHS = "Scalars and bytes are totals over all epochs, but the rounds and the times are those of the last."


class ComparisonRow(TypedDict):
    """One of `rows` in comparison.json. Scalars and bytes are of the optimization, for all stations in both
    directions. With several epochs they are totals, and the other figures are the last epoch's."""

    method: str
    """The method."""
    status: str
    """How its last epoch ended."""
    sinr_kind: str | None
    """The kind of its SE and PF."""
    pf: float | None
    """Its PF."""
    rounds: int
    """Its rounds."""
    mean_se: float | None
    """The users' mean SE."""
    min_se: float | None
    """Their least SE."""
    solve_seconds: float | None
    """The time to the end of the last round."""
    time_to_beams_seconds: float | None
    """The time until the last station had committed its beams."""
    scalars: int
    """The optimization's scalars, for all stations, both directions and all epochs."""
    wire_bytes: int
    """Its bytes, counted likewise."""
    scalars_per_round: float | None
    """Those scalars over the rounds."""
    wire_bytes_per_round: float | None
    """Those bytes over the rounds."""
    discloses: str
    """What the coordinator learns, in words."""
    median_mbps: NotRequired[float]
    """With a bandwidth: the median rate."""
    p5_mbps: NotRequired[float]
    """The 5th percentile of the rates."""
    top_mcs_users: NotRequired[int]
    """The number of users at the top MCS."""
    on_air_median_mbps: NotRequired[float]
    """The median rate on the air."""
    on_air_mean_se: NotRequired[float]
    """The mean SE on the air."""
    objective: NotRequired[str]
    """The objective's name, if it is not PF."""
    objective_value: NotRequired[float]
    """Its value."""
    switched_off: NotRequired[int]
    """The number of users that it has given up."""
    weighted_pf: NotRequired[float]
    """The PF with the users' `weights`."""
    warmup_rounds: NotRequired[int]
    """The rounds of `admm` that were rounds of `price`."""
    notes: NotRequired[list[str]]
    """What a reader of the row has to know."""


class Column(NamedTuple):
    heading: str
    key: str
    pattern: str
    scale: float = 1


def row_of(result: RunResult) -> ComparisonRow:
    se, rounds = result["se"], result["rounds"] if result.get("epochs", 1) == 1 else 0
    scalars = total(result["traffic"], "scalars", "optimization")
    size = total(result["traffic"], "wire_bytes", "optimization")
    row = ComparisonRow(
        method=result["method"],
        status=result["status"],
        sinr_kind=result.get("sinr_kind"),
        pf=meaningful_pf(result),
        rounds=result["rounds"],
        mean_se=fmean(se) if se else None,
        min_se=min(se) if se else None,
        solve_seconds=result["solve_seconds"],
        time_to_beams_seconds=result.get("time_to_beams_seconds"),
        scalars=scalars,
        wire_bytes=size,
        scalars_per_round=scalars / rounds if rounds else None,
        wire_bytes_per_round=size / rounds if rounds else None,
        discloses=findings.discloses(result),
    )
    if "rate_mbps" in result:
        row["median_mbps"], row["p5_mbps"] = result["median_mbps"], result["p5_mbps"]
        row["top_mcs_users"] = len(result["top_mcs_users"])
    if on_air := result.get("on_air"):
        row["on_air_mean_se"] = fmean(on_air["se"])
        if "median_mbps" in on_air:
            row["on_air_median_mbps"] = on_air["median_mbps"]
    if not findings.is_pf(result) and "objective_value" in result:
        row["objective"], row["objective_value"] = utility_of(result).name, result["objective_value"]
    if "switched_off" in result:
        row["switched_off"] = len(result["switched_off"])
    if warm_up := warm_up_sentence(result):
        row["warmup_rounds"] = result["warmup_rounds"]
    if "weighted_pf" in result and row["pf"] is not None:
        row["weighted_pf"] = result["weighted_pf"]
    own_warnings = [text for text in result.get("warnings", []) if not text.startswith(IDLE)]  # another may use the key
    of_epochs = OF_EPOCHS if result.get("epochs", 1) > 1 else None
    if notes := [*own_warnings, *filter(None, [findings.empty_subcarriers(result), warm_up, of_epochs])]:
        row["notes"] = notes
    return row


def comparison_table(rows: Sequence[ComparisonRow]) -> str:
    columns = [column for column in _columns(rows) if any(column.key in row for row in rows)]
    body = [[row["method"], *(_cell(row, column) for column in columns), plain(row["discloses"])] for row in rows]
    headings = ["method", *(column.heading for column in columns), "discloses"]
    lines = [table(headings, body, left=(0, len(headings) - 1))]
    lines.append("SE is in b/s/Hz. Scalars and bytes are the optimization's, for all stations, both ways.")
    lines += [f"{row['method']} ended as {row['status']}." for row in rows if row["status"] != "converged"]
    if stale := [row["method"] for row in rows if _out_of_date(row)]:
        lines.append(f"The beams of {', '.join(stale)} are out of date when they are sent: compare SE on the air.")
    lines += map(plain, dict.fromkeys(note for row in rows for note in row.get("notes", [])))
    return "\n".join(lines)


def bound_sentences(comparison: Mapping[str, Any]) -> Iterator[str]:
    """From comparison.json, if it has a bound."""
    for key, name in (("pf", "PF"), ("weighted_pf", "weighted PF")):
        if (bound := comparison.get(f"{key}_bound")) is not None:
            text = f"Bound: no transmitter, linear or not, can pass a {name} of {bound:.2f} on these channels"
            scored = [row for row in comparison["rows"] if row.get(key) is not None]
            best = max(scored, key=lambda row: row[key], default=None)
            yield f"{text}; {best['method']} is {bound - best[key]:.2f} under it." if best else f"{text}."


def _columns(rows: Sequence[ComparisonRow]) -> list[Column]:
    kind = next((row["sinr_kind"] for row in rows if row["sinr_kind"]), "true")
    objective = next((row["objective"] for row in rows if "objective" in row), "")
    return [
        Column("Mbit/s\nmedian", "median_mbps", ",.1f"),
        Column("5th\npctl", "p5_mbps", ",.1f"),
        Column("median\non air", "on_air_median_mbps", ",.1f"),
        Column("at top\nMCS", "top_mcs_users", ","),
        Column(f"{kind} SE\nmean", "mean_se", ".2f"),
        Column("min", "min_se", ".2f"),
        Column("on the\nair", "on_air_mean_se", ".2f"),
        Column("PF", "pf", ".2f"),
        Column("weighted\nPF", "weighted_pf", ".2f"),
        Column(objective, "objective_value", ".2f"),
        Column("users\noff", "switched_off", ","),
        Column("rounds", "rounds", ","),
        Column("of them\nprice", "warmup_rounds", ","),
        Column("solve\nms", "solve_seconds", ",.1f", 1000),
        Column("to beams\nms", "time_to_beams_seconds", ",.1f", 1000),
        Column("scalars\n/round", "scalars_per_round", ",.0f"),
        Column("scalars\ntotal", "scalars", ","),
        Column("bytes\n/round", "wire_bytes_per_round", ",.0f"),
        Column("bytes\ntotal", "wire_bytes", ","),
    ]


def _cell(row: ComparisonRow, column: Column) -> str | None:
    value = row.get(column.key)
    return format(value * column.scale, column.pattern) if isinstance(value, int | float) else None


def _out_of_date(row: ComparisonRow) -> bool:
    designed, delivered = row["mean_se"], row.get("on_air_mean_se")
    return designed is not None and delivered is not None and findings.is_large_gap(designed, delivered)
