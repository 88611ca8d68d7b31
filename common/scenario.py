"""A whole scenario: its keys, their checks, and filling in its stations."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PrivateAttr, ValidationError, model_validator

from vhetnet.common.cooperation import Cooperation, StationGroup, check_sites, site_digest
from vhetnet.common.documents import overridden, read_document
from vhetnet.common.errors import InputError, suggest
from vhetnet.common.geography.layout import located
from vhetnet.common.geography.projection import to_metres
from vhetnet.common.limits import MAX_STATIONS, MAX_SUBCARRIERS, MAX_USERS, check_channel_size
from vhetnet.common.maths.stream_map import StreamMap
from vhetnet.common.methods.base import Method
from vhetnet.common.methods.built_in import BUILT_IN
from vhetnet.common.objectives import PF, UTILITIES, Objective, Utility
from vhetnet.common.settings.csi import Csi, CsiOrFile, Sharing
from vhetnet.common.settings.method_names import MethodName
from vhetnet.common.settings.methods import (
    AdmmSettings,
    CancelWithin,
    CentralizedSettings,
    Fairness,
    ObjectiveName,
    PowerLimit,
    PriceSettings,
    Solver,
    UserAntennas,
)
from vhetnet.common.settings.model import ModelSettings
from vhetnet.common.settings.neighbours import NeighbourSettings
from vhetnet.common.settings.pilots import PilotSettings
from vhetnet.common.settings.radio import RadioSettings
from vhetnet.common.settings.run import RunSettings
from vhetnet.common.settings.stations import DataLimit, Mounting, Station, StationDefaults, Tier, haps_names
from vhetnet.common.settings.table import Dbm, ErrorDb, PhaseDeg, Table, Word
from vhetnet.common.settings.tracking import AirSettings, JointSettings, TrackSettings
from vhetnet.common.subcarriers import Band
from vhetnet.common.wire.quantizer import USUAL_BITS, QuantizeBits, QuantizerName
from vhetnet.common.wire.rounding import named_quantizer
from vhetnet.common.world import while_same, world_digest

FORMAT_VERSION = 1
PAPER: dict[str, dict[str, Any]] = {
    "macro": {"count": 4, "power_dbm": 43.0, "antennas": (4, 4), "height_m": 25.0},
    "haps": {"count": 1, "power_dbm": 52.0, "antennas": (8, 8), "height_m": 20_000.0},
}


class Scenario(Table):
    """A network and how to solve it. After validation, `stations` lists every station in full."""

    format_version: int = Field(FORMAT_VERSION, ge=1)
    """The version of the file's format. A release refuses a later one than its own."""
    users: int = Field(16, ge=1, le=MAX_USERS)
    """The number of users. Default: 16, or as many as the channel files or the file of users hold."""
    user_antennas: UserAntennas = 1
    """The antennas of each user, who can receive one layer on each."""
    user_names: tuple[Annotated[str, Field(min_length=1, max_length=200)], ...] | None = None
    """A name for each user, in the order of the results. Default: the names in the files, if any."""
    noise_dbm: Dbm = -100
    """The noise power for each user and subcarrier. `radio.noise_figure_db` takes its place."""
    seed: int = Field(0, ge=0, lt=2**63)
    """Which simulated network is drawn."""
    method: MethodName = "admm"
    """The method that designs the beams. A method of your own is named as `"module:Name"`."""
    solver: Solver = "native"
    """`"native"` is vhetnet's own solver. The others solve the paper's cone programs through CVXPY, for `admm`,
    `centralized` and `compressed`. ECOS is installed only where it has a wheel."""
    objective: ObjectiveName = PF.name
    """What the design maximizes: Σ weight · log₂ SE (proportional fairness), Σ weight · SE, or the least SE /
    weight."""
    fairness: Fairness = "subcarrier"
    """Whether the objective is taken on each subcarrier by itself, or on each user's SE over the whole band. Under
    `"band"`, the design also schedules the users and shares the power among the subcarriers."""
    power_limit: PowerLimit = "station"
    """Whether the power budget holds for a station as a whole, or each of its N antennas may use 1/N of it."""
    users_per_station: int | None = Field(None, ge=1, le=MAX_USERS)
    """How many users' channels a station knows, and so how many it can serve or protect. Default: all."""
    sites_per_user: int | None = Field(None, ge=1, le=MAX_STATIONS)
    """How many sites carry a user's data. Other stations that know the user only protect it. Default: all."""
    backhaul_data_mbps: DataLimit | None = None
    """The users' data that each site's backhaul can carry. It needs `radio.bandwidth_mhz`. Default: no limit."""
    cancel_within: Annotated[CancelWithin, Word] | None = None
    """With whom a station cancels interference: with nobody, with the other stations of its site, or with all stations.
    Default: `"network"` for the methods that design at the coordinator, else `"station"`."""
    min_sinr_db: float | None = Field(None, ge=-100, le=150)
    """A floor under every user's SINR, on every subcarrier. It applies to the SINR that the method optimizes."""
    weights: tuple[Annotated[float, Field(ge=1e-3, le=1e3)], ...] | None = None
    """Each user's weight in the objective. `pf` stays unweighted, beside `weighted_pf`. Default: 1 for all."""
    float32: bool = False
    """Send the optimization's arrays in single precision, which halves their bytes."""
    quantizer: QuantizerName | None = None
    """The rounding of those arrays by name, `"float64"` or `"float32"`. Give either this or `float32`."""
    quantize: bool = False
    """Send a few bits for each number, in a code that suits the method."""
    quantize_bits: QuantizeBits = USUAL_BITS
    """How finely `quantize` rounds. `price` uses at least 8 bits, since fewer would cost more rounds than they save."""
    evaluate: bool = True
    """Collect from the stations the amplitudes that the true SINR is computed from."""
    robust: bool = True
    """Allow for the CSI error in the design. With `false`, the estimates are taken as exact."""
    denoise: bool | None = None
    """Each station first removes from its estimate the spatial modes that look like error alone. Default: on with an
    `"ntn-…"` model and `robust`."""
    csi_error_db: ErrorDb | None = None
    """The NMSE of every station's channel estimate, for each user. Default: exact channels."""
    phase_error_deg: PhaseDeg | None = None
    """The standard deviation of a Gaussian phase error of each site, whose stations err together. Default: 0."""
    phase_aware: bool = False
    """Allow for `phase_error_deg` in the design of `centralized` and `compressed`."""
    subcarriers: int | None = Field(None, ge=1, le=MAX_SUBCARRIERS)
    """The number of subcarriers, each with beams of its own. Default: 1, or as many as the channel files hold."""
    subcarrier_group: int = Field(1, ge=1, le=MAX_SUBCARRIERS)
    """Solve one subcarrier in each group of this many, and use its beams for the whole group. The evaluation is still
    on every subcarrier."""
    model: ModelSettings = Field(default_factory=ModelSettings)
    """The simulated world. Positions are in metres, with x east and y north, from the south-west corner of a square."""
    radio: RadioSettings = Field(default_factory=RadioSettings)
    """The band, and the flaws of the transmitters. Without a bandwidth there are no rates in Mbit/s."""
    pilots: PilotSettings | None = None
    """With this table, even an empty one, simulated stations estimate their channels from uplink pilots, in place of
    `csi_error_db`."""
    macro: Tier = Field(default_factory=Tier)
    """What the macro stations have in common. A station inherits each key that it does not set."""
    haps: Tier = Field(default_factory=Tier)
    """The same for the HAPS."""
    admm: AdmmSettings = Field(default_factory=AdmmSettings)
    """The constants of `admm`. Its residuals are of scaled variables, as the RMS over the users at the worst
    station."""
    price: PriceSettings = Field(default_factory=PriceSettings)
    """When `price` stops."""
    centralized: CentralizedSettings = Field(default_factory=CentralizedSettings)
    """When the solver of `centralized` and `compressed` stops."""
    track: TrackSettings = Field(default_factory=TrackSettings)
    """The timing of `track`, which `joint-track` shares."""
    joint: JointSettings = Field(default_factory=JointSettings)
    """The cancellation targets of `joint-track`."""
    air: AirSettings = Field(default_factory=AirSettings)
    """When the beams are sent, for the score on the air."""
    neighbours: NeighbourSettings = Field(default_factory=NeighbourSettings)
    """How `users_per_station` is carried out."""
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """The keys of a method of your own, which gets them as they are."""
    run: RunSettings = Field(default_factory=RunSettings)
    """How a run of real processes is paced and logged."""
    csi: CsiOrFile | None = Field(None, exclude=True)
    """Where a station's channel comes from, and how its array is laid out. At the top level it serves every station
    that has none of its own. `csi = "h.npy"` stands for `csi = { file = "h.npy" }`.

    Validation copies it into the stations.
    """
    sites: tuple[Station, ...] = Field((), exclude=True)
    """The macro stations, as the path of a list of real sites, or as its rows. An entry of `[[stations]]` amends the
    row of the same name.

    Validation moves the rows into `stations`.
    """
    stations: tuple[Station, ...] = ()
    """One entry for each station. Without any, `macro.count` and `haps.count` make the stations."""
    _switched_off: frozenset[str] = PrivateAttr(frozenset())
    _positions: dict[str, int] = PrivateAttr(default_factory=dict)
    _least_limit: int | None = PrivateAttr(None)
    _macro_sites: int = PrivateAttr(0)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        self._take_listed_users()
        self._check_users()
        named_quantizer(self)  # to refuse keys that disagree
        tables: tuple[Scenario | Tier | Station, ...] = self, self.macro, self.haps, *self.sites, *self.stations
        limits = (table.users_per_station for table in tables)
        self._least_limit = min(filter(None, limits), default=None)
        listed = self._listed_stations()
        kinds = [station.tier for station in listed]
        self._macro_sites = kinds.count("macro")
        self._locate(listed)
        spots = {kind: iter(_grid(kinds.count(kind), self.model.area_m)) for kind in PAPER}
        tiers = {kind: self._inherited(kind) for kind in set(kinds)}
        sites = [self._filled(s, kind, tiers[kind], next(spots[kind])) for s, kind in zip(listed, kinds, strict=True)]
        filled = [sector for site in sites for sector in site.in_sectors()]
        if not 1 <= len(filled) <= MAX_STATIONS:
            raise ValueError(f"there are {len(filled)} stations; the number must be between 1 and {MAX_STATIONS}")
        if twice := _repeated(station.name.casefold() for station in filled):
            raise ValueError(f"two stations are named '{twice[0]}'; rename one")
        shared = _with_sharing(
            filled, Sharing("", (), self._least_limit is not None, self.user_antennas, self.time_slots)
        )
        object.__setattr__(self, "stations", tuple(s for s in shared if s.enabled and getattr(self, s.tier).enabled))
        if not self.stations:
            raise ValueError("every station is switched off; set `enabled = true` for at least one")
        model = self.model.completed(self.radio.bandwidth_mhz, self.subcarriers, any(s.orbit_radius_m for s in filled))
        object.__setattr__(self, "model", model)
        self._positions = {station.name: position for position, station in enumerate(self.stations)}
        self._switched_off = frozenset(station.name for station in filled) - self._positions.keys()
        check_sites(self.cooperation, self.stations)
        if self.cooperation.limits_data and self.radio.bandwidth_mhz is None:
            raise ValueError(
                "`backhaul_data_mbps` limits rates in Mbit/s, which need a band; set `radio.bandwidth_mhz`"
            )
        return self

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

    def _listed_stations(self) -> tuple[Station, ...]:
        """From `sites` with what [[stations]] amends or adds, from [[stations]] alone, or from the tiers' counts."""
        has_counts = (self.macro.count, self.haps.count) != (None, None)
        if not self.sites:
            if self.stations and has_counts:
                raise ValueError("give either [[stations]] or `macro.count` and `haps.count`, not both")
            if self.csi is not None and not self.stations and not has_counts:
                raise ValueError(
                    "`csi` at the top level leaves the stations to the channel, which this process does not open; "
                    "set `users`, and list the stations by name as [[stations]]"
                )
            names = [f"mbs-{n + 1}" for n in range(self._of_tier("macro", "count"))]
            return self.stations or tuple(Station(name=n) for n in names + haps_names(self._of_tier("haps", "count")))
        if self.macro.count is not None:
            raise ValueError("`sites` lists the macro stations; leave `macro.count` out")
        listed = [*self.sites, *(Station(name=name) for name in haps_names(self.haps.count or 0))]
        unamended = {station.name.casefold(): position for position, station in enumerate(listed)}
        for station in self.stations:
            if (position := unamended.pop(station.name.casefold(), None)) is not None:
                listed[position] = listed[position].amended(station)
            elif station.tier == "macro" and (station.latitude, station.position_m, station.csi) == (None, None, None):
                advice = suggest(station.name, [site.name for site in self.sites])
                raise ValueError(
                    f"station '{station.name}' is not among the `sites`, and has no position; {advice:.200}"
                )
            else:
                listed.append(station)
        return tuple(listed)

    def _locate(self, listed: tuple[Station, ...]) -> None:
        """Fit the model to the ground sites, also those switched off, so that no switch and no HAPS moves a user."""
        ground = [station for station in listed if station.tier == "macro"] or listed
        in_degrees = [(s.latitude, s.longitude) for s in ground if s.latitude is not None and s.longitude is not None]
        if in_degrees or self.model.placement is not None:
            grid = _grid(len(ground), self.model.area_m)
            in_metres = [station.position_m or spot for station, spot in zip(ground, grid, strict=True)]
            object.__setattr__(self, "model", located(self.model, in_degrees, in_metres))

    @property
    def cooperation(self) -> Cooperation:
        return _cooperation_of(self)

    def cooperation_under(self, method: Method) -> Cooperation:
        """Unless `cancel_within` is set, the method chooses it. One that gets the channels needs no site agents."""
        within = self.cancel_within or method.cancels_within[0]
        sites_design = within == "site" and not (method.name in BUILT_IN and method.needs_consent)
        return Cooperation(self.stations, self.users_served_by, self.sites_per_user, within, sites_design)

    @property
    def stream_map(self) -> StreamMap:
        return StreamMap(self.users, self.user_antennas)

    @property
    def streams(self) -> int:
        """The columns of a channel: one for each antenna of each user."""
        return self.users * self.user_antennas

    @property
    def time_slots(self) -> int:
        """Over how many equal subcarriers a measured flat channel is repeated, so that its users can take turns."""
        return (self.subcarriers or 1) if self.fairness == "band" else 1

    @property
    def denoises(self) -> bool:
        """Unless `denoise` says otherwise, the stations do so under the HAPS models that have few spatial modes."""
        return self.robust and self.model.aerial.startswith("ntn-") if self.denoise is None else self.denoise

    @property
    def quantizer_name(self) -> str | None:
        return named_quantizer(self)

    @property
    def utility(self) -> Utility:
        return UTILITIES[self.objective]

    def objective_over(self, subcarriers: int, group: int = 1) -> Objective:
        """What the design maximizes, for arrays with a row for each group of subcarriers."""
        return Objective(self.utility, self.stream_map, Band.of(self.fairness, subcarriers, group))

    @property
    def least_users_per_station(self) -> int | None:
        """The lowest `users_per_station` of any table, or None if every station serves every user."""
        return self._least_limit

    def users_served_by(self, station: Station) -> int | None:
        """The station's `users_per_station`. Once any station has one, a station that has none gets `users`."""
        return None if self._least_limit is None else self._limit_of(station, station.kind or "macro")

    def _limit_of(self, station: Station, kind: str) -> int:
        return station.users_per_station or self._of_tier(kind, "users_per_station") or self.users

    def users_heard_by(self, station: Station) -> int:
        """How many users a simulated station draws its links to."""
        return self._heard_by(station, station.kind or "macro")

    def _heard_by(self, station: Station, kind: str) -> int:
        if (given := station.heard_users or getattr(self, kind).heard_users) is not None:
            return min(given, self.users)
        if self._least_limit is None or kind != "macro" or "terrestrial" in self.model.own_models():
            return self.users
        return self.neighbours.heard_by_default(self.users, self._macro_sites, self._limit_of(station, kind))

    def _check_users(self) -> None:
        if self.pilots is not None:
            self.pilots.check(self.user_antennas, self.method, self.robust)
        if self.min_sinr_db is not None and (self.fairness == "band" or self.user_antennas > 1):
            raise ValueError(
                '`min_sinr_db` holds up every stream and subcarrier, while `fairness = "band"` and `user_antennas` '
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
        if twice := _repeated(self.user_names or ()):
            raise ValueError(f"`user_names` has '{twice[0]}' twice; rename one")

    def _of_tier(self, kind: str, key: str) -> Any:
        """The value of `key` for stations of one kind: from their table, the top level or the paper."""
        values = (getattr(getattr(self, kind), key), vars(self).get(key), PAPER[kind].get(key))
        return next((value for value in values if value is not None), None)

    def _inherited(self, kind: str) -> dict[str, Any]:
        """What the stations of one kind take over unless they set it."""
        values = {key: self._of_tier(kind, key) for key in StationDefaults.model_fields}
        return {key: value for key, value in values.items() if value is not None}

    def _filled(self, station: Station, kind: str, inherited: dict[str, Any], spot: tuple[float, float]) -> Station:
        values = dict(inherited)
        is_simulated = station.csi is None and self.csi is None
        if station.latitude is not None:
            spot = tuple(to_metres(self.model, np.array([station.latitude, station.longitude]))[0].tolist())
        position_m = station.position_m
        if position_m is None and (is_simulated or station.latitude is not None):
            position_m = (*spot, self._of_tier(kind, "height_m"))
        if position_m is not None and station.height_m is not None:
            position_m = (*position_m[:2], station.height_m)
        if is_simulated:
            antennas = math.prod(station.antennas or values["antennas"])
            what = f"station '{station.name}'"
            heard, served = self._heard_by(station, kind), self._limit_of(station, kind)
            if heard < min(2 * served, self.users):
                raise ValueError(f"{what} has `heard_users`, which needs `users_per_station` of at most half as many")
            columns = heard * self.user_antennas
            check_channel_size(antennas, columns, self.subcarriers or 1, what, served, self.user_antennas)
        else:
            del values["antennas"]
            values["csi"] = self.csi
        missing = {key: value for key, value in values.items() if getattr(station, key) is None}
        if is_simulated and self.pilots is not None:
            missing["csi_error_db"] = None
        return station.model_copy(update=missing | {"kind": kind, "position_m": position_m})

    def station(self, name: str) -> Station:
        position = self._positions.get(name, 0)  # only where to look first: a copy may have other stations
        for station in chain(self.stations[position : position + 1], self.stations):
            if station.name == name:
                return station
        if name in self._switched_off:
            raise InputError(f"station '{name}' is switched off in the scenario; set `enabled = true` to use it")
        raise InputError(f"the scenario has no station '{name}'; {suggest(name, (s.name for s in self.stations))}")

    def expected_users(self, station: Station) -> int | None:
        """How many users the station's channel must hold; None where it may hold only those that it hears."""
        if self._least_limit is not None or (station.csi is not None and station.csi.users is not None):
            return None
        return self.users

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
    return scenario.cooperation_under(BUILT_IN.get(scenario.method) or Method(scenario.method))


def _repeated(names: Iterable[str]) -> list[str]:
    return [name for name, count in Counter(names).items() if count > 1]


def _with_sharing(stations: list[Station], common: Sharing) -> tuple[Station, ...]:
    """Tell each `csi` which station reads it, and which others read the same array and the same choice of stations."""

    def array_of(csi: Csi) -> Hashable:
        chosen = None if csi.select is None else csi.select.station
        return csi.file, csi.plugin, csi.stream, csi.variable, csi.axes, chosen

    names: dict[Hashable, list[str]] = defaultdict(list)
    for station in stations:
        if station.csi is not None:
            names[array_of(station.csi)].append(station.name)
    readers = {array: tuple(listed) for array, listed in names.items()}
    shared = []
    for station in stations:
        if station.csi is not None:
            sharing = common._replace(name=station.name, names=readers[array_of(station.csi)])
            station = station.model_copy(update={"csi": station.csi.shared(sharing)})
        shared.append(station)
    return tuple(shared)


def _grid(count: int, side: float) -> list[tuple[float, float]]:
    """The centres of a near-square grid over the area, row by row."""
    rows = max(1, math.isqrt(count))
    lengths = [count // rows + (row < count % rows) for row in range(rows)]
    return [((n + 0.5) * side / k, (row + 0.5) * side / rows) for row, k in enumerate(lengths) for n in range(k)]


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
