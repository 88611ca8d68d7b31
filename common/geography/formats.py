"""Opens a list of places in whatever format it has. Libraries read the formats."""

import gzip
import io
import json
import logging
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Collection
from pathlib import Path, PurePath

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_TEXT_BYTES
from vhetnet.common.geography import features, sheets
from vhetnet.common.geography.listing import Records
from vhetnet.common.system.files import read_bytes

GIS_SUFFIXES = ".kml", ".kmz", ".gpkg", ".shp", ".fgb", ".gml", ".gpx", ".tab", ".mif"
TEXT_SUFFIXES = ".csv", ".tsv", ".txt", ".geojson", ".json"
_GZIP, _ZIP, _OLD_WORKBOOK, _GEOPACKAGE = b"\x1f\x8b", b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"SQLite format 3"
_WORKBOOK_PARTS = "xl/", "content.xml"
_CONTROLS = re.compile(r"[\x00-\x08\x0e-\x1b\x7f\ufeff]")
MOST_CONTROL_SHARE = 0.03
"""Of a text's characters. Random bytes have three times as many."""


def read_records(path: Path, wanted_titles: Collection[str] = ()) -> Records:
    """`wanted_titles` are headings that the user has named, by which the header of a sheet is known."""
    if path.suffix.lower() in GIS_SUFFIXES and path.is_file():
        return features.from_gis(path, path)
    raw = read_bytes(path)
    try:
        if raw.startswith(_GZIP):
            raw = _within_limit(gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_TEXT_BYTES + 1), path)
        if raw.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            if any(name.startswith(_WORKBOOK_PARTS) for name in archive.namelist()):
                return sheets.from_workbook(raw, path, wanted_titles)
            member = _only_list(archive.namelist(), path)
            if member.lower().endswith(GIS_SUFFIXES):
                return features.from_gis(f"/vsizip/{{{path.absolute()}}}/{member}", path)
            raw = _within_limit(archive.open(member).read(MAX_TEXT_BYTES + 1), path)
    except InputError:
        raise
    except (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
        raise InputError(f"cannot unpack {path}: {error}; download it again, or unpack it yourself") from None
    if raw.startswith(_OLD_WORKBOOK):
        return sheets.from_workbook(raw, path, wanted_titles)
    if raw.startswith(_GEOPACKAGE) or re.search(rb"<kml[\s>]", raw[:1000]):
        return features.from_gis(raw, path)
    text, warnings = _text(raw, path)
    is_json = path.suffix.lower() == ".geojson" or re.match(r"\s*(\{|\[\s*\{)", text) is not None
    records = features.from_geojson(text, path) if is_json else sheets.from_text(text, path, wanted_titles)
    return records._replace(warnings=[*warnings, *records.warnings])


def _within_limit(raw: bytes, path: Path) -> bytes:
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path} unpacks to over {MAX_TEXT_BYTES >> 20} MiB; save the rows of your area on their own")
    return raw


def _only_list(names: list[str], path: Path) -> str:
    """An archive may hold other files beside its list, such as a licence as plain text."""
    visible = [name for name in names if not PurePath(name).name.startswith(".")]
    lists = [name for name in visible if name.lower().endswith(GIS_SUFFIXES + TEXT_SUFFIXES)]
    lists = [name for name in lists if not name.lower().endswith(".txt")] or lists
    if len(lists) != 1:
        raise InputError(f"{path} holds {len(lists)} lists; unpack it, and give the one file with your places")
    return lists[0]


def _text(raw: bytes, path: Path) -> tuple[str, list[str]]:
    """Excel's plain "CSV" is in the code page of Windows, which the file does not state."""
    from bs4.dammit import UnicodeDammit

    logging.getLogger("bs4.dammit").setLevel(logging.ERROR)  # it complains of an empty file
    decoded = UnicodeDammit(raw, user_encodings=[json.detect_encoding(raw), "cp1252", "latin-1"])
    whole = (decoded.unicode_markup or "").rstrip("\x1a")
    text, controls = _CONTROLS.subn("", whole)
    if controls > 2 + MOST_CONTROL_SHARE * len(whole):
        raise InputError(f"{path} is no text, or it is damaged; save the list as CSV, a workbook, GeoJSON or KML")
    warnings = []
    if not str(decoded.original_encoding).startswith("utf") and re.search(r"[^\x00-\x7f°º\xa0]", text):
        warnings.append(f"{path} is read as Western European text; if names look wrong, save it as UTF-8")
    if stray := _CONTROLS.search(whole.replace("\ufeff", "").rstrip("\0")):
        line = len(whole[: stray.start() + 1].splitlines())
        warnings.append(f"{path}, line {line}: a control character is left out; check that the row is whole")
    return unicodedata.normalize("NFC", io.StringIO(text, newline=None).read()), warnings
