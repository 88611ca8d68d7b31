"""A whole scenario, checked and with its stations filled in. Its keys are defined in scenario_parts/keys.py."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError, model_validator

from vhetnet.common.basics.errors import InputError
from vhetnet.common.basics.limits import MAX_USERS
from vhetnet.common.cooperation import Cooperation, StationGroup, check_sites, site_digest
from vhetnet.common.methods.base import Method
from vhetnet.common.methods.built_in import BUILT_IN
from vhetnet.common.scenario_parts.documents import overridden, read_document
from vhetnet.common.scenario_parts.keys import FORMAT_VERSION, ScenarioKeys
from vhetnet.common.scenario_parts.stations import filled_stations, listed_stations, model_around, repeated
from vhetnet.common.settings.stations import Mounting, Station, Tier
from vhetnet.common.simulation.world import while_same, world_digest
from vhetnet.common.wire.rounding import named_quantizer


class Scenario(ScenarioKeys):
    """A network and how to solve it. After validation, `stations` lists every station in full."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._take_listed_users()
        self._check_users()
        named_quantizer(self)  # to refuse keys that disagree
        self._fill_in_stations()
        check_sites(self.cooperation, self.stations)
        if self.cooperation.limits_data and self.radio.bandwidth_mhz is None:
            raise ValueError(
                "`backhaul_data_mbps` limits rates in Mbit/s, which need a band; set `radio.bandwidth_mhz`"
            )
        return self

    def _fill_in_stations(self) -> None:
        tables: tuple[Scenario | Tier | Station, ...] = self, self.macro, self.haps, *self.sites, *self.stations
        self._least_limit = min(filter(None, (table.users_per_station for table in tables)), default=None)
        listed = listed_stations(self)
        self._macro_sites = sum(station.tier == "macro" for station in listed)
        object.__setattr__(self, "model", model_around(self.model, listed))
        filled = filled_stations(self, listed)
        object.__setattr__(self, "stations", tuple(s for s in filled if s.enabled and getattr(self, s.tier).enabled))
        if not self.stations:
            raise ValueError("every station is switched off; set `enabled = true` for at least one")
        model = self.model.completed(self.radio.bandwidth_mhz, self.subcarriers, any(s.orbit_radius_m for s in filled))
        object.__setattr__(self, "model", model)
        self._positions = {station.name: position for position, station in enumerate(self.stations)}
        self._switched_off = frozenset(station.name for station in filled) - self._positions.keys()

    def _take_listed_users(self) -> None:
        """A file of users gives their number unless that is set, and their names if each row is one user."""
        placement = self.model.placement
        if placement is None or not placement.spots or placement.is_weighted:
            return
        if "users" not in self.model_fields_set:
            if len(placement.spots) > MAX_USERS:
                raise ValueError(f"the file of users has {len(placement.spots)} rows; set `users`, up to {MAX_USERS}")
            object.__setattr__(self, "users", len(placement.spots))
        names = tuple(dict.fromkeys(spot.name for spot in placement.spots if spot.name is not None))
        if self.user_names is None and not placement.hot_spots and len(names) == len(placement.spots) == self.users:
            object.__setattr__(self, "user_names", names)

    @property
    def cooperation(self) -> Cooperation:
        return _cooperation_of(self)

    @property
    def quantizer_name(self) -> str | None:
        return named_quantizer(self)

    def _check_users(self) -> None:
        if self.pilots is not None:
            self.pilots.check(self.user_antennas)
        if self.min_sinr_db is not None and (self.fairness == "band" or self.user_antennas > 1):
            raise ValueError(
                '`min_sinr_db` holds up every layer and subcarrier, while `fairness = "band"` and `user_antennas` '
                'switch some off; drop it, and protect weak users with `weights` or `objective = "max-min"`'
            )
        per_user = {
            "weights": self.weights,
            "user_names": self.user_names,
            "model.user_positions_m": self.model.user_positions_m,
        }
        for key, values in per_user.items():
            if values is not None and len(values) != self.users:
                raise ValueError(f"`{key}` has {len(values)} entries for {self.users} users; give one per user")
        if twice := repeated(self.user_names or ()):
            raise ValueError(f"`user_names` has '{twice[0]}' twice; rename one")

    def agents_digest(self, agent: StationGroup) -> bytes | None:
        """The `world_digest` of all that an agent simulates, or None if it has a measured channel."""
        if any(station.csi is not None for station in agent.stations):
            return None
        return site_digest([self.world_digest(station) for station in agent.stations])

    def world_digest(self, station: Station) -> bytes:
        """A fingerprint of what, besides the seed, decides a simulated station's channel."""
        world: list[Any] = [station.kind, station.antennas, station.position_m]
        later_keys = {key: value for key in Mounting.model_fields if (value := getattr(station, key)) is not None}
        if self.user_antennas > 1:
            later_keys["user_antennas"] = self.user_antennas
        if self.pilots is not None:
            later_keys["pilots"] = self.pilots.model_dump(exclude_defaults=True)
        if later_keys:  # at their defaults they are left out, as older agents know none of them
            world.append(later_keys)
        return world_digest(self.model, world)


@while_same
def _cooperation_of(scenario: Scenario) -> Cooperation:
    """A user's own method is not loaded for this. By default it cancels within a station, as the base class does."""
    return (BUILT_IN.get(scenario.method) or Method(scenario.method)).cooperation_in(scenario)


def build_scenario(
    document: Mapping[str, Any], overrides: Mapping[str, Any] | None = None, what: str = "scenario"
) -> Scenario:
    """Validate a scenario's keys, after `overrides` (dotted keys) have replaced some of them."""
    merged = overridden(document, overrides)
    version = merged.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"{what} has format version {version}; upgrade vhetnet to read it")
    try:
        return Scenario.model_validate(merged)
    except ValidationError as error:
        raise InputError(f"{what}: {Scenario.explain(error)}") from None


def load_scenario(path: Path | None = None, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read a scenario file; without one, the paper's 4+1 network."""
    return build_scenario(read_document(path), overrides, str(path or "scenario"))
