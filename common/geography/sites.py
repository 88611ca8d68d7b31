"""Turns the files that `sites` and `model.placement.file` name into the scenario's own keys."""

import copy
import math
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from vhetnet.common.errors import InputError, InputWarning
from vhetnet.common.geography.layout import distances_m, middle_and_reach
from vhetnet.common.geography.places import Place, PlaceList, read_places
from vhetnet.common.settings.placement import UserSpot
from vhetnet.common.settings.stations import Station
from vhetnet.common.settings.table import Table

SITE_COLUMNS = ("height_m", "power_dbm", "antennas", "bearing_deg", "tilt_deg", "sectors", "kind", "enabled")
TALLEST_MAST_M = 1000


class ListedRows(NamedTuple):
    """A file's rows as the keys of a scenario's tables, and what seems wrong about them."""

    rows: list[dict[str, Any]]
    warnings: list[str]


def read_sites(path: Path) -> ListedRows:
    """Each row has the keys of one entry of `[[stations]]`."""
    listed = read_places(path, SITE_COLUMNS)
    rows, first_with_name = [], dict[str, Place]()
    for place, name in zip(listed.places, _site_names(listed.places), strict=True):
        if (first := first_with_name.setdefault(name.casefold(), place)) is not place:
            raise listed.error(place.where, f"'{name:.64}' is also the name in {first.where}; rename one")
        is_sector = name != place.values.get("name", name)
        row = _checked(Station, place, listed, {"name": name, "sectors": 1} if is_sector else {"name": name})
        if Station(**row).tier == "haps" and row.get("height_m", math.inf) <= TALLEST_MAST_M:
            row.setdefault("kind", "macro")  # a mast whose name happens to start with "haps"
        rows.append(row)
    _warn_of_odd_sites(listed, [Station(**row) for row in rows])
    return ListedRows(rows, listed.warnings)


def read_user_spots(path: Path) -> ListedRows:
    """Each row has the keys of one entry of `model.placement.spots`."""
    listed = read_places(path, ("weight",))
    unweighted = [place for place in listed.places if "weight" not in place.values]
    if 0 < len(unweighted) < len(listed.places):
        raise listed.error(unweighted[0].where, "the row has no weight, though others have one; fill it in")
    return ListedRows([_checked(UserSpot, place, listed, {}) for place in listed.places], listed.warnings)


def _site_names(places: list[Place]) -> list[str]:
    """Operators list a row for each sector under the site's name, so such rows are told apart by their bearings."""
    names = [place.values.get("name", f"site-{number}") for number, place in enumerate(places, 1)]
    counts = Counter(names)
    return [
        f"{name}-{place.values['bearing_deg']:g}" if counts[name] > 1 and "bearing_deg" in place.values else name
        for name, place in zip(names, places, strict=True)
    ]


def _checked(table: type[Table], place: Place, listed: PlaceList, more: dict[str, Any]) -> dict[str, Any]:
    row = {"latitude": place.latitude, "longitude": place.longitude, **place.values, **more}
    try:
        table.model_validate(row)
    except ValidationError as error:
        raise listed.error(place.where, table.explain(error)) from None
    return row


def _warn_of_odd_sites(listed: PlaceList, stations: list[Station]) -> None:
    ground = [(place, each) for place, each in zip(listed.places, stations, strict=True) if each.tier == "macro"]
    if not ground:
        return
    degrees = [(place.latitude, place.longitude) for place, _ in ground]
    middle, reach_m = middle_and_reach(degrees)
    for (place, station), distance_m in zip(ground, distances_m(degrees, middle), strict=True):
        site = f"{listed.path}, {place.where}: '{station.name}'"
        if distance_m > reach_m:
            listed.warnings.append(
                f"{site} is far from the other sites, {distance_m / 1000:,.0f} km from their middle, so no users are "
                "placed around it; check its coordinates"
            )
        if (station.height_m or 0) > TALLEST_MAST_M:
            listed.warnings.append(
                f"{site} is {station.height_m:,.0f} m high; give the height above the ground, or the kind haps"
            )


def _tables_with_files(document: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    model = document.get("model")
    placement = model.get("placement") if isinstance(model, dict) else None
    named = [(document, "sites"), (placement, "file")]
    return [(table, key) for table, key in named if isinstance(table, dict) and isinstance(table.get(key), str)]


def resolve_place_files(document: dict[str, Any], folder: Path) -> None:
    """Let the relative paths of a scenario's lists start at its folder."""
    for table, key in _tables_with_files(document):
        table[key] = str(folder / Path(table[key]).expanduser())


def place_files(document: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Path]:
    """The lists that a scenario or its overrides name, by their dotted keys."""
    sites, users = "sites", "model.placement.file"
    named = {sites if table is document else users: table[key] for table, key in _tables_with_files(document)}
    named |= {key.lower(): value for key, value in overrides.items() if key.lower() in (sites, users)}
    return {key: Path(value).expanduser() for key, value in named.items() if isinstance(value, str)}


def read_place_files(document: dict[str, Any]) -> None:
    """Put the rows of the lists in place of their paths, so that the scenario needs no other file from here on."""
    for table, key in _tables_with_files(document):
        path = Path(table.pop(key)).expanduser()
        try:
            status = path.stat()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}; check the path") from None
        rows_key, read = ("sites", read_sites) if table is document else ("spots", read_user_spots)
        listed = _read_once(read, path, (status.st_ino, status.st_size, status.st_mtime_ns))
        table[rows_key] = copy.deepcopy(listed.rows)
        for text in listed.warnings:
            warnings.warn(text, InputWarning, stacklevel=1)


@lru_cache(maxsize=8)
def _read_once(read: Callable[[Path], ListedRows], path: Path, version: tuple[int, ...]) -> ListedRows:
    """A study builds its scenario anew for each solve."""
    return read(path)
