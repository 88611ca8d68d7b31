"""`vhetnet compare`: several methods on the same channels."""

import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vhetnet.cli import options
from vhetnet.cli.channel_options import NetworkFlags, with_channel_flags

if TYPE_CHECKING:
    from vhetnet.common.scenario import Scenario


@with_channel_flags
def compare(
    scenario: options.ScenarioArgument = None,
    methods: Annotated[
        str | None,
        typer.Option(
            metavar="M,M,...",
            help="Such as price,track or a module:Name. The default leaves out track, joint-track, single-cell.",
        ),
    ] = None,
    solver: options.SolverOption = None,
    seed: options.SeedOption = None,
    deadline: options.DeadlineOption = None,
    assignments: options.SetOption = None,
    out: options.OutOption = None,
    overwrite: options.OverwriteOption = False,
    log_values: options.LogValuesOption = False,
    bound: options.BoundOption = False,
    curves: options.CurvesOption = False,
    report: options.ReportOption = True,
    *,
    channel: NetworkFlags,
) -> None:
    """Run several methods as real processes on the same channels, and print one table."""
    from vhetnet.cli.ending import draw_report
    from vhetnet.common.basics.errors import InputError
    from vhetnet.common.methods import METHODS
    from vhetnet.common.methods.idle_keys import idle_warnings
    from vhetnet.common.scenario import load_scenario
    from vhetnet.common.system.files import file_name, write_json
    from vhetnet.common.system.locks import FolderLock
    from vhetnet.common.system.process import to_stderr
    from vhetnet.coordinator.records.layout import new_run_name
    from vhetnet.coordinator.records.replacing import discard_earlier
    from vhetnet.coordinator.records.result import EXIT_CODES
    from vhetnet.launch import same_frames
    from vhetnet.launch.folders import COMPARISON, CURVES, Claim, new_folder_name
    from vhetnet.launch.local_run import run_locally
    from vhetnet.studies.curves import CURVE_COLUMNS, last_epochs_curve, mean_curve
    from vhetnet.studies.export import write_csv
    from vhetnet.studies.network_bound import NOT_FOR_TRACKING, check_bound, last_epochs_bounds
    from vhetnet.terminal.comparison import FORMAT_VERSION, bound_sentences, comparison_table, row_of
    from vhetnet.terminal.progress import Progress

    given = channel.overrides(
        scenario,
        options.overrides(
            assignments, solver=solver, seed=seed, run__deadline_s=deadline, run__log_values=log_values or None
        ),
    )
    home = None if scenario is None else scenario.parent
    names = methods.split(",") if methods else METHODS
    wanted = _served([load_scenario(scenario, given | {"method": name}) for name in names], home)
    scenarios = {each.method: each for each in same_frames.with_same_fading(wanted)}
    if live := [s.name for s in wanted[0].stations if s.csi is not None and s.csi.is_live]:
        raise InputError(
            f"station '{live[0]}' has a live source, so the channels would differ; compare on a saved file"
        )
    if wanted[0].run.epochs == 0:
        raise InputError("a comparison must end; set run.epochs to 1 or more")
    if bound:
        check_bound(wanted[0])
        if any(map(same_frames.steers_frames, wanted)):
            raise InputError(NOT_FOR_TRACKING)
    if curves and (any(map(same_frames.steers_frames, wanted)) or not wanted[0].evaluate):
        raise InputError("--curves scores the rounds of a solve; leave out methods that track, and `evaluate = false`")
    idle = idle_warnings(wanted, "run")
    for warning in idle:
        to_stderr(f"warning: {warning}")
    folder, rows = out or new_folder_name("compare"), {}
    tracked, results = None, {}
    frames: list[int] = []
    with Claim(folder, overwrite, parts=[file_name(method) for method in scenarios]) as claim:
        for each in sorted(scenarios.values(), key=same_frames.steers_frames, reverse=True):
            method, own, steers = each.method, folder / file_name(each.method), same_frames.steers_frames(each)
            if tracked is not None and frames and not steers:
                each = same_frames.on_frames(each, frames, tracked)
            with FolderLock(own), closing(Progress(f"{method}: ")) as progress:
                ending = run_locally(each, home, own, new_run_name(), progress, claim.make_room)
            if ending.stopped:
                raise KeyboardInterrupt
            if steers and not frames and not all(map(same_frames.steers_frames, wanted)):
                tracked, frames = ending.result, same_frames.scored_frames(each, ending.result)
            rows[method] = row_of(same_frames.over_frames(ending.result, own, frames))
            results[method] = ending.result
            discard_earlier(folder)
            done = [name for name in scenarios if name in rows]
            listed = [rows[name] for name in done]
            record: dict[str, Any] = {"format_version": FORMAT_VERSION, "methods": done, "rows": listed}
            record |= {key: value for key, value in (("frames", frames), ("warnings", idle)) if value}
            write_json(folder / COMPARISON, record)
        print(comparison_table(listed), *same_frames.remarks(frames), sep="\n", flush=True)
        if bound:
            record |= last_epochs_bounds(wanted[0], home, ending.result["epoch"])
            write_json(folder / COMPARISON, record)
            print(*bound_sentences(record), sep="\n")
        if curves:
            scored = {name: results[name] for name in done if results[name]["pf"] is not None}
            record["curves"] = {name: last_epochs_curve(scenarios[name], home, own) for name, own in scored.items()}
            write_json(folder / COMPARISON, record)
            points = ([name, *point.cells()] for name, own in record["curves"].items() for point in mean_curve([own]))
            write_csv(folder / CURVES, CURVE_COLUMNS, points)
            print(f"PF against rounds, bytes and time: {folder / CURVES}")
        print(f"\nFolder:     {folder}", flush=True)
        if report:
            draw_report(folder)
    sys.exit(max(EXIT_CODES[row["status"]] for row in listed))


def _served(wanted: list["Scenario"], home: Path | None) -> list["Scenario"]:
    """Leave out, with a remark, each method that cannot serve its scenario. If none can, say why the first cannot."""
    from vhetnet.common.methods import find_method
    from vhetnet.common.methods.choice import check_method, refusal
    from vhetnet.common.system.process import to_stderr

    refusals = {each.method: refusal(find_method(each.method, home), each) for each in wanted}
    served = [each for each in wanted if refusals[each.method] is None]
    for each in served or wanted:
        check_method(each, home)
    for method, unserved in refusals.items():
        if unserved is not None:
            to_stderr(f"note: {method} is left out, as it cannot serve {unserved}")
    return served
