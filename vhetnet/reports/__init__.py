"""report.html: one self-contained page for a run, a comparison or a study. matplotlib loads only when one is drawn."""

from importlib import import_module
from pathlib import Path

from vhetnet.common.errors import InputError

KINDS = {"study.json": "study", "comparison.json": "comparison", "result.json": "run"}
"""The file that marks each kind of folder, and the module that draws it."""


def write_report(folder: Path, out: Path | None = None) -> Path:
    """Draw the results in `folder` as report.html in `out`, by default the same folder, and return its path."""
    marker = next((folder / name for name in KINDS if (folder / name).is_file()), None)
    if marker is None:
        found = f"holds none of {', '.join(KINDS)}" if folder.is_dir() else "is no folder"
        raise InputError(f"{folder} {found}; give the --out folder of a run, a comparison or a study")
    out = out or folder
    if any((out / name).exists() for name in KINDS) and not out.samefile(folder):
        raise InputError(f"{out} holds other results, whose report this would replace; choose another --out")
    from vhetnet.reports.page import write_page
    from vhetnet.reports.style import styled

    with styled():
        try:
            page = import_module(f"{__name__}.{KINDS[marker.name]}").compose(folder, out)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"cannot draw {folder}: its files are damaged or incomplete ({error!r:.200})") from None
        return write_page(page, out / "report.html")
