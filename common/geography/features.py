"""Points and areas with properties: GeoJSON, and through GDAL the other formats of GIS programs.

A third coordinate is an altitude above the sea, so it is not read.
"""

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import listed
from vhetnet.common.geography import cells
from vhetnet.common.geography.listing import Position, Record, Records

if TYPE_CHECKING:
    from shapely import Geometry

NO_SHAPE = "this is no Point or Polygon with [longitude, latitude]"
_KML_STYLING = frozenset(("altitudeMode", "tessellate", "extrude", "visibility", "drawOrder", "icon"))


def from_geojson(text: str, path: Path) -> Records:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid GeoJSON: {error}") from None
    features = document.get("features", [document]) if isinstance(document, dict) else document
    if not isinstance(features, list):
        raise InputError(f"{path} has no list of `features`; save it as a GeoJSON FeatureCollection")
    rows = []
    for number, item in enumerate(features, 1):
        feature = item if isinstance(item, dict) else {}
        properties = feature["properties"] if isinstance(feature.get("properties"), dict) else {}
        geometry = feature.get("geometry", feature)
        rows.append(_record(number, {"id": feature.get("id")} | properties, position_in_geojson(geometry)))
    match document:  # QGIS and GDAL keep a layer's own coordinate system
        case {"crs": {"properties": {"name": str(crs)}}}:
            return _records(rows, crs)
    return _records(rows, None)


def position_in_geojson(geometry: Any) -> Position | None:
    match geometry:
        case {"type": "Point", "coordinates": [x, y, *_]} | {"type": "MultiPoint", "coordinates": [[x, y, *_]]}:
            is_number = all(type(value) in (int, float) and abs(value) < 1e9 for value in (x, y))
            return Position(x, y) if is_number else None
        case {"type": "Polygon" | "MultiPolygon" | "GeometryCollection"}:
            import shapely

            return position_of(shapely.from_geojson(json.dumps(geometry), on_invalid="ignore"))
    return None


def position_of(geometry: "Geometry | None") -> Position | None:
    """A geometry's areas, or else its one point."""
    import shapely

    if geometry is None or not all(abs(bound) < 1e9 for bound in geometry.bounds):
        return None
    parts = shapely.get_parts(shapely.get_parts(shapely.make_valid(shapely.force_2d(geometry))))
    if polygons := [part for part in parts if part.geom_type == "Polygon" and part.area > 0]:
        shape = shapely.union_all(polygons)
        centre = shape.centroid if shape.contains(shape.centroid) else shape.representative_point()
        return Position(centre.x, centre.y, shape)
    points = [part for part in parts if part.geom_type == "Point"]
    return Position(points[0].x, points[0].y) if len(points) == 1 else None


def from_gis(source: Path | str | bytes, path: Path) -> Records:
    """The folders of a KML file are read together. Of other files, the first layer is read."""
    try:
        import pyogrio
        from pyogrio.errors import DataLayerError, DataSourceError
    except ImportError:
        raise InputError(
            f"reading {path} needs GDAL; install it with: pip install 'vhetnet[gis]', or save it as CSV or GeoJSON"
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # GDAL's remarks on attributes and styles
            layers = [name for name, shape in pyogrio.list_layers(source) if shape is not None]
            is_kml = bool(layers) and "KML" in pyogrio.read_info(source, layers[0])["driver"]
            read = [
                pyogrio.raw.read(source, layer, datetime_as_string=True) for layer in layers[: None if is_kml else 1]
            ]
    except (DataSourceError, DataLayerError, ValueError) as error:
        raise InputError(f"cannot read {path} ({error!s:.200}); save it again, or as CSV or GeoJSON") from None
    rows = [_record(number, *feature) for number, feature in enumerate(_features_of(read, is_kml), 1)]
    records = _records(rows, read[0][0]["crs"] if read else None)
    if len(read) < len(layers):
        unread = f"{path}: the layer '{layers[0]}' is read, and not {listed(layers[1:])}; to read another, export it"
        return records._replace(warnings=[unread])
    return records


def _features_of(layers: list[Any], is_kml: bool) -> Iterator[tuple[dict[str, Any], Position | None]]:
    import shapely

    for facts, _, geometries, columns in layers:
        fields = {
            title: column.tolist()
            for title, column in zip(facts["fields"], columns, strict=True)
            if not (is_kml and title in _KML_STYLING)
        }
        for row, geometry in enumerate(shapely.from_wkb(geometries, on_invalid="ignore")):
            yield {title: column[row] for title, column in fields.items()}, position_of(geometry)


def _record(number: int, properties: Mapping[str, Any], position: Position | None) -> Record:
    filled = {
        title: "x".join(map(str, value)) if isinstance(value, list) else cells.text_of(value)
        for title, value in properties.items()
        if value is not None and not (isinstance(value, float) and math.isnan(value))
    }
    return Record(f"feature {number}", filled, position, None if position else NO_SHAPE)


def _records(rows: list[Record], crs: str | None) -> Records:
    return Records(rows, list(dict.fromkeys(title for row in rows for title in row.cells)), True, crs)
