"""The fields of a table of settings, a stored record or a named tuple, each with the docstring under it."""

import ast
import inspect
import sys
from collections.abc import Iterator
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple, get_args, get_origin, get_type_hints, is_typeddict

from vhetnet.common.settings.table import Table


class UndescribedError(Exception):
    """A key, a field or a flag has no description."""


class Field(NamedTuple):
    owner: type
    """The class that defines it, which may be a base."""
    name: str
    annotation: Any
    meaning: str


def fields_of(record: type) -> list[Field]:
    """The public fields: its own, and then those of its bases."""
    definition, module = definition_of(record), sys.modules[record.__module__]
    assert isinstance(definition, ast.ClassDef)
    fields = {}
    for statement, following in pairwise([*definition.body, None]):
        if isinstance(statement, ast.AnnAssign) and not (name := ast.unparse(statement.target)).startswith("_"):
            if not isinstance(following, ast.Expr):
                raise UndescribedError(f"{record.__module__}.{record.__name__}.{name} needs a docstring under it")
            meaning = first_paragraph(ast.literal_eval(following.value))
            fields[name] = Field(record, name, _annotation(record, name), meaning)
    for written in definition.bases:  # before Python 3.12, only its source tells the bases of a TypedDict
        if is_record(base := vars(module).get(ast.unparse(written), object)):
            fields |= {field.name: field for field in fields_of(base) if field.name not in fields}
    return list(fields.values())


def first_paragraph(docstring: str) -> str:
    return " ".join(inspect.cleandoc(docstring).split("\n\n")[0].split())


def is_record(annotation: Any) -> bool:
    """Whether it is a table of settings or a stored record."""
    return is_typeddict(annotation) or (isinstance(annotation, type) and Table in annotation.__mro__[1:])


def records_in(annotation: Any, path: str) -> Iterator[tuple[type, str]]:
    """The records that a value holds, each with its path: `traffic.NAME` in a mapping, `changes[]` in a list."""
    if is_record(annotation):
        yield annotation, path
    steps: dict[Any, str] = {dict: ".NAME", list: "[]", tuple: "[]"}
    for argument in get_args(annotation):
        yield from records_in(argument, path + steps.get(get_origin(annotation), ""))


def _annotation(record: type, name: str) -> Any:
    if issubclass(record, Table):
        return record.model_fields[name].rebuild_annotation()  # with the range that its `Field` gives
    return get_type_hints(record)[name]


def definition_of(found: Any) -> ast.ClassDef | ast.FunctionDef:
    nodes = (node for node in parsed(found.__module__).body if isinstance(node, ast.ClassDef | ast.FunctionDef))
    return next(node for node in nodes if node.name == found.__name__)


@cache
def parsed(module: str) -> ast.Module:
    return ast.parse(inspect.getsource(sys.modules[module]))
