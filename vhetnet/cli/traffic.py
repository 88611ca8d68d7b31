"""`vhetnet traffic`: the byte log of a run."""

import sys
from pathlib import Path
from typing import Annotated

import typer


def traffic(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    by: Annotated[
        str, typer.Option(metavar="KEY,...", help="Group by station, phase, kind, round or epoch, or by several.")
    ] = "station",
    form: Annotated[str, typer.Option("--format", metavar="F", help="table, json or csv.")] = "table",
    phase: Annotated[
        str | None, typer.Option(metavar="P", help="Only setup, optimization, evaluation or keepalive.")
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Print each message until the run ends or dies.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write to this file.")] = None,
) -> None:
    """Show what crossed the wire, in total and per round, in both directions."""
    from vhetnet.common.errors import InputError, VhetnetError, suggest
    from vhetnet.common.files import write_text
    from vhetnet.coordinator.records.logs import part_number, read_log, rotated_parts
    from vhetnet.coordinator.records.status import read_status
    from vhetnet.coordinator.records.traffic import PHASES
    from vhetnet.terminal import byte_log

    keys = list(dict.fromkeys(key.strip().lower() for key in by.split(",")))
    form, phase = form.lower(), phase and phase.lower()
    checks: list[tuple[str, str, tuple[str, ...]]]
    checks = [("--by", key, byte_log.KEYS) for key in keys] + [("--format", form, byte_log.FORMATS)]
    if phase:
        checks.append(("--phase", phase, PHASES))
    for flag, word, known in checks:
        if word not in known:
            raise InputError(f"{flag} does not take '{word}'; {suggest(word, known)}")
    if follow and out:
        raise InputError("--follow prints as the run goes; redirect it instead of giving --out")
    run = run.parent if run.name == "wire.jsonl" else run
    byte_log.find(run, patience_s=5 if follow else 0)
    if (parts := rotated_parts(run, "wire")) and part_number(parts[0]) > 1:
        print(
            "note: the oldest parts of this log were removed; result.json has the whole run's totals", file=sys.stderr
        )
    if follow:
        byte_log.follow(run, form, phase)
        if read_status(run)["state"] == "dead":
            raise VhetnetError("the coordinator has died without ending the run; `--resume` takes it up again")
        if form != "table":
            return
        print()
    lines = (line for line in read_log(run, "wire") if phase in (None, line["phase"]))
    text = byte_log.render(byte_log.grouped(lines, keys), keys, form)
    if out is None:
        print(text, end="")
    else:
        write_text(out, text)
