"""Reads a list of places, with a latitude and a longitude each, from a CSV file or from GeoJSON."""

import csv
import io
import json
import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from vhetnet.common.errors import InputError
from vhetnet.common.files import decode_text, read_bytes
from vhetnet.common.geography import cells
from vhetnet.common.geography.cells import Heading
from vhetnet.common.geography.layout import distances_m, middle_and_reach

INHABITED_LATITUDES = (-56, 72)
"""Outside them, a list whose longitudes would lie inside is likely to have its columns swapped."""
_DELIMITERS = (",", ";", "\t", "|", " ")
_MOST_TITLE_LINES = 50
_POSITION_KEYS = ("latitude", "longitude", "coordinates")
_COMMENT = re.compile(r"#(?!\d|[A-Z/]+[!?]|N/A)|//|```|(?i:(grand |sub)?totals?:?$)")


@dataclass(frozen=True)
class Place:
    """A row of the list. `where` is its line or its feature, for messages."""

    where: str
    latitude: float
    longitude: float
    values: dict[str, Any]
    """Of its other columns that are not blank, under the scenario's keys and in its units."""


@dataclass
class PlaceList:
    path: Path
    places: list[Place] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def error(self, where: str, problem: str) -> InputError:
        return InputError(f"{self.path}, {where}: {problem}")


_Record = tuple[str, dict[str, str]]
"""Where a row stands, and its cells under their headings as they are written."""


def read_places(path: Path, keys: Collection[str]) -> PlaceList:
    """The file's places with their names, and with the columns of `keys` that it has."""
    listed = PlaceList(path)
    text = _text(listed)
    is_json = path.suffix.lower() == ".geojson" or re.match(r"\s*(\{|\[\s*\{)", text) is not None
    records = list(_features(text, listed) if is_json else _rows(text, listed))
    if not records:
        raise InputError(f"{path} lists no place; give each a row with its latitude and longitude")
    columns = _columns(dict.fromkeys(title for _, row in records for title in row), keys, listed)
    coordinates = [
        row.get(title, "") for _, row in records for title in columns if columns[title].key in _POSITION_KEYS
    ]
    decimal_mark = "." if any("." in cell for cell in coordinates) or not any("," in c for c in coordinates) else ","
    listed.places = [_place(where, row, columns, decimal_mark, listed) for where, row in records]
    _mend_swapped(listed)
    return listed


