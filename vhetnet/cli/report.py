"""`vhetnet report`: draw the page of a run, a comparison or a study again."""

from pathlib import Path
from typing import Annotated

import typer

from vhetnet.cli.options import ColumnOption, FiguresOption, LabelOption


def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a run, a comparison or a study.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write. Default: into that folder.", show_default=False)
    ] = None,
    figures: FiguresOption = None,
    labels: LabelOption = None,
    column_mm: ColumnOption = None,
) -> None:
    """Draw report.html from stored results, without solving again."""
    from vhetnet.reports import write_report
    from vhetnet.reports.choices import Choices

    print(write_report(folder, out, Choices.of_flags(figures, labels, column_mm)))
