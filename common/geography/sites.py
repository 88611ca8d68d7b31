"""Turns the files that `sites` and `model.placement.file` name into the scenario's own keys."""

import copy
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

from vhetnet.common.basics.errors import InputError, InputWarning
from vhetnet.common.geography.listing import Steering
from vhetnet.common.geography.networks import first_choice, mixtures
from vhetnet.common.geography.site_lists import outlying, read_site_list, station_rows, warn_of_sites_without_users
from vhetnet.common.geography.user_lists import read_users


class ListedKeys(NamedTuple):
    """The keys that take the place of a file's path, and what seems wrong about the file."""

    keys: dict[str, Any]
    warnings: list[str]


def read_sites(path: Path) -> ListedKeys:
    listed = read_site_list(path, Steering())
    rows = station_rows(listed)
    warn_of_sites_without_users(listed, outlying(listed))
    if mixed := mixtures(listed):
        listed.warnings.append(
            f"{path} lists {'; and '.join(mixture.text() for mixture in mixed)}. All are taken as one network on one "
            f"carrier; to choose, use the sites.csv of: vhetnet plan SITES --check {first_choice(listed, mixed)}"
        )
    return ListedKeys({"sites": rows}, listed.warnings)


def _read_users(path: Path) -> ListedKeys:
    users = read_users(path, Steering())
    return ListedKeys(users.placement, users.listed.warnings)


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


def without_files(document: dict[str, Any]) -> dict[str, Any]:
    """A copy that names no list, for a caller that reads them itself."""
    copied = copy.deepcopy(document)
    for table, key in _tables_with_files(copied):
        del table[key]
    return copied


def read_place_files(document: dict[str, Any]) -> None:
    """Put the rows of the lists in place of their paths, so that the scenario needs no other file from here on."""
    for table, key in _tables_with_files(document):
        path = Path(table.pop(key)).expanduser()
        try:
            status = path.stat()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}; check the path") from None
        read = read_sites if table is document else _read_users
        listed = _read_once(read, path, (status.st_ino, status.st_size, status.st_mtime_ns))
        table |= copy.deepcopy(listed.keys)
        for text in listed.warnings:
            warnings.warn(text, InputWarning, stacklevel=1)


@lru_cache(maxsize=8)
def _read_once(read: Callable[[Path], ListedKeys], path: Path, version: tuple[int, ...]) -> ListedKeys:
    """A study builds its scenario anew for each solve."""
    return read(path)
