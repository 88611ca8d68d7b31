"""A finished study as a table, for the terminal."""

from collections.abc import Iterator
from statistics import fmean

from vhetnet.common.basics.words import plain
from vhetnet.common.objectives import find_utility
from vhetnet.studies import paper
from vhetnet.studies.records import Metric
from vhetnet.studies.remarks import remarks
from vhetnet.studies.results import Results, Sample
from vhetnet.studies.study import Case, settings_text, spelled
from vhetnet.terminal.tables import table

MOST_PRINTED = 60
ALONE_COLUMNS = "Case", "PF of admm", "Its rounds", "PF alone", "Rounds alone", "Not converged alone"
QUALITY: dict[Metric, str] = {
    "median_mbps": "median Mbit/s",
    "p5_mbps": "5% Mbit/s",
    "on_air_median_mbps": "median on the air",
    "mean_se": "SE, b/s/Hz",
    "on_air_mean_se": "on the air",
    "median_se": "median SE",
    "p5_se": "5% SE",
    "min_se": "least SE",
    "pf": "PF",
    "pf_bound": "its bound",
    "weighted_pf": "weighted PF",
    "weighted_pf_bound": "its bound",
    "on_air_pf": "on-air PF",
    "objective_value": "objective",
    "switched_off": "users off",
    "backhaul_seconds": "backhaul, s",
}
LEGEND = (
    "Medians and 5% are over the users of all networks, and the rest are means over the networks, with 95% intervals.",
    "Bytes are for all stations, both ways, with the setup and without the evaluation.",
)
DIGITS: dict[Metric, int] = {"backhaul_seconds": 3}


def study_summary(results: Results) -> Iterator[str]:
    """A sweep's cases; of a reproduction, the methods on the paper's network or else the cases of its parts."""
    study = results.study
    cases, keys = list(study.cases), list(study.varied)
    if study.kind == "reproduce" and "methods" in study.parts:
        cases = [case for case in cases if case.key == paper.case(case.method).key]
    elif study.kind == "reproduce":
        keys = _differing_keys(cases)
    metrics = [metric for metric in QUALITY if any(results[case].has(metric) for case in cases)]
    if "median_mbps" in metrics:  # the rates' percentiles stand in for those of the SE, so that a line fits
        metrics = [metric for metric in metrics if metric not in ("median_se", "p5_se")]
    rows = [
        [*(_setting(case, key) for key in keys), case.method, *_figures(results[case], metrics)]
        for case in cases[:MOST_PRINTED]
    ]
    headings = [*keys, "method", *(QUALITY[metric] for metric in metrics), "rounds", "bytes", "failed"]
    yield table(headings, rows, left=range(len(keys) + 1))
    if len(cases) > MOST_PRINTED:
        yield f"and {len(cases) - MOST_PRINTED:,} more cases"
    yield from LEGEND
    objectives = {results.objective(case) for case in cases}
    if len(objectives) == 1 and not (utility := find_utility(objectives.pop())).reported_as_pf:
        yield f"The objective is {utility.name}."
    if study.kind == "reproduce" and (beside := paper_alone_rows(results)):
        yield "\nWhere admm warms up with price, beside the paper's algorithm alone:"
        yield table(ALONE_COLUMNS, beside)
    yield results.summary()
    yield from map(plain, remarks(results))


def rounds_text(sample: Sample) -> str:
    rounds = f"{sample.estimate('rounds').mean:.1f}"
    if not sample.warms_up:
        return rounds
    warm_up = fmean(record["warmup_rounds"] for record in sample.solved.values() if "warmup_rounds" in record)
    return f"{rounds} ({warm_up:.1f} of price)"


def paper_alone_rows(results: Results) -> list[list[str]]:
    """Under `ALONE_COLUMNS`, on the networks that both have solved."""
    rows = []
    for case in results.study.cases:
        warmed, alone = results[case].paired(results[paper.alone(case)])
        if case.method == "admm" and case.key != paper.alone(case).key and alone.solved:
            cells = [each for sample in (warmed, alone) for each in (sample.estimate("pf").text(), rounds_text(sample))]
            short = len(alone.solved) - alone.statuses["converged"]
            rows.append([settings_text(case.settings), *cells, f"{short:,} of {len(alone.solved):,}"])
    return rows


def _differing_keys(cases: list[Case]) -> list[str]:
    keys = dict.fromkeys(key for case in cases for key in case.settings)
    return [key for key in keys if len({_setting(case, key) for case in cases}) > 1]


def _setting(case: Case, key: str) -> str | None:
    return plain(spelled(case.settings[key])) if key in case.settings else None


def _figures(sample: Sample, metrics: list[Metric]) -> list[str | None]:
    cells: list[str | None] = [sample.figure(metric).text(DIGITS.get(metric, 2), "-") for metric in metrics]
    if sample.solved:
        cells += [rounds_text(sample), f"{sample.estimate('total_bytes').mean:,.0f}"]
    else:
        cells += [None, None]
    return [*cells, str(sample.statuses["failed"])]
