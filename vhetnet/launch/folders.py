"""Choosing where to write, without ever replacing earlier results unasked, or sharing a folder with another run."""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Self

from vhetnet.common.basics.errors import InputError
from vhetnet.common.system.files import file_name, writing
from vhetnet.common.system.locks import FolderLock, is_locked
from vhetnet.common.system.process import to_stderr
from vhetnet.coordinator.records.layout import REPORT, holds_run, new_run_name, read_if_whole, run_files, station_files
from vhetnet.coordinator.records.replacing import put_back, recover, set_aside

RUNS = Path("runs")
COMPARISON = "comparison.json"
CURVES = "curves.csv"
STUDY = "study.json"


def new_folder_name(label: str) -> Path:
    return RUNS / f"{new_run_name()}-{label}"


def new_folder(label: str) -> Path:
    """A new, empty folder in runs/."""
    folder = new_folder_name(label)
    with writing(folder):
        folder.mkdir(parents=True)
    return folder


class Claim:
    """`with Claim(...)` locks the folder, and refuses one with earlier results unless told to replace or resume them.

    `parts` are the subfolders that a comparison will write. What `make_room` has set aside is put back on leaving,
    unless the new run has had beams by then.
    """

    def __init__(self, folder: Path, overwrite: bool, resume: bool = False, parts: Sequence[str] = ()) -> None:
        self.folder, self._overwrite, self._may_resume, self._parts = folder, overwrite, resume, parts
        self.resumes = False  # whether there is a run to go on with
        self._earlier: list[Path] = []
        self._exits = ExitStack()

    def __enter__(self) -> Self:
        folder = self.folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; give --out a folder")
        with ExitStack() as exits:
            if not folder.exists():
                exits.callback(_remove_if_empty, folder)
            exits.enter_context(FolderLock(folder))
            recover(folder)
            self.resumes = self._may_resume and holds_run(folder)
            if not self.resumes:
                self._earlier = self._earlier_results()
            if self._earlier and not self._overwrite:
                raise InputError(
                    f"{folder} holds an earlier run; choose another --out, or pass --overwrite to replace it"
                )
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._exits:
            if put_back(self.folder):
                to_stderr(f"the earlier run in {self.folder} is kept, as the new one has no beams")

    def make_room(self) -> None:
        """Call it once everything that can be checked beforehand has been."""
        earlier, self._earlier = self._earlier, []
        if earlier:
            set_aside(self.folder, earlier)

    def _earlier_results(self) -> list[Path]:
        folder, parts = self.folder, list(self._parts)
        if (folder / STUDY).exists():
            raise InputError(f"{folder} holds a study; choose another --out")
        compared = (folder / COMPARISON).exists()
        if compared:
            parts += [file_name(method) for method in _compared_methods(folder / COMPARISON)]
        files = _results_in(folder, compared)
        for part in (folder / name for name in dict.fromkeys(parts)):
            if is_locked(part):
                raise InputError(f"{part} is in use by another vhetnet; stop that one, or choose another --out")
            files += _results_in(part, compared=False)
        return files


def _results_in(folder: Path, compared: bool) -> list[Path]:
    files = run_files(folder)
    if compared:
        files += [folder / COMPARISON, *folder.glob(CURVES)]
    if (folder / REPORT).exists():
        if not files:
            raise InputError(f"{folder / REPORT} belongs to no run there, and would be replaced; choose another --out")
        files.append(folder / REPORT)
    return [*files, *station_files(folder)] if files else []


def _compared_methods(path: Path) -> list[str]:
    comparison = read_if_whole(path)
    if comparison is None:
        return []
    if not (isinstance(comparison, dict) and comparison.keys() >= {"format_version", "methods", "rows"}):
        raise InputError(f"{path} was not written by vhetnet, which needs that name; choose another --out")
    return [str(method) for method in comparison["methods"]]


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
