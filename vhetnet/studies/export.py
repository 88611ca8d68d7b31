"""A study's results as tidy rows, and as CSV."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from vhetnet.common.files import atomic
from vhetnet.studies.records import metric_of
from vhetnet.studies.results import Results
from vhetnet.studies.study import Case, spelled

COUNTED = "failed", "round_limit", "deadline", "infeasible"
Row = dict[str, Any]
"""One solve. Its first columns are the user's varied keys, so it has no fixed ones to type."""


def solve_rows(results: Results) -> Iterator[Row]:
    """A row per solve, each with the same keys. A figure that a solve lacks is NaN."""
    keys, seed = _case_keys(results), results.facts["settings"]["seed"]
    for case in results.study.cases:
        for network, record in results[case].records.items():
            yield {
                **{key: case.settings.get(key, "") for key in keys},
                "method": case.method,
                "network": network,
                "seed": seed + network,
                "status": record["status"],
                **{metric: metric_of(record, metric) for metric in results.metrics},
                "error": record.get("error"),
            }


def export(results: Results, folder: Path) -> None:
    """summary.csv has a row per case and metric, networks.csv a row per solve."""
    keys = _case_keys(results)
    means = (row for case in results.study.cases for row in _means(results, case, keys))
    columns = [*keys, "method", "metric", "mean", "ci_low", "ci_high", "networks", *COUNTED]
    write_csv(folder / "summary.csv", columns, means)
    columns = [*keys, "method", "network", "seed", "status", *results.metrics, "error"]
    solves = ([spelled(row[key]) if key in keys else row[key] for key in columns] for row in solve_rows(results))
    write_csv(folder / "networks.csv", columns, solves)


def _case_keys(results: Results) -> Sequence[str]:
    if results.study.kind == "sweep":
        return results.study.varied
    return sorted({key for case in results.study.cases for key in case.settings})


def _means(results: Results, case: Case, keys: Sequence[str]) -> Iterator[list[object]]:
    sample, point = results[case], [spelled(case.settings.get(key, "")) for key in keys]
    counts = [sample.statuses[status] for status in COUNTED]
    for metric in results.metrics:
        mean, margin = sample.estimate(metric)
        yield [*point, case.method, metric, mean, mean - margin, mean + margin, len(sample.values(metric)), *counts]


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with atomic(path) as file:
        text = io.TextIOWrapper(file, "utf-8", newline="")
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(map(_cell, columns))
        writer.writerows(map(_cell, row) for row in rows)
        text.detach()


def _cell(value: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe; no number is touched."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.10g}"
    if isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@") and not re.fullmatch(r"-[\d.,e+ ±%-]+", value):
        return f"'{value}"
    return value
