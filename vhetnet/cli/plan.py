"""`vhetnet plan`: what a HAPS and coordination would each add to a list of sites."""

import sys
import warnings
from pathlib import Path
from typing import Annotated

import typer

from vhetnet.cli.options import OverwriteOption, ReportOption, SetOption, overrides
from vhetnet.cli.sweep import SchedulerOption, StudyOutOption

_LIST, _QUESTION = "Reading the list", "The question"


def _option(metavar: str, panel: str, text: str, *names: str, **limits: int) -> object:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, **limits)  # type: ignore[arg-type]


def plan(
    sites: Annotated[
        Path, typer.Argument(metavar="SITES", help="Your masts, as CSV, a workbook, GeoJSON, KML or a GIS layer.")
    ],
    check: Annotated[
        bool,
        typer.Option(
            "--check",
            help="Say what is read, write scenario.toml and sites.csv, and solve nothing.",
            rich_help_panel=_LIST,
        ),
    ] = False,
    where: Annotated[list[str] | None, _option("COLUMN=VALUE", _LIST, "Take only these rows. Repeatable.")] = None,
    column: Annotated[
        list[str] | None, _option("KEY=HEADING", _LIST, "Read a column, as in height_m=Antennaht. Repeatable.")
    ] = None,
    crs: Annotated[str | None, _option("EPSG:N", _LIST, "The list's coordinate system. Default: WGS 84.")] = None,
    near: Annotated[str | None, _option("LAT,LON", _LIST, "Take only the sites around this point.")] = None,
    radius_km: Annotated[float | None, _option("R", _LIST, "How far around --near.")] = None,
    region: Annotated[Path | None, _option("FILE", _LIST, "The boundary of the area in which the users are.")] = None,
    target_mbps: Annotated[float, _option("RATE", _QUESTION, "A user with this rate counts as served.")] = 5,
    users: Annotated[
        int | None, _option("N", _QUESTION, "Users that are active at once. Default: 10 for each site.", min=1)
    ] = None,
    drops: Annotated[
        int | None, _option("N", _QUESTION, "How often the users are drawn anew. Default: 20.", min=1)
    ] = None,
    arrays: Annotated[str | None, _option("SIZES", _QUESTION, "Also try these on the HAPS, as in 16x16,32x32.")] = None,
    joint: Annotated[
        bool, typer.Option("--joint", help="Also try the masts' joint design.", rich_help_panel=_QUESTION)
    ] = False,
    method: Annotated[str | None, _option("M", _QUESTION, "How the stations coordinate. Default: price.")] = None,
    seed: Annotated[int | None, _option("N", _QUESTION, "The first drop's seed.")] = None,
    scenario: Annotated[Path | None, _option("FILE", _QUESTION, "A scenario whose keys replace the defaults.")] = None,
    assignments: SetOption = None,
    workers: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Processes. Default: one for each core, if they fit the memory."),
    ] = None,
    scheduler: SchedulerOption = None,
    out: StudyOutOption = None,
    overwrite: OverwriteOption = False,
    report: ReportOption = True,
) -> None:
    """Should you add a HAPS? Compare today's network with a HAPS, with coordination, and with both."""
    from vhetnet.cli.study_command import carry_out, conclude
    from vhetnet.common.basics.errors import InputError, InputWarning
    from vhetnet.common.basics.words import plain
    from vhetnet.common.scenario_parts.documents import read_document
    from vhetnet.planning import folder as plans
    from vhetnet.planning.answer import Answer
    from vhetnet.planning.files import write_network_files, write_plan_files
    from vhetnet.planning.request import Request, circle_of, steering_of
    from vhetnet.terminal.plan import plan_summary

    if sites.suffix.lower() == ".toml":
        raise InputError(f"{sites} is a scenario; give the site list first: vhetnet plan SITES.csv --scenario {sites}")
    path = None if scenario is None else scenario.absolute()
    request = Request(
        sites,
        read_document(path),
        overrides(assignments, users=users, method=method, seed=seed),
        Path.cwd() if path is None else path.parent,
        steering_of(where or (), column or (), crs),
        circle_of(near, radius_km),
        region,
        target_mbps,
        drops,
        [array.strip() for array in arrays.split(",")] if arrays else (),
        joint,
    )
    plans.check_inputs_are_safe(out, sites, scenario)
    study = plans.study_for(request, None if overwrite else out)
    for warning in study.warnings:
        warnings.warn(plain(warning), InputWarning, stacklevel=1)
    told = sys.stdout if check else sys.stderr
    print(*map(plain, plans.account(study, with_caveats=check)), sep="\n", file=told)
    overwrite = overwrite or plans.holds_only_a_check(out)
    if scheduler is None:
        workers, forecast = plans.fit_to_this_machine(study, None if overwrite else out, workers)
        print(forecast, file=told, flush=True)
    if check:
        print(
            f"Nothing is solved. The network is in scenario.toml and sites.csv, in {plans.keep(study, out, overwrite)}"
        )
        return
    results, folder = carry_out(study, out, overwrite, workers, scheduler)
    write_network_files(results.study.document, folder)
    answer = Answer(results)
    write_plan_files(answer, folder)
    print(*plan_summary(answer), sep="\n")
    print(f"Figures: {folder / 'plan.json'}; the sites, users and backhaul are beside it", flush=True)
    conclude(results, folder, report)
