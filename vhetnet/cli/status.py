"""`vhetnet status`: how a run is going."""

import json
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

WATCH_EVERY_S = 1.0
CLEAR_SCREEN = "\x1b[H\x1b[J"


def status(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON; with --watch, one object a line.")] = False,
    watch: Annotated[bool, typer.Option("--watch", help="Show it every second, until the coordinator ends.")] = False,
    alive: Annotated[
        bool, typer.Option("--alive", help="Exit with 0 whenever the coordinator responds, whatever its stations do.")
    ] = False,
) -> None:
    """Show whether a run is alive, its pace, and each station's state. Exits with 0 only while all is well."""
    from vhetnet.coordinator.records.status import read_status
    from vhetnet.terminal.status import describe

    while True:
        verdict = read_status(run)
        if as_json:
            print(json.dumps(verdict, indent=None if watch else 1), flush=True)
        elif watch and sys.stdout.isatty():
            print(CLEAR_SCREEN + describe(verdict), flush=True)
        else:
            print(describe(verdict), end="\n\n" if watch else "\n", flush=True)
        if not watch or not (verdict["alive"] or verdict["state"] == "not responding"):
            break
        time.sleep(WATCH_EVERY_S)
    is_good = verdict["alive"] if alive else verdict["well"]
    sys.exit(0 if is_good else 1)
