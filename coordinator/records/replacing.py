"""Replacing earlier results so that nothing is lost if the new run comes to nothing.

The old files are set aside in a hidden folder. They are deleted once the new run has beams, and else put back. Each
stage has its own folder name, so that the next command can finish what a kill has cut short.
"""

import shutil
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from vhetnet.common.system.files import remove_unfinished, writing
from vhetnet.coordinator.records.layout import CHECKPOINT, RESULT, STATUS, run_files, station_files

MOVING, SET_ASIDE, DISCARDED = ".vhetnet-moving", ".vhetnet-earlier", ".vhetnet-discarded"


def set_aside(folder: Path, files: Iterable[Path]) -> None:
    with writing(folder):
        (folder / MOVING).mkdir(exist_ok=True)
        for path in files:
            _move(path, folder / MOVING / path.relative_to(folder))
            _remove_empty_parents(path, folder)
        (folder / MOVING).rename(folder / SET_ASIDE)


def discard_earlier(folder: Path) -> None:
    """Delete what was set aside. Gigabytes take a while, so a thread does it."""
    if (folder / SET_ASIDE).exists():
        with writing(folder):
            (folder / SET_ASIDE).rename(folder / DISCARDED)
        threading.Thread(target=shutil.rmtree, args=(folder / DISCARDED, True)).start()


def put_back(folder: Path) -> bool:
    """Undo `set_aside`, in place of whatever the new run has written. Return whether there was anything to undo."""
    aside, moving = folder / SET_ASIDE, folder / MOVING
    with writing(folder):
        if aside.exists():
            compared = [folder / result.parent.name for result in aside.glob(f"*/{RESULT}")]
            for run in (folder, *compared):
                for path in (*run_files(run), *station_files(run)):
                    path.unlink()
            aside.rename(moving)
        if not moving.exists():
            return False
        for path in [path for path in moving.rglob("*") if not path.is_dir()]:
            _move(path, folder / path.relative_to(moving))
        shutil.rmtree(moving)
    return True


def recover(folder: Path) -> None:
    """Finish what a killed command has left half done."""
    shutil.rmtree(folder / DISCARDED, ignore_errors=True)
    put_back(folder)
    with writing(folder):
        remove_unfinished(folder, (RESULT, CHECKPOINT, STATUS))


def _move(path: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.move(path, target)  # a station's folder may be another file system


def _remove_empty_parents(path: Path, folder: Path) -> None:
    with suppress(OSError):
        for parent in path.relative_to(folder).parents[:-1]:
            (folder / parent).rmdir()
