"""`vhetnet run`: a whole network on this host."""

from contextlib import closing

from vhetnet.cli import options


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
    report: options.ReportOption = True,
) -> None:
    """Run the coordinator and one agent per station as processes on loopback, and print a summary."""
    from vhetnet.common.scenario import load_scenario
    from vhetnet.coordinator.records.folder import new_run_name
    from vhetnet.launch.folders import RUNS, fresh_folder
    from vhetnet.launch.processes import run_locally
    from vhetnet.terminal.progress import Progress
    from vhetnet.terminal.summary import conclude

    flags = {"method": method, "solver": solver, "seed": seed, "run__epochs": epochs, "run__deadline_s": deadline}
    loaded, name = load_scenario(scenario, options.overrides(assignments, **flags)), new_run_name()
    folder = fresh_folder(out or RUNS / name, overwrite)
    with closing(Progress()) as progress:
        record = run_locally(loaded, scenario and scenario.parent, folder, name, progress)
    conclude(record, folder, report)
