"""Runs `vhetnet plan` in the test's own process."""

import csv
import warnings

import typer

from vhetnet.cli.plan import plan
from vhetnet.common.basics.errors import InputWarning


def command(folder, sites, *flags):
    (folder / "list.csv").write_text(sites)
    app = typer.Typer()
    app.command()(plan)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # study.json has them
        app([str(folder / "list.csv"), f"--out={folder / 'out'}", *flags], standalone_mode=False)
    return folder / "out"


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))
