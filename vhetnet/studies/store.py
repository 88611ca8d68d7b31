"""A study's folder: its definition in study.json, and a record per solve in results.sqlite."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from vhetnet import __version__
from vhetnet.common.errors import InputError, VhetnetError
from vhetnet.common.files import read_json, write_json, writing
from vhetnet.studies.fingerprint import fingerprint
from vhetnet.studies.study import FORMAT_VERSION, Study

DEFINITION, DATABASE = "study.json", "results.sqlite"
OUTPUTS = DATABASE, f"{DATABASE}-journal", "summary.csv", "networks.csv", "report.html"
OUTPUT_FOLDERS = {"figures": ("*.png", "*.pdf"), "tables": ("*.csv",)}
SCHEMA = """CREATE TABLE IF NOT EXISTS solves (
    network INTEGER, "case" TEXT, status TEXT, record TEXT, PRIMARY KEY ("case", network))"""


def read_study(folder: Path) -> tuple[Study, dict[str, Any]]:
    """The study, and all of study.json."""
    record = read_json(folder / DEFINITION, FORMAT_VERSION)
    try:
        return Study.from_record(record), record
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / DEFINITION} is damaged ({error!r}); restore it, or run the study again") from None


def claim(folder: Path, study: Study, overwrite: bool) -> None:
    """Make `folder` this study's. One that holds the same study is resumed; anything else is left alone."""
    releases: list[str] = []
    with writing(folder):
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file; give --out a folder")
        if not (folder / DEFINITION).exists():
            if folder.exists() and any(not path.name.startswith(".") for path in folder.iterdir()):
                raise InputError(f"{folder} holds files that are no study; give --out a new or empty folder")
        elif overwrite:
            _clear(folder)
        else:
            earlier, definition = read_study(folder)
            if not _continues(study, earlier, definition.get("fingerprint")):
                raise InputError(
                    f"{folder} holds a study with other settings, methods or channel files; choose another --out, or "
                    "replace it with --overwrite"
                )
            releases = [*definition.get("earlier_releases", []), definition["vhetnet"]]
    facts = {
        "vhetnet": __version__,
        "earlier_releases": [release for release in dict.fromkeys(releases) if release != __version__],
        "fingerprint": fingerprint(study),
        "settings": study.cases[0].scenario(study.document).model_dump(mode="json"),
    }
    write_json(folder / DEFINITION, study.record() | facts)


def _continues(study: Study, earlier: Study, stored_fingerprint: str | None) -> bool:
    """Whether the stored solves are solves of `study`. A later release may have added cases to a reproduction."""
    if study.kind == "reproduce":
        cases = {case.key: case for case in study.cases}
        study = replace(study, cases=tuple(cases[case.key] for case in earlier.cases if case.key in cases))
    return fingerprint(study) == stored_fingerprint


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

    def add(self, solved: list[tuple[int, str, dict[str, Any]]]) -> None:
        rows = [(network, key, record["status"], json.dumps(record)) for network, key, record in solved]
        with self._connection:
            self._connection.executemany("INSERT OR REPLACE INTO solves VALUES (?, ?, ?, ?)", rows)

    def done(self) -> set[tuple[int, str]]:
        """What a resumed study skips. Failed solves are tried again, since their cause may have passed."""
        return set(self._connection.execute("""SELECT network, "case" FROM solves WHERE status != 'failed'"""))

    def records(self, key: str, networks: range) -> dict[int, dict[str, Any]]:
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
