"""`vhetnet run`: a whole network on this host."""

from contextlib import closing
from typing import Annotated

import typer

from vhetnet.cli import options
from vhetnet.cli.channel_options import NetworkFlags, with_channel_flags


@with_channel_flags
def run(
    scenario: options.ScenarioArgument = None,
    method: options.MethodOption = None,
    solver: options.SolverOption = None,
    seed: options.SeedOption = None,
    epochs: options.EpochsOption = None,
    deadline: options.DeadlineOption = None,
    assignments: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    log_values: options.LogValuesOption = False,
    metrics: options.MetricsOption = None,
    insecure: Annotated[bool, typer.Option("--insecure", help="Allow radio feeds from or to other hosts.")] = False,
    report: options.RunReportOption = None,
    *,
    channel: NetworkFlags,
) -> None:
    """Run the coordinator and one agent per station as processes on loopback, and print a summary."""
    from vhetnet.cli.ending import end_run, tell_of_idle_keys
    from vhetnet.common.methods.choice import check_method
    from vhetnet.common.scenario import load_scenario
    from vhetnet.coordinator.records.layout import new_run_name
    from vhetnet.launch.folders import RUNS, Claim
    from vhetnet.launch.local_run import run_locally
    from vhetnet.terminal.progress import Progress

    flags = {"method": method, "solver": solver, "seed": seed, "run__epochs": epochs, "run__deadline_s": deadline}
    given = channel.overrides(
        scenario, options.overrides(assignments, **flags, run__metrics=metrics, run__log_values=log_values or None)
    )
    loaded, name = load_scenario(scenario, given), new_run_name()
    home = None if scenario is None else scenario.parent
    check_method(loaded, home)
    with Claim(out or RUNS / name, overwrite) as claim:
        with closing(Progress()) as progress:
            tell_of_idle_keys(loaded, "run", progress.notice)
            ending = run_locally(loaded, home, claim.folder, name, progress, claim.make_room, insecure)
        end_run(ending, claim.folder, report)
