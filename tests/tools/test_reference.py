"""docs/reference.md against the code, and against the files that the commands really write."""

import csv
import json
import re
import sqlite3
from contextlib import closing
from typing import Annotated, TypedDict, get_args, get_origin, get_type_hints, is_typeddict

import pytest
import typer
from pydantic import Field
from support import ROOT

from tools.reference.commands import command_sections
from tools.reference.fields import UndescribedError, fields_of
from tools.reference.page import PAGE, RECORDS, reference
from tools.reference.tables import Tables
from tools.reference.values import default_and_meaning, values_of
from vhetnet.common.settings.beams import BEAM_FILES
from vhetnet.common.settings.table import Table, between
from vhetnet.coordinator.records.layout import OUR_KEYS
from vhetnet.studies.paper import _parts
from vhetnet.studies.store import OUTPUTS, PLAN_OUTPUTS

TEXT = PAGE.read_text("utf-8")


def test_the_page_is_current():
    assert reference().splitlines() == TEXT.splitlines(), "run `make reference`"
    assert str(ROOT) not in TEXT


class Example(Table):
    count: int = Field(4, ge=1, le=2000)
    """How many.

    Only for those who read the code.
    """
    share: Annotated[float, between(0, 0.5, "a share")] | None = None
    """How much. Default: that of the carrier."""


def test_a_key_has_its_range_its_default_and_its_meaning():
    assert [(field.name, values_of(field), *default_and_meaning(field)) for field in fields_of(Example)] == [
        ("count", "integer from 1 up to 2,000", "4", "How many."),
        ("share", "number from 0 up to 0.5", "that of the carrier", "How much."),
    ]


class BareKey(Example):
    added: int = 0  # a comment is no description


class BareField(TypedDict):
    added: int


class Outer(TypedDict):
    inner: dict[str, list[BareField]]
    """Described."""


def test_nothing_goes_without_a_description():
    with pytest.raises(UndescribedError, match=r"BareKey\.added"):
        fields_of(BareKey)
    with pytest.raises(UndescribedError, match=r"BareField\.added"):
        Tables({"outer.json": [Outer]}).file("outer.json")
    app = typer.Typer(add_completion=False)

    @app.command()
    def bare(added: int = 0):
        """Described."""

    with pytest.raises(UndescribedError, match="added"):
        command_sections({"bare": typer.main.get_command(app)})


def unlisted(value, annotation, path):
    """The paths of all keys in a stored value that its type does not have."""
    arguments = [each for each in get_args(annotation) if each is not type(None)]
    if is_typeddict(annotation) and value is not None:
        fields = get_type_hints(annotation)
        for key, item in value.items():
            yield from unlisted(item, fields[key], f"{path}.{key}") if key in fields else [f"{path}.{key}"]
    elif get_origin(annotation) in (dict, list) and value:
        for item in value.values() if isinstance(value, dict) else value:
            yield from unlisted(item, arguments[-1], path)
    elif len(arguments) == 1:
        yield from unlisted(value, arguments[0], path)


def stored_values(path):
    if path.suffix == ".sqlite":
        with closing(sqlite3.connect(path)) as database:
            return [json.loads(record) for (record,) in database.execute("SELECT record FROM solves")]
    if path.suffix == ".jsonl":
        return [json.loads(line) for line in path.read_text().splitlines()]
    value = json.loads(path.read_text())
    return value["rows"] if path.name == "comparison.json" else [value]


def test_what_the_commands_write_is_on_the_page(lab, tmp_path):
    (tmp_path / "list.csv").write_text("name,latitude,longitude\nMill,45.400,-75.700\nQuay,45.407,-75.700\n")
    small = "--set=users=4", "--set=macro.antennas=4", "--set=radio.bandwidth_mhz=20", "--no-report"
    commands = {
        "compare": ("--methods=admm", "--set=macro.count=1", "--log-values"),
        "sweep": ("--method=price,mrt", "--networks=2", "--workers=1", "--curves"),
        "plan": (str(tmp_path / "list.csv"), "--set=subcarriers=2", "--drops=2", "--workers=1"),
    }
    for name, flags in commands.items():
        lab.start(name, *flags, *small, f"--out={tmp_path / 'out' / name}").ends()
    files = [path for path in (tmp_path / "out").rglob("[!.]*") if path.is_file()]
    assert {path.name for path in files} >= RECORDS.keys()
    named = set(re.findall(r"`(?:\S*/)?([\w.-]+)`", TEXT))
    for path in files:
        assert path.name in named
        if path.name in RECORDS:
            fields = {key: hint for record in RECORDS[path.name] for key, hint in get_type_hints(record).items()}
            whole = TypedDict("Whole", fields)
            assert [key for value in stored_values(path) for key in unlisted(value, whole, path.name)] == []
        elif path.suffix == ".csv":
            with path.open() as file:
                columns = next(csv.reader(file))
            plain = {re.sub(r"^(today|haps_\w+|coordinated)_(?=mbps|served)", "CASE_", name) for name in columns}
            assert {name for name in plain if "." not in name} <= named, path.name  # a dotted one is a varied key


def test_every_file_that_may_be_written_is_named():
    files = {*OUR_KEYS, *BEAM_FILES.values(), *OUTPUTS, *PLAN_OUTPUTS, *_parts()} - {"results.sqlite-journal"}
    assert [name for name in files if f"{name}`" not in TEXT] == []
