"""The tables of a scenario, each with its defaults and ranges. The defaults are the paper's."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from common.errors import suggest
from common.limits import MAX_ANTENNAS, MAX_STATIONS
from common.methods import METHODS


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def station_name(name: str) -> str:
    if not 0 < len(name.encode()) <= 64 or not name.isprintable() or name != name.strip() or name in (".", ".."):
        raise ValueError(f"{name!r:.70} cannot name a station; use 1 to 64 printable bytes, with no space at an end")
    return name


def _method(name: str) -> str:
    if name not in METHODS:
        raise ValueError(f"there is no method {name!r:.40}; {suggest(name[:40], METHODS)}")
    return name


def _array_size(value: Any) -> Any:
    """Read 16, "4x4" or [4, 4] as (horizontal, vertical); a count becomes the squarest array."""
    if isinstance(value, str) and re.fullmatch(r"\s*\d+\s*([xX×]\s*\d+\s*)?", value):
        numbers = [int(part) for part in re.findall(r"\d+", value)]
        value = numbers if len(numbers) == 2 else numbers[0]
    if type(value) is int and 1 <= value <= MAX_ANTENNAS:
        rows = max(n for n in range(1, math.isqrt(value) + 1) if value % n == 0)
        return value // rows, rows
    pair = isinstance(value, list | tuple) and len(value) == 2 and all(type(n) is int and n > 0 for n in value)
    if not pair or math.prod(value) > MAX_ANTENNAS:
        raise ValueError(f'give a count (16) or an array size ("4x4") of 1 to {MAX_ANTENNAS} antennas, not {value!r}')
    return value


def _axis(value: Any) -> Any:
    value = _folded(value)
    if isinstance(value, str) and value.isdecimal():
        return int(value)
    if isinstance(value, str) and value.removesuffix("s") in AXES:
        return value.removesuffix("s")
    if type(value) is not int or value < 0:
        raise ValueError(f"{value!r} is neither an index from 0 nor an axis; {suggest(str(value), AXES)}")
    return value


AXES = ("antenna", "user", "subcarrier", "snapshot")
Word = BeforeValidator(_folded)
Method = Annotated[str, Word, AfterValidator(_method)]
Solver = Annotated[Literal["native", "ecos", "clarabel"], Word]
StationName = Annotated[str, AfterValidator(station_name)]
ArraySize = Annotated[tuple[int, int], BeforeValidator(_array_size)]
Dbm = Annotated[float, Field(ge=-250, le=150)]
ErrorDb = Annotated[float, Field(ge=-100, le=0)]
PhaseDeg = Annotated[float, Field(ge=0, le=180)]
Positive = Annotated[float, Field(gt=0)]
Rounds = Annotated[int, Field(ge=1, le=100_000)]
Plugin = Annotated[str, Field(pattern=r"^[\w.]+:\w+$")]


class Table(BaseModel):
    """A TOML table: keys in any letter case, and a suggestion for one that is mistyped."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        folded = {_folded(key): value for key, value in data.items()}
        if len(folded) < len(data):
            raise ValueError("a key is given twice, in different letter case; remove one")
        for key, value in folded.items():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'; {suggest(str(key), cls.model_fields)}")
            if isinstance(value, bool) and cls.model_fields[key].annotation is not bool:
                raise ValueError(f"'{key}' does not take true or false; give a value or leave the key out")
        return folded