def _text(listed: PlaceList) -> str:
    """Excel's plain "CSV" is in the code page of Windows, which the file does not state."""
    raw = read_bytes(listed.path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{listed.path} is a workbook or an archive; save the sheet as CSV, or the layer as GeoJSON")
    try:
        text = decode_text(raw, str(listed.path))
    except InputError:
        text = decode_text(raw.decode("cp1252", "replace").encode(), str(listed.path))
        if re.search(r"[^\x00-\x7f°º\xa0]", text):
            listed.warnings.append(
                f"{listed.path} is read as Western European text; if names look wrong, save it as UTF-8"
            )
    if re.search(r"[\x00-\x08]", text):
        raise InputError(f"{listed.path} is no text, or it is damaged; save the list as CSV or GeoJSON")
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").replace("\x1a", "")


def _rows(text: str, listed: PlaceList) -> Iterator[_Record]:
    """The rows under the header, without blank rows, comments and repeats of the header."""
    lines = text.split("\n")
    start, delimiter = _find_header(lines, listed.path)
    rows = _split("\n".join(lines[start:]), delimiter, start, listed)
    _, header = next(rows)
    titles = [title if header.count(title) == 1 else f"{title}{' ' * n}" for n, title in enumerate(header)]
    width = max(n + 1 for n, title in enumerate(header) if title)
    for position, (where, row) in enumerate(rows):
        filled = [cell for cell in row if cell]
        if row[:width] == header[:width] or _COMMENT.match(filled[0]):
            continue
        if position == 0 and all(_is_unit(cell) for cell in filled):
            titles = [f"{title} {unit}" for title, unit in zip(titles, row + [""] * len(titles), strict=False)]
            continue
        if any(row[width:]):
            raise listed.error(
                where,
                f"the row has more cells than the header's {width}; put a name with '{delimiter}' in quotes, and write "
                "decimals with a point",
            )
        yield where, dict(zip(titles, row, strict=False))


def _is_unit(cell: str) -> bool:
    unit = cell.strip("()[]-:= ").lower()
    return not unit or any(unit in units for units in cells.UNITS.values())


def _find_header(lines: list[str], path: Path) -> tuple[int, str]:
    """The first line that heads a latitude and a longitude, with the delimiter that shows it."""
    for delimiters in (_DELIMITERS[:-1], _DELIMITERS[-1:]):  # a title may speak of latitude and longitude
        for number, line in enumerate(lines[:_MOST_TITLE_LINES]):
            for delimiter in delimiters:
                titles = next(csv.reader([line[:50_000]], delimiter=delimiter, skipinitialspace=True), [])
                found = {heading.key for heading in map(cells.heading_of, titles) if heading}
                if {"latitude", "longitude"} <= found or ("coordinates" in found and len(found) > 1):
                    return number, delimiter
    raise InputError(
        f"{path} has no header with a latitude and a longitude; start it with a line such as "
        "name,latitude,longitude,height"
    )


def _split(text: str, delimiter: str, lines_above: int, listed: PlaceList) -> Iterator[tuple[str, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    while True:
        where = f"line {lines_above + reader.line_num + 1}"
        try:
            row = next(reader, None)
        except csv.Error as error:
            raise listed.error(where, f"{error}; check its quotes") from None
        if row is None:
            return
        inside_cells = [line for cell in row for line in cell.split("\n")[1:]]
        if any(delimiter in line and len(re.findall(r"\d[.,°] ?\d", line)) > 1 for line in inside_cells):  # a lost row
            raise listed.error(where, "a quote opens here and never closes; close it or remove it")
        if any(row := [" ".join(cell.split()) for cell in row]):
            yield where, row


def _features(text: str, listed: PlaceList) -> Iterator[_Record]:
    """Points, whose properties are the columns. A third coordinate is an altitude above the sea, so it is not read."""
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{listed.path} is not valid GeoJSON: {error}") from None
    features = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(features, list):
        raise InputError(f"{listed.path} has no list of `features`; save it as a GeoJSON FeatureCollection")
    to_wgs84 = _from_stated_system(document, listed.path)
    for number, feature in enumerate(features, 1):
        match feature:
            case {"geometry": {"type": "Point", "coordinates": [x, y, *_]}} | {
                "geometry": {"type": "MultiPoint", "coordinates": [[x, y, *_]]}
            } if {type(x), type(y)} <= {int, float}:
                longitude, latitude = (x, y) if to_wgs84 is None else to_wgs84.transform(x, y)
            case _:
                raise listed.error(
                    f"feature {number}", "this is no Point with [longitude, latitude]; mend or remove it"
                )
        properties = feature.get("properties") if isinstance(feature.get("properties"), dict) else {}
        row = {
            title: "x".join(map(str, value)) if isinstance(value, list) else " ".join(str(value).split())
            for title, value in ({"id": feature.get("id")} | properties).items()
            if (heading := cells.heading_of(title)) is None or heading.key not in _POSITION_KEYS
        }
        yield f"feature {number}", row | {"latitude": f"{latitude:.10f}", "longitude": f"{longitude:.10f}"}


def _from_stated_system(document: Any, path: Path) -> Any:
    """QGIS and GDAL keep a layer's own coordinate system, and name it in `crs`. This is the transformer from it."""
    match document:
        case {"crs": {"properties": {"name": str(name)}}}:
            from pyproj import Transformer
            from pyproj.exceptions import ProjError

            try:
                return Transformer.from_crs(name, "EPSG:4326", always_xy=True)
            except ProjError:
                raise InputError(f"{path} is in the unknown system '{name:.60}'; export it in WGS 84") from None
    return None


def _columns(titles: Collection[str], keys: Collection[str], listed: PlaceList) -> dict[str, Heading]:
    """The columns that are read, by their titles."""
    best: dict[str, tuple[str, Heading]] = {}
    for title in titles:
        heading = cells.heading_of(title)
        if heading is None and (key := cells.resembled_key(title)) in keys:
            listed.warnings.append(
                f"{listed.path}: the column '{title:.40}' is not read; if it should be, head it {key}"
            )
        if heading is None or heading.key not in (*keys, *_POSITION_KEYS, "name", "id"):
            continue
        other_title, other = best.setdefault(heading.key, (title, heading))
        if other_title != title and other.rank == heading.rank and heading.key not in ("name", "id"):
            raise InputError(
                f"{listed.path} has the columns '{other_title.strip():.40}' and '{title.strip():.40}', which both give "
                f"{heading.key}; remove or rename one"
            )
        if heading.rank < other.rank:
            best[heading.key] = title, heading
    if "latitude" in best and "longitude" in best:
        best.pop("coordinates", None)
    return dict(best.values())


def _place(where: str, row: dict[str, str], columns: dict[str, Heading], decimal_mark: str, listed: PlaceList) -> Place:
    values: dict[str, Any] = {}
    for title, heading in columns.items():
        cell = row.get(title, "")
        if not cells.is_blank(cell):
            try:
                values |= _values_of(cell, heading, decimal_mark)
            except ValueError as error:
                raise listed.error(where, f"'{title.strip():.40}' is '{cell:.40}'; {error}") from None
    if lacking := [key for key in ("latitude", "longitude") if key not in values]:
        raise listed.error(where, f"the row has no {' and no '.join(lacking)}; fill it in, or start the row with #")
    if "id" in values:
        values.setdefault("name", values.pop("id"))
    return Place(where, values.pop("latitude"), values.pop("longitude"), values)


def _values_of(cell: str, heading: Heading, decimal_mark: str) -> dict[str, Any]:
    if heading.key == "coordinates":
        point = re.fullmatch(r"(?i)POINT *Z? *\( *(\S+) +([^\s)]+).*\)", cell)
        pair = (
            [point[2], point[1]] if point else re.split(r" *[;/] *|, +|(?<=[NS]) +| +(?=-?\d+\.)", cell.strip("()[]"))
        )
        pair = pair if len(pair) == 2 else cell.strip("()[]").split(",")
        if len(pair) != 2:
            raise ValueError("write the latitude and then the longitude, such as 48.1372, 11.5756")
        return _coordinate(pair[0], "latitude") | _coordinate(pair[1], "longitude")
    if heading.key in _POSITION_KEYS:
        return _coordinate(cell, heading.key)
    if heading.key == "enabled":
        return {"enabled": cells.switch(cell)}
    if heading.key in ("name", "id", "kind") or (heading.key == "antennas" and re.search("[xX×]", cell)):
        return {heading.key: cell}
    number = cells.quantity(cell, heading, decimal_mark)
    return {heading.key: int(number) if number.is_integer() else number}


def _coordinate(cell: str, key: str) -> dict[str, float]:
    """The letter of a hemisphere says which of the two a value is, whatever its column."""
    degrees, letter = cells.coordinate(cell)
    if not -180 <= degrees <= 360:
        raise ValueError("degrees lie between -180 and 180. Convert a national grid or UTM to WGS 84 first")
    if letter:
        key = "latitude" if letter in "NS" else "longitude"
    return {key: degrees - 360 if degrees > 180 else degrees}


def _mend_swapped(listed: PlaceList) -> None:
    """Swap latitude and longitude where only that reading makes sense, and warn of it."""
    path, places = listed.path, listed.places

    def swapped(place: Place) -> Place:
        return replace(place, latitude=place.longitude, longitude=place.latitude)

    if 2 * sum(abs(place.latitude) > 90 >= abs(place.longitude) for place in places) > len(places):
        places = [swapped(place) for place in places]
        listed.warnings.append(
            f"{path}: latitude and longitude seem swapped, as latitudes pass 90°, so they are read the other way round"
        )
    degrees = [(place.latitude, place.longitude) for place in places]
    middle, reach_m = middle_and_reach(degrees)
    reach_m = min(reach_m, 100_000)
    is_swapped = (distances_m(degrees, middle) > 10 * reach_m) & (distances_m(np.fliplr(degrees), middle) <= reach_m)
    for position in np.flatnonzero(is_swapped):
        place = places[position] = swapped(places[position])
        listed.warnings.append(
            f"{path}, {place.where}: latitude and longitude seem swapped, so they are read as {place.latitude:g}, "
            f"{place.longitude:g}, which lies among the others"
        )
    for place in places:
        if abs(place.latitude) > 90:
            raise listed.error(place.where, f"the latitude is {place.latitude:g}; it must lie between -90 and 90")
    south, north = INHABITED_LATITUDES
    if not south < middle[0] < north and south < middle[1] < north:
        listed.warnings.append(
            f"{path} lies at latitude {middle[0]:g}, near a pole; check that latitude and longitude are not swapped"
        )
    listed.places = places
