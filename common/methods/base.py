"""The classes that a method extends, be it one of ours or a user's own."""

from collections.abc import Generator, Iterator, Mapping, Sequence, Set
from typing import Any, ClassVar, Literal, Protocol

from vhetnet.common.basics.arrays import Array
from vhetnet.common.cooperation import Cooperation
from vhetnet.common.methods.steps import PriceRule, StationSteps, Totals
from vhetnet.common.scenario_parts.keys import ScenarioKeys
from vhetnet.common.settings.methods import CancelWithin, Fairness

Arrays = Mapping[str, Array]
"""One message: arrays by name."""
Declaration = tuple[type | str | int, ...]
"""A kind, then up to three lengths, each a number or "lanes", "users", "antennas" or "sectors".

The kinds are `float`, `complex`, "log" for positive reals that `quantize` sends as logarithms, NumPy's integer types of
up to 32 bits, and `int` for whole numbers in a Rice code.
"""
OPTIONS_TO_SERVE = frozenset(
    {"objective", "fairness", "user_antennas", "users_per_station", "quantize", "phase_aware", "sites_per_user"}
    | {"backhaul_data_mbps", "cancel_within", "power_limit", "min_sinr_db", "pilots"}
)
"""What a method may name in `serves`. No method is refused the last three."""
Ending = Literal["converged", "round_limit", "infeasible"]
Option = bool | int | float | str
Rounds = Generator[Arrays | Sequence[Arrays | None], list[dict[str, Array]], None]
"""Yields one request for all stations, or a list with one for each, and is sent their replies in the same order.

A station whose request is None is not asked, and nobody waits for it. Its reply is empty.
"""


class Network(Protocol):
    """What the coordinator's side of a method knows. A lane is a subcarrier that is solved."""

    stations: list[str]
    """The stations' names."""
    lanes: int
    """The number of lanes."""
    users: int
    """The number of users."""
    weights: Array
    """The users' weights, (lanes, users)."""
    options: Mapping[str, Any]
    """The method's `options`, with the scenario's `[options]` over them."""
    antennas: list[int]
    """Each station's antennas. This list and the next five have an entry for each station."""
    csi_error_db: list[float | None]
    """The NMSE of the station's estimate, or None if it is exact."""
    phase_error_deg: list[float | None]
    """The standard deviation of the station's phase error."""
    sites: list[int]
    """The number of the station's site, with which it shares a clock and a backhaul."""
    sectors: list[int]
    """1, unless `cancel_within = "site"` has made one station of a site's sectors."""
    served: list[Array]
    """The user of each column of the station's arrays: all in turn, unless there is a `users_per_station`."""
    fairness: Fairness
    """The scenario's key."""
    phase_aware: bool
    """The scenario's key."""
    quantize_bits: int | None
    """The scenario's key, or None without `quantize`."""
    objective: str
    """The scenario's key."""
    min_sinr_db: float | None
    """The scenario's key."""
    user_antennas: int
    """With more than one, `users` and every array count each antenna of a user."""
    seed: int
    """The scenario's key."""
    warm_start: dict[str, Any]
    """What the method puts here is there in the next epoch, unless the stations change or warm starts are off."""

    def set_status(self, status: Ending, infeasible_users: Sequence[int] = ()) -> None:
        """Say how the method has ended. Without this call, a method that returns has "converged".

        "infeasible" goes with the numbers of the users whose floor is out of reach.
        """

    def offer(self, sinr: Array) -> float:
        """State the SINR (lanes, users) of the beams that the stations hold now, and get the objective's value.

        The best beams offered are the ones committed. Without any offer, the last ones are.
        """

    def offer_reports(self, achieved: Sequence[Array], power: Sequence[Array] | None = None) -> Totals:
        """Sum each station's `signal_and_leakage`, and `offer` that SINR. `users_per_station` needs its `power` too."""

    def at_stations(self, values: Array) -> list[Array]:
        """Each station's columns of an array whose last axis is the user."""

    def far_prices(self, leakage_price: Array) -> list[Array]:
        """What each station's power costs the users that it does not know, (lanes, sectors), from μ (lanes, users)."""

    def elasticity(self, sinr: Array) -> Array:
        """e, (lanes, users): the objective's slope in the logarithm of each SINR, with the weights."""

    def price_rule(self) -> PriceRule:
        """Start the rule of `price`: at first from the last `offer_reports`, and later from where it has stopped."""

    def block1(self, targets: Array, penalties: Array, least_interference: Array) -> Array:
        """The ADMM's Block 1, from a `Consensus`'s `block1_targets` and `inner_penalty`, and a lower bound on β."""

    @property
    def carried(self) -> list[Array]:
        """For each station, a mask of the users in `served` whose data it has."""

    def choose_carriers(self) -> bool:
        """Choose, by the last `offer_reports`, which sites carry each user within the scenario's limits.

        Return whether that has changed. The method should then settle anew, and call this again.
        """


