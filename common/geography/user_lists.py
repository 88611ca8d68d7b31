"""A list of users, or of the places where they live, as the keys of `[model.placement]`."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from vhetnet.common.basics.errors import InputError
from vhetnet.common.geography.areas import area_m2, convex_pieces
from vhetnet.common.geography.columns import quoted
from vhetnet.common.geography.listing import Place, PlaceList, Steering
from vhetnet.common.geography.places import read_places

LONGEST_NAME = 200


class UserList(NamedTuple):
    placement: dict[str, Any]
    """`spots` for a list of points, or `areas` for one of polygons."""
    listed: PlaceList


def read_users(path: Path, steering: Steering) -> UserList:
    listed = read_places(path, ("weight",), steering)
    if not listed.places:
        raise InputError(f"none of the {listed.rows:,} rows of {path} lies near the sites; check its coordinates")
    if listed.titles_of("weight"):
        _keep_weighted(listed)
    elif "weight" not in steering.columns and (numeric := [t for t in listed.unread if _holds_counts(t, listed)]):
        listed.warnings.append(
            f"{path}: all rows weigh the same, since {quoted(numeric)} is not read; if such a column counts people, "
            "head it population, or give `plan` --column weight=HEADING"
        )
    areas = [place for place in listed.places if place.shape is not None]
    if not areas:
        return UserList({"spots": list(map(_spot, listed.places))}, listed)
    points = [place for place in listed.places if place.shape is None]
    listed.warn_of([(place.where, "this point is left out, since the list has areas") for place in points])
    listed.leave_out(len(points), "that are points among areas")
    listed.places = areas
    weighted = [(place.shape, place.values.get("weight", area_m2(place.shape))) for place in areas]
    return UserList(
        {"areas": [p for shape, weight in weighted if weight for p in convex_pieces(shape, weight)]}, listed
    )


def _keep_weighted(listed: PlaceList) -> None:
    """A census grid marks cells without data by a blank or a negative number."""
    if not any("weight" in place.values for place in listed.places):
        return
    weighted = [place for place in listed.places if place.values.get("weight", -1) >= 0]
    if not any(place.values["weight"] for place in weighted):
        raise InputError(f"{listed.path} has no row with a weight above 0 in the area; check its weights")
    others = [place for place in listed.places if place.values.get("weight", -1) < 0]
    listed.warn_of([(place.where, "the row has no weight, though others have one; it is left out") for place in others])
    listed.leave_out(len(others), "without a weight")
    listed.places = weighted


def _holds_counts(title: str, listed: PlaceList) -> bool:
    written = {place.cells.get(title, "") for place in listed.places[:1000]} - {""}
    return len(written) > 1 and all(re.fullmatch(r"-?[\d.,]+(e[+-]?\d+)?", cell) for cell in written)


def _spot(place: Place) -> dict[str, Any]:
    spot = {"latitude": place.latitude, "longitude": place.longitude, **place.values}
    return spot | {"name": spot["name"][:LONGEST_NAME]} if "name" in spot else spot
