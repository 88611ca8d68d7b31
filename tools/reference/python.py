"""The public Python names, each with its docstring, and for a class those of its members."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise

import vhetnet
from tools.reference.fields import UndescribedError, definition_of
from tools.reference.tables import markdown_table

INTERNAL = {
    "Admm": "consensus_with",
    "ChannelModel": "is_conjugated",
    "Consensus": "keep_lanes",
    "Method": "reads cancels_within first_revision is_fixed_rule exchanges coordinator_code station_code "
    "frame_by_frame sends_targets options_in cooperation_in designs_at_the_coordinator frames_per_epoch epochs_in "
    "refuses refusals discloses_in",
    "RadioLinks": "process memory_bytes",
}
"""The members of public classes that only the package itself uses."""
ALIASES = {"Rounds": "The type that `Method.coordinate` returns, for annotations."}
"""These cannot have a docstring of their own."""


def python_sections() -> str:
    return "\n\n".join(part for name in sorted(vhetnet.__all__, key=str.lower) for part in _section(name))


def _section(name: str) -> Iterator[str]:
    yield f"### `{name}`"
    if name in ALIASES:
        yield ALIASES[name]
        return
    found = getattr(vhetnet, name)
    definition = definition_of(found)
    if isinstance(definition, ast.FunctionDef):
        yield f"`{name}{_signature(definition)}`"
    elif name == "Tracker":  # the one class that users call with arguments of their own
        yield f"`{name}{_signature(_constructor(definition)[0])}`"
    yield _described(name, ast.get_docstring(definition))
    if isinstance(definition, ast.ClassDef):
        internal = INTERNAL.get(name, "").split()
        members = [each for each in _members(definition) if each[0][0] != "_" and each[0] not in internal]
        rows = [(f"`{own}{call}`", " ".join(_described(f"{name}.{own}", text).split())) for own, call, text in members]
        yield from [markdown_table(["Member", "Meaning"], rows)] if rows else []


def _described(name: str, docstring: str | None) -> str:
    if not docstring:
        raise UndescribedError(f"vhetnet.{name} needs a docstring")
    return inspect.cleandoc(docstring)


def _members(definition: ast.ClassDef) -> Iterator[tuple[str, str, str | None]]:
    """Each one's name, signature and docstring. Of what `__init__` sets, only that with a docstring is public."""
    for constructor in _constructor(definition):
        for statement, following in pairwise(constructor.body):
            if isinstance(statement, ast.Assign | ast.AnnAssign) and (text := _text(following)):
                target = statement.targets[0] if isinstance(statement, ast.Assign) else statement.target
                yield ast.unparse(target).removeprefix("self."), "", text
    for member, after in pairwise([*definition.body, None]):
        if isinstance(member, ast.AnnAssign):
            yield ast.unparse(member.target), "", _text(after)
        elif isinstance(member, ast.FunctionDef):
            is_property = any(ast.unparse(each).endswith("property") for each in member.decorator_list)
            yield member.name, "" if is_property else _signature(member), ast.get_docstring(member)


def _constructor(definition: ast.ClassDef) -> list[ast.FunctionDef]:
    return [each for each in definition.body if isinstance(each, ast.FunctionDef) and each.name == "__init__"]


def _text(statement: ast.stmt | None) -> str | None:
    """The docstring that this statement is, if it is one."""
    if isinstance(statement, ast.Expr) and isinstance(statement.value, ast.Constant):
        return str(statement.value.value)
    return None


def _signature(function: ast.FunctionDef) -> str:
    """Without annotations, whose aliases mean nothing to a reader."""
    given = function.args
    positional = [ast.arg(each.arg) for each in given.args if each.arg != "self"]
    by_keyword = [ast.arg(each.arg) for each in given.kwonlyargs]
    return f"({ast.unparse(ast.arguments([], positional, None, by_keyword, given.kw_defaults, None, given.defaults))})"
