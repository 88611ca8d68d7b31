"""From a request to the scenario of a plan. Whatever the planner leaves open is chosen here, and said."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_SNAPSHOT_ENTRIES, MAX_STATIONS
from vhetnet.common.basics.words import counted
from vhetnet.common.geography.areas import area_m2, convex_pieces, distances_from_m, read_region
from vhetnet.common.geography.projection import Degrees
from vhetnet.common.geography.site_lists import CHOOSE_AN_AREA
from vhetnet.common.geography.sites import place_files, without_files
from vhetnet.common.geography.user_lists import read_users
from vhetnet.common.methods import find_method, refusal
from vhetnet.common.scenario import Scenario, build_scenario
from vhetnet.common.scenario_parts.documents import overridden
from vhetnet.planning import ground
from vhetnet.planning.reading import Sites, account_of, read_sites
from vhetnet.planning.request import Request
from vhetnet.studies.study import Settings

if TYPE_CHECKING:
    from shapely import Geometry

USERS_PER_SITE = 10
SECTORS = 3
RURAL_SPACING_M = 1500
"""The urban sites of TR 38.901 are 500 m apart, and its rural ones 1,732 m or more."""
HAPS_USERS = 512
"""The most users that a HAPS designs for. It covers many cells, and needs many."""
HEARD_USERS = 256
"""A mast's links are drawn to this many users, nearest first, where there are at least twice as many."""
DEFAULTS: Settings = {
    "method": "price",
    "macro.element": "3gpp",
    "macro.tilt_deg": 6,
    "haps.element": "3gpp",
    "subcarriers": 8,
    "radio.bandwidth_mhz": 20,
    "radio.evm_percent": 3.5,
}
DEFAULTS_IF_SERVED: tuple[tuple[Settings, tuple[str, ...]], ...] = (
    ({"radio.noise_figure_db": 7}, ("noise_dbm",)),
    ({"fairness": "band"}, ("min_sinr_db",)),
    ({"macro.users_per_station": 64}, ("users_per_station",)),
    ({"haps.users_per_station": HAPS_USERS}, ()),
    ({"pilots": {}}, ("csi_error_db",)),
    ({"csi_error_db": -25}, ("pilots.count", "pilots.power_dbm", "pilots.known_directions")),
    ({"cancel_within": "site"}, ()),
    ({"backhaul_data_mbps": 1000}, ()),
)
"""Defaults that are left out if the method cannot serve them, each with the planner's keys that rule it out too."""


class Network(NamedTuple):
    given: Settings
    """The keys of the planner and the rows of the lists."""
    document: Settings
    """The same with all defaults."""
    account: list[str]
    """What was read, and what was chosen."""
    warnings: list[str]


def network_of(request: Request) -> Network:
    region = None if request.region is None else read_region(request.region.expanduser())
    sites = read_sites(request, region)
    account, warnings = list(account_of(sites.listed)), list(sites.listed.warnings)
    files = place_files(request.document, request.overrides)
    amendments = {key: value for key, value in request.overrides.items() if key.lower().startswith("stations.")}
    others = {
        key: value for key, value in request.overrides.items() if key not in amendments and key.lower() not in files
    }
    given = overridden(without_files(request.document), others) | {"sites": sites.rows}
    places = _ground_places(sites)
    if users_file := files.get("model.placement.file"):
        steering = replace(request.steering, where=(), columns=_of_users(request.steering.columns), crs=None)
        keeps = ground.keeps_users(np.array(places), request.circle, region)
        users = read_users(users_file, replace(steering, keeps=keeps, crs_of_grids=request.steering.crs))
        given = overridden(given, {f"model.placement.{key}": rows for key, rows in users.placement.items()})
        account += account_of(users.listed)
        warnings += users.listed.warnings
        if (far := users.listed.left_out.get("outside the area")) and region is None and request.circle is None:
            warnings.append(
                f"{users_file}: left out, as over {ground.users_reach_m(np.array(places)) / 1000:.3g} km from every "
                f"site: {counted(far, 'row')}. To plan for them too, give --region or --near"
            )
    elif "weight" in request.steering.columns:
        raise InputError("--column weight is for a file of users; give one with --set model.placement.file=FILE")
    given = overridden(_with_a_haps(given), amendments)
    document = _filled(dict(given), DEFAULTS)
    build_scenario({key: document[key] for key in ("method", "subcarriers", "radio")}, what="plan")
    if document["radio"].get("bandwidth_mhz") is None:
        raise InputError("a plan gives rates in Mbit/s, which need a bandwidth; set `radio.bandwidth_mhz`")
    document = _with_served_defaults(document, request.home)
    if not _has(document, "macro.sectors"):  # a row with a bearing is one sector, and any other is a whole site
        document["sites"] = [{"sectors": 1} | row if "bearing_deg" in row else row for row in document["sites"]]
    document = _filled(document, {"macro.sectors": SECTORS})
    for defaults, reason in (
        _carrier(document, sites),
        _environment(document, places, region),
        _users(document, places, region),
    ):
        document = _filled(document, defaults)
        account.append(reason)
    rural = str(_value(document, "model.terrestrial")).lower() == "rma"
    document = _filled(document, {"model.aerial": "ntn-rural" if rural else "ntn-urban"})
    return Network(given, _sized(document, len(places)), account, warnings)


