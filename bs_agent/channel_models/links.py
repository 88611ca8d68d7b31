"""What a channel model is given: one station's geometry, array and seeded random numbers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vhetnet.bs_agent.channel_models.fading import Fading, Process, subcarrier_offsets_hz
from vhetnet.bs_agent.channel_models.panel import Panel, phasor
from vhetnet.bs_agent.channel_models.propagation import LIGHT_MPS, entry_loss_db, wall_loss_db
from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.settings.stations import Station
from vhetnet.common.simulation.world import seeded_rng, user_positions

FLOOR_M = 3
DEEPEST_IN_TOWN_M, DEEPEST_IN_THE_COUNTRY_M = 25, 10


class Geometry(NamedTuple):
    """Where the users are at one instant, as the station sees them. x is east, y is north and z is up."""

    seconds: float
    """The simulated time."""
    offsets_m: Array
    """(users, 3), from the station to each user."""
    distance_m: Array
    """(users,), and at least 1."""

    @property
    def ground_m(self) -> Array:
        """The distance along the ground, (users,)."""
        return np.hypot(self.offsets_m[:, 0], self.offsets_m[:, 1])

    @property
    def directions(self) -> Array:
        """Unit vectors from the station, (users, 3). A user at the station's very place counts as being below it."""
        if self.distance_m.min() > 1:
            return self.offsets_m / self.distance_m[:, None]
        length = np.linalg.norm(self.offsets_m, axis=1, keepdims=True)
        return np.divide(self.offsets_m, length, out=np.tile([0.0, 0.0, -1.0], (len(length), 1)), where=length > 0)


class Buildings(NamedTuple):
    """Which users are indoors, and where, as TR 38.901 drops them. All stations find the same. Each is (users,)."""

    indoor: Array
    high_loss: Array
    height_m: Array  # above the street, outdoors too
    depth_m: Array  # from the outer wall; 0 outdoors
    spread: Array  # a standard normal, for the random part of the loss


