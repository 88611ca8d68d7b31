"""The last words of `vhetnet run` and `vhetnet coordinator`."""

import shlex
from pathlib import Path

from vhetnet.common.process import to_stderr
from vhetnet.coordinator.process import Ending
from vhetnet.terminal.summary import conclude


def end_run(ending: Ending, folder: Path, report: bool | None) -> None:
    """Print the summary and exit. A run that was told to stop draws no report unasked, as that takes seconds."""
    if report is None and ending.stopped:
        to_stderr(f"stopped; `vhetnet report {shlex.quote(str(folder))}` draws the report")
    conclude(ending.result, folder, not ending.stopped if report is None else report)