def _of_users(columns: Mapping[str, str]) -> dict[str, str]:
    return {key: heading for key, heading in columns.items() if key == "weight"}


def _ground_places(sites: Sites) -> list[Degrees]:
    """One for each site, whether it works or not."""
    places = {row["site"]: (row["latitude"], row["longitude"]) for row in reversed(sites.rows) if "site" in row}
    if not places:
        raise InputError("a plan needs at least one ground site; check the list's column of kinds")
    return list(places.values())[::-1]


def _with_a_haps(document: Settings) -> Settings:
    added = document["stations"] if isinstance(document.get("stations"), list) else []
    rows = {str(row.get("name")).lower(): row for row in [*added, *document["sites"]] if isinstance(row, dict)}
    has_haps = any(str(row.get("kind") or name[:4]).lower() == "haps" for name, row in rows.items())
    return document if has_haps else _filled(document, {"haps.count": 1})


def _with_served_defaults(document: Settings, home: Path) -> Settings:
    """Each default is tried with the method on the paper's small network."""
    trial = {"method": document["method"], "subcarriers": 2, "radio": {"bandwidth_mhz": 20}}
    method = find_method(build_scenario(trial, what="plan").method, home)
    for default, rivals in DEFAULTS_IF_SERVED:
        is_ruled_out = any(_has(document, key) for key in rivals)
        is_ruled_out |= "csi_error_db" in default and document.get("pilots") is not None
        try:
            if not is_ruled_out and refusal(method, build_scenario(trial, default)) is None:
                document = _filled(document, default)
        except InputError:
            continue
    return document


def _carrier(document: Settings, sites: Sites) -> tuple[Settings, str]:
    if _has(document, "model.carrier_ghz"):
        return {}, "Carrier: as you have set it."
    if sites.carrier_mhz is None:
        return {}, "Carrier: 2,545 MHz, since the list gives none. To change it, add --set model.carrier_ghz=GHZ."
    return {"model.carrier_ghz": sites.carrier_mhz / 1000}, f"Carrier: {sites.carrier_mhz:,g} MHz, from the list."


def _environment(document: Settings, places: list[Degrees], region: "Geometry | None") -> tuple[Settings, str]:
    if _has(document, "model.terrestrial"):
        return {}, "Environment: as you have set it."
    if (spacing_m := ground.spacing_m(np.array(places))) is not None:
        apart = f"{spacing_m:,.0f} m" if spacing_m < 2000 else f"{spacing_m / 1000:,.1f} km"
        reason = f"the sites are about {apart} apart"
    elif region is not None:
        spacing_m = math.sqrt(area_m2(region))
        reason = f"one site has to cover {spacing_m**2 / 1e6:,.1f} km²"
    else:
        spacing_m, reason = 0, "one site has no spacing to tell by"
    words, name, other = ("rural", "rma", "uma") if spacing_m > RURAL_SPACING_M else ("urban", "uma", "rma")
    advice = f"To change it, add --set model.terrestrial={other}"
    return {"model.terrestrial": name}, f"Environment: {words} ({name}), since {reason}. {advice}."


