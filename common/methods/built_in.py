"""The methods that come with the package. This is the one place that names them."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Literal

from vhetnet.common.methods.base import Method
from vhetnet.common.scenario_parts.keys import ScenarioKeys
from vhetnet.common.settings.methods import CancelWithin
from vhetnet.common.settings.tracking import STARTUP_FRAMES

_COORDINATOR, _STATION = "vhetnet.coordinator.methods", "vhetnet.bs_agent.methods"
_POOLING = frozenset({"fairness", "user_antennas"})
"""The keys that make a user's rate a sum. A fixed rule stays as it is under them, and is scored on that sum."""
_LIMITS = frozenset({"users_per_station", "sites_per_user"})
"""The keys that limit whom a station knows and carries."""


class BuiltIn(Method):
    reads: ClassVar[frozenset[str]] = frozenset()
    first_revision = 0

    @property
    def designs_at_the_coordinator(self) -> bool:
        return self.needs_consent

    def options_in(self, scenario: ScenarioKeys) -> dict[str, Any]:
        return {}


class Admm(BuiltIn):
    discloses = "signal, leakage"
    optimizes = "surrogate"
    serves = frozenset({"users_per_station", "user_antennas", "quantize"})
    reads = frozenset({"admm", "solver", "run.warm_start"})
    coordinator_code = f"{_COORDINATOR}.admm:solve"
    station_code = f"{_STATION}.admm:AdmmStation"


class Price(BuiltIn):
    discloses = "signal, leakage"
    optimizes = "surrogate"
    serves = _POOLING | _LIMITS | {"objective", "power_limit", "quantize"}
    cancels_within = "station", "site"
    reads = frozenset({"price", "run.warm_start"})
    coordinator_code = f"{_COORDINATOR}.price:solve"
    station_code = f"{_STATION}.price:PriceStation"


class Centralized(BuiltIn):
    discloses = "whole channel"
    needs_consent = True
    optimizes = "true"
    serves = _POOLING | _LIMITS | {"objective", "phase_aware", "power_limit", "quantize"}
    cancels_within = "network", "site", "station"
    reads = frozenset({"centralized", "solver", "run.warm_start"})
    coordinator_code = f"{_COORDINATOR}.centralized:solve"
    station_code = f"{_STATION}.centralized:CentralizedStation"

    def refusals(self, scenario: ScenarioKeys) -> Iterator[str]:
        solver = f'`solver = "{scenario.solver}"`'
        if scenario.solver != "native" and not self.cooperation_in(scenario).is_full:
            yield f"{solver} under limited cooperation, as its cone program is that of the full joint design"


class Compressed(Centralized):
    discloses = "channel up to a rotation"
    serves = _POOLING | _LIMITS | {"objective", "phase_aware", "quantize"}
    station_code = f"{_STATION}.centralized:CompressedStation"

    def refusals(self, scenario: ScenarioKeys) -> Iterator[str]:
        if scenario.solver != "native" and scenario.quantize:
            yield f'`quantize` with `solver = "{scenario.solver}"`, which finds no prices for the leakage targets'
        yield from super().refusals(scenario)


class CentralizedRzf(BuiltIn):
    is_fixed_rule = True
    discloses = "whole channel"
    needs_consent = True
    serves = _POOLING | _LIMITS | {"power_limit", "quantize"}
    cancels_within = ("network",)
    coordinator_code = f"{_COORDINATOR}.centralized:zero_force"
    station_code = f"{_STATION}.centralized:CentralizedStation"


class LocalRzf(BuiltIn):
    is_fixed_rule = True
    discloses = "nothing"
    exchanges = False
    serves = _POOLING | _LIMITS | {"power_limit", "quantize"}
    cancels_within = "station", "site"
    coordinator_code = f"{_COORDINATOR}.local_rules:solve"
    station_code = f"{_STATION}.local_rules:LocalRuleStation"

    def discloses_in(self, scenario: ScenarioKeys) -> str:
        cooperation = self.cooperation_in(scenario)
        if cooperation.limits_carriage:
            return Price.discloses
        return self.discloses if cooperation.knows_everyone else SingleCell.discloses


class Mrt(LocalRzf):
    station_code = f"{_STATION}.local_rules:MaximumRatioStation"


