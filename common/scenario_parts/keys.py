"""The top-level keys of a scenario, and the values that follow directly from them."""

from itertools import chain
from typing import Annotated, Any

from pydantic import Field, PrivateAttr

from vhetnet.common.basics.errors import InputError, suggest
from vhetnet.common.basics.limits import MAX_STATIONS, MAX_SUBCARRIERS, MAX_USERS
from vhetnet.common.maths.layer_map import LayerMap
from vhetnet.common.maths.subcarriers import Band
from vhetnet.common.objectives import PF, UTILITIES, Objective, Utility
from vhetnet.common.settings.csi import CsiOrFile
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
from vhetnet.common.settings.stations import DataLimit, Station, Tier
from vhetnet.common.settings.table import Dbm, ErrorDb, PhaseDeg, Table, Word
from vhetnet.common.settings.tracking import AirSettings, JointSettings, TrackSettings
from vhetnet.common.wire.quantizer import USUAL_BITS, QuantizeBits, QuantizerName

FORMAT_VERSION = 1
PAPER: dict[str, dict[str, Any]] = {
    "macro": {"count": 4, "power_dbm": 43.0, "antennas": (4, 4), "height_m": 25.0},
    "haps": {"count": 1, "power_dbm": 52.0, "antennas": (8, 8), "height_m": 20_000.0},
}


class ScenarioKeys(Table):
    """What a method may read of a scenario. `Scenario` extends this with the checks, and fills in the stations."""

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
    """What the HAPS have in common."""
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
    """The keys of a method of your own. `single-cell` has one too: `haps_band = "own"` gives the HAPS half of the
    subcarriers to itself, in place of `"shared"`."""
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

    @property
    def layer_map(self) -> LayerMap:
        return LayerMap(self.users, self.user_antennas)

    @property
    def layers(self) -> int:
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
    def utility(self) -> Utility:
        return UTILITIES[self.objective]

    def objective_over(self, subcarriers: int, group: int = 1) -> Objective:
        """What the design maximizes, for arrays with a row for each group of subcarriers."""
        return Objective(self.utility, self.layer_map, Band.of(self.fairness, subcarriers, group))

    @property
    def least_users_per_station(self) -> int | None:
        """The lowest `users_per_station` of any table, or None if every station serves every user."""
        return self._least_limit

    def users_served_by(self, station: Station) -> int | None:
        """The station's `users_per_station`. Once any station has one, a station that has none gets `users`."""
        return None if self._least_limit is None else self.limit_of(station, station.kind or "macro")

    def limit_of(self, station: Station, kind: str) -> int:
        return station.users_per_station or self.of_tier(kind, "users_per_station") or self.users

    def users_heard_by(self, station: Station) -> int:
        """How many users a simulated station draws its links to."""
        return self.heard_by(station, station.kind or "macro")

    def heard_by(self, station: Station, kind: str) -> int:
        if (given := station.heard_users or getattr(self, kind).heard_users) is not None:
            return min(given, self.users)
        if self._least_limit is None or kind != "macro" or "terrestrial" in self.model.own_models():
            return self.users
        return self.neighbours.heard_by_default(self.users, self._macro_sites, self.limit_of(station, kind))

    def of_tier(self, kind: str, key: str) -> Any:
        """The value of `key` for stations of one kind: from their table, the top level or the paper."""
        values = (getattr(getattr(self, kind), key), vars(self).get(key), PAPER[kind].get(key))
        return next((value for value in values if value is not None), None)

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