class Csi(Table):
    """Where a station's channel comes from, and how its array is laid out."""

    file: str | None = None
    plugin: Plugin | None = None
    watch: bool = False
    variable: str | tuple[str, str] | None = None
    # Besides AXES, "part" names an axis of length 2 that holds the real and the imaginary part.
    axes: (
        tuple[Annotated[str | int, BeforeValidator(lambda v: "part" if _folded(v) == "part" else _axis(v))], ...] | None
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


class Backhaul(Table):
    """An emulated link between a station and the coordinator, the same in both directions."""

    delay_ms: float = Field(0, ge=0, le=60_000)
    jitter_ms: float = Field(0, ge=0, le=60_000)
    rate_kbps: float | None = Field(None, ge=0.1)


class StationDefaults(Table):
    """What a station can inherit from the table of its kind, `[macro]` or `[haps]`."""

    power_dbm: Dbm | None = None
    antennas: ArraySize | None = None
    csi_error_db: ErrorDb | None = None
    phase_error_deg: PhaseDeg | None = None
    backhaul: Backhaul | None = None


class Tier(StationDefaults):
    """`[macro]` or `[haps]`. `count` makes the stations of a scenario that lists none."""

    count: int | None = Field(None, ge=0, le=MAX_STATIONS)
    height_m: float | None = Field(None, gt=0, le=1e6)


class Station(StationDefaults):
    name: StationName
    kind: Annotated[Literal["macro", "haps"], Word] | None = None
    position_m: tuple[float, float, float] | None = None
    csi: Annotated[Csi, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)] | None = None
    sink: Plugin | None = None
    beam_format: Annotated[Literal["npy", "mat"], Word] = "npy"


class ChannelModel(Table):
    """`[model]`: the simulated world."""

    area_m: float = Field(4000, ge=10, le=1e6)
    carrier_ghz: float = Field(2.545, ge=0.1, le=300)
    terrestrial: Annotated[Literal["free-space", "uma-nlos"], Word] = "free-space"
    shadowing_db: float | None = Field(None, ge=0, le=20)
    shadowing: Annotated[Literal["amplitude", "power"], Word] | None = None
    rician_k: float = Field(10, ge=0, le=1e6)
    antenna_spacing: float = Field(0.5, gt=0, le=100)
    user_height_m: float = Field(1.5, gt=1, le=22.5)
    user_positions_m: tuple[tuple[float, float], ...] | None = None
    speed_mps: float = Field(0, ge=0, le=500)
    step_s: float = Field(0.01, gt=0, le=3600)
    subcarrier_spacing_khz: float = Field(30, gt=0, le=1e5)
    delay_spread_ns: float = Field(300, ge=0, le=1e5)


def _warmup(value: Any) -> Any:
    value = _folded(value)
    if value != "auto" and not (type(value) is int and 0 <= value <= 100_000):
        raise ValueError(f'give "auto" or a number of rounds from 0 to 100000, not {value!r}')
    return value


class AdmmSettings(Table):
    """`[admm]`. Tolerances apply to scaled variables, as RMS over users at the worst station."""

    penalty: float = Field(10, ge=1e-3, le=1e6)
    delta: float = Field(2, ge=0.01, le=100)
    omega: float = Field(0.5, ge=0, lt=1)
    growth: float = Field(1.5, gt=1, le=10)
    inner_tolerance: Positive = 0.2
    inner_rounds: Rounds = 8
    outer_tolerance: Positive = 1e-2
    objective_tolerance: Positive = 1e-4
    max_rounds: Rounds = 600
    warmup_rounds: Annotated[Literal["auto"] | int, BeforeValidator(_warmup)] = "auto"


class PriceSettings(Table):
    """`[price]`."""

    tolerance: Positive = 2e-3
    max_rounds: Rounds = 500


class CentralizedSettings(Table):
    """`[centralized]`, which `compressed` shares."""

    tolerance: Positive = 2e-5
    max_steps: Rounds = 5000


class RunSettings(Table):
    """`[run]`: epochs, time limits and logs."""

    epochs: int | None = Field(None, ge=0)
    interval_s: float = Field(0, ge=0, le=86_400)
    deadline_s: float | None = Field(None, gt=0, le=86_400)
    timeout_s: float = Field(10, ge=0.1, le=86_400)
    join_timeout_s: float = Field(30, ge=0.1, le=1e9)
    warm_start: bool = True
    log_mb: float = Field(64, ge=0.001, le=1e6)
    keep_logs: int = Field(0, ge=0)
