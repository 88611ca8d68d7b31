"""Reads a plan's site list as one network, and says what was read and what was left."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.words import counted
from vhetnet.common.geography.columns import chosen_values, quoted
from vhetnet.common.geography.listing import PlaceList
from vhetnet.common.geography.networks import carrier_mhz, first_choice, mixtures, repeated_antennas
from vhetnet.common.geography.positions import POSITION_KEYS
from vhetnet.common.geography.site_lists import outlying, read_site_list, station_rows, warn_of_sites_without_users
from vhetnet.common.geography.site_names import LONGEST_NAME
from vhetnet.planning.ground import HAPS_REACH_M, keeps_sites
from vhetnet.planning.request import Request

if TYPE_CHECKING:
    from shapely import Geometry


class Sites(NamedTuple):
    rows: list[dict[str, Any]]
    """As entries of a scenario's `sites`."""
    carrier_mhz: float | None
    listed: PlaceList


def read_sites(request: Request, region: "Geometry | None") -> Sites:
    steering = replace(request.steering, keeps=keeps_sites(request.circle, region))
    listed = read_site_list(request.sites.expanduser(), steering)
    chosen = chosen_values(steering.where, listed)
    if mixed := mixtures(listed, chosen):
        otherwise = "If that column holds the sectors' bearings, add --column bearing_deg=HEADING"
        if mixed[0].title in listed.columns:
            otherwise = "To take several values together, repeat --where"
        raise InputError(
            f"{listed.path} lists {'; and '.join(mixture.text() for mixture in mixed)}. A plan is for one network on "
            f"one carrier, so choose, as with: {first_choice(listed, mixed)}. {otherwise}"
        )
    _drop_repeats(listed)
    if region is None:
        warn_of_sites_without_users(listed, [site for site in outlying(listed) if site[1] > HAPS_REACH_M])
    rows = station_rows(listed, LONGEST_NAME - len("-3"), names_every_site=True)
    return Sites(rows, carrier_mhz(listed, chosen), listed)


def _drop_repeats(listed: PlaceList) -> None:
    """Two stations on one carrier with the same place and bearing would only jam each other."""
    repeats = {place.where: first.where for first, *others in repeated_antennas(listed) for place in others}
    listed.warn_of(
        [
            (where, f"the row has the place and bearing of {first}, so it is left out")
            for where, first in repeats.items()
        ]
    )
    listed.leave_out(len(repeats), "with the place and bearing of another")
    listed.places = [place for place in listed.places if place.where not in repeats]


def account_of(listed: PlaceList) -> Iterator[str]:
    """What became of a list's rows and columns."""
    left_out = "".join(f"; {count:,} {reason} left out" for reason, count in listed.left_out.items())
    yield f"{listed.path.name}: {len(listed.places):,} of {counted(listed.rows, 'row')} taken{left_out}."
    unread = listed.unread + [title for title in listed.columns if _gave_nothing(title, listed)]
    read = [
        f"'{title.strip():.40}' as {'name' if key == 'id' else key}"
        + (f" in {unit}" if unit and not key.lower().endswith(unit) else "")
        for title, (key, unit, _) in listed.columns.items()
        if title not in unread
    ]
    if read:
        yield f"Columns read: {', '.join(read)}."
    if unread:
        yield f"Columns not read: {quoted(unread)}. To read one, add --column KEY=HEADING."


def _gave_nothing(title: str, listed: PlaceList) -> bool:
    key = listed.columns[title].key
    if key == "id":
        return all(place.values.get("name") != place.cells.get(title) for place in listed.places)
    return key not in POSITION_KEYS and not any(key in place.values for place in listed.places)
