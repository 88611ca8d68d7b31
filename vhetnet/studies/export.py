"""A study's results as tidy rows, and as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from vhetnet.common.system.files import atomic
from vhetnet.common.system.spreadsheet import spreadsheet_text
from vhetnet.studies.curves import CURVE_COLUMNS
from vhetnet.studies.records import PER_USER, PERCENTILES, metric_of
from vhetnet.studies.results import Results
from vhetnet.studies.study import Case, spelled

COUNTED = "failed", "round_limit", "deadline", "infeasible"
Row = dict[str, Any]
"""One solve. Its first columns are the user's varied keys, so it has no fixed ones to type."""


def solve_rows(results: Results, per_user: bool = False, curves: bool = False) -> Iterator[Row]:
    """A row per solve, each with the same keys. A figure that a solve lacks is NaN, and a list of them is empty."""
    lists = [key for key in PER_USER if per_user and any(len(results[c].users(key)) for c in results.study.cases)]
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
                **{key: record.get(key, []) for key in lists},
                **({"curve": record.get("curve")} if curves else {}),
            }


def export(results: Results, folder: Path) -> None:
    """summary.csv has a row per case and metric, networks.csv a row per solve. A sweep gets two more files."""
    keys = _case_keys(results)
    means = (row for case in results.study.cases for row in _means(results, case, keys))
    columns = [*keys, "method", "metric", "mean", "ci_low", "ci_high", "networks", *COUNTED]
    write_csv(folder / "summary.csv", columns, means)
    columns = [*keys, "method", "network", "seed", "status", *results.metrics, "error"]
    solves = ([spelled(row[key]) if key in keys else row[key] for key in columns] for row in solve_rows(results))
    write_csv(folder / "networks.csv", columns, solves)
    if results.study.kind == "sweep":
        columns = [*keys, "method", "metric", "value", "ci_low", "ci_high", "networks"]
        write_csv(folder / "percentiles.csv", columns, _percentiles(results, keys))
        columns = [*keys, "method", "differs_in", "against", "metric", "difference", "ci_low", "ci_high", "networks"]
        write_csv(folder / "differences.csv", columns, _differences(results, keys))
    if results.study.with_curves:
        write_csv(folder / "curves.csv", [*keys, *CURVE_COLUMNS], _curves(results, keys))


def _curves(results: Results, keys: Sequence[str]) -> Iterator[list[object]]:
    for case in results.study.cases:
        for point in results[case].mean_curve():
            yield [*map(case.value_of, keys), case.method, *point.cells()]


def _case_keys(results: Results) -> Sequence[str]:
    if results.study.kind == "sweep":
        return results.study.varied
    return sorted({key for case in results.study.cases for key in case.settings})


def _means(results: Results, case: Case, keys: Sequence[str]) -> Iterator[list[object]]:
    sample, point = results[case], [case.value_of(key) for key in keys]
    counts = [sample.statuses[status] for status in COUNTED]
    for metric in results.metrics:
        found = sample.estimate(metric)
        yield [*point, case.method, metric, found.mean, *found.interval, len(sample.values(metric)), *counts]


def _percentiles(results: Results, keys: Sequence[str]) -> Iterator[list[object]]:
    for case in results.study.cases:
        for metric in (metric for metric in results.metrics if metric in PERCENTILES):
            found, networks = results[case].figure(metric), len(results[case].values(metric))
            yield [*map(case.value_of, keys), case.method, metric, found.mean, *found.interval, networks]


def _differences(results: Results, keys: Sequence[str]) -> Iterator[list[object]]:
    for case, reference, key in results.study.contrasts():
        own, theirs = results[case].paired(results[reference])
        names = [*map(case.value_of, keys), case.method, key, reference.value_of(key)]
        for metric in results.metrics:
            gain = own.gain_over(theirs, metric)
            yield [*names, metric, gain.mean, *gain.interval, len(own.values(metric))]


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
    return spreadsheet_text(value) if isinstance(value, str) else value
