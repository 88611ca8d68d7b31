"""What `sweep` and `reproduce` do with their study: run it, print its summary, and draw it."""

import signal
import sys
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from vhetnet.common.errors import VhetnetError
from vhetnet.launch.folders import fresh_folder
from vhetnet.studies.engine import run_study
from vhetnet.studies.export import export
from vhetnet.studies.grid import check_size
from vhetnet.studies.results import Results
from vhetnet.studies.store import claim
from vhetnet.studies.study import Study, spelled
from vhetnet.studies.workers import open_pool

MOST_PRINTED = 60


def conduct(
    study: Study, out: Path | None, overwrite: bool, workers: int | None, scheduler: str | None, report: bool
) -> None:
    check_size(study)
    with open_pool(workers, scheduler) as pool:
        folder = out or fresh_folder(None, False, study.kind)
        claim(folder, study, overwrite)
        handler = signal.signal(signal.SIGTERM, signal.default_int_handler)  # as batch systems end a job
        try:
            run_study(study, folder, pool)
        except KeyboardInterrupt:
            print(f"Stopped. To resume, repeat the command with --out {folder}", file=sys.stderr)
            raise
        finally:
            signal.signal(signal.SIGTERM, handler)
    results = Results(folder)
    export(results, folder)
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 200)
    console.print(_table(results))
    print(results.summary(), f"Means with 95% confidence intervals: {folder / 'summary.csv'}", sep="\n", flush=True)
    if report:
        from vhetnet.reports import write_report

        print(f"Report: {write_report(folder)}")
    if failed := results.statuses["failed"]:
        first = next(r["error"] for case in study.cases for r in results[case].records.values() if "error" in r)
        raise VhetnetError(
            f"{failed:,} of {results.statuses.total():,} solves failed and are in no mean; "
            f"{folder / 'networks.csv'} lists them. The first: {first}"
        )


def _table(results: Results) -> Table:
    """A sweep's cases, or the methods on the paper's network."""
    study = results.study
    cases = [case for case in study.cases if study.kind == "sweep" or not case.settings]
    left_out = f"and {len(cases) - MOST_PRINTED:,} more cases" if len(cases) > MOST_PRINTED else None
    table = Table(box=box.SIMPLE_HEAD, caption=left_out, pad_edge=False)
    for heading in (*study.varied, "method"):
        table.add_column(heading, overflow="fold")
    for heading in ("SE, b/s/Hz", "PF", "rounds", "bytes", "failed"):
        table.add_column(heading, justify="right")
    for case in cases[:MOST_PRINTED]:
        sample = results[case]
        quality = [sample.estimate(metric).text() for metric in ("mean_se", "pf")]
        costs = f"{sample.estimate('rounds').mean:.1f}", f"{sample.estimate('total_bytes').mean:,.0f}"
        point = [spelled(case.settings[key]) for key in study.varied]
        table.add_row(
            *point, case.method, *quality, *(costs if sample.solved else "--"), str(sample.statuses["failed"])
        )
    return table
