"""Where a list's rows lie: from their cells or their features to WGS 84 degrees."""

import json
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.geography import cells
from vhetnet.common.geography.features import position_in_geojson, position_of
from vhetnet.common.geography.layout import distances_m, middle_and_reach
from vhetnet.common.geography.listing import Place, PlaceList, Position, Record, Records

if TYPE_CHECKING:
    from pyproj import CRS

POSITION_KEYS = "latitude", "longitude", "coordinates"
INHABITED_LATITUDES = -56, 72
"""Outside them, a list whose longitudes would lie inside is likely to have its columns swapped."""
_REMARK = re.compile(r"#(?!\d|[A-Z/]+[!?]|N/A)|(?i:(grand |sub)?totals?:?$)")
"""How a comment or a row of sums begins, and also some names."""
_WKT = re.compile(r"(?i)(?:SRID=\d+;)?((?:MULTI)?(?:POINT|POLYGON)\b.*)")
_NOT_DEGREES = "degrees lie between -180 and 180. For a national grid or UTM, give `plan` its code as --crs EPSG:N"


def _position_titles(listed: PlaceList) -> dict[str, str]:
    return {heading.key: title for title, heading in listed.columns.items() if heading.key in POSITION_KEYS}


def decimal_mark(rows: Sequence[Record], listed: PlaceList) -> str:
    """The mark that the coordinates use."""
    titles = _position_titles(listed).values()
    written = "".join(row.cells.get(title, "") for row in rows for title in titles)
    return "," if "," in written and "." not in written else "."


def located(rows: Sequence[Record], records: Records, crs: str | None, listed: PlaceList) -> list[Place]:
    """The rows that have a position. A few that have none are left out with a warning, but most are an error."""
    system = _system(crs or records.crs, listed)
    in_degrees, mark = system is None or system.is_geographic, decimal_mark(rows, listed)
    titles = _position_titles(listed)
    found, odd = list[tuple[Record, Position]](), list[tuple[str, str]]()
    for row in rows:
        try:
            found.append((row, _position(row, titles, in_degrees, mark)))
        except ValueError as error:
            if not _seems_a_remark(row):
                odd.append((row.where, str(error)))
    if not found and not odd:
        raise InputError(f"{listed.path} lists no place; give each a row with its latitude and longitude")
    if len(odd) > len(found):
        raise listed.error(*odd[0])
    places = _mend_swapped(_in_wgs84(found, system, listed), listed)
    kept = _without_remarks([place for place in places if abs(place.latitude) <= 90], listed)
    odd += [
        (place.where, f"the latitude is {place.latitude:g}; it must lie between -90 and 90")
        for place in places
        if abs(place.latitude) > 90 and not _seems_a_remark(place)
    ]
    if not kept:
        raise listed.error(*odd[0]) if odd else InputError(f"{listed.path} lists no place; check its coordinates")
    listed.warn_of([(where, f"{problem}. The row is left out") for where, problem in odd])
    listed.leave_out(len(odd), "without a position")
    listed.rows -= len(rows) - len(kept) - len(odd)
    return kept


def seems_a_grid(rows: Sequence[Record], listed: PlaceList) -> bool:
    """Whether most positions are too large for degrees."""
    titles = _position_titles(listed)
    in_degrees, mark = [], decimal_mark(rows, listed)
    for row in rows[:20]:
        with suppress(ValueError):
            _position(row, titles, True, mark)
            in_degrees.append(row)
    return 2 * len(in_degrees) < len(rows[:20])


def holds_points(column: Sequence[str]) -> bool:
    """Whether most cells are a point or an area in a form that leaves no doubt."""
    count = 0
    for cell in column:
        with suppress(ValueError):
            if cell.startswith("{") or _WKT.match(cell) or re.fullmatch(r"-?\d+\.\d{3,}, ?-?\d+\.\d{3,}", cell):
                count += bool(_in_one_cell(cell))
    return 2 * count > len(column)


