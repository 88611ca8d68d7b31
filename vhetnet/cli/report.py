"""`vhetnet report`: draw the page of a run, a comparison or a study again."""

from pathlib import Path
from typing import Annotated

import typer


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run, a comparison or a study.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: into that folder.", show_default=False)
    ] = None,
) -> None:
    """Draw report.html from stored results, without solving again."""
    from vhetnet.reports import write_report

    print(write_report(folder, out))
