"""A scenario's keys before validation: reading them from TOML or the command line, and overriding some."""

import copy
import datetime
import json
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.basics.limits import MAX_STATIONS
from vhetnet.common.geography.sites import read_place_files, resolve_place_files
from vhetnet.common.settings.stations import haps_names
from vhetnet.common.system.files import read_text


def parse_value(text: str) -> Any:
    """Read a value typed on the command line: as TOML where it is that, `none` as unset, else as text."""
    if text.strip().lower() == "none":
        return None
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()
    is_time = isinstance(value, datetime.time | datetime.date)  # as TOML reads the slice 10:50:10
    return text.strip() if is_time else value


def toml_text(value: Any) -> str:
    """A value as a scenario spells it, on one line. `parse_value` reads it back."""
    if value is None:
        return "none"
    if isinstance(value, Mapping):
        keys = ", ".join(f"{key} = {toml_text(item)}" for key, item in value.items() if item is not None)
        return f"{{ {keys} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml_text, value))}]"
    text = json.dumps(value, ensure_ascii=False)
    return "".join(character if character.isprintable() else f"\\U{ord(character):08x}" for character in text)


def parse_overrides(assignments: Iterable[str]) -> dict[str, Any]:
    """Read `key=value` words, such as `haps.antennas=16x16`."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"'{assignment}' is not a setting; write key=value, such as users=8")
        overrides[key.strip()] = parse_value(text)
    return overrides


def _lower_keys(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_lower_keys(item) for item in value]
    if not isinstance(value, Mapping):
        return value
    clash = len({str(key).lower() for key in value}) < len(value)  # left as it is, for validation to report
    return {key if clash else str(key).lower(): _lower_keys(item) for key, item in value.items()}


def _override(document: dict[str, Any], key: str, value: Any) -> None:
    """Set a dotted key; `stations.NAME.key` reaches into one of the listed stations, or into each sector of a site."""
    if not key.lower().startswith("stations."):
        return _set(document, key, key, value)
    name, tables = _stations_named(document, key[9:])
    if not tables:
        raise InputError(f"'{key}' names no station or site of those that the scenario lists; {_advice(document, key)}")
    for table in tables:
        _set(table, key[10 + len(name) :], key, value)


def _advice(document: dict[str, Any], key: str) -> str:
    """For a key `stations.NAME.key` whose name is not listed."""
    lists = [rows for rows in (document.get("sites"), document.get("stations")) if isinstance(rows, list)]
    names = dict.fromkeys(str(row["name"]) for rows in lists for row in rows if isinstance(row, dict) and "name" in row)
    if not names:
        return "list the stations as [[stations]], or set all of one kind with macro.KEY or haps.KEY"
    return f"{suggest(key.split('.')[1], names):.200} (macro.KEY and haps.KEY set all of one kind)"


def _set(table: dict[str, Any], path: str, key: str, value: Any) -> None:
    *parents, last = path.lower().split(".")
    for part in parents:
        if part == "csi" and isinstance(table.get(part), str):
            table[part] = {"file": table[part]}
        table = table.setdefault(part, {})
        if not isinstance(table, dict):
            raise InputError(f"cannot set '{key}': '{part}' is not a table")
    table[last] = copy.deepcopy(value)


def _stations_named(document: dict[str, Any], path: str) -> tuple[str, list[dict[str, Any]]]:
    """The longest name with which `path` starts, in any letter case, and the entries of [[stations]] that it means.

    A row of `sites`, or the HAPS over them, gets such an entry to amend it.
    """
    read_place_files(document)
    sites, haps, stations = document.get("sites"), document.get("haps"), document.get("stations", [])
    if not isinstance(stations, list):
        return "", []
    listed = [station for station in stations if isinstance(station, dict)]
    rows = [*listed]
    if isinstance(sites, list):
        count = haps.get("count") if isinstance(haps, dict) else None
        rows += [site for site in sites if isinstance(site, dict)]
        rows += [{"name": name} for name in haps_names(min(count, MAX_STATIONS) if type(count) is int else 0)]
    for key in ("name", "site"):
        named = [row for row in rows if key in row and path.lower().startswith(f"{row[key]}.".lower())]
        if named:
            name = max((str(row[key]) for row in named), key=len)
            meant = {str(row.get("name")).lower(): row.get("name") for row in named if len(str(row[key])) == len(name)}
            entries = {str(station.get("name")).lower(): station for station in listed}
            added = {folded: {"name": own} for folded, own in meant.items() if folded not in entries}
            document["stations"] = [*stations, *added.values()]
            return name, [(entries | added)[folded] for folded in meant]
    return "", []


def overridden(document: Mapping[str, Any], overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """A copy of a scenario's keys in which `overrides` (dotted keys) have replaced some, in their order.

    Lists of sites and users are read on the way, so the copy holds their rows.
    """
    merged = _lower_keys(document)
    for key, value in (overrides or {}).items():
        _override(merged, key, value)
    read_place_files(merged)
    return merged


def read_document(path: Path | None) -> dict[str, Any]:
    """The keys of a scenario file, with its paths resolved against its folder. No file means no keys."""
    if path is None:
        return {}
    try:
        document = _lower_keys(tomllib.loads(read_text(path, legacy=True).replace("\u00a0", " ")))
    except tomllib.TOMLDecodeError as error:
        advice = "text needs straight quotes, numbers a decimal point, and a Windows path single quotes"
        if path.suffix.lower() not in (".toml", ".txt"):
            advice = "this is the place of a scenario, so give a channel as --csi FILE, and sites as --set sites=FILE"
        raise InputError(f"{path} is not valid TOML: {error}; {advice}") from None
    if not document:
        raise InputError(f"{path} has no settings; fill it in, or name no scenario to get the paper's network")
    if "\ufffd" in json.dumps(document, ensure_ascii=False, default=str):  # in a comment it does no harm
        raise InputError(f"{path} has a name or path in an unknown code page; save the file as UTF-8")
    stations = document.get("stations")
    for table in [document, *stations] if isinstance(stations, list) else [document]:
        csi = table.get("csi") if isinstance(table, dict) else None
        if isinstance(csi, str):
            csi = table["csi"] = {"file": csi}
        if isinstance(csi, dict) and isinstance(csi.get("file"), str):
            csi["file"] = str(path.parent / Path(csi["file"]).expanduser())
        if isinstance(table, dict) and isinstance(table.get("calibration"), str):
            table["calibration"] = str(path.parent / Path(table["calibration"]).expanduser())
    resolve_place_files(document, path.parent)
    return document
