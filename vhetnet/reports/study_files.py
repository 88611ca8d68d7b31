"""The files that a study's page leaves beside it, in figures/ and tables/."""

from pathlib import Path

from vhetnet.common.system.files import write_text
from vhetnet.reports.for_paper import save_panels, save_whole
from vhetnet.reports.labels import Labels
from vhetnet.reports.latex import latex_table
from vhetnet.reports.page import Chart, Page, PageTable
from vhetnet.studies.export import write_csv

MOST_LATEX_ROWS = 60
"""A longer table fits no page of a paper."""


def save_files(page: Page, out: Path, column_mm: float, labels: Labels) -> None:
    for part in (part for section in page.sections for part in section.parts):
        if isinstance(part, PageTable) and part.name != "settings":
            write_csv(out / "tables" / f"{part.name}.csv", part.columns, part.rows)
            if page.for_paper and len(part.rows) <= MOST_LATEX_ROWS:
                write_text(out / "tables" / f"{part.name}.tex", latex_table(part.for_paper(), labels.formulas))
        elif isinstance(part, Chart):
            save_whole(part, out / "figures", "png")
            if page.for_paper:
                save_panels(part, out / "figures", column_mm, labels)
            else:
                save_whole(part, out / "figures", "pdf")
