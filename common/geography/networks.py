"""A register lists several networks together: bands, operators and technologies. A scenario is one of them."""

import shlex
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from statistics import median_low
from typing import NamedTuple

from vhetnet.common.basics.words import counted
from vhetnet.common.basics.words import listed as in_words
from vhetnet.common.geography import cells
from vhetnet.common.geography.listing import Place, PlaceList
from vhetnet.common.geography.site_names import site_numbers

NETWORK_KEYS = {"operator": "operators", "technology": "technologies", "frequency_mhz": "bands", "band": "bands"}
BAND_WIDTH = 0.05
"""Carriers within this share of the lowest lie in one band."""


class Mixture(NamedTuple):
    """A column that tells several networks apart."""

    title: str
    what: str
    rows: Counter[str]
    """How many have each value."""

    def text(self) -> str:
        values = in_words([f"{value:.40} ({counted(count, 'row')})" for value, count in self.rows.most_common()])
        return f"{self.what} under '{self.title.strip():.40}': {values}"

    def flag(self, value: str) -> str:
        return f"--where {shlex.quote(f'{self.title.strip()}={value}')}"


def mixtures(listed: PlaceList, chosen: Collection[str] = ()) -> list[Mixture]:
    """The columns that show more than one network, but for those in which the user has `chosen`."""
    found = []
    for title, heading in listed.columns.items():
        if heading.key in NETWORK_KEYS and title not in chosen:
            rows = Counter(place.cells[title] for place in listed.places if heading.key in place.values)
            if not _is_one_network(rows, heading):
                found.append(Mixture(title, f"several {NETWORK_KEYS[heading.key]}", rows))
    return found or list(_on_the_same_antennas(listed, chosen))[:1]


def _is_one_network(values: Collection[str], heading: cells.Heading) -> bool:
    """A cell may list several, such as "LTE, UMTS". It is enough that all rows have one in common."""
    if len(values) < 2 or set.intersection(*map(cells.values_in, values)):
        return True
    carriers = [mhz for value in values if (mhz := cells.megahertz(value, heading)) is not None]
    return len(carriers) == len(values) and max(carriers) <= (1 + BAND_WIDTH) * min(carriers)


def repeated_antennas(listed: PlaceList) -> list[list[Place]]:
    """The groups of rows that have the same site, bearing and kind."""
    groups = defaultdict[tuple[object, ...], list[Place]](list)
    for place, site in zip(listed.places, site_numbers(listed.places), strict=True):
        bearing = place.values["bearing_deg"] % 360 if "bearing_deg" in place.values else None
        groups[site, bearing, place.values.get("kind")].append(place)
    return [group for group in groups.values() if len(group) > 1]


def _on_the_same_antennas(listed: PlaceList, chosen: Collection[str]) -> Iterator[Mixture]:
    """In whatever language it is headed, a column of a few values that differ on one antenna tells networks apart."""
    groups = repeated_antennas(listed)
    titles = [title for title, heading in listed.columns.items() if heading.key in NETWORK_KEYS] + listed.unread
    found = []
    for title in (title for title in titles if title not in chosen):
        told_apart = sum(len({place.cells.get(title, "") for place in group}) > 1 for group in groups)
        if 2 * told_apart > len(groups):
            rows = Counter(cell for place in listed.places if (cell := place.cells.get(title)))
            if 1 < len(rows) <= max(len(listed.places) // 2, max(map(len, groups))):
                found.append(Mixture(title, "rows with the same place and bearing that differ", rows))
    yield from sorted(found, key=lambda mixture: len(mixture.rows))


def first_choice(listed: PlaceList, mixed: Sequence[Mixture]) -> str:
    """The flags that choose the network with the most rows."""
    rows = Counter(tuple(place.cells.get(mixture.title, "") for mixture in mixed) for place in listed.places)
    values = max(rows, key=lambda values: (all(values), rows[values]))
    return " ".join(mixture.flag(value) for mixture, value in zip(mixed, values, strict=True))


def carrier_mhz(listed: PlaceList, chosen: Mapping[str, Sequence[str]]) -> float | None:
    """The median of the rows' frequencies, or else of their bands where those are given in MHz."""
    for title in (*listed.titles_of("frequency_mhz"), *listed.titles_of("band")):
        written = chosen.get(title) or [place.cells.get(title, "") for place in listed.places]
        if known := [mhz for cell in written if (mhz := cells.megahertz(cell, listed.columns[title])) is not None]:
            return median_low(known)
    return None
