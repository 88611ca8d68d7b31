"""A station's `csi`: where its channel comes from, how its array is laid out, and which part of it is read."""

import re
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainValidator,
    PrivateAttr,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from vhetnet.common.basics.errors import suggest
from vhetnet.common.basics.limits import MAX_USERS
from vhetnet.common.settings.feeds import EstimateFeed
from vhetnet.common.settings.table import Plugin, Table, Word, folded

SELECTABLE_AXES = ("antenna", "user", "user_antenna", "subcarrier", "snapshot", "station")
AXES = (*SELECTABLE_AXES, "part", "path")
"""The axis "part" has length 2, for the real and the imaginary part. The axis "path" is summed."""
ANY_LENGTH = -1
"""In `shape`: as many as the file holds."""

Axes = tuple[str | int, ...]
"""For each stored axis its name, or the one index that is read."""
Choice = str | tuple[int | str, ...]
"""A Python slice as text, or indices and labels."""

_SLICE = re.compile(r"\s*([+-]?\d{1,18})?\s*:\s*([+-]?\d{1,18})?\s*(?::\s*([+-]?\d{1,18})?\s*)?", re.ASCII)
_INTEGER = re.compile(r"[+-]?\d{1,18}", re.ASCII)
_KEYS_OF_FIRST_RELEASE = ("file", "plugin", "watch", "variable", "axes", "convention", "allow_real", "phase_unit")


def parse_slice(text: str) -> slice | None:
    """`40:360:40` as a slice; None for text of another form."""
    match = _SLICE.fullmatch(text)
    if match is None:
        return None
    return slice(*(None if bound is None else int(bound) for bound in match.groups()))


def split_words(value: Any) -> Any:
    """Text such as `0,user,"101"` as a list, also in brackets. Whole numbers become integers unless they are quoted."""
    if not isinstance(value, str):
        return value
    words = [word.strip() for word in value.strip().removeprefix("[").removesuffix("]").split(",")]
    return [int(word) if _INTEGER.fullmatch(word) else word.strip("\"'") for word in words]


def axis_key(word: str) -> str:
    """An axis as the scenario spells it, from its plural or from another name for a user's antennas."""
    singular = re.sub("[- ]", "_", word.strip().lower()).removesuffix("s")
    return "user_antenna" if singular in ("rx_antenna", "rx_ant", "receive_antenna") else singular


def _axis(value: Any) -> Any:
    value = folded(value)
    if isinstance(value, str) and value.isdecimal():
        return int(value)
    if isinstance(value, str) and axis_key(value) in AXES:
        return axis_key(value)
    if type(value) is not int or value < 0:
        raise ValueError(f"{value!r} is neither an index from 0 nor an axis; {suggest(str(value), AXES)}")
    return value


def _lengths(value: Any) -> Any:
    """Read "4x4" and "4,4" as [4, 4]."""
    if isinstance(value, str):
        return split_words(re.sub("[xX×]", ",", value))
    return [value] if type(value) is int else value


def _entries(value: Any) -> tuple[int | str, ...]:
    """A list of indices and labels, none of them twice."""
    listed = split_words(value)
    if hasattr(listed, "tolist"):  # from NumPy
        listed = listed.tolist()
    if type(listed) is int:
        listed = [listed]
    if not isinstance(listed, list | tuple | range) or not listed:
        raise ValueError(f"give a list of indices or labels, such as [0, 2], not {value!r:.60}")
    entries = tuple(entry.item() if hasattr(entry, "item") else entry for entry in listed)
    seen = set()
    for entry in entries:
        if type(entry) not in (int, str) or entry == "":
            raise ValueError(f"{entry!r:.60} is neither an index nor a label")
        if entry in seen:
            raise ValueError(f"{entry!r:.60} is listed twice; remove one")
        seen.add(entry)
    return entries


