"""The first and last words of `vhetnet run` and `vhetnet coordinator`."""

import shlex
import sys
from collections.abc import Callable
from pathlib import Path

from vhetnet.common.basics.errors import VhetnetError
from vhetnet.common.methods.idle_keys import idle_warnings
from vhetnet.common.methods.key_needs import Caller
from vhetnet.common.scenario import Scenario
from vhetnet.common.system.process import to_stderr
from vhetnet.coordinator.process import Ending
from vhetnet.coordinator.records.result import EXIT_CODES
from vhetnet.terminal.summary import summary


def tell_of_idle_keys(scenario: Scenario, caller: Caller, notice: Callable[[str], None]) -> None:
    """At the start of a run that may go on for days. That of a single solve says so soon enough, in its summary."""
    if scenario.run.epochs not in (None, 1):
        for warning in idle_warnings([scenario], caller):
            notice(f"warning: {warning}")


def end_run(ending: Ending, folder: Path, report: bool | None) -> None:
    """Print the summary and exit. A run that was told to stop draws no report unasked, as that takes seconds."""
    if report is None and ending.stopped:
        to_stderr(f"stopped; `vhetnet report {shlex.quote(str(folder))}` draws the report")
    pointer = f"Each message: vhetnet traffic {shlex.quote(str(folder))} --messages"
    print(*summary(ending.result), pointer, f"\nRun folder: {folder}", sep="\n", flush=True)
    if not ending.stopped if report is None else report:
        draw_report(folder)
    sys.exit(EXIT_CODES[ending.result["status"]])


def draw_report(folder: Path) -> None:
    from vhetnet.reports import write_report

    try:
        print(f"Report:     {write_report(folder)}")
    except VhetnetError as error:
        raise VhetnetError(f"{error}; the results are saved, and `vhetnet report` draws the page again") from None
