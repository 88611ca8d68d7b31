"""`[[stations]]`, `[macro]` and `[haps]`."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from vhetnet.common.limits import MAX_ANTENNAS, MAX_STATIONS, MAX_USERS
from vhetnet.common.settings.beams import BeamFormat, FullScale, OranSettings
from vhetnet.common.settings.csi import Csi
from vhetnet.common.settings.placement import Latitude, Longitude
from vhetnet.common.settings.streams import beam_address, is_stream
from vhetnet.common.settings.table import Dbm, ErrorDb, PhaseDeg, Table, Word


def station_name(name: str) -> str:
    if not 0 < len(name.encode()) <= 64 or not name.isprintable() or name != name.strip() or name in (".", ".."):
        raise ValueError(f"{name!r:.70} cannot name a station; use 1 to 64 printable bytes, with no space at an end")
    return name


def haps_names(count: int) -> list[str]:
    """The names of the platforms that `haps.count` makes."""
    return ["haps"] if count == 1 else [f"haps-{n + 1}" for n in range(count)]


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


def _sink(text: str) -> str:
    if is_stream(text):
        beam_address(text)
    elif not re.fullmatch(r"[\w.]+:\w+", text):
        raise ValueError(f"{text!r:.70} is no sink; write module:function, or a stream such as tcp://127.0.0.1:6002")
    return text


DataLimit = Annotated[float, Field(ge=0.001, le=1e9)]
StationName = Annotated[str, AfterValidator(station_name)]
ArraySize = Annotated[tuple[int, int], BeforeValidator(_array_size)]


class Backhaul(Table):
    """An emulated link between a station and the coordinator, the same in both directions."""

    delay_ms: float = Field(0, ge=0, le=60_000)
    jitter_ms: float = Field(0, ge=0, le=60_000)
    rate_kbps: float | None = Field(None, ge=0.1)


class Mounting(Table):
    """A simulated station's elements, how it is turned and moves, and whom it hears. Older agents know none of it."""

    element: Annotated[Literal["isotropic", "3gpp"], Word] | None = None
    element_gain_dbi: float | None = Field(None, ge=-30, le=60)
    element_beamwidth_deg: float | None = Field(None, ge=1, le=360)
    bearing_deg: float | None = Field(None, ge=-360, le=360)  # clockwise from north, which is +y
    tilt_deg: float | None = Field(None, ge=-90, le=90)  # below the horizontal
    sectors: int | None = Field(None, ge=1, le=6)
    orbit_radius_m: float | None = Field(None, ge=0, le=1e5)
    heard_users: int | None = Field(None, ge=1, le=MAX_USERS)


class StationDefaults(Mounting):
    """What a station can inherit from the table of its kind, `[macro]` or `[haps]`."""

    power_dbm: Dbm | None = None
    antennas: ArraySize | None = None
    csi_error_db: ErrorDb | None = None
    phase_error_deg: PhaseDeg | None = None
    backhaul: Backhaul | None = None
    backhaul_data_mbps: DataLimit | None = None
    max_age_s: float | None = Field(None, gt=0, le=1e9)


class Tier(StationDefaults):
    """`[macro]` or `[haps]`. `count` makes the stations of a scenario that lists none."""

    count: int | None = Field(None, ge=0, le=MAX_STATIONS)
    users_per_station: int | None = Field(None, ge=1, le=MAX_USERS)
    height_m: float | None = Field(None, gt=0, le=1e6)
    enabled: bool = Field(True, exclude=True)


class Station(StationDefaults):
    """One entry of `[[stations]]`. Without `csi` its channel is simulated."""

    name: StationName
    site: StationName | None = None  # `common/cooperation.py` finds the site of a station that names none
    users_per_station: int | None = Field(None, ge=1, le=MAX_USERS)  # `Scenario.users_served_by` has the inherited one
    kind: Annotated[Literal["macro", "haps"], Word] | None = None
    position_m: tuple[float, float, float] | None = None
    csi: Annotated[Csi, BeforeValidator(lambda v: {"file": v} if isinstance(v, str) else v)] | None = None
    sink: Annotated[str, AfterValidator(_sink)] | None = None
    beam_format: BeamFormat = "npy"
    full_scale: FullScale | None = None
    oran: OranSettings | None = None
    calibration: str | None = None
    # Validation turns the next three into `position_m`, and drops a station that is switched off.
    latitude: Latitude | None = Field(None, exclude=True)
    longitude: Longitude | None = Field(None, exclude=True)
    height_m: float | None = Field(None, gt=0, le=1e6, exclude=True)
    enabled: bool = Field(True, exclude=True)

    @model_validator(mode="after")
    def _has_one_position(self) -> Self:
        if (self.latitude is None) != (self.longitude is None) or None not in (self.latitude, self.position_m):
            raise ValueError("give either `latitude` and `longitude`, or `position_m`")
        return self

    @property
    def tier(self) -> str:
        """The kind that is given, or else the one that the name suggests."""
        return self.kind or ("haps" if self.name.lower().startswith("haps") else "macro")

    def amended(self, by: "Station") -> "Station":
        """This station with the keys that the other one sets. A new position replaces the old one in any form."""
        keys = {key: getattr(by, key) for key in by.model_fields_set - {"name"}}
        unplaced = {} if by.position_m is None else dict.fromkeys(("latitude", "longitude", "height_m"))
        return self.model_copy(update=unplaced | keys)

    @property
    def facing_deg(self) -> tuple[float, float]:
        """The bearing and the tilt. Unless they are set, a macro station faces east and a HAPS straight down."""
        bearing, tilt = (0, 90) if self.kind == "haps" else (90, 0)
        return (
            bearing if self.bearing_deg is None else self.bearing_deg,
            tilt if self.tilt_deg is None else self.tilt_deg,
        )

    def in_sectors(self) -> list["Station"]:
        """The stations that this filled-in entry stands for: itself, or NAME-1, NAME-2, ... in clockwise order."""
        count = self.sectors or 1
        if count == 1:
            return [self]
        if self.csi is not None or self.sink is not None:
            raise ValueError(
                f"station '{self.name}' has {count} sectors, which cannot share one `csi` or `sink`; list each sector "
                "as a station of its own, with `sectors = 1`"
            )
        shared = {"sectors": 1, "element": self.element or "3gpp"}
        names = [station_name(f"{self.name}-{n + 1}") for n in range(count)]
        bearings = [(self.facing_deg[0] + 360 * n / count) % 360 for n in range(count)]
        return [
            self.model_copy(update=shared | {"name": name, "bearing_deg": bearing})
            for name, bearing in zip(names, bearings, strict=True)
        ]
