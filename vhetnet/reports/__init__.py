"""report.html: one self-contained page for a run, a comparison or a study. matplotlib loads only when one is drawn."""

import warnings
from importlib import import_module
from pathlib import Path

from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.basics.words import listed
from vhetnet.reports.choices import Choices

KINDS = {"study.json": "study", "comparison.json": "comparison", "result.json": "run"}
"""The file that marks each kind of folder, and the module that draws it."""


def write_report(folder: Path, out: Path | None = None, choices: Choices | None = None) -> Path:
    """Draw the results in `folder` as report.html in `out`, by default the same folder, and return its path."""
    marker = next((folder / name for name in KINDS if (folder / name).is_file()), None)
    if marker is None:
        found = f"holds none of {', '.join(KINDS)}" if folder.is_dir() else "is no folder"
        raise InputError(f"{folder} {found}; give the --out folder of a run, a comparison or a study")
    out = out or folder
    if any((out / name).exists() for name in KINDS) and not out.samefile(folder):
        raise InputError(f"{out} holds other results, whose report this would replace; choose another --out")
    from vhetnet.reports.labels import Labels
    from vhetnet.reports.page import prepare, write_page
    from vhetnet.reports.style import styled

    kind, choices = KINDS[marker.name], choices or Choices()
    labels = Labels(choices.labels)
    with styled():
        try:
            page = import_module(f"{__name__}.{kind}").compose(folder, out, choices)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"cannot draw {folder}: its files are damaged or incomplete ({error!r:.200})") from None
        prepare(page, labels)
        path = write_page(page, out / "report.html")
        if kind == "study":
            from vhetnet.reports.study_files import save_files

            save_files(page, out, choices.column_mm, labels)
    if labels.unused:
        warnings.warn(f"--label: the report has nothing named {listed(labels.unused)}", InputWarning, stacklevel=2)
    if choices.figures and not page.has_choice_of_figures:
        warnings.warn("--figures has no effect here: only a sweep with --vary has a choice", InputWarning, stacklevel=2)
    return path
