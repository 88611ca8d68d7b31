"""`[model.placement]`: where the users of a simulation stand."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from vhetnet.common.settings.table import Table, Word

Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]


class Spot(Table):
    """A point on the ground, in degrees or in metres. A validated scenario has it in metres."""

    latitude: Latitude | None = None
    """In WGS 84 degrees. Give it with `longitude`, or give `position_m`."""
    longitude: Longitude | None = None
    """In WGS 84 degrees."""
    position_m: tuple[float, float] | None = None
    """The point as `[x, y]`."""

    @model_validator(mode="after")
    def _has_one_position(self) -> Self:
        has_degrees = self.latitude is not None
        if has_degrees != (self.longitude is not None) or has_degrees == (self.position_m is not None):
            raise ValueError("give either `latitude` and `longitude`, or `position_m`")
        return self


class HotSpot(Spot):
    """A disc in which this share of the users stands, on average."""

    radius_m: float = Field(100, gt=0, le=1e6)
    """The disc's radius."""
    share: float = Field(gt=0, le=1)
    """The share of the users that the disc holds, on average."""


class UserSpot(Spot):
    """A row of a file of users. Rows with a weight, such as a population, are drawn in proportion to it."""

    name: str | None = Field(None, min_length=1, max_length=200)
    """The user's name."""
    weight: float | None = Field(None, ge=0)
    """Rows with a weight, such as a population, are drawn in proportion to it. Give every row one, or none."""


class Area(Table):
    """A convex polygon over which users are uniform, in degrees or in metres. A validated scenario has it in metres."""

    corners_deg: tuple[tuple[Latitude, Longitude], ...] | None = Field(None, min_length=3)
    """The corners in order, each as `[latitude, longitude]`. Give either this or `corners_m`."""
    corners_m: tuple[tuple[float, float], ...] | None = Field(None, min_length=3)
    """The corners in order, each as `[x, y]`."""
    weight: float = Field(1, gt=0)
    """The polygon's share of the users is in proportion to this."""

    @model_validator(mode="after")
    def _has_corners(self) -> Self:
        if (self.corners_deg is None) == (self.corners_m is None):
            raise ValueError("give either `corners_deg` or `corners_m`")
        return self


class Placement(Table):
    """Users outside the hot spots stand at `spots`, or else in `areas`, in `outline_m`, or in the whole square."""

    region: Annotated[Literal["sites", "square"], Word] | None = None
    """Whether users stand within an outline around the sites, or in the whole square. Default: `"sites"` if those are
    in degrees."""
    margin_m: float | None = Field(None, ge=1, le=1e5)
    """How far that outline lies outside the outermost sites. Default: half the median distance between neighbouring
    sites; 250 for one site."""
    hot_spots: tuple[HotSpot, ...] = ()
    """Discs in which users gather."""
    spots: tuple[UserSpot, ...] = ()
    """The points at which users stand, as the rows of a file of users."""
    areas: tuple[Area, ...] = ()
    """Convex polygons, over each of which the users are uniform."""
    spread_m: float = Field(20, ge=0, le=1e5)
    """How far from its spot a user may stand, if the spot is drawn a second time or by weight."""
    outline_m: tuple[tuple[float, float], ...] | None = Field(None, min_length=3)
    """The corners `[x, y]` of a convex polygon that holds the users, in order. Default: drawn around the sites."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (total := sum(spot.share for spot in self.hot_spots)) > 1 + 1e-9:
            raise ValueError(f"the shares of the hot spots add up to {total:g}; together they may be 1 at most")
        weights = [spot.weight for spot in self.spots if spot.weight is not None]
        if weights and (len(weights) < len(self.spots) or not any(weights)):
            raise ValueError("give every spot a weight or none of them, and at least one a weight above 0")
        return self

    @property
    def is_weighted(self) -> bool:
        return bool(self.spots) and self.spots[0].weight is not None
