"""A study's folder: its definition in study.json, and a record per solve in results.sqlite."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NotRequired, TypedDict, cast

from vhetnet import __version__
from vhetnet.common.errors import InputError, VhetnetError
from vhetnet.common.files import read_json, write_json, writing
from vhetnet.studies.fingerprint import fingerprint
from vhetnet.studies.records import Solved, SolveRecord
from vhetnet.studies.study import FORMAT_VERSION, Settings, Study, StudyRecord

DEFINITION, DATABASE = "study.json", "results.sqlite"
OUTPUTS = (
    DATABASE, f"{DATABASE}-journal", "summary.csv", "networks.csv", "percentiles.csv", "differences.csv", "report.html",
    "plan.json", "users.geojson", "users.csv", "backhaul.geojson", "backhaul.csv",
)  # fmt: skip
OUTPUT_FOLDERS = {"figures": ("*.png", "*.pdf"), "tables": ("*.csv",)}
SCHEMA = """CREATE TABLE IF NOT EXISTS solves (
    network INTEGER, "case" TEXT, status TEXT, record TEXT, PRIMARY KEY ("case", network))"""


class StudyFacts(TypedDict):
    """What study.json holds beside the `StudyRecord`."""

    vhetnet: str
    earlier_releases: NotRequired[list[str]]  # others that have added solves
    fingerprint: str
    settings: Settings  # of the first case, defaults included


def read_study(folder: Path) -> tuple[Study, StudyFacts]:
    record = read_json(folder / DEFINITION, FORMAT_VERSION)
    try:
        facts = StudyFacts(
            vhetnet=record["vhetnet"],
            earlier_releases=record.get("earlier_releases", []),
            fingerprint=record["fingerprint"],
            settings=record["settings"],
        )
        return Study.from_record(cast(StudyRecord, record)), facts
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / DEFINITION} is damaged ({error!r}); restore it, or run the study again") from None


def check_folder(folder: Path) -> None:
    """Refuse what is neither a study's folder, an empty one, nor a name for a new one."""
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; give --out a folder")
        visible = [path.name for path in folder.glob("*") if not path.name.startswith(".")]
    if visible and DEFINITION not in visible:
        raise InputError(f"{folder} holds files that are no study; give --out a new or empty folder")


def claim(folder: Path, study: Study, overwrite: bool) -> None:
    """Make `folder` this study's. One that holds the same study is resumed; anything else is left alone."""
    check_folder(folder)
    facts = StudyFacts(
        vhetnet=__version__,
        fingerprint=fingerprint(study),
        settings=study.cases[0].scenario(study.document).model_dump(mode="json"),
    )
    if (folder / DEFINITION).exists() and overwrite:
        with writing(folder):
            _clear(folder)
    elif (folder / DEFINITION).exists():
        earlier, earlier_facts = read_study(folder)
        stored = earlier_facts["fingerprint"]
        if stored != facts["fingerprint"] and not _extends(study, earlier, stored):
            raise InputError(
                f"{folder} holds a study with other settings, methods or channel files; choose another --out, or "
                "replace it with --overwrite"
            )
        releases = dict.fromkeys([*earlier_facts["earlier_releases"], earlier_facts["vhetnet"]])
        facts["earlier_releases"] = [release for release in releases if release != __version__]
    write_json(folder / DEFINITION, {**study.record(), **facts})


def _extends(study: Study, earlier: Study, stored_fingerprint: str) -> bool:
    """Whether `study` is the stored reproduction with further cases, from more parts or from a later release."""
    cases = {case.key: case for case in study.cases}
    if study.kind != "reproduce" or any(case.key not in cases for case in earlier.cases):
        return False
    return fingerprint(replace(study, cases=tuple(cases[case.key] for case in earlier.cases))) == stored_fingerprint


def _clear(folder: Path) -> None:
    for name in OUTPUTS:
        (folder / name).unlink(missing_ok=True)
    for name, patterns in OUTPUT_FOLDERS.items():
        for path in [path for pattern in patterns for path in (folder / name).glob(pattern)]:
            path.unlink()
        with suppress(OSError):
            (folder / name).rmdir()


class Store:
    """Each `add` is one transaction, so a kill leaves whole records only."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def add(self, solved: list[Solved]) -> None:
        rows = [(network, key, record["status"], json.dumps(record)) for network, key, record in solved]
        with self._connection:
            self._connection.executemany("INSERT OR REPLACE INTO solves VALUES (?, ?, ?, ?)", rows)

    def done(self) -> set[tuple[int, str]]:
        """What a resumed study skips. Failed solves are tried again, since their cause may have passed."""
        return set(self._connection.execute("""SELECT network, "case" FROM solves WHERE status != 'failed'"""))

    def records(self, key: str, networks: range) -> dict[int, SolveRecord]:
        query = 'SELECT network, record FROM solves WHERE "case" = ? ORDER BY network'
        rows = self._connection.execute(query, (key,)).fetchall()
        return {network: json.loads(text) for network, text in rows if network in networks}


@contextmanager
def open_store(folder: Path) -> Iterator[Store]:
    path = folder / DATABASE
    try:
        with closing(sqlite3.connect(path, timeout=60)) as connection:
            connection.execute(SCHEMA)
            yield Store(connection)
    except sqlite3.OperationalError as error:
        raise VhetnetError(f"cannot use {path}: {error}; check its permissions and the free space") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"{path} is damaged ({error}); run the study again with --overwrite") from None
