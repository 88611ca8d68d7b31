"""`vhetnet traffic`: the byte log of a run."""

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer


def _only(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, show_default=False)


def traffic(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="A run's folder.")],
    by: Annotated[
        str, typer.Option(metavar="KEY,...", help="Group by station, phase, kind, round or epoch, or by several.")
    ] = "station",
    form: Annotated[str, typer.Option("--format", metavar="F", help="table, json or csv.")] = "table",
    stations: Annotated[list[str] | None, _only("--station", "NAME,...", "Only these stations.")] = None,
    rounds: Annotated[list[str] | None, _only("--round", "N,...", "Only these rounds: 7, or 1,7, or 1:7.")] = None,
    epochs: Annotated[list[str] | None, _only("--epoch", "N,...", "Only these epochs, likewise.")] = None,
    kinds: Annotated[list[str] | None, _only("--kind", "K,...", "Only these messages, such as report.")] = None,
    phases: Annotated[
        list[str] | None, _only("--phase", "P,...", "Only setup, optimization, evaluation or keepalive.")
    ] = None,
    directions: Annotated[list[str] | None, _only("--direction", "D", "Only up, from the stations, or down.")] = None,
    messages: Annotated[bool, typer.Option("--messages", help="List each message, in place of the sums.")] = False,
    values: Annotated[
        bool, typer.Option("--values", help="List each message with what it held. The run needs --log-values.")
    ] = False,
    follow: Annotated[bool, typer.Option("--follow", help="List each message until the run ends or dies.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write to this file.")] = None,
) -> None:
    """Show what crossed the wire: in total, per round, or message by message."""
    from vhetnet.common.basics.errors import InputError, VhetnetError
    from vhetnet.coordinator.records.status import read_status
    from vhetnet.terminal import byte_log
    from vhetnet.terminal.log_selection import Selection, checked_words
    from vhetnet.terminal.message_list import message_texts

    keys, (form, *further) = checked_words("by", [by], byte_log.KEYS), checked_words("format", [form], byte_log.FORMATS)
    if further:
        raise InputError(f"--format takes one of {', '.join(byte_log.FORMATS)}; repeat the command for another")
    if follow and out:
        raise InputError("--follow prints as the run goes; redirect it instead of giving --out")
    run = run.parent if run.name == "wire.jsonl" else run
    byte_log.find(run, patience_s=5 if follow else 0)
    if values:
        byte_log.check_values(run)
    only = Selection(run, station=stations, round=rounds, epoch=epochs, kind=kinds, phase=phases, direction=directions)
    if follow or messages or values:
        _write(out, message_texts(byte_log.selected(run, only, follow), form, values))
        if follow and read_status(run)["state"] == "dead":
            raise VhetnetError("the coordinator has died without ending the run; `--resume` takes it up again")
        if not follow or form != "table":
            return
        print()
    _write(out, [byte_log.render(byte_log.grouped(byte_log.selected(run, only), keys), keys, form)])


def _write(out: Path | None, texts: Iterable[str]) -> None:
    from vhetnet.common.system.files import atomic

    if out is None:
        sys.stdout.writelines(texts)
        return
    with atomic(out) as file:
        file.writelines(text.encode() for text in texts)
