"""Which values a field takes, and its default, in words."""

import re
from collections.abc import Iterable, Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo

from tools.reference.fields import Field, is_record
from vhetnet.common.objectives import UTILITIES
from vhetnet.common.scenario_parts.documents import toml_text
from vhetnet.common.scenario_parts.keys import PAPER, ScenarioKeys
from vhetnet.common.settings.csi import AXES, Csi
from vhetnet.common.settings.method_names import BUILT_IN_NAMES
from vhetnet.common.settings.model import CHANNEL_MODELS, ModelSettings
from vhetnet.common.settings.stations import StationDefaults, Tier
from vhetnet.common.settings.table import Table

NAMES: dict[tuple[type, str], Iterable[str]] = {
    (ScenarioKeys, "method"): BUILT_IN_NAMES,
    (ScenarioKeys, "objective"): UTILITIES,
    (Csi, "axes"): AXES,
    **{(ModelSettings, key): models for key, models in CHANNEL_MODELS.items()},
}
"""The built-in choices of the keys that a function checks, so that their type does not list them."""
PLAIN = {bool: "true or false", int: "integer", float: "number", str: "text", Any: "list or text"}
BOUNDS = {"ge": "from", "gt": "above", "le": "up to", "lt": "and below"}


def values_of(field: Field) -> str:
    names = NAMES.get((field.owner, field.name))
    return _in_words(field.annotation) if names is None else ", ".join(map(_code, names))


def default_and_meaning(field: Field) -> tuple[str, str]:
    meaning, _, stated = field.meaning.partition(" Default: ")
    if stated:
        return stated.removesuffix("."), meaning
    if field.owner in (Tier, StationDefaults) and field.name in PAPER["macro"]:
        return f"{_code(PAPER['macro'][field.name])}; HAPS {_code(PAPER['haps'][field.name])}", meaning
    if not issubclass(field.owner, Table):
        defaults = vars(field.owner)["_field_defaults"]
        return _default(defaults[field.name]) if field.name in defaults else "required", meaning
    declared = field.owner.model_fields[field.name]
    if declared.is_required():
        return "required", meaning
    return "empty" if declared.default_factory else _default(declared.default), meaning


def _default(value: Any) -> str:
    return "none" if value in (None, (), "") else _code(value)


def _code(value: Any) -> str:
    return _number(value) if type(value) in (int, float) else f"`{toml_text(value)}`"


def _number(value: float) -> str:
    return f"{value:,}" if isinstance(value, int) else re.sub(r"e\+?(-?)0?", r"e\1", f"{value:,g}")


def _in_words(annotation: Any, constraints: Sequence[Any] = ()) -> str:
    """Choices are sorted, as `typing` may hand out an equal type that was first written in another order."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _in_words(arguments[0], [*constraints, *arguments[1:]])
    if origin in (Union, UnionType):
        return " or ".join(sorted(_in_words(each, constraints) for each in arguments if each is not NoneType))
    if origin is Literal:
        return ", ".join(sorted(map(_code, arguments)))
    if origin is dict:
        return "table" if arguments[1] is Any else f"{{name: {_in_words(arguments[1])}}}"
    if origin in (list, tuple):
        entries = [*arguments, ...] if origin is list else arguments
        return f"\\[{', '.join('…' if each is ... else _in_words(each) for each in entries)}\\]"
    if is_record(annotation):
        return "table"
    return " ".join([PLAIN[annotation], *_range(constraints)])


def _range(constraints: Sequence[Any]) -> list[str]:
    """The bounds of pydantic's `Field`, and those of a validator from `between`."""
    parts = [part for each in constraints for part in (each.metadata if isinstance(each, FieldInfo) else [each])]
    parts += [getattr(part.func, "__self__", None) for part in parts if hasattr(part, "func")]
    bounds = ((word, getattr(part, name, None)) for name, word in BOUNDS.items() for part in parts)
    return [f"{word} {_number(bound)}" for word, bound in bounds if bound is not None]