def _system(name: str | None, listed: PlaceList) -> "CRS | None":
    if name is None:
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    with suppress(CRSError):
        if (system := CRS(name)).is_geographic or system.is_projected:
            return system
    raise InputError(f"{listed.path} is in the unknown system '{name:.60}'; name it as EPSG:N, or export it in WGS 84")


def _position(row: Record, titles: Mapping[str, str], in_degrees: bool, mark: str) -> Position:
    if row.flaw is not None:
        raise ValueError(row.flaw)
    position, values = row.position, dict[str, float]()
    for key, title in titles.items():
        if cells.is_blank(cell := row.cells.get(title, "")):
            continue
        try:
            if key == "coordinates":
                position = _in_one_cell(cell)
            elif in_degrees:
                values |= _coordinate(cell, key)
            else:
                values[key] = cells.grid_coordinate(cell, mark)
        except ValueError as error:
            raise ValueError(f"'{title.strip():.40}' is '{cell:.40}'; {error}") from None
    if position is None:
        if lacking := [key for key in ("latitude", "longitude") if key not in values]:
            raise ValueError(f"the row has no {' and no '.join(lacking)}")
        position = Position(values["longitude"], values["latitude"])
    if in_degrees and not (-180 <= position.x <= 360 and -180 <= position.y <= 360):
        raise ValueError(f"it lies at {position.x:g}, {position.y:g}, but {_NOT_DEGREES}")
    return position


def _coordinate(cell: str, key: str) -> dict[str, float]:
    """The letter of a hemisphere says which of the two a value is, whatever its column."""
    degrees, letter = cells.coordinate(cell)
    if not -180 <= degrees <= 360:
        raise ValueError(_NOT_DEGREES)
    return {("latitude" if letter in "NS" else "longitude") if letter else key: degrees}


def _in_one_cell(cell: str) -> Position:
    """From WKT, from GeoJSON, from a table with a latitude and a longitude, or from those two in that order."""
    position = None
    if shape := _WKT.match(cell):
        import shapely

        with np.errstate(all="ignore"):
            position = position_of(shapely.from_wkt(shape[1], on_invalid="ignore"))
    elif cell.startswith("{"):
        with suppress(ValueError, RecursionError, KeyError):
            table = json.loads(cell.replace("'", '"'))
            by_key = {heading.key: value for title, value in table.items() if (heading := cells.heading_of(title))}
            position = position_in_geojson(table.get("geometry", table)) or position_in_geojson(
                {"type": "Point", "coordinates": [by_key["longitude"], by_key["latitude"]]}
            )
    else:
        pair = re.split(r" *[;/] *|, +|(?<=[NS]) +| +(?=-?\d+\.)", cell.strip("()[]"))
        pair = pair if len(pair) == 2 else cell.strip("()[]").split(",")
        if len(pair) == 2 and len(values := _coordinate(pair[0], "latitude") | _coordinate(pair[1], "longitude")) == 2:
            position = Position(values["longitude"], values["latitude"])
    if position is None:
        raise ValueError("write the latitude and then the longitude, such as 48.1372, 11.5756")
    return position


def _in_wgs84(found: list[tuple[Record, Position]], system: "CRS | None", listed: PlaceList) -> list[Place]:
    points = np.array([position[:2] for _, position in found], float)
    shapes = [position.shape for _, position in found]
    if system is not None:
        from pyproj import Transformer
        from pyproj.exceptions import ProjError

        if system.is_projected and np.abs(points).max() <= 360:
            raise InputError(f"{listed.path} gives degrees, but {system.name} is a grid; leave --crs out")
        try:
            transform = Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
        except ProjError:
            raise InputError(f"{listed.path}: {system.name} is no system on Earth; check its code") from None
        points = np.round(np.transpose(transform(points[:, 0].tolist(), points[:, 1].tolist())), 10)
        if not np.isfinite(points).all():
            where = found[int(np.argmin(np.isfinite(points).all(1)))][0].where
            raise listed.error(where, f"this lies outside {system.name}; check the row, and the system's code")
        if any(shapes):
            import shapely

            shapes = shapely.transform(shapes, transform, interleaved=False).tolist()
        _warn_outside(system, np.median(points, 0), listed)
    points = np.where(points > 180, points - 360, points)
    return [
        Place(row.where, latitude, longitude, row.cells, shape)
        for (row, _), (longitude, latitude), shape in zip(found, points.tolist(), shapes, strict=True)
    ]


