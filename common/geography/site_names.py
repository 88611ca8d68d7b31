"""Names for the rows of a site list: one for each station, and one for the site that its sectors share."""

import math
import re
from collections import Counter, defaultdict
from itertools import count, product
from typing import NamedTuple

from vhetnet.common.geography.earth import EARTH_RADIUS_M
from vhetnet.common.geography.layout import SAME_SITE_M
from vhetnet.common.geography.listing import Place, PlaceList

SAME_NAME_M = 200
"""Rows with one name are sectors of one site up to this far apart, as at the corners of a roof."""
LONGEST_NAME, CUT_NAME = 64, 52
"""In bytes: what a station's name may have, and what is kept of a longer one, which leaves room for a sector."""


class Names(NamedTuple):
    station: str
    site: str
    is_one_sector: bool
    """Whether the row is one of several under its name, and is told apart by its bearing."""


def site_numbers(places: list[Place]) -> list[int]:
    """For each row, the number of the first row at the same site."""
    squares = defaultdict[tuple[int, ...], list[tuple[int, tuple[float, ...]]]](list)
    numbers = []
    for number, place in enumerate(places):
        latitude, longitude = math.radians(place.latitude), math.radians(place.longitude)
        across = EARTH_RADIUS_M * math.cos(latitude)
        point = across * math.cos(longitude), across * math.sin(longitude), EARTH_RADIUS_M * math.sin(latitude)
        around = product(*({int((axis + step) // 2000) for step in (-SAME_NAME_M, SAME_NAME_M)} for axis in point))
        same = (
            first
            for square in around
            for first, other in squares.get(square, ())
            if math.dist(point, other) <= (SAME_NAME_M if _share_a_name(place, places[first]) else SAME_SITE_M)
        )
        numbers.append(min(same, default=number))
        if numbers[-1] == number:
            squares[tuple(int(axis // 2000) for axis in point)].append((number, point))
    return numbers


def _share_a_name(place: Place, other: Place) -> bool:
    return "name" in place.values and place.values["name"] == other.values.get("name") and "bearing_deg" in place.values


def names_of(listed: PlaceList, longest: int = LONGEST_NAME) -> list[Names]:
    """Operators list a row for each sector under the site's name, so such rows are told apart by their bearings."""
    places, sites = listed.places, site_numbers(listed.places)
    given = [_printable(place.values.get("name", "")) or f"site-{n}" for n, place in enumerate(places, 1)]
    counts = Counter(given)
    endings = [
        f"-{place.values['bearing_deg']:g}" if counts[name] > 1 and "bearing_deg" in place.values else ""
        for name, place in zip(given, places, strict=True)
    ]
    stems = [
        name if len((name + end).encode()) <= longest else _cut(name) for name, end in zip(given, endings, strict=True)
    ]
    listed.warn_of(
        [
            (place.where, f"the name is too long for a station, so it is cut to '{stem}'")
            for place, name, stem in zip(places, given, stems, strict=True)
            if stem != name
        ]
    )
    stems = _told_apart(stems, endings, sites, listed)
    members = defaultdict[int, list[str]](list)
    for site, stem in zip(sites, stems, strict=True):
        members[site].append(stem)
    site_names = _distinct({site: _shared_name(own) for site, own in members.items()})
    return [
        Names(stem + ending, _cut(_printable(place.values.get("site", "")), longest) or site_names[site], bool(ending))
        for stem, ending, site, place in zip(stems, endings, sites, places, strict=True)
    ]


def _printable(name: str) -> str:
    return "".join(filter(str.isprintable, name)).strip() if name not in (".", "..") else ""


def _cut(name: str, longest: int = CUT_NAME) -> str:
    return name.encode()[:longest].decode(errors="ignore").strip()


def _told_apart(stems: list[str], endings: list[str], sites: list[int], listed: PlaceList) -> list[str]:
    """A name that is taken, as an owner's is, gets a number: the same one for all sectors of a site."""
    written = {(stem + ending).casefold() for stem, ending in zip(stems, endings, strict=True)}
    taken, numbered, renamed, found = set[str](), dict[tuple[str, int], str](), [], []
    numbers = defaultdict(lambda: count(2))  # type: ignore[var-annotated]
    for stem, ending, site, place in zip(stems, endings, sites, listed.places, strict=True):
        own = numbered.get((stem, site), stem)
        while (own + ending).casefold() in taken or (own != stem and (own + ending).casefold() in written):
            own = numbered[stem, site] = f"{_cut(stem, CUT_NAME - 4)} ({next(numbers[stem.casefold()])})"
        if own != stem:
            renamed.append((place.where, f"'{stem}' is also the name of an earlier row, so this is '{own + ending}'"))
        taken.add((own + ending).casefold())
        found.append(own)
    listed.warn_of(renamed)
    return found


def _shared_name(names: list[str]) -> str:
    """Oak-1 and Oak-2 stand at Oak. Where the names have nothing like that in common, the first stands for all."""
    stems = {re.sub(r"[-_ /.]\w{1,3}$", "", name) for name in names}
    return (stems.pop() if len(stems) == 1 < len(set(names)) else "") or names[0]


def _distinct(names: dict[int, str]) -> dict[int, str]:
    counts = Counter(name.casefold() for name in names.values())
    return {n: name if counts[name.casefold()] == 1 else f"{_cut(name)} #{n + 1}" for n, name in names.items()}