def _users(document: Settings, places: list[Degrees], region: "Geometry | None") -> tuple[Settings, str]:
    """A site that is out of service keeps its users, and so does one that lies far out."""
    defaults: Settings = {}
    sites = len(places)
    if any(_has(document, f"model.placement.{key}") for key in ("spots", "areas", "outline_m", "region")):
        where = "where your file or your settings put them"
    elif region is not None:
        defaults["model.placement.areas"], where = convex_pieces(region, 1), "evenly over the region"
    elif outlying := int(ground.outlying_sites(places).sum()):
        margin_m = _value(document, "model.placement.margin_m")
        areas = ground.areas_with_outlying_sites(places, margin_m if isinstance(margin_m, int | float) else None)
        defaults["model.placement.areas"] = areas
        where = f"among the sites, and around {counted(outlying, 'outlying site')}"
    else:
        where = "evenly among the sites"
    if region is not None:
        sites = max(int((distances_from_m(region, np.array(places)) == 0).sum()), 1)
    spots = _value(document, "model.placement.spots")
    if _has(document, "users"):
        return defaults, f"Users: {where}."
    if isinstance(spots, list) and spots and isinstance(spots[0], dict) and "weight" not in spots[0]:
        return {"users": len(spots)}, "Users: one for each row of your file."
    count = f"{USERS_PER_SITE} for each site{' in the region' * (region is not None)} are active at once"
    return defaults | {"users": USERS_PER_SITE * sites}, f"Users: {count}, {where}. To change it, add --users N."


def _sized(document: Settings, sites: int) -> Settings:
    """Refuse what is too large by its real cause, and keep the cost of a large network in step with its sites."""
    users, subcarriers = document["users"], document["subcarriers"] or 1
    if type(users) is not int:
        return document  # for validation to report
    served = _value(document, "haps.users_per_station")
    most_users = MAX_SNAPSHOT_ENTRIES // (subcarriers * (served if type(served) is int and served > 0 else 1024))
    if users > max(most_users, HAPS_USERS) or sites * SECTORS >= MAX_STATIONS:
        raise InputError(
            f"{counted(sites, 'site')} with {counted(users, 'user')} are too many for one plan, which takes up to "
            f"{most_users:,} users under its HAPS; {CHOOSE_AN_AREA} or with --region, or lower --users"
        )
    known = _value(document, "macro.users_per_station")
    heard = max(HEARD_USERS, HEARD_USERS * users // (USERS_PER_SITE * sites))
    if (
        type(known) is int
        and 2 * known <= heard <= users // 2
        and _value(document, "model.terrestrial") in ("uma", "rma")
    ):
        return _filled(document, {"macro.heard_users": heard})
    return document


def defaulted(document: Settings, scenario: Scenario) -> Iterator[str]:
    """What the list leaves blank, and what stands in for it."""
    rows, macro = [row for row in document["sites"] if "site" in row], scenario.macro
    keys = "height_m", "power_dbm", "antennas", "bearing_deg"
    station = build_scenario({"macro": {key: getattr(macro, key) for key in keys}})
    usual = station.stations[0]
    assert usual.position_m is not None and usual.antennas is not None
    taken = {
        "height_m": f"a height of {usual.position_m[2]:g} m",
        "bearing_deg": f"{counted(macro.sectors or 1, 'sector')}, the first at {usual.facing_deg[0]:g}°",
        "tilt_deg": f"a tilt of {macro.tilt_deg or 0:g}°",
        "power_dbm": f"{usual.power_dbm:g} dBm",
        "antennas": f"{usual.antennas[0]} × {usual.antennas[1]} antennas",
    }
    parts = [
        text + (f" ({blank:,} of {counted(len(rows), 'row')})" if blank < len(rows) else "")
        for key, text in taken.items()
        if (blank := sum(key not in row for row in rows))
    ]
    if parts:
        yield f"Defaults, where the list gives none: {'; '.join(parts)}."


def _filled(document: Settings, defaults: Settings) -> Settings:
    missing = {key: value for key, value in defaults.items() if not _has(document, key)}
    return overridden(document, missing) if missing else document


def _has(document: Settings, key: str) -> bool:
    """A table that is no table counts as having every key, and validation then reports it."""
    table, _, rest = key.partition(".")
    if not rest or table not in document:
        return table in document
    inner = document[table]
    return _has(inner, rest) if isinstance(inner, dict) else inner is not None


def _value(document: Settings, key: str) -> object:
    value: object = document
    for part in key.split("."):
        value = value.get(part) if isinstance(value, Mapping) else None
    return value
