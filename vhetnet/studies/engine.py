"""Running a study: whatever is not stored yet, network by network."""

import os
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

from vhetnet.common.basics.words import rough_duration
from vhetnet.common.system.files import writing
from vhetnet.common.system.locks import FolderLock
from vhetnet.studies.export import export
from vhetnet.studies.results import Results
from vhetnet.studies.solve import Task
from vhetnet.studies.store import check_folder, claim, open_store
from vhetnet.studies.study import Study
from vhetnet.studies.workers import Pool

WORTH_TELLING_S = 20
CASES_PER_TASK = 8
"""Enough to hide the cost of a task, and few enough that a kill loses little. A plan's long solves go singly."""


def run_study(study: Study, folder: Path, overwrite: bool, pool: Pool, quiet: bool = False) -> Results:
    """Solve and store what `folder` lacks, and write its CSV files."""
    check_folder(folder)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    with FolderLock(folder):
        study = claim(folder, study, overwrite)
        _solve_missing(study, folder, pool, quiet)
        results = Results(folder)
        export(results, folder)
    return results


def _solve_missing(study: Study, folder: Path, pool: Pool, quiet: bool) -> None:
    """Networks go in order, so an unfinished study is a smaller sample with every case in it."""
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True, quiet=quiet)
    animated = (console.is_terminal or console.is_jupyter) and not quiet
    columns = TextColumn("Solves"), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn()
    with open_store(folder) as store:
        done = store.done(study.with_curves)
        wanted = {case.key: study.networks_of(case) for case in study.work}
        total = sum(map(len, wanted.values()))
        count = stored = sum(1 for network, key in done if network in wanted.get(key, ()))
        noun = "solves and bounds" if any(case.is_bound for case in study.work) else "solves"
        console.print(f"{total:,} {noun} on {study.networks:,} networks, {stored:,} already stored in {folder}")
        progress = Progress(*columns, console=console, disable=not animated, speed_estimate_period=120)
        with progress, closing(pool(_tasks(study, done))) as results:
            bar, began = progress.add_task("", total=total, completed=stored), time.monotonic()
            for solved in results:
                store.add(solved)
                before, count = count, count + len(solved)
                progress.update(bar, completed=count)
                if not animated and 20 * count // total > 20 * before // total:
                    left_s = (time.monotonic() - began) * (total - count) / (count - stored)
                    left = f", about {rough_duration(left_s)} left" if left_s > WORTH_TELLING_S else ""
                    console.print(f"{count:,} of {total:,} {noun}{left}")


def _tasks(study: Study, done: set[tuple[int, str]]) -> Iterator[Task]:
    start, size = os.urandom(8).hex(), 1 if study.kind == "plan" else CASES_PER_TASK
    for network in range(study.networks):
        missing = tuple(case for case in study.cases_of(network) if (network, case.key) not in done)
        for first in range(0, len(missing), size):
            cases = missing[first : first + size]
            yield Task(study.document, network, cases, start, study.own_methods, with_curves=study.with_curves)
