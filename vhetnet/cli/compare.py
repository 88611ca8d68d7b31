"""`vhetnet compare`: every method on the same channels."""

import sys
from contextlib import closing
from typing import Annotated

import typer

from vhetnet.cli import options


def compare(
    scenario: options.ScenarioArgument = None,
    methods: Annotated[str | None, typer.Option(metavar="M,M,...", help="Only these methods.")] = None,
    solver: options.SolverOption = None,
    seed: options.SeedOption = None,
    deadline: options.DeadlineOption = None,
    assignments: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    report: options.ReportOption = True,
) -> None:
    """Run each method as real processes on the same channels, and print one table."""
    from vhetnet.common.errors import InputError
    from vhetnet.common.files import write_json
    from vhetnet.common.methods import METHODS
    from vhetnet.common.scenario import load_scenario
    from vhetnet.coordinator.records.folder import new_run_name
    from vhetnet.coordinator.records.result import EXIT_CODES
    from vhetnet.launch.folders import COMPARISON, fresh_folder
    from vhetnet.launch.processes import run_locally
    from vhetnet.terminal.comparison import FORMAT_VERSION, comparison_table, row_of
    from vhetnet.terminal.progress import Progress
    from vhetnet.terminal.summary import draw_report

    given = options.overrides(assignments, solver=solver, seed=seed, run__deadline_s=deadline)
    wanted = [
        load_scenario(scenario, given | {"method": name}) for name in (methods.split(",") if methods else METHODS)
    ]
    scenarios = {each.method: each for each in wanted}
    if live := [s.name for s in wanted[0].stations if s.csi is not None and (s.csi.watch or s.csi.plugin)]:
        raise InputError(
            f"station '{live[0]}' has a live source, so the channels would differ; compare on a saved file"
        )
    if wanted[0].run.epochs == 0:
        raise InputError("a comparison must end; set run.epochs to 1 or more")
    folder, rows = fresh_folder(out, overwrite, "compare"), []
    for method, each in scenarios.items():
        with closing(Progress(f"{method}: ")) as progress:
            own = fresh_folder(folder / method, overwrite)
            rows.append(row_of(run_locally(each, scenario and scenario.parent, own, new_run_name(), progress)))
        done = [row["method"] for row in rows]
        write_json(folder / COMPARISON, {"format_version": FORMAT_VERSION, "methods": done, "rows": rows})
    print(comparison_table(rows), f"\nFolder:     {folder}", sep="\n", flush=True)
    if report:
        draw_report(folder)
    sys.exit(max(EXIT_CODES[row["status"]] for row in rows))
