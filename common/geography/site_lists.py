"""A list of sites as entries of `[[stations]]`, with what seems wrong about them."""

import math
from collections import Counter
from pathlib import Path
from statistics import median
from typing import Any

from pydantic import ValidationError

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_STATIONS
from vhetnet.common.geography.layout import distances_m, middle_and_reach
from vhetnet.common.geography.listing import Place, PlaceList, Steering
from vhetnet.common.geography.networks import NETWORK_KEYS
from vhetnet.common.geography.places import read_places
from vhetnet.common.geography.site_names import LONGEST_NAME, names_of
from vhetnet.common.settings.stations import Station

STATION_KEYS = "height_m", "power_dbm", "antennas", "bearing_deg", "tilt_deg", "sectors", "kind", "enabled"
HIGHEST_MAST_M = 1000
"""Up to here, a row whose name starts with "haps" is a mast all the same."""
TALL_MAST_M = 300
USUAL_POWER_DBM = 30, 56
"""Of a macro sector. Numbers outside it, with no unit, are more likely watts or an EIRP."""
CHOOSE_AN_AREA = "choose an area with `plan` --near LAT,LON --radius-km R"


def read_site_list(path: Path, steering: Steering) -> PlaceList:
    """The chosen rows, with only such values as a station can take."""
    listed = read_places(path, (*STATION_KEYS, "site", *NETWORK_KEYS), steering)
    if len(listed.places) > MAX_STATIONS:
        raise InputError(
            f"{listed.path} lists {len(listed.places):,} stations, over the limit of {MAX_STATIONS:,}; keep those of "
            f"one area, or {CHOOSE_AN_AREA}"
        )
    for key in STATION_KEYS:
        written = {place.values[key] for place in listed.places if key in place.values}
        problems = {value: problem for value in written if (problem := _problem(key, value))}
        odd = [place for place in listed.places if place.values.get(key) in problems]
        listed.warn_of([(p.where, f"{problems[p.values.pop(key)]}. The cell counts as blank") for p in odd])
    for place in listed.places:
        if place.values.get("name", "").lower().startswith("haps"):
            is_mast = place.values.get("height_m", math.inf) <= HIGHEST_MAST_M
            place.values.setdefault("kind", "macro" if is_mast else "haps")
    return listed


def _problem(key: str, value: object) -> str | None:
    try:
        Station.model_validate({"name": "any", key: value})
    except ValidationError as error:
        return Station.explain(error)
    return None


def is_platform(place: Place) -> bool:
    return bool(place.values.get("kind", "").lower() == "haps")


def station_rows(
    listed: PlaceList, longest_name: int = LONGEST_NAME, names_every_site: bool = False
) -> list[dict[str, Any]]:
    """Each row has the keys of one entry of `[[stations]]`.

    Sectors on one spot are a site by themselves, so only the others need `site`.
    """
    rows, named = [], list(zip(listed.places, names_of(listed, longest_name), strict=True))
    spots = Counter(site for site, _, _ in {(names.site, place.latitude, place.longitude) for place, names in named})
    for place, names in named:
        row = {"latitude": place.latitude, "longitude": place.longitude, "name": names.station}
        row |= {key: value for key, value in place.values.items() if key in STATION_KEYS}
        if not is_platform(place) and (names_every_site or spots[names.site] > 1):
            row["site"] = names.site
        rows.append(row | {"sectors": 1} if names.is_one_sector else row)
    _warn_of_odd_values(listed)
    return rows


def _warn_of_odd_values(listed: PlaceList) -> None:
    ground = [place for place in listed.places if not is_platform(place)]
    advice = "give the height above the ground and not the sea, or the kind haps"
    tall = [place for place in ground if place.values.get("height_m", 0) > TALL_MAST_M]
    listed.warn_of([(place.where, f"the mast is {place.values['height_m']:,.0f} m high; {advice}") for place in tall])
    for title in listed.titles_of("power_dbm"):
        bare = [p.values["power_dbm"] for p in ground if "power_dbm" in p.values and p.cells[title][-1:].isdigit()]
        if bare and not listed.columns[title].unit and not USUAL_POWER_DBM[0] < median(bare) <= USUAL_POWER_DBM[1]:
            listed.warnings.append(
                f"{listed.path}: '{title.strip():.40}' has no unit, so it is read as dBm, but {median(bare):g} dBm is "
                "unusual for a macro sector, without its antenna's gain; if these are watts, add (W) to the heading, "
                f'or give `plan` --column "power_dbm={title.strip():.40} (W)"'
            )


def outlying(listed: PlaceList) -> list[tuple[Place, float]]:
    """The ground rows that lie far from the others, each with its distance from their middle in metres."""
    ground = [place for place in listed.places if not is_platform(place)]
    if not ground:
        return []
    degrees = [(place.latitude, place.longitude) for place in ground]
    middle, reach_m = middle_and_reach(degrees)
    return [pair for pair in zip(ground, distances_m(degrees, middle).tolist(), strict=True) if pair[1] > reach_m]


def warn_of_sites_without_users(listed: PlaceList, sites: list[tuple[Place, float]]) -> None:
    listed.warn_of(
        [
            (
                place.where,
                f"'{place.values.get('name', 'the site'):.64}' is far from the other sites, {distance_m / 1000:,.0f} "
                "km from their middle, so no users are placed around it; check its coordinates",
            )
            for place, distance_m in sites
        ]
    )
