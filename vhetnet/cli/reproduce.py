"""`vhetnet reproduce`: every figure and table of the paper's Section VI, and the studies that it lacks."""

from typing import Annotated

import typer

from vhetnet.cli.options import ColumnOption, LabelOption, OverwriteOption, ReportOption
from vhetnet.cli.sweep import FirstSeedOption, SchedulerOption, StudyOutOption, WorkersOption
from vhetnet.common.basics.errors import InputError


def reproduce(
    quick: Annotated[bool, typer.Option("--quick", help="A few networks: half a minute on two cores.")] = False,
    networks: Annotated[int | None, typer.Option(min=1, metavar="N", help="Networks. Default: 1000.")] = None,
    only: Annotated[
        str | None, typer.Option(metavar="PART,PART", help="Only these parts, such as speed or phase-error.")
    ] = None,
    seed: FirstSeedOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    out: StudyOutOption = None,
    overwrite: OverwriteOption = False,
    report: ReportOption = True,
    labels: LabelOption = None,
    column_mm: ColumnOption = None,
) -> None:
    """Redraw the paper's figures and tables from new solves."""
    from vhetnet.cli.study_command import conduct
    from vhetnet.reports.choices import Choices
    from vhetnet.studies import paper

    if quick and networks is not None:
        raise InputError(f"--quick means --networks {paper.QUICK_NETWORKS}; give one of the two")
    parts = [] if only is None else [part.strip().lower() for part in only.split(",")]
    study = paper.build_reproduction(networks or (paper.QUICK_NETWORKS if quick else paper.NETWORKS), seed or 0, parts)
    conduct(study, out, overwrite, workers, scheduler, report, Choices.of_flags(None, labels, column_mm))
