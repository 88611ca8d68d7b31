"""What `sweep`, `reproduce` and `plan` do with their study: run it, print its summary, and draw it."""

import signal
import sys
from pathlib import Path

from vhetnet.common.basics.errors import VhetnetError
from vhetnet.launch.folders import new_folder
from vhetnet.reports.choices import Choices
from vhetnet.studies.engine import run_study
from vhetnet.studies.grid import check_size
from vhetnet.studies.results import Results
from vhetnet.studies.study import Study
from vhetnet.studies.workers import open_pool
from vhetnet.terminal.study import study_summary


def carry_out(
    study: Study, out: Path | None, overwrite: bool, workers: int | None, scheduler: str | None
) -> tuple[Results, Path]:
    """Run the study in `out` or in a new folder, and say how to resume it if it is stopped."""
    check_size(study)
    with open_pool(workers, scheduler, may_fork=True) as pool:
        folder = out or new_folder(study.kind)
        handler = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as batch systems end a job
        try:
            return run_study(study, folder, overwrite, pool), folder
        except KeyboardInterrupt:
            print(f"Stopped. To resume, repeat the command with --out {folder}", file=sys.stderr)
            raise
        finally:
            signal.signal(signal.SIGTERM, handler)


def conduct(
    study: Study,
    out: Path | None,
    overwrite: bool,
    workers: int | None,
    scheduler: str | None,
    report: bool,
    choices: Choices | None = None,
) -> None:
    results, folder = carry_out(study, out, overwrite, workers, scheduler)
    print(*study_summary(results), sep="\n")
    print(f"Means with 95% confidence intervals: {folder / 'summary.csv'}", flush=True)
    if study.kind == "sweep":
        print(f"Percentiles and paired differences: {folder / 'percentiles.csv'}, {folder / 'differences.csv'}")
    if results.study.with_curves:
        print(f"PF against rounds, bytes and time: {folder / 'curves.csv'}")
    conclude(results, folder, report, choices)


def conclude(results: Results, folder: Path, report: bool, choices: Choices | None = None) -> None:
    """Draw the page, and end with an error if any solve has failed."""
    if report:
        from vhetnet.reports import write_report

        print(f"Report: {write_report(folder, choices=choices)}")
    if failures := results.failures():
        raise VhetnetError(f"{failures}; they are in no mean, and {folder / 'networks.csv'} lists them")
