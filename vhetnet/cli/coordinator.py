"""`vhetnet coordinator`: the coordinator alone, for agents that are started elsewhere."""

import sys
from contextlib import ExitStack, closing
from typing import Annotated

import typer

from vhetnet.cli import options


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
    log_values: options.LogValuesOption = False,
    metrics: options.MetricsOption = None,
    report: options.RunReportOption = None,
) -> None:
    """Wait for one agent per station, run the method with them, and keep the records. It opens no channel."""
    from vhetnet.cli.ending import end_run, tell_of_idle_keys
    from vhetnet.common import kernel
    from vhetnet.common.basics.errors import InputError, VhetnetError
    from vhetnet.common.methods.choice import check_method
    from vhetnet.common.scenario import load_scenario
    from vhetnet.common.settings.run import FOREVER_S
    from vhetnet.common.system.process import to_stderr
    from vhetnet.common.wire.keys import COORDINATOR, coordinator_keys, exposed_key
    from vhetnet.common.wire.link import checked_endpoint
    from vhetnet.coordinator.monitoring.health import serving_metrics
    from vhetnet.coordinator.network.listener import Listener
    from vhetnet.coordinator.process import Coordinator
    from vhetnet.coordinator.records.folder import Records
    from vhetnet.coordinator.records.layout import new_run_name
    from vhetnet.launch.farewell import tell_agents
    from vhetnet.launch.folders import RUNS, Claim
    from vhetnet.terminal.progress import Progress

    if resume and (out is None or overwrite):
        raise InputError("--resume needs --out, the folder of the run to go on with, and excludes --overwrite")
    flags = {"method": method, "solver": solver, "seed": seed, "run__epochs": epochs, "run__deadline_s": deadline}
    patience = FOREVER_S if wait == 0 else wait
    given = options.overrides(
        assignments, **flags, run__join_timeout_s=patience, run__metrics=metrics, run__log_values=log_values or None
    )
    endpoint = checked_endpoint(bind, keys is not None or insecure)
    process = untold = None
    try:
        loaded, name = load_scenario(scenario, given), new_run_name()
        stations = untold = [each.name for each in loaded.cooperation.agents]
        check_method(loaded, None if scenario is None else scenario.parent)
        kernel.path()
        with Claim(out or RUNS / name, overwrite, resume) as claim:
            allowed = None if keys is None else coordinator_keys(keys, stations, may_be_revoked=claim.resumes)
            with ExitStack() as stack:
                progress = stack.enter_context(closing(Progress()))
                listener = stack.enter_context(closing(Listener(endpoint, allowed, len(stations))))
                served = stack.enter_context(serving_metrics(loaded.run.metrics))
                claim.make_room()
                records = Records(loaded, claim.folder, name, listener.encrypted, progress.notice, claim.resumes)
                stack.enter_context(closing(records))
                if keys is not None and (warning := exposed_key(keys, COORDINATOR)) is not None:
                    records.events.add("warning", None, warning)
                tell_of_idle_keys(loaded, "coordinator", progress.notice)
                process = Coordinator(listener, records, progress, served, announce=True)
                ending = process.run()
            end_run(ending, claim.folder, report)
    except VhetnetError as error:
        to_stderr(f"error: {error}")
        if process is None:
            tell_agents(endpoint, keys, untold, f"it cannot start: {error}", final=False)
        else:
            tell_agents(endpoint, keys, process.untold, f"the run has failed: {error}", final=not process.may_go_on)
        sys.exit(error.exit_code)
