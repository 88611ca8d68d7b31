"""Every method's run on the same channels, side by side."""

from typing import Any

from vhetnet.common.methods import METHODS
from vhetnet.coordinator.records.traffic import total
from vhetnet.terminal.tables import table

FORMAT_VERSION = 1


def row_of(record: dict[str, Any]) -> dict[str, Any]:
    """Scalars and bytes are of the optimization, for all stations in both directions. With several epochs they are
    totals, and the other figures are the last epoch's."""
    se, rounds = record["se"], record["rounds"] if record["epochs"] == 1 else 0
    scalars, size = (total(record["traffic"], count, "optimization") for count in ("scalars", "wire_bytes"))
    return {
        **{key: record.get(key) for key in ("method", "status", "sinr_kind", "pf", "rounds")},
        "mean_se": se and sum(se) / len(se),
        "min_se": se and min(se),
        **{key: record.get(key) for key in ("solve_seconds", "time_to_beams_seconds")},
        "scalars": scalars,
        "wire_bytes": size,
        "scalars_per_round": scalars / rounds if rounds else None,
        "wire_bytes_per_round": size / rounds if rounds else None,
        "discloses": METHODS[record["method"]].discloses,
    }


def comparison_table(rows: list[dict[str, Any]]) -> str:
    kind = next((row["sinr_kind"] for row in rows if row["sinr_kind"]), "true")
    columns = {
        "method": ("method", ""),
        f"{kind} SE\nmean": ("mean_se", ".2f"),
        "min": ("min_se", ".2f"),
        "PF": ("pf", ".2f"),
        "rounds": ("rounds", ","),
        "solve\nms": ("solve_seconds", ",.1f"),
        "to beams\nms": ("time_to_beams_seconds", ",.1f"),
        "scalars\n/round": ("scalars_per_round", ",.0f"),
        "scalars\ntotal": ("scalars", ","),
        "bytes\n/round": ("wire_bytes_per_round", ",.0f"),
        "bytes\ntotal": ("wire_bytes", ","),
        "discloses": ("discloses", ""),
    }

    def shown(row: dict[str, Any], key: str, form: str) -> str | None:
        return None if row[key] is None else format(row[key] * 1e3 if key.endswith("seconds") else row[key], form)

    body = [[shown(row, *column) for column in columns.values()] for row in rows]
    notes = [f"{row['method']} ended as {row['status']}." for row in rows if row["status"] != "converged"]
    legend = "SE is in b/s/Hz. Scalars and bytes are the optimization's, for all stations, both ways."
    return "\n".join([table(list(columns), body, left=(0, len(columns) - 1)), legend, *notes])
