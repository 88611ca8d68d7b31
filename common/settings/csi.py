"""A station's `csi`: where its channel comes from."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, model_validator

from vhetnet.common.errors import suggest
from vhetnet.common.settings.table import Plugin, Table, Word, folded

AXES = ("antenna", "user", "subcarrier", "snapshot")


def _axis(value: Any) -> Any:
    value = folded(value)
    if isinstance(value, str) and value.isdecimal():
        return int(value)
    if isinstance(value, str) and value.removesuffix("s") in AXES:
        return value.removesuffix("s")
    if type(value) is not int or value < 0:
        raise ValueError(f"{value!r} is neither an index from 0 nor an axis; {suggest(str(value), AXES)}")
    return value


class Csi(Table):
    """Where a station's channel comes from, and how its array is laid out."""

    file: str | None = None
    plugin: Plugin | None = None
    watch: bool = False
    variable: str | tuple[str, str] | None = None
    # Besides AXES, "part" names an axis of length 2 that holds the real and the imaginary part.
    axes: (
        tuple[Annotated[str | int, BeforeValidator(lambda v: "part" if folded(v) == "part" else _axis(v))], ...] | None
    ) = None
    convention: Annotated[Literal["hermitian", "hx"], Word] = "hermitian"
    allow_real: bool = False
    phase_unit: Annotated[Literal["rad", "deg"], Word] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.file is None) == (self.plugin is None):
            raise ValueError("give either `file` or `plugin`")
        if self.watch and self.file is None:
            raise ValueError("`watch` needs a `file`")
        names = [axis for axis in self.axes or () if isinstance(axis, str)]
        if len(set(names)) < len(names):
            raise ValueError("`axes` names an axis twice; pick an index for one of the two")
        return self