def _choice(value: Any) -> Choice:
    if isinstance(value, slice):
        value = ":".join("" if bound is None else str(bound) for bound in (value.start, value.stop, value.step))
    if isinstance(value, str) and (bounds := parse_slice(value)) is not None:
        if bounds.step == 0:
            raise ValueError("the step of a slice cannot be 0; write FIRST:END:STEP, such as 40:360:40")
        return value.strip()
    if not isinstance(value, str | int | list | tuple | range) and not hasattr(value, "tolist"):
        raise ValueError(f'give a slice in quotes, such as "0:8", or a list of indices or labels, not {value}')
    return _entries(value)


def _users(value: Any) -> tuple[int | str, ...]:
    users = _entries(value)
    if len({type(user) for user in users}) > 1:
        raise ValueError("give every user by index or every user by name, and put names that are numbers in quotes")
    if any(isinstance(user, int) and not 0 <= user < MAX_USERS for user in users):
        raise ValueError(f"a user's index lies between 0 and {MAX_USERS - 1}")
    return users


class Select(Table):
    """`csi.select`: the entries of each named axis that are read. An axis that is left out is read whole."""

    user: Annotated[Any, PlainValidator(_choice)] | None = None
    """The users to read. Default: all."""
    antenna: Annotated[Any, PlainValidator(_choice)] | None = None
    """The station's antennas to read. Default: all."""
    subcarrier: Annotated[Any, PlainValidator(_choice)] | None = None
    """The subcarriers to read. Default: all."""
    snapshot: Annotated[Any, PlainValidator(_choice)] | None = None
    """The snapshots to read. Default: all."""
    station: Annotated[Any, PlainValidator(_choice)] | None = None
    """The stations to read. Default: all."""
    user_antenna: Annotated[Any, PlainValidator(_choice)] | None = None
    """The antennas of each user to read. Default: all."""

    @model_serializer(mode="wrap")
    def _without_unset_later_key(self, serialize: SerializerFunctionWrapHandler) -> Any:
        return {key: value for key, value in serialize(self).items() if value is not None or key != "user_antenna"}

    def choices(self) -> dict[str, Choice]:
        return {axis: choice for axis, choice in self if choice is not None}