def _warn_outside(system: "CRS", middle: Array, listed: PlaceList) -> None:
    """A country often uses one zone of UTM some degrees beyond its edge."""
    longitude, latitude = middle
    if (area := system.area_of_use) is not None:
        is_between = area.west > area.east or area.west - 6 <= longitude <= area.east + 6
        if not (is_between and area.south - 1 <= latitude <= area.north + 1):
            listed.warnings.append(
                f"{listed.path} lies at {latitude:.2f}, {longitude:.2f}, where {system.name} is not used; check the "
                "system's code, and that x is the easting"
            )


def _seems_a_remark(row: Record | Place) -> bool:
    return _REMARK.match(next(filter(None, row.cells.values()), "")) is not None


def _without_remarks(places: list[Place], listed: PlaceList) -> list[Place]:
    """A row that begins with `Total` may hold the sums of the coordinates. It is a site if it lies among the others."""
    doubtful = {place.where: place for place in places if _seems_a_remark(place)}
    others = [(place.latitude, place.longitude) for place in places if place.where not in doubtful]
    if not doubtful or not others:
        return places
    sums = {
        where
        for where, place in doubtful.items()
        if not next(filter(None, place.cells.values())).startswith("#")
        and distances_m(others, (place.latitude, place.longitude)).min() > 100_000
    }
    marked = [(where, next(filter(None, place.cells.values()))) for where, place in doubtful.items()]
    advice = "is read as a place; to make the row a comment, put a space after the #"
    listed.warn_of([(where, f"'{first:.40}' {advice}") for where, first in marked if first.startswith("#")])
    return [place for place in places if place.where not in sums]


def _mend_swapped(places: list[Place], listed: PlaceList) -> list[Place]:
    """Swap latitude and longitude where only that reading makes sense, and warn of it."""

    def swapped(place: Place) -> Place:
        if place.shape is None:
            return replace(place, latitude=place.longitude, longitude=place.latitude)
        import shapely

        shape = shapely.transform(place.shape, np.fliplr)
        return replace(place, latitude=place.longitude, longitude=place.latitude, shape=shape)

    if 2 * sum(abs(place.latitude) > 90 >= abs(place.longitude) for place in places) > len(places):
        places = [swapped(place) for place in places]
        listed.warnings.append(
            f"{listed.path}: latitude and longitude seem swapped, as latitudes pass 90°, so they are read the other "
            "way round"
        )
    degrees = [(place.latitude, place.longitude) for place in places]
    middle, reach_m = middle_and_reach(degrees)
    reach_m = min(reach_m, 100_000)
    is_swapped = (distances_m(degrees, middle) > 10 * reach_m) & (distances_m(np.fliplr(degrees), middle) <= reach_m)
    mended = []
    for row in np.flatnonzero(is_swapped):
        place = places[row] = swapped(places[row])
        read_as = f"{place.latitude:g}, {place.longitude:g}, which lies among the others"
        mended.append((place.where, f"latitude and longitude seem swapped, so they are read as {read_as}"))
    listed.warn_of(mended)
    south, north = INHABITED_LATITUDES
    if not south < middle[0] < north and south < middle[1] < north:
        listed.warnings.append(
            f"{listed.path} lies at latitude {middle[0]:g}, near a pole; check that latitude and longitude are not "
            "swapped"
        )
    return places