class SingleCell(BuiltIn):
    discloses = "each user's gain"
    first_revision = 3
    serves = _POOLING | _LIMITS | {"power_limit", "quantize"}
    reads = frozenset({"options"})
    options: ClassVar = {"haps_band": "shared"}
    up: ClassVar = {"gain": ("log", "users"), "error": ("log", "users"), "dimensions": (float, 1)}
    down: ClassVar = {
        "weight": ("log", "users"),
        "interference": ("log", "users"),
        "power": (float, "lanes"),
        "sinr_range": (float, 2),
    }
    coordinator_code = f"{_COORDINATOR}.single_cell:solve"
    station_code = f"{_STATION}.single_cell:SingleCellStation"

    def refusals(self, scenario: ScenarioKeys) -> Iterator[str]:
        band = scenario.options.get("haps_band", "shared")
        if band not in ("shared", "own"):
            yield f'`options.haps_band = "{band}"`, which is "shared" or "own"'
        elif band == "own" and (
            scenario.fairness != "band" or (scenario.subcarriers or 1) % (2 * scenario.subcarrier_group)
        ):
            yield '`options.haps_band = "own"` without `fairness = "band"` and an even number of subcarriers'


class Track(BuiltIn):
    discloses = "signal, leakage"
    optimizes: ClassVar[Literal["surrogate", "true"]] = "surrogate"
    frame_by_frame = True
    serves = _POOLING | _LIMITS | {"objective", "power_limit", "quantize"}
    cancels_within: ClassVar[tuple[CancelWithin, ...]] = "station", "site"
    first_revision = 1
    reads = frozenset({"track"})
    coordinator_code = f"{_COORDINATOR}.track:Tracking"
    station_code = f"{_STATION}.track:TrackStation"

    def options_in(self, scenario: ScenarioKeys) -> dict[str, Any]:
        return scenario.track.model_dump(exclude={"subbands"})  # which travels in `refresh`

    def frames_per_epoch(self, scenario: ScenarioKeys) -> int:
        return scenario.track.frames

    def epochs_in(self, scenario: ScenarioKeys, snapshots: int) -> int:
        return max(1, math.ceil((snapshots - 1 - STARTUP_FRAMES) / scenario.track.frames))

    def refusals(self, scenario: ScenarioKeys) -> Iterator[str]:
        if scenario.min_sinr_db is not None:
            yield "`min_sinr_db`"
        if scenario.solver != "native":
            yield f'`solver = "{scenario.solver}"`'


class JointTrack(Track):
    discloses = "channel up to a rotation"
    needs_consent = True
    optimizes = "true"
    sends_targets = True
    serves = Track.serves | {"phase_aware"}
    cancels_within = ("network",)
    first_revision = 2
    reads = Track.reads | {"joint"}
    coordinator_code = f"{_COORDINATOR}.joint_track.procedure:JointTracking"
    station_code = f"{_STATION}.joint_track:JointTrackStation"

    def refusals(self, scenario: ScenarioKeys) -> Iterator[str]:
        yield from super().refusals(scenario)
        if scenario.track.lead >= scenario.joint.max_delay:
            yield f"`track.lead = {scenario.track.lead}`, which must be under `joint.max_delay`"


BUILT_IN: dict[str, Method] = {
    method.name: method
    for method in (
        Admm("admm"),
        Price("price"),
        Compressed("compressed"),
        Centralized("centralized"),
        CentralizedRzf("centralized-rzf"),
        LocalRzf("local-rzf"),
        Mrt("mrt"),
        Track("track"),
        JointTrack("joint-track"),
        SingleCell("single-cell"),
    )
}
METHODS = {name: method for name, method in BUILT_IN.items() if not method.frame_by_frame and not method.up}
"""Those of the first release: what `compare` runs by default, and what every release's agents know."""
TRACKING = frozenset(name for name, method in BUILT_IN.items() if method.frame_by_frame)
"""The names of those that steer every frame by a prediction."""
BEST_FIRST = (
    "price", "compressed", "centralized", "admm", "track", "joint-track", "centralized-rzf", "local-rzf", "mrt",
    "single-cell",
)  # fmt: skip
"""The order in which they are recommended for a static channel. Of the good ones, `price` discloses least."""
