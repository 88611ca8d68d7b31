"""Choosing where to write, without ever replacing earlier results unasked."""

from pathlib import Path

from vhetnet.common.errors import InputError
from vhetnet.common.files import writing
from vhetnet.common.methods import METHODS
from vhetnet.coordinator.records.folder import clear, new_run_name, run_files

RUNS = Path("runs")
COMPARISON = "comparison.json"


def fresh_folder(out: Path | None, overwrite: bool, label: str = "") -> Path:
    """`out`, cleared of an earlier run or comparison if `overwrite` allows it; by default a new folder in runs/."""
    folder = out or RUNS / f"{new_run_name()}{'-' * bool(label)}{label}"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file; give --out a folder")
    compared = (folder / COMPARISON).exists()
    if compared or run_files(folder):
        if not overwrite:
            raise InputError(f"{folder} holds an earlier run; choose another --out, or pass --overwrite to replace it")
        for part in [folder, *(folder / method for method in METHODS if compared)]:
            clear(part)
        with writing(folder):
            (folder / COMPARISON).unlink(missing_ok=True)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    return folder
