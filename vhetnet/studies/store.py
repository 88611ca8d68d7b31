"""A study's folder: its definition in study.json, and a record per solve in results.sqlite."""

import json
import sqlite3
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import cast

from vhetnet import __version__
from vhetnet.common.basics.errors import InputError, InputWarning, VhetnetError
from vhetnet.common.basics.words import counted, listed
from vhetnet.common.system.files import read_json, write_json, writing
from vhetnet.common.system.own_code import edited_since_loading
from vhetnet.studies.corrections import CORRECTIONS
from vhetnet.studies.fingerprint import Inputs, fingerprint
from vhetnet.studies.records import Solved, SolveRecord
from vhetnet.studies.resume import as_resumed
from vhetnet.studies.study import BOUND, FORMAT_VERSION, Study, StudyFacts, StudyRecord

DEFINITION, DATABASE = "study.json", "results.sqlite"
OUTPUTS = (
    DATABASE, f"{DATABASE}-journal", "summary.csv", "networks.csv", "percentiles.csv", "differences.csv", "report.html",
    "plan.json", "users.geojson", "users.csv", "backhaul.geojson", "backhaul.csv", "curves.csv",
)  # fmt: skip
PLAN_OUTPUTS = "scenario.toml", "sites.csv"
"""In the folder of another kind of study, these are the user's."""
OUTPUT_FOLDERS = {"figures": ("*.png", "*.pdf"), "tables": ("*.csv", "*.tex")}
SCHEMA = """CREATE TABLE IF NOT EXISTS solves (
    network INTEGER, "case" TEXT, status TEXT, record TEXT, PRIMARY KEY ("case", network))"""


def read_study(folder: Path) -> tuple[Study, StudyFacts]:
    record = read_json(folder / DEFINITION, FORMAT_VERSION)
    try:
        facts = StudyFacts(
            vhetnet=record["vhetnet"],
            earlier_releases=record.get("earlier_releases", []),
            fingerprint=record["fingerprint"],
            settings=record["settings"],
        )
        if "code" in record:
            facts["files"], facts["lists"], facts["code"] = record["files"], record["lists"], record["code"]
            facts["corrections"] = record["corrections"]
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


def claim(folder: Path, study: Study, overwrite: bool) -> Study:
    """Make `folder` this study's, and return the study as it is to run there. Another study is left alone."""
    check_folder(folder)
    inputs, releases = Inputs.of(study), []
    if (folder / DEFINITION).exists() and overwrite:
        _clear(folder)
    elif (folder / DEFINITION).exists():
        earlier, stored = read_study(folder)
        study = as_resumed(folder, study, inputs, earlier, stored)
        _set_wrong_solves_aside(folder, study, stored)
        releases = list(dict.fromkeys([*stored["earlier_releases"], stored["vhetnet"]]))
    if edited := edited_since_loading(inputs.code):
        _warn(f"{listed(edited)} was edited after Python loaded it, so the study runs the old code; restart Python")
    facts = StudyFacts(
        vhetnet=__version__,
        earlier_releases=[release for release in releases if release != __version__],
        fingerprint=fingerprint(study, inputs),
        files=list(inputs.files.values()),
        lists=list(inputs.lists.values()),
        code=inputs.code,
        corrections=[correction.name for correction in CORRECTIONS],
        settings=study.cases[0].scenario(study.document).model_dump(mode="json"),
    )
    write_json(folder / DEFINITION, {**study.record(), **facts})
    return replace(study, own_methods=study.own_methods._replace(code=tuple(inputs.code.items())))


def _set_wrong_solves_aside(folder: Path, study: Study, stored: StudyFacts) -> None:
    for correction in CORRECTIONS:
        if correction.name not in stored.get("corrections", []):
            touched = [case.key for case in study.work if correction.touches(case.scenario(study.document))]
            with open_store(folder) as store:
                count = store.set_aside(touched)
            if count:
                _warn(f"solving {counted(count, 'stored solve')} anew, since until now {correction.fault}")


def _warn(text: str) -> None:
    warnings.warn(text, InputWarning, stacklevel=1)


def _clear(folder: Path) -> None:
    """Delete the results of the study that is there, and nothing of the user's."""
    with writing(folder):
        for name in (*OUTPUTS, *(PLAN_OUTPUTS if (folder / "plan.json").exists() else ())):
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

    def set_aside(self, keys: Sequence[str]) -> int:
        """Move the solves of these cases to the table `superseded`, where nothing reads them. Return their number."""
        if not keys:
            return 0
        rows = [(key,) for key in keys]
        with self._connection as database:
            database.execute("CREATE TABLE IF NOT EXISTS superseded AS SELECT * FROM solves WHERE 0")
            database.executemany('INSERT INTO superseded SELECT * FROM solves WHERE "case" = ?', rows)
            return database.executemany('DELETE FROM solves WHERE "case" = ?', rows).rowcount

    def done(self, with_curves: bool = False) -> set[tuple[int, str]]:
        """What a resumed study skips. Failed solves are tried again, since their cause may have passed."""
        query = """SELECT network, "case" FROM solves WHERE status != 'failed'"""
        if with_curves:
            query += f""" AND ("case" LIKE '{BOUND}%' OR json_extract(record, '$.curve') IS NOT NULL)"""
        return set(self._connection.execute(query))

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