class StationSide:
    """A station's side of a method, for one epoch. The noise power and the station's budget are both 1.

    The attributes below are set before `__init__` runs.
    """

    csi_error_db: float | None
    """The NMSE of `channel`, or None if it is exact."""
    error_variance: Array
    """ε, (lanes, users): a robust design expects user u to receive ε_u·‖V‖² more interference. Otherwise it is 0.

    At a site it is (lanes, sectors, users).
    """
    sector_antennas: tuple[int, ...]
    """How many rows of `channel` each sector has. Each has a budget of 1, and a station is one sector."""
    fairness: Fairness
    """With "band", the budget holds for the mean over the lanes."""
    quantize_bits: int | None
    """The scenario's key, or None without `quantize`."""
    steps: StationSteps
    """The steps of the built-in methods."""
    power_limit: Literal["station", "antenna"]
    """The scenario's key."""
    power_dbm: float
    """The station's budget."""
    noise_dbm: float
    """The noise for each user and subcarrier."""
    user_antennas: int
    """With more than one, each antenna of a user has a column of `channel`."""
    seed: int
    """The scenario's key."""

    def __init__(self, channel: Array, beams: Array, options: Mapping[str, Any]) -> None:
        self.channel = channel
        """G, (lanes, antennas, users). User u receives g_uᴴ v."""
        self.beams = beams
        """V, of the same shape; local zero-forcing at first. A lane over its budget, ‖V‖_F ≤ 1, is scaled down."""
        self.options = options
        """The method's `options`, with the scenario's `[options]` over them."""

    def answer(self, request: dict[str, Array]) -> Arrays | None:
        """Set `beams` from one request of the coordinator, and return the reply's arrays."""
        return None


class Method:
    """A way to design beams. A subclass states what it discloses and exchanges, and gives its two sides."""

    discloses: ClassVar[str]
    """What leaves a station, in a few words for tables."""
    needs_consent: ClassVar[bool] = False
    """Whether that is the channel or something equivalent, so that an agent needs `--share-channel`."""
    optimizes: ClassVar[Literal["surrogate", "true"] | None] = None
    """Which SINR the method works on; None for a fixed rule."""
    down: ClassVar[Mapping[str, Declaration]] = {}
    """The arrays that a request may hold, up to 16, such as `{"price": (float, "lanes", "users")}`. Each has a kind and
    up to three lengths: numbers, "lanes", "users", "antennas" or "sectors"."""
    up: ClassVar[Mapping[str, Declaration]] = {}
    """Those of a reply. Nothing else leaves a station."""
    options: ClassVar[Mapping[str, Option]] = {}
    """The keys of a scenario's `[options]`, with their defaults."""
    serves: ClassVar[Set[str]] = frozenset({"power_limit"})
    """Which of the optional keys of a scenario it can carry out, such as `{"objective", "quantize"}`.

    Any method keeps a limit per antenna, if only because its beams are scaled down to it.
    """
    reads: ClassVar[frozenset[str]] = frozenset({"options", "seed", "run.warm_start"})
    """Which it uses of the keys and tables that some methods pass over; see `key_needs.NEEDS`."""
    cancels_within: ClassVar[tuple[CancelWithin, ...]] = ("station",)
    """The values of `cancel_within` that it serves. The first is its default."""
    first_revision: ClassVar[int] = 1
    """The oldest revision of the protocol whose agents can run it."""
    is_fixed_rule: ClassVar[bool] = False
    """Whether its beams follow from the channels alone, whatever the objective."""
    exchanges: ClassVar[bool] = True
    """Whether it has any rounds, beside those that choose whom each site carries."""
    station: ClassVar[type[StationSide]] = StationSide
    """The class of its station's side. By default, a station keeps local zero-forcing."""

    # The package's code for each side, loaded when it is needed. These two carry named arrays to and from
    # `coordinate` and `station`; the built-in methods have messages of their own.
    coordinator_code: ClassVar[str] = "vhetnet.coordinator.methods.named_arrays:solve"
    station_code: ClassVar[str] = "vhetnet.bs_agent.methods.named_arrays:NamedArraysStation"
    frame_by_frame: ClassVar[bool] = False
    """Whether the stations steer by themselves between epochs. `coordinator_code` is then a `Procedure`."""
    sends_targets: ClassVar[bool] = False
    """Whether its stations follow cancellation targets, agreed outside an epoch's requests; see `wire.cancellation`."""

    def __init__(self, name: str) -> None:
        self.name = name

    def coordinate(self, network: Network) -> Rounds:
        """The coordinator's side. Each `yield` is one round, except a first one that sends no array."""
        yield from ()

    def discloses_in(self, scenario: ScenarioKeys) -> str:
        """`discloses`, for a method that has to say more under some options."""
        return self.discloses

    def options_in(self, scenario: ScenarioKeys) -> dict[str, Any]:
        """What both sides get as their `options`."""
        return {**self.options, **scenario.options}

    def cooperation_in(self, scenario: ScenarioKeys) -> Cooperation:
        """How far the stations cooperate under this method, which chooses `cancel_within` unless that is set."""
        within = scenario.cancel_within or self.cancels_within[0]
        sites_design = within == "site" and not self.designs_at_the_coordinator
        return Cooperation(scenario.stations, scenario.users_served_by, scenario.sites_per_user, within, sites_design)

    @property
    def designs_at_the_coordinator(self) -> bool:
        """Whether the coordinator designs from the channels, so that a site's sectors need not be one agent."""
        return False

    def frames_per_epoch(self, scenario: ScenarioKeys) -> int:
        """How many of the channel's snapshots one epoch takes, once the method has settled."""
        return 1

    def epochs_in(self, scenario: ScenarioKeys, snapshots: int) -> int:
        """How many epochs a recording of this many snapshots lasts."""
        return snapshots

    def refuses(self, scenario: ScenarioKeys) -> str | None:
        """A combination of settings that it cannot serve although it serves each alone, in words."""
        return None

    def refusals(self, scenario: ScenarioKeys) -> Iterator[str]:
        """All such combinations, for a method that has several."""
        if (refused := self.refuses(scenario)) is not None:
            yield refused
