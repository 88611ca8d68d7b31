"""The files of a run's folder, and how to tell them from a user's files that only resemble them."""

import json
import os
import time
from pathlib import Path
from typing import Any

from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.beams import BEAM_FILES
from vhetnet.coordinator.records.logs import LOGS, has_parts, rotated_parts

RESULT = "result.json"
CHECKPOINT = "checkpoint.json"
STATUS = "status.json"
REPORT = "report.html"
STATION = "station.json"

OUR_KEYS = {
    RESULT: {"format_version", "run", "traffic"},
    CHECKPOINT: {"format_version", "run", "traffic"},
    STATUS: {"format_version", "run", "stations"},
    STATION: {"format_version", "run", "station"},
    "wire.jsonl": {"epoch", "direction", "wire_bytes"},
    "rounds.jsonl": {"epoch", "round", "stage"},
    "epochs.jsonl": {"epoch", "status", "rounds"},
    "events.jsonl": {"epoch", "event", "station"},
}
"""Some keys of each file, or of each of its lines."""


def new_run_name() -> str:
    return f"{time.strftime('%Y%m%d-%H%M%S')}-{os.urandom(2).hex()}"


def holds_run(folder: Path) -> bool:
    """Raises if a name that a coordinator needs is taken by another's file."""
    named, rotated = _named_files(folder), has_parts(folder)
    others = [path for path in named if _is_anothers(path, alone=len(named) == 1 and not rotated)]
    if others:
        raise InputError(f"{others[0]} was not written by vhetnet, which needs that name; choose another --out")
    return bool(named) or rotated


def run_files(folder: Path) -> list[Path]:
    """What a coordinator has left in the folder. Raises as `holds_run` does."""
    if not holds_run(folder):
        return []
    return [*_named_files(folder), *(part for name in LOGS for part in rotated_parts(folder, name))]


def station_files(folder: Path) -> list[Path]:
    """What agents have left in the folder."""
    markers = [marker for marker in folder.glob(f"stations/*/{STATION}") if not _is_anothers(marker, alone=False)]
    paths = [marker.with_name(name) for marker in markers for name in (*BEAM_FILES.values(), STATION)]
    return [path for path in paths if path.exists()]


def read_if_whole(path: Path) -> Any:
    """The value in a JSON file, or None if a kill or a power cut has left none."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check its owner and mode") from None


def _named_files(folder: Path) -> list[Path]:
    return [folder / name for name in OUR_KEYS if name != STATION and (folder / name).exists()]


def _is_anothers(path: Path, alone: bool) -> bool:
    """A file that cannot be read as JSON is taken for one of ours that was damaged, if it is empty or not `alone`."""
    if not path.is_file():
        return True
    if path.suffix == ".json":
        value = read_if_whole(path)
    else:
        try:
            with path.open("rb") as file:
                value = json.loads(file.readline(1 << 24))
        except (OSError, ValueError):
            value = None
    if value is None:
        return alone and path.stat().st_size > 0
    return not (isinstance(value, dict) and OUR_KEYS[path.name] <= value.keys())
