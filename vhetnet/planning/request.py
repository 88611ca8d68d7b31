"""What a planner asks for: the list and how to read it, the area, and the settings that replace the defaults."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from vhetnet.common.basics.errors import InputError
from vhetnet.common.geography import cells
from vhetnet.common.geography.columns import column_key
from vhetnet.common.geography.listing import Steering
from vhetnet.common.geography.projection import Degrees
from vhetnet.studies.study import Settings

TARGET_MBPS = 5.0


class Circle(NamedTuple):
    centre: Degrees
    radius_m: float


@dataclass(frozen=True)
class Request:
    sites: Path
    document: Settings = field(default_factory=dict)
    """The keys of the planner's scenario, if there is one."""
    overrides: Settings = field(default_factory=dict)
    home: Path = field(default_factory=Path.cwd)
    """Where the planner's own methods and channel models may lie."""
    steering: Steering = field(default_factory=Steering)
    circle: Circle | None = None
    region: Path | None = None
    target_mbps: float = TARGET_MBPS
    drops: int | None = None
    arrays: Sequence[str] = ()
    """Further arrays to try on the HAPS."""
    joint: bool = False
    """Whether to try the joint design too."""

    def __post_init__(self) -> None:
        if not 0 < self.target_mbps < math.inf:
            raise InputError(f"--target-mbps takes a rate above 0, such as 5, not {self.target_mbps:g}")
        if self.circle is not None and self.region is not None:
            raise InputError("--near and --region both choose the area; give one of them")


def steering_of(where: Sequence[str], columns: Sequence[str], crs: str | None) -> Steering:
    """From the words of the flags of the same names."""
    named = [_pair(word, "--column", "KEY=HEADING, such as height_m=Antennaht") for word in columns]
    headings = {column_key(key): heading for key, heading in named}
    if len(headings) < len(named):
        raise InputError("--column names a key twice; to add two columns up, write tilt_deg=ELECTTILT+MECHTILT")
    chosen = [_pair(word, "--where", "COLUMN=VALUE, such as operator=Redtel") for word in where]
    return Steering(headings, chosen, f"EPSG:{crs}" if crs is not None and crs.isdigit() else crs)


def _pair(word: str, flag: str, form: str) -> tuple[str, str]:
    left, equals, right = word.partition("=")
    if not equals or not left.strip():
        raise InputError(f"{flag} {word:.60}: write {form}")
    return left.strip(), right.strip()


def circle_of(near: str | None, radius_km: float | None) -> Circle | None:
    if near is None and radius_km is None:
        return None
    if near is None or radius_km is None or not 0 < radius_km <= 500:
        raise InputError("give --near LAT,LON together with --radius-km R, which is above 0 and up to 500")
    try:
        latitude, longitude = (
            cells.coordinate(part)[0] for part in re.split(";|, " if ", " in near or ";" in near else ",", near)
        )
    except ValueError:
        latitude = longitude = math.inf
    if abs(latitude) > 90 or abs(longitude) > 180:
        raise InputError(f"--near {near:.60}: write the latitude and then the longitude, such as 48.1372,11.5756")
    return Circle((latitude, longitude), 1000 * radius_km)
