"""`[[stations]]`, `[macro]` and `[haps]`."""

import math
import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from vhetnet.common.basics.limits import MAX_ANTENNAS, MAX_STATIONS, MAX_USERS
from vhetnet.common.settings.beams import BeamFormat, FullScale, OranSettings
from vhetnet.common.settings.csi import CsiOrFile
from vhetnet.common.settings.feeds import beam_address, is_feed
from vhetnet.common.settings.placement import Latitude, Longitude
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
    if is_feed(text):
        beam_address(text)
    elif not re.fullmatch(r"[\w.]+:\w+", text):
        raise ValueError(f"{text!r:.70} is no sink; write module:function, or a feed such as tcp://127.0.0.1:6002")
    return text


DataLimit = Annotated[float, Field(ge=0.001, le=1e9)]
StationName = Annotated[str, AfterValidator(station_name)]
ArraySize = Annotated[tuple[int, int], BeforeValidator(_array_size)]


class Backhaul(Table):
    """The modelled link between a station and the coordinator, the same in both directions."""

    delay_ms: float = Field(0, ge=0, le=60_000)
    """The delay of each message, one way."""
    jitter_ms: float = Field(0, ge=0, le=60_000)
    """Each message is later still by a uniform draw from 0 to this."""
    rate_kbps: float | None = Field(None, ge=0.1)
    """The rate at which the link sends a message's bytes. Default: no limit."""
    loss: float = Field(0, ge=0, le=0.5)
    """The share of the packets that are lost, each way, such as 0.05. TCP sends them again."""


class Mounting(Table):
    """A simulated station's elements, how it is turned and moves, and whom it hears. Older agents know none of it."""

    element: Annotated[Literal["isotropic", "3gpp"], Word] | None = None
    """The pattern of each antenna element. Default: `"isotropic"`; `"3gpp"` with `sectors` or a beamwidth."""
    element_gain_dbi: float | None = Field(None, ge=-30, le=60)
    """An element's peak gain. Default: 8 for `"3gpp"`, else 0."""
    element_beamwidth_deg: float | None = Field(None, ge=1, le=360)
    """An element's half-power beamwidth. Default: 65 for `"3gpp"`."""
    bearing_deg: float | None = Field(None, ge=-360, le=360)
    """Where the array faces, clockwise from north. Default: 90; HAPS 0."""
    tilt_deg: float | None = Field(None, ge=-90, le=90)
    """How far below the horizontal it faces. Default: 0; HAPS 90."""
    sectors: int | None = Field(None, ge=1, le=6)
    """Make this many stations, `NAME-1`, `NAME-2` and so on, evenly spaced clockwise from the bearing. They form one
    site. Default: 1."""
    orbit_radius_m: float | None = Field(None, ge=0, le=1e5)
    """The station circles its position at this distance. Default: 0."""
    heard_users: int | None = Field(None, ge=1, le=MAX_USERS)
    """A simulated station draws its links to only this many users. Default: all, or a few hundred for a macro station
    in a large network."""


class StationDefaults(Mounting):
    """What a station can inherit from the table of its kind, `[macro]` or `[haps]`."""

    power_dbm: Dbm | None = None
    """The station's budget, over all its antennas and subcarriers."""
    antennas: ArraySize | None = None
    """The array of a simulated station, such as `"8x4"` (horizontal by vertical). A count gives the squarest array."""
    csi_error_db: ErrorDb | None = None
    """The NMSE of this station's estimates. Default: the top-level key."""
    phase_error_deg: PhaseDeg | None = None
    """The standard deviation of this station's phase error. Default: the top-level key."""
    backhaul: Backhaul | None = None
    """A modelled link to the coordinator, the same in both directions."""
    backhaul_data_mbps: DataLimit | None = None
    """The users' data that the backhaul can carry. A site has the lowest limit of its stations. Default: the top-level
    key."""
    max_age_s: float | None = Field(None, gt=0, le=1e9)
    """The station sits out while its live channel is older than this."""


class Tier(StationDefaults):
    """`[macro]` or `[haps]`. `count` makes the stations of a scenario that lists none."""

    count: int | None = Field(None, ge=0, le=MAX_STATIONS)
    """The number of stations to make if none are listed. They are named `mbs-1`, `mbs-2` and so on, and `haps`."""
    users_per_station: int | None = Field(None, ge=1, le=MAX_USERS)
    """How many users' channels each of these stations knows. Default: the top-level key."""
    height_m: float | None = Field(None, gt=0, le=1e6)
    """The height of the stations that have no `position_m`."""
    enabled: bool = Field(True, exclude=True)
    """`false` switches off all stations of this kind. No user moves, and no other channel changes."""


class Station(StationDefaults):
    """One entry of `[[stations]]`. Without `csi` its channel is simulated."""

    name: StationName
    """The station's name, of up to 64 printable bytes."""
    site: StationName | None = None
    """The site whose clock and backhaul it shares. Default: stations of one kind on one spot form a site."""
    users_per_station: int | None = Field(None, ge=1, le=MAX_USERS)
    """How many users' channels this station knows. Default: that of its kind.

    `Scenario.users_served_by` has the inherited value.
    """
    kind: Annotated[Literal["macro", "haps"], Word] | None = None
    """It chooses the station's channel model, and the table from which it inherits. Default: `"haps"` if the name
    starts so, else `"macro"`."""
    position_m: tuple[float, float, float] | None = None
    """The position as `[x, y, height]`. Default: on a near-square grid over the area."""
    csi: CsiOrFile | None = None
    """The station's measured channel. Default: simulated."""
    sink: Annotated[str, AfterValidator(_sink)] | None = None
    """Where the beams go: a function, as `"module:function"`, or the address of a ZeroMQ radio feed."""
    beam_format: BeamFormat = "npy"
    """One more file of the beams, beside `beamformers.npy`: for MATLAB, as 16-bit integers, or as O-RAN sections."""
    full_scale: FullScale | None = None
    """The weight in √W that 32,768 stands for in integer beams. Default: from the power."""
    oran: OranSettings | None = None
    """How `beam_format = "oran"` lays out its sections."""
    calibration: str | None = None
    """A file of reciprocity calibration, with a complex factor for each antenna of `csi`."""
    # Validation turns the next three into `position_m`, and drops a station that is switched off.
    latitude: Latitude | None = Field(None, exclude=True)
    """In WGS 84 degrees. With `longitude`, it takes the place of `position_m`."""
    longitude: Longitude | None = Field(None, exclude=True)
    """In WGS 84 degrees."""
    height_m: float | None = Field(None, gt=0, le=1e6, exclude=True)
    """The height above the ground. Default: that of its kind."""
    enabled: bool = Field(True, exclude=True)
    """`false` switches the station off. No user moves, and no other channel changes."""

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
