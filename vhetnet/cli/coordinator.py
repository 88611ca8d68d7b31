"""`vhetnet coordinator`: the coordinator alone, for agents that are started elsewhere."""

from contextlib import ExitStack, closing
from typing import Annotated

import typer

from vhetnet.cli import options

FOREVER_S = 1e9


def coordinator(
    bind: Annotated[str, typer.Option(metavar="ENDPOINT", help="Where to listen, such as tcp://127.0.0.1:5555.")],
    scenario: options.ScenarioArgument = None,
    method: options.MethodOption = None,
    solver: options.SolverOption = None,
    seed: options.SeedOption = None,
    epochs: options.EpochsOption = None,
    deadline: options.DeadlineOption = None,
    wait: Annotated[
        float | None, typer.Option(metavar="SECONDS", min=0, help="How long to wait for agents (30); 0 is for ever.")
    ] = None,
    keys: options.KeysOption = None,
    insecure: options.InsecureOption = False,
    assignments: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the run in --out, if there is one.")] = False,
    report: options.ReportOption = True,
) -> None:
    """Wait for one agent per station, run the method with them, and keep the records. It opens no channel."""
    from vhetnet.common.errors import InputError
    from vhetnet.common.methods import check_solver
    from vhetnet.common.scenario import load_scenario
    from vhetnet.common.wire.keys import coordinator_keys
    from vhetnet.common.wire.link import checked_endpoint
    from vhetnet.coordinator.network.listener import Listener
    from vhetnet.coordinator.process import Coordinator
    from vhetnet.coordinator.records.folder import RESULT, Records, new_run_name
    from vhetnet.launch.folders import RUNS, fresh_folder
    from vhetnet.terminal.progress import Progress
    from vhetnet.terminal.summary import conclude

    if resume and (out is None or overwrite):
        raise InputError("--resume needs --out, the folder of the run to go on with, and excludes --overwrite")
    flags = {"method": method, "solver": solver, "seed": seed, "run__epochs": epochs, "run__deadline_s": deadline}
    patience = FOREVER_S if wait == 0 else wait
    loaded = load_scenario(scenario, options.overrides(assignments, **flags, run__join_timeout_s=patience))
    check_solver(loaded.solver)
    endpoint, name = checked_endpoint(bind, keys is not None or insecure), new_run_name()
    allowed = None if keys is None else coordinator_keys(keys, [station.name for station in loaded.stations])
    with ExitStack() as stack:
        progress = stack.enter_context(closing(Progress()))
        listener = stack.enter_context(closing(Listener(endpoint, allowed, progress.notice)))
        folder = out if resume and out and (out / RESULT).exists() else fresh_folder(out or RUNS / name, overwrite)
        records = stack.enter_context(closing(Records(loaded, folder, name, listener.encrypted)))
        resumed = f", from epoch {records.epochs}" * bool(records.epochs)
        progress.notice(
            f"listening on {listener.endpoint}{' with keys' * listener.encrypted}; writing {folder}{resumed}"
        )
        record = Coordinator(loaded, listener, records, progress).run()
    conclude(record, folder, report)
