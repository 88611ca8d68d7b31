"""`vhetnet plan`: whether a HAPS helps a list of sites."""

from pathlib import Path
from typing import Annotated

import typer

from vhetnet.cli.options import OverwriteOption, ReportOption, SetOption, overrides
from vhetnet.cli.sweep import SchedulerOption, StudyOutOption, WorkersOption


def plan(
    sites: Annotated[
        Path,
        typer.Argument(metavar="SITES", help="CSV or GeoJSON with a name, latitude, longitude and height for each."),
    ],
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A scenario whose keys replace the plan's defaults.")
    ] = None,
    users: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Users that are active at once. Default: 10 for each site.")
    ] = None,
    drops: Annotated[int, typer.Option(min=1, metavar="N", help="How often the users are drawn anew.")] = 20,
    method: Annotated[
        str | None, typer.Option(metavar="M", help="How the stations coordinate. Default: price.")
    ] = None,
    seed: Annotated[int | None, typer.Option(metavar="N", help="The first drop's seed.")] = None,
    assignments: SetOption = None,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    out: StudyOutOption = None,
    overwrite: OverwriteOption = False,
    report: ReportOption = True,
) -> None:
    """Should you add a HAPS? Compare the Mbit/s of your sites' users with and without one."""
    from vhetnet.cli.study_command import carry_out, conclude
    from vhetnet.common.documents import read_document
    from vhetnet.common.errors import InputError
    from vhetnet.planning.answer import Answer
    from vhetnet.planning.cases import plan_study
    from vhetnet.planning.files import write_plan_files
    from vhetnet.terminal.plan import plan_summary

    if sites.suffix.lower() == ".toml":
        raise InputError(f"{sites} is a scenario; give the site list first: vhetnet plan SITES.csv --scenario {sites}")
    path = None if scenario is None else scenario.absolute()
    given = overrides(assignments, users=users, method=method, seed=seed)
    study = plan_study(sites, read_document(path), given, drops, Path.cwd() if path is None else path.parent)
    results, folder = carry_out(study, out, overwrite, workers, scheduler)
    answer = Answer(results)
    write_plan_files(answer, folder)
    print(*plan_summary(answer), sep="\n")
    print(f"Figures: {folder / 'plan.json'}; users and backhaul as CSV and GeoJSON beside it", flush=True)
    conclude(results, folder, report)
