"""`vhetnet sweep`: a Monte Carlo study over any settings and methods."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from vhetnet.cli.channel_options import NetworkFlags, with_channel_flags
from vhetnet.cli.options import (
    BoundOption,
    ColumnOption,
    CurvesOption,
    FiguresOption,
    LabelOption,
    OverwriteOption,
    ReportOption,
    ScenarioArgument,
    SetOption,
    overrides,
)

FirstSeedOption = Annotated[int | None, typer.Option(metavar="N", help="The first network's seed.")]
WorkersOption = Annotated[int | None, typer.Option(min=1, max=1024, metavar="N", help="Processes. Default: all cores.")]
SchedulerOption = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")]
StudyOutOption = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="Where to write; the same study there is resumed. Default: a new folder in runs/."
    ),
]


@with_channel_flags
def sweep(
    scenario: ScenarioArgument = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES", help="A scenario key and its values: users=8,16 or users=8:24:4. Repeatable."
        ),
    ] = None,
    method: Annotated[
        list[str] | None,
        typer.Option(
            "--method",
            "--methods",
            metavar="M,M",
            help="Methods, also module:Name; `all` is those that solve one channel at a time. Default: the scenario's.",
        ),
    ] = None,
    networks: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Networks per case. Default: 100, or a file's snapshots.")
    ] = None,
    seed: FirstSeedOption = None,
    assignments: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    out: StudyOutOption = None,
    overwrite: OverwriteOption = False,
    bound: BoundOption = False,
    curves: CurvesOption = False,
    report: ReportOption = True,
    figures: FiguresOption = None,
    labels: LabelOption = None,
    column_mm: ColumnOption = None,
    *,
    channel: NetworkFlags,
) -> None:
    """Solve the same networks under every combination of settings and methods."""
    from vhetnet.cli.study_command import conduct
    from vhetnet.reports.choices import Choices
    from vhetnet.studies.grid import build_sweep, parse_methods, parse_vary
    from vhetnet.studies.same_networks import on_the_same_networks

    choices = Choices.of_flags(figures, labels, column_mm)
    path, given = None if scenario is None else scenario.absolute(), overrides(assignments, seed=seed)
    grid, methods = parse_vary(vary or ()), parse_methods(method or ())
    home, document_under = Path.cwd() if path is None else path.parent, partial(channel.document, path)
    study = build_sweep(document_under(given), given, grid, methods, networks, home, document_under, bound)
    study = replace(study, with_curves=curves)
    conduct(
        on_the_same_networks(study, None if overwrite else out), out, overwrite, workers, scheduler, report, choices
    )
