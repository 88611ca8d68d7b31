"""The report of a study. Its figures and tables are saved beside the page, for use in a paper."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from vhetnet.common.basics.errors import InputError
from vhetnet.reports import further_studies, paper, plan, speed, sweep, warm_up
from vhetnet.reports.choices import Choices
from vhetnet.reports.curves import INTERVALS
from vhetnet.reports.page import Page, PageTable, Section, settings_section
from vhetnet.studies.export import export
from vhetnet.studies.remarks import remarks
from vhetnet.studies.results import Results

MOST_LISTED = 500
PARTS = {
    "convergence": paper.convergence,
    "methods": paper.methods,
    "users": paper.users,
    "stations": paper.stations,
    "haps-antennas": paper.haps_antennas,
    "haps-power": paper.haps_power,
    "pf-vs-bytes": further_studies.traffic,
    "phase-error": further_studies.phase_error,
    "csi-error": further_studies.csi_error,
    "speed": speed.sections,
}
"""What draws each part of a reproduction."""


def compose(folder: Path, out: Path, choices: Choices) -> Page:
    results = Results(folder)
    study = results.study
    if not results.networks:
        raise InputError(f"the study in {folder} has not finished a network yet; repeat its command to resume it")
    export(results, out)
    page = KINDS[study.kind](results, out, choices)
    sections = list(page.sections)
    sections.append(
        Section("Sample sizes and failures", [results.summary(), _sample_sizes(results), _troubles(results)])
    )
    sections.append(settings_section(results.facts["settings"], skip=["method", *study.varied]))
    if study.varied:
        sections[-1].parts = ["Those of the first case, less the keys that vary.", *sections[-1].parts]
    return replace(page, sections=sections, warnings=list(dict.fromkeys([*page.warnings, *_warnings(results)])))


def _sweep(results: Results, out: Path, choices: Choices) -> Page:
    """A figure that was drawn there before is drawn again, or it would go on showing fewer networks."""
    varied, before = results.study.varied, [path.stem for path in (out / "figures").glob("*.png")]
    sections = sweep.sections(results, choices.figures, before)
    title = f"vhetnet sweep: {', '.join(varied) or 'methods'}"
    return Page(title, _counts(results), sections, for_paper=True, has_choice_of_figures=bool(varied))


def _reproduction(results: Results, out: Path, choices: Choices) -> Page:
    sections = [section for name, draw in PARTS.items() if name in results.study.parts for section in draw(results)]
    sections += warm_up.sections(results)
    sections[0].parts = [f"{paper.SOURCE} {INTERVALS}", *sections[0].parts]
    return Page("vhetnet: the paper's results, from new solves", _counts(results), sections, for_paper=True)


def _plan(results: Results, out: Path, choices: Choices) -> Page:
    return plan.page(results, out)


KINDS = {"sweep": _sweep, "reproduce": _reproduction, "plan": _plan}
"""What begins the page of each kind of study."""


def _counts(results: Results) -> dict[str, str]:
    counts = {"Networks": results.networks, "Cases": len(results.study.cases), "Solves": results.statuses.total()}
    return {name: f"{count:,}" for name, count in (counts | {"Failed": results.statuses["failed"]}).items()}


def _warnings(results: Results) -> list[str]:
    found, statuses = [], results.statuses
    if results.networks < results.study.networks:
        found.append(f"Unfinished: {results.networks:,} of {results.study.networks:,} networks have run.")
    if statuses["failed"]:
        found.append(f"{statuses['failed']:,} solves failed. They have no result, so they are in no mean or figure.")
    if short := statuses.total() - statuses["converged"] - statuses["failed"]:
        found.append(f"{short:,} solves did not end as converged. They count in every mean, with their best beams.")
    return [*found, *remarks(results)]


def _sample_sizes(results: Results) -> PageTable | None:
    if all(case.every == 1 for case in results.study.cases):
        return None
    rows = [(case.key, len(results[case].solved)) for case in results.study.cases]
    caption = "The costliest cases run on fewer networks. How many each case has:"
    return PageTable("networks", caption, ("Case", "Networks"), rows, folded=True)


def _troubles(results: Results) -> PageTable | None:
    rows = []
    for case in results.study.cases:
        odd = {n: record for n, record in results[case].records.items() if record["status"] != "converged"}
        for status, count in Counter(record["status"] for record in odd.values()).items():
            first = next(network for network, record in odd.items() if record["status"] == status)
            rows.append((case.key, status, count, len(results[case].records), first, odd[first].get("error", "")))
    columns = "Case", "Status", "Networks", "Out of", "First network", "Its error"
    caption = "networks.csv lists every solve, with its seed."
    return PageTable("not-converged", caption, columns, rows[:MOST_LISTED]) if rows else None
