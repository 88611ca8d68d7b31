"""The commands and their flags. A flag that several commands share gets one row, where it first occurs."""

from collections import defaultdict
from importlib import import_module
from pathlib import PurePath
from typing import Any

import typer

from tools.reference.fields import UndescribedError, first_paragraph
from tools.reference.tables import markdown_table, shared_sentences
from vhetnet.cli import COMMANDS


def all_commands() -> dict[str, Any]:
    app = typer.Typer(add_completion=False, rich_markup_mode=None)
    for name in COMMANDS:
        app.command(name)(getattr(import_module(f"vhetnet.cli.{name}"), name))
    return dict(vars(typer.main.get_command(app))["commands"])


def command_sections(commands: dict[str, Any]) -> str:
    homes: dict[tuple[str, str], str] = {}
    parts = []
    for name, command in commands.items():
        rows, shared, title = [], defaultdict(list), f"`vhetnet {name}`"
        for parameter in command.params:
            if not command.help or not parameter.help:
                raise UndescribedError(f"{title} and its {parameter.name} each need a help text")
            row = _spelling(parameter), _meaning(parameter)
            if (home := homes.setdefault(row, title)) == title:
                rows.append(row)
            else:
                shared[home].append(f"`{_names(parameter)[-1]}`")
        parts += [f"### {title}", first_paragraph(command.help), markdown_table(["Flag", "Meaning"], rows)]
        parts.append(shared_sentences(shared))
    return "\n\n".join(filter(None, parts))


def _names(parameter: Any) -> list[str]:
    if parameter.param_type_name == "argument":
        return [parameter.metavar or parameter.name.upper()]
    return [*parameter.opts, *parameter.secondary_opts]


def _spelling(parameter: Any) -> str:
    takes_a_value = parameter.param_type_name == "option" and not parameter.is_flag
    value = f" {parameter.metavar or parameter.name.upper()}" if takes_a_value else ""
    return ", ".join(f"`{name}{value}`" for name in _names(parameter))


def _meaning(parameter: Any) -> str:
    if parameter.required:
        return f"{parameter.help} Required."
    has_default = isinstance(parameter.default, str | float | int | PurePath) and type(parameter.default) is not bool
    return f"{parameter.help} Default: {parameter.default}." if has_default else str(parameter.help)