def _singular_keys(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    singular = {axis_key(str(key)): choice for key, choice in value.items()}
    return singular if len(singular) == len(value) else value


class Sharing(NamedTuple):
    """The station that reads a `csi`, among all of the scenario's stations that read the same array."""

    name: str
    names: tuple[str, ...]
    may_lack_users: bool = False
    """Each holds only the users that it hears, so even users that are numbered 0, 1, 2 are known by their numbers."""
    user_antennas: int = 1
    """As the scenario has it. In an array without a "user_antenna" axis, each user has this many columns in a row."""
    time_slots: int = 1
    """As the scenario has it. A flat channel is repeated over this many subcarriers."""


class Csi(Table):
    """Where a station's channel comes from, and how its array is laid out."""

    file: str | None = None
    """The channel file. Give one of `file`, `plugin` and `stream`."""
    plugin: Plugin | None = None
    """A function that returns the channel, as `"module:function"`."""
    stream: EstimateFeed | None = None
    """The address of a ZeroMQ radio feed of estimates. It needs `shape`."""
    watch: bool = False
    """Read the file again whenever it changes."""
    variable: str | tuple[str, str] | None = None
    """The array's name in the file, a pattern of names, or a pair such as `["coeff_re", "coeff_im"]` or `["ampl",
    "phase"]`. Default: the only candidate."""
    shape: Annotated[tuple[int, ...], BeforeValidator(_lengths)] | None = None
    """The length of each axis of raw complex64. In a file, one length may be −1, for as many as it holds."""
    axes: Annotated[tuple[Annotated[str | int, BeforeValidator(_axis)], ...], BeforeValidator(split_words)] | None = (
        None
    )
    """For each stored axis, its meaning or the one index to read, counted from 0. The axis `part` holds the real and
    the imaginary part, and `path` is summed. Default: `["antenna", "user"]`."""
    select: Annotated[Select, BeforeValidator(_singular_keys)] | None = None
    """The part of each axis to read: a Python slice in quotes, such as `"0:8"`, or a list of indices or labels."""
    users: Annotated[Any, PlainValidator(_users)] | None = None
    """Which user each column is: all by name, or all by index from 0. Default: the names in the file."""
    convention: Annotated[Literal["hermitian", "hx"], Word] = "hermitian"
    """With the column h and the beam w, a user receives hᴴw under `"hermitian"`, as in the paper, and hᵀw under `"hx"`,
    as simulators and estimators store y = Hx."""
    allow_real: bool = False
    """Accept an array without imaginary parts, which usually means that its phases were lost."""
    allow_zeros: bool | None = None
    """Take the zeros of a complex NetCDF-4 variable as values, and not as gaps. Default: `false`."""
    phase_unit: Annotated[Literal["rad", "deg"], Word] | None = None
    """The unit of phases that the file does not mark. It is required if one exceeds 4π. Default: `"rad"`."""
    step_s: float | None = Field(None, gt=0, le=86_400)
    """The time between the snapshots of a saved file, for the score on the air."""
    times: str | None = None
    """The array or column that holds each snapshot's own time, in place of `step_s`. Default: the file's times."""
    time_unit: Annotated[Literal["s", "ms", "us", "ns"], Word] | None = None
    """The unit of those times. Default: the one that the file gives."""
    _sharing: Sharing | None = PrivateAttr(None)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        origins = [origin for origin in (self.file, self.plugin, self.stream) if origin is not None]
        if len(origins) != 1:
            raise ValueError("give either `file` or `plugin` or `stream`")
        if self.watch and self.file is None:
            raise ValueError("`watch` needs a `file`")
        if self.step_s is not None and self.is_live:
            raise ValueError(
                "`step_s` is the time between the snapshots of a saved file; leave it out for a live source"
            )
        if (self.times, self.time_unit) != (None, None) and (self.is_live or self.step_s is not None):
            raise ValueError("`times` and `time_unit` describe a saved file that has no `step_s`; leave them out")
        names = [axis for axis in self.axes or () if isinstance(axis, str)]
        if len(set(names)) < len(names):
            raise ValueError("`axes` names an axis twice; pick an index for one of the two")
        self._check_shape()
        return self

    def _check_shape(self) -> None:
        if self.shape is None:
            if self.stream is not None:
                raise ValueError("a feed is raw complex64, so give its `shape`, such as [antennas, users]")
            return
        if self.plugin is not None:
            raise ValueError("`shape` describes raw complex64 in a file or a feed; a plug-in's array has its own")
        open_lengths = self.shape.count(ANY_LENGTH)
        if not 1 <= len(self.shape) <= 32 or any(length < 1 and length != ANY_LENGTH for length in self.shape):
            raise ValueError("`shape` lists the length of each axis, such as [4, 2]")
        if open_lengths > 1 or (open_lengths == 1 and self.file is None):
            raise ValueError(
                f"one length of a file's `shape` may be {ANY_LENGTH}, and none of a feed's; state the others"
            )

    @model_serializer(mode="wrap")
    def _without_unset_later_keys(self, serialize: SerializerFunctionWrapHandler) -> Any:
        """Stored runs and studies are recognised by their settings, so a key that they lack must not appear."""
        keys = serialize(self)
        return {key: value for key, value in keys.items() if value is not None or key in _KEYS_OF_FIRST_RELEASE}

    @property
    def is_live(self) -> bool:
        """Whether the channel is measured as the run goes on, so that it cannot be read a second time."""
        return self.watch or self.file is None

    @property
    def sharing(self) -> Sharing | None:
        """Set by the scenario. It decides which slice of a "station" axis is this station's."""
        return self._sharing

    def shared(self, sharing: Sharing | None) -> Self:
        copy = self.model_copy()
        copy._sharing = sharing
        return copy


CsiOrFile = Annotated[Csi, BeforeValidator(lambda value: {"file": value} if isinstance(value, str) else value)]
"""`csi = "h.npy"` stands for `csi = { file = "h.npy" }`."""