@dataclass(eq=False)
class RadioLinks:
    """The links from one station to the users that it hears, under one seed."""

    settings: ModelSettings
    """The scenario's `[model]`."""
    station: Station
    """The station's own keys."""
    seed: int
    """The network's seed."""
    all_users: int
    """The number of users in the whole network."""
    user_antennas: int = 1
    """The antennas of each user."""
    subcarriers: int = 1
    """The number of subcarriers."""
    process: Process = "clarke"
    """The random process by which the fading changes in time."""
    memory_bytes: float = math.inf
    """What a model may keep between calls, for what it could also work out again."""
    options: Mapping[str, Any] = field(default_factory=dict)
    """The model's `options`, with the scenario's `[model.options]` over them."""
    heard: Array | None = None
    """The numbers of the users that the station hears, where that is not all of them."""

    @property
    def users(self) -> int:
        """The number of users that the station hears."""
        return self.all_users if self.heard is None else len(self.heard)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Subcarriers, antennas and columns. The columns are the first user's antennas, the second's, and so on."""
        assert self.station.antennas is not None
        return self.subcarriers, math.prod(self.station.antennas), self.users * self.user_antennas

    @property
    def wavelength_m(self) -> float:
        """Of the carrier."""
        return LIGHT_MPS / (self.settings.carrier_ghz * 1e9)

    @property
    def frequencies_hz(self) -> Array:
        """The subcarriers' frequencies, relative to the carrier."""
        return subcarrier_offsets_hz(self.settings, self.subcarriers)

    @property
    def height_m(self) -> float:
        """The station's height."""
        return self._place[2]

    @cached_property
    def panel(self) -> Panel:
        """The array. Its `response(directions)` has the antennas first; `gain_db(directions)` is an element's gain."""
        return Panel(self.station, self.settings.antenna_spacing)

    @cached_property
    def rng(self) -> np.random.Generator:
        """The station's own generator, which depends on the seed and its name."""
        return seeded_rng(self.seed, "station", self.station.name)

    def site_normal(self, purpose: str, count: int = 1) -> Array:
        """Standard normals, (count, users), that all stations at this x and y share, as the sectors of a site do."""
        return self.of_heard(self._site_rng(purpose).standard_normal((self.all_users, count))).T

    def site_uniform(self, purpose: str, count: int = 1) -> Array:
        """As `site_normal`, but uniform between 0 and 1."""
        return self.of_heard(self._site_rng(purpose).random((self.all_users, count))).T

    def user_uniform(self, purpose: str, count: int = 1) -> Array:
        """Numbers between 0 and 1, (count, users), that belong to the users, so that every station draws the same."""
        return self.of_heard(seeded_rng(self.seed, "users", purpose).random((self.all_users, count))).T

    def own_uniform(self, purpose: str, count: int) -> Array:
        """This station's own numbers between 0 and 1, (count, users).

        A user's do not depend on who else is heard, and those of the users who are not heard cost nothing.
        """
        rng = seeded_rng(self.seed, "station", self.station.name, purpose)
        if self.heard is None:
            return rng.random((self.all_users, count)).T
        draws = np.empty((self.users, count))
        for row, skipped in zip(draws, (np.diff(self.heard, prepend=-1) - 1).tolist(), strict=True):
            rng.bit_generator.advance(skipped * count)  # type: ignore[attr-defined]
            rng.random(out=row)
        return draws.T

    def own_gaussian(self, purpose: str, count: int) -> Array:
        """As `own_uniform`, but circular complex Gaussians of variance 1."""
        size, phase_fraction = self.own_uniform(purpose, 2 * count).reshape(2, count, -1)
        return np.sqrt(-np.log1p(-size)) * phasor(2 * np.pi * phase_fraction)

    def of_heard(self, values: Array) -> Array:
        """The rows of the users that the station hears, from an array with a row for every user of the network."""
        return values if self.heard is None else values[self.heard]

    def columns(self, values: Array) -> Array:
        """Repeat each user's value, on the last axis, for each of its antennas."""
        return values if self.user_antennas == 1 else np.repeat(values, self.user_antennas, -1)

    def rayleigh(self) -> Fading:
        """Draw fading that is independent between antennas. Its `at(seconds)` has the links' shape and unit power."""
        return Fading(self.rng, self.settings, self.process, self.shape, self.memory_bytes)

    @cached_property
    def start(self) -> Geometry:
        """The geometry at time 0."""
        return self._geometry(0)

    def geometry(self, steps: float) -> Geometry:
        """At the time `steps`·`model.step_s`."""
        return self._geometry(steps) if steps else self.start

    def at_handsets(self, now: Geometry) -> Array:
        """The phases of the direct ray at each user's antennas, (users, user antennas).

        They lie half a wavelength apart on a level line, which each user holds at a random bearing.
        """
        if self.user_antennas == 1:
            return np.ones((self.users, 1))
        cosines = (now.directions[:, :2] * self._handset_axes).sum(1, keepdims=True)
        return np.exp(-1j * np.pi * cosines * np.arange(self.user_antennas))

    @cached_property
    def buildings(self) -> Buildings:
        """A building in town has 4 to 8 floors, and a user is on any of them. In the country it has one."""
        settings, nowhere = self.settings, np.zeros(self.users)
        if not settings.indoor_share:
            return Buildings(nowhere > 0, nowhere > 0, nowhere + settings.user_height_m, nowhere, nowhere)
        inside, walls, floors, floor, *depths = self.user_uniform("buildings", 6)
        indoor = inside < settings.indoor_share
        floors = 1 if settings.is_rural else 4 + np.floor(5 * floors)
        height_m = settings.user_height_m + indoor * FLOOR_M * np.floor(floor * floors)
        spread = self.of_heard(seeded_rng(self.seed, "users", "walls").standard_normal(self.all_users))
        depth_m = indoor * (DEEPEST_IN_THE_COUNTRY_M if settings.is_rural else DEEPEST_IN_TOWN_M) * np.minimum(*depths)
        return Buildings(indoor, walls < settings.high_loss_share, height_m, depth_m, spread)

    @cached_property
    def indoor_loss_db(self) -> Array:
        """What a building takes from each user, and 0 outdoors: by TR 38.901, or from a HAPS by TR 38.811."""
        indoor, high_loss, _, depth_m, spread = self.buildings
        if not indoor.any():
            return np.zeros(self.users)
        if self.station.kind == "haps":
            elevation_deg = np.degrees(np.arcsin(-self.start.directions[:, 2]))
            return indoor * entry_loss_db(self.settings.carrier_ghz, high_loss, elevation_deg, spread)
        return indoor * wall_loss_db(self.settings.carrier_ghz, high_loss, depth_m, spread)

    @property
    def _place(self) -> tuple[float, float, float]:
        assert self.station.position_m is not None
        return self.station.position_m

    def _site_rng(self, purpose: str) -> np.random.Generator:
        return seeded_rng(self.seed, "site", str(self.station.kind), *(str(round(x)) for x in self._place[:2]), purpose)

    @cached_property
    def _handset_axes(self) -> Array:
        angle = 2 * np.pi * self.user_uniform("handsets")[0]
        return np.stack([np.cos(angle), np.sin(angle)], axis=1)

    @cached_property
    def _orbit_start(self) -> float:
        """The angle on its circle at which a platform is at time 0."""
        return 2 * np.pi * self._site_rng("orbit").random()

    def _geometry(self, steps: float) -> Geometry:
        seconds, offsets = steps * self.settings.step_s, np.empty((self.users, 3))
        heard = slice(None) if self.heard is None else self.heard
        offsets[:, :2] = user_positions(self.settings, self.all_users, self.seed, steps, heard)
        offsets[:, 2] = self.buildings.height_m if self.settings.indoor_share else self.settings.user_height_m
        offsets -= self._place
        if radius_m := self.station.orbit_radius_m:
            angle = self._orbit_start + (self.settings.orbit_speed_mps or 0) * seconds / radius_m
            offsets[:, :2] -= radius_m * math.cos(angle), radius_m * math.sin(angle)
        return Geometry(seconds, offsets, np.maximum(np.sqrt(np.add.reduce(offsets * offsets, 1)), 1))
