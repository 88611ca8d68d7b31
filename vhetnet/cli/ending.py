"""The last words of `vhetnet run` and `vhetnet coordinator`."""

import shlex
import sys
from pathlib import Path

from vhetnet.common.errors import VhetnetError
from vhetnet.common.process import to_stderr
from vhetnet.coordinator.process import Ending
from vhetnet.coordinator.records.result import EXIT_CODES
from vhetnet.terminal.summary import summary


def end_run(ending: Ending, folder: Path, report: bool | None) -> None:
    """Print the summary and exit. A run that was told to stop draws no report unasked, as that takes seconds."""
    if report is None and ending.stopped:
        to_stderr(f"stopped; `vhetnet report {shlex.quote(str(folder))}` draws the report")
    print("\n".join(summary(ending.result)), f"\nRun folder: {folder}", sep="\n", flush=True)
    if not ending.stopped if report is None else report:
        draw_report(folder)
    sys.exit(EXIT_CODES[ending.result["status"]])


def draw_report(folder: Path) -> None:
    from vhetnet.reports import write_report

    try:
        print(f"Report:     {write_report(folder)}")
    except VhetnetError as error:
        raise VhetnetError(f"{error}; the results are saved, and `vhetnet report` draws the page again") from None
