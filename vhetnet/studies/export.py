"""A study's results as tidy CSV."""

import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from vhetnet.common.files import atomic
from vhetnet.studies.results import METRICS, Results
from vhetnet.studies.study import Case, spelled

COUNTED = "failed", "round_limit", "deadline", "infeasible"


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe; no number is touched."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") and not re.fullmatch(r"-[\d.,e+ ±%-]+", value):
        return f"'{value}"
    return value


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with atomic(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()


def export(results: Results, folder: Path) -> None:
    """summary.csv has a row per case and metric, networks.csv a row per solve."""
    study = results.study
    keys = sorted({key for case in study.cases for key in case.settings}) if study.kind == "reproduce" else study.varied

    def named(case: Case) -> list[str]:
        return [*(spelled(case.settings[key]) if key in case.settings else "" for key in keys), case.method]

    means = (
        [*named(case), metric, mean, mean - margin, mean + margin, len(results[case].solved)]
        + [results[case].statuses[status] for status in COUNTED]
        for case in study.cases
        for metric in METRICS
        for mean, margin in [results[case].estimate(metric)]
    )
    columns = [*keys, "method", "metric", "mean", "ci_low", "ci_high", "networks", *COUNTED]
    write_csv(folder / "summary.csv", columns, means)
    seed = results.definition["settings"]["seed"]
    solves = (
        [*named(case), network, seed + network, *map(record.get, ("status", *METRICS, "error"))]
        for case in study.cases
        for network, record in results[case].records.items()
    )
    write_csv(folder / "networks.csv", [*keys, "method", "network", "seed", "status", *METRICS, "error"], solves)
