"""What every table of a scenario has in common, and the ranges that several of them use.

The docstring under a key is its entry in docs/reference.md, which `make reference` writes.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic.fields import FieldInfo

from vhetnet.common.basics.errors import first_problem, suggest

_LOWER_BOUNDS = {"ge": "from", "gt": "above"}
_UPPER_BOUNDS = {"le": "up to", "lt": "and below"}
_BAD_NUMBERS = ("greater_than", "less_than", "finite_number", "int_", "float_")
"""How the names of pydantic's complaints about a number begin."""
_WANTED = {
    "bool_parsing": "true or false",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "tuple_type": "a list in square brackets",
}
"""For its other complaints about a value's type, which speak of Python's."""


def folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


class Between(NamedTuple):
    """The check of a range, whose error names both of its ends. They are called as in pydantic's `Field`."""

    ge: float
    le: float
    what: str

    def check(self, value: float) -> float:
        if not self.ge <= value <= self.le:
            raise ValueError(f"give {self.what} from {self.ge:g} to {self.le:g}, not {value:g}")
        return value


def between(lowest: float, highest: float, what: str) -> AfterValidator:
    return AfterValidator(Between(lowest, highest, what).check)


Word = BeforeValidator(folded)
Dbm = Annotated[float, Field(ge=-250, le=150)]
ErrorDb = Annotated[float, Field(ge=-100, le=0)]
PhaseDeg = Annotated[float, Field(ge=0, le=180)]
Positive = Annotated[float, Field(gt=0)]
Rounds = Annotated[int, Field(ge=1, le=100_000)]
Plugin = Annotated[str, Field(pattern=r"^[\w.]+:\w+$")]


class _UnknownKeyError(ValueError):
    def __init__(self, key: object, advice: str) -> None:
        super().__init__(f"unknown key '{key}'; {advice}")
        self.key = key


class Table(BaseModel):
    """A TOML table: keys in any letter case, and a suggestion for one that is mistyped."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        lowered = {folded(key): value for key, value in data.items()}
        if len(lowered) < len(data):
            raise ValueError("a key is given twice, in different letter case; remove one")
        for key, value in lowered.items():
            if key not in cls.model_fields:
                raise _UnknownKeyError(key, suggest(str(key), cls.model_fields))
            if isinstance(value, bool) and cls.model_fields[key].annotation not in (bool, bool | None):
                raise ValueError(f"'{key}' does not take true or false; give a value or leave the key out")
        return lowered

    @classmethod
    def explain(cls, error: ValidationError) -> str:
        """The first complaint about this table, with what the key takes, or the home of a misplaced key."""
        problem = error.errors(include_url=False)[0]
        cause = problem.get("ctx", {}).get("error")
        place, given = problem["loc"], f"{problem['input']!r:.60}"
        parts = list(_parts_at(cls, place))
        table = next((part for part in parts if _is_table(part)), None)
        if isinstance(cause, _UnknownKeyError):
            key = str(cause.key)
            if homes := cls._homes_of(key) or (table or cls)._inner_homes_of(key, place):
                return first_problem(error, f"unknown key '{key}' here; it belongs {', or '.join(homes)}")
        if problem["type"] == "model_type" and table is not None:
            keys = ", ".join(table.model_fields)
            return first_problem(error, f"this is a table, and cannot be {given}; its keys are {keys}")
        if problem["type"] == "missing" and isinstance(place[-1], int):
            length = max(len(get_args(part)) for part in _parts_at(cls, place[:-1]))
            return first_problem(error, f"{given} is too short; give a list of {length} entries")
        wanted = _range_of(parts) if problem["type"].startswith(_BAD_NUMBERS) else _WANTED.get(problem["type"])
        return first_problem(error, f"give {wanted}, not {given}" if parts and wanted else None)

    @classmethod
    def _homes_of(cls, key: str) -> list[str]:
        homes = ["at the top level, before the first [table]"] * (key in cls.model_fields)
        for name, field in cls.model_fields.items():
            is_list = get_origin(field.annotation) is tuple
            if not (is_list and field.exclude) and any(_parts_at(field.annotation, (0, key) if is_list else (key,))):
                homes.append(f"under [[{name}]]" if is_list else f"under [{name}], as {name}.{key}")
        return homes

    @classmethod
    def _inner_homes_of(cls, key: str, place: Sequence[str | int]) -> list[str]:
        """`place` is this table's own. The path of an entry of a list starts at that entry."""
        outer = "" if any(isinstance(part, int) for part in place) else "".join(f"{part}." for part in place)
        paths = [outer + path for path, table in cls._inner_tables() if key in table.model_fields]
        return [f"in `{path}`, as {path}.{key}" for path in paths]

    @classmethod
    def _inner_tables(cls) -> Iterator[tuple[str, type["Table"]]]:
        """At any depth, by dotted path. Those of `csi` are left out: its `user` is more likely a mistyped `users`."""
        for name in cls.model_fields:
            for table in filter(_is_table, () if name == "csi" else _parts_at(cls, (name,))):
                yield name, table
                yield from ((f"{name}.{path}", inner) for path, inner in table._inner_tables())


def _is_table(part: Any) -> bool:
    return isinstance(part, type) and issubclass(part, Table)


def _parts_at(annotation: Any, path: Sequence[str | int]) -> Iterator[Any]:
    """The types and constraints that make up the annotation of the value at `path`."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if isinstance(annotation, FieldInfo):
        origin, arguments = Annotated, (annotation.annotation, *annotation.metadata)
    if origin is tuple and path and isinstance(path[0], int):
        yield from _parts_at(arguments[0 if ... in arguments else min(path[0], len(arguments) - 1)], path[1:])
    elif origin is not None and origin is not tuple:
        for argument in arguments:
            yield from _parts_at(argument, path)
    elif not path:
        yield annotation
    elif _is_table(annotation) and path[0] in annotation.model_fields:
        yield from _parts_at(annotation.model_fields[str(path[0])], path[1:])


def _range_of(parts: list[Any]) -> str:
    """A number's constraints in words, such as "a whole number from 1 to 4"."""
    ends = [
        f"{word} {bound}" if isinstance(bound, int) else f"{word} {bound:g}"
        for bounds in (_LOWER_BOUNDS, _UPPER_BOUNDS)
        for name, word in bounds.items()
        for part in parts
        if (bound := getattr(part, name, None)) is not None
    ]
    words = " ".join(ends)
    kind = "a whole number" if int in parts else "a number"
    return f"{kind} {words.replace('up to', 'to') if words.startswith('from') else words}".rstrip()
