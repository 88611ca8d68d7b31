"""What each key of a scenario needs in order to have an effect. A new key gets one line in `NEEDS`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from vhetnet.common.methods.base import Method
from vhetnet.common.scenario_parts.keys import ScenarioKeys
from vhetnet.common.settings.model import CHANNEL_MODELS, ORBIT_SPEED_MPS
from vhetnet.common.settings.stations import Station

Caller = Literal["run", "coordinator", "study", "solve", "Tracker"]
"""`compare` is a `run` of each method. Only the agents of a `coordinator` may have channels and errors of their own."""
FEWEST_PRICE_BITS = 8
SEND_ONLY_LOGARITHMS = "price", "track", "local-rzf", "mrt", "single-cell"


@dataclass(frozen=True)
class Use:
    """A scenario as it is carried out. Where a fact is not known yet, a key is assumed to have an effect."""

    scenario: ScenarioKeys
    method: Method
    caller: Caller
    stations: Sequence[Station]
    """Those that the key in question applies to."""
    joined: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """The record of each station that has joined, as in result.json."""

    @property
    def is_live(self) -> bool:
        return self.caller in ("run", "coordinator")

    @property
    def simulated(self) -> list[Station]:
        return [each for each in self.stations if self.joined.get(each.name, {}).get("simulated", each.csi is None)]

    @property
    def measured(self) -> list[Station]:
        return [each for each in self.stations if self._may_be_measured(each)]

    @property
    def has_subcarriers(self) -> bool:
        counts = [record["subcarriers"] for record in self.joined.values()] or [self.scenario.subcarriers]
        return bool(self.measured) if counts[0] is None else counts[0] > 1

    @property
    def has_csi_error(self) -> bool:
        if self.caller == "coordinator" and len(self.joined) < len(self.scenario.stations):
            return True
        errors = [each.csi_error_db for each in self.stations] + [each["csi_error_db"] for each in self.joined.values()]
        return any(error is not None for error in errors)

    @property
    def has_pilots(self) -> bool:
        return self.scenario.pilots is not None and bool(self.simulated)

    @property
    def has_epochs(self) -> bool:
        """Whether one epoch follows another."""
        if not self.is_live:
            return self.caller == "Tracker" or self.method.frame_by_frame
        epochs = self.scenario.run.epochs
        return self.has_recording if epochs is None else epochs != 1

    @property
    def has_recording(self) -> bool:
        return any(each.name not in self.joined or "snapshots" in self.joined[each.name] for each in self.measured)

    def simulates(self, kind: str) -> bool:
        return any(each.kind == kind for each in self.simulated)

    def _may_be_measured(self, station: Station) -> bool:
        if station.name in self.joined:
            return not self.joined[station.name]["simulated"]
        return station.csi is not None or self.caller == "coordinator"


class Need(NamedTuple):
    is_met: Callable[[Use], object]
    otherwise: str
    """Why the key has no effect. It may name the {method} and the {caller}."""


def read_as(name: str) -> Need:
    return Need(lambda use: name in use.method.reads, "not used by {method}")


def read_by_models(*names: str) -> Need:
    """A user's own channel model may read any key."""

    def is_met(use: Use) -> bool:
        model = use.scenario.model
        in_use = (key for kind, key in (("macro", "terrestrial"), ("haps", "aerial")) if use.simulates(kind))
        return any(getattr(model, key) in names or key in model.own_models() for key in in_use)

    return Need(is_met, "not used by these stations' channel models")


def _is_uncertain(use: Use) -> bool:
    radio = use.scenario.radio
    flaws = radio.evm_percent, radio.calibration_error_deg, radio.calibration_error_db, radio.weight_bits
    return use.has_csi_error or use.has_pilots or any(flaws) or use.method.frame_by_frame


def _may_denoise_by_default(use: Use) -> bool:
    """`model.aerial` and `robust` then decide it, for measured channels and fixed rules too."""
    scenario = use.scenario
    return scenario.denoise is None and scenario.model_copy(update={"robust": True}).denoises and use.has_csi_error


def _paces_something(use: Use) -> bool:
    """The step is also the period that the backhaul's load assumes, and the length of a frame."""
    scenario = use.scenario
    return bool((use.simulated and scenario.model.moves) or scenario.radio.bandwidth_mhz or use.method.frame_by_frame)


ALWAYS: tuple[Need, ...] = ()
LIVE = Need(lambda use: use.is_live, "not used by {caller}, which works in memory")
EPOCHS = Need(lambda use: use.has_epochs, "there is only one epoch")
SUBCARRIERS = Need(lambda use: use.has_subcarriers, "there is only one subcarrier")
BANDWIDTH = Need(lambda use: use.scenario.radio.bandwidth_mhz, "`radio.bandwidth_mhz` is not set")
NEIGHBOURS = Need(lambda use: use.scenario.least_users_per_station, "`users_per_station` is not set")
MESSAGES = Need(
    lambda use: use.method.exchanges or use.method.cooperation_in(use.scenario).limits_carriage,
    "{method} exchanges nothing",
)
NATIVE = Need(lambda use: use.scenario.solver == "native", 'only for `solver = "native"`')
SIMULATED = Need(lambda use: use.simulated, "only for simulated channels")
MACRO = Need(lambda use: use.simulates("macro"), "no macro station is simulated")
HAPS = Need(lambda use: use.simulates("haps") or _may_denoise_by_default(use), "no HAPS is simulated")
FIXED_ERROR = Need(lambda use: use.scenario.pilots is None or use.measured, "the pilots set the error")
STEP = Need(_paces_something, "nothing moves")
SEED = Need(
    lambda use: (
        use.simulated
        or "seed" in use.method.reads
        or any(each.phase_error_deg for each in use.stations)
        or any(each.backhaul and (each.backhaul.jitter_ms or each.backhaul.loss) for each in use.stations)
    ),
    "nothing is drawn at random",
)

NEEDS: dict[str, tuple[Need, ...]] = {
    **dict.fromkeys(("format_version", "users", "user_antennas", "user_names", "sites", "csi", "subcarriers"), ALWAYS),
    **dict.fromkeys(("method", "objective", "power_limit", "users_per_station", "min_sinr_db", "evaluate"), ALWAYS),
    "noise_dbm": (Need(lambda use: use.scenario.radio.noise_figure_db is None, "the noise figure sets the noise"),),
    "seed": (SEED,),
    **dict.fromkeys(("sites_per_user", "backhaul_data_mbps", "stations.backhaul_data_mbps", "stations.site"), ALWAYS),
    "cancel_within": (
        Need(
            lambda use: (
                use.scenario.cancel_within != "site"
                or len(use.method.cooperation_in(use.scenario).sites) < len(use.stations)
            ),
            "no site has several stations; give them the same `site`",
        ),
    ),
    "solver": (read_as("solver"),),
    "fairness": (SUBCARRIERS,),
    "subcarrier_group": (SUBCARRIERS,),
    "weights": (Need(lambda use: not use.method.is_fixed_rule, "{method} is a fixed rule, and only scored by them"),),
    "float32": (MESSAGES,),
    "quantizer": (MESSAGES,),
    "quantize": (MESSAGES,),
    "quantize_bits": (
        MESSAGES,
        Need(lambda use: not use.method.sends_targets, "{method} rounds its targets by `joint.coarseness`"),
        Need(lambda use: use.scenario.quantize, "`quantize` is not set"),
        Need(
            lambda use: use.method.name not in SEND_ONLY_LOGARITHMS or use.scenario.quantize_bits > FEWEST_PRICE_BITS,
            f"{{method}} never sends fewer than {FEWEST_PRICE_BITS} bits",
        ),
    ),
    "robust": (
        Need(_is_uncertain, "the estimates and the transmitters are exact"),
        Need(lambda use: not use.method.is_fixed_rule or _may_denoise_by_default(use), "not used by {method}"),
    ),
    "denoise": (Need(lambda use: use.has_csi_error, "no station has a `csi_error_db` in use"),),
    "csi_error_db": (FIXED_ERROR,),
    "phase_error_deg": ALWAYS,
    "phase_aware": (
        Need(lambda use: not use.method.sends_targets, "{method} always allows for phase error"),
        Need(lambda use: any(each.phase_error_deg for each in use.stations), "`phase_error_deg` is not set"),
    ),
    # The methods' tables. A table's line holds for each of its keys that has none of its own.
    "options": (Need(lambda use: "options" in use.method.reads, "only for a method of your own"),),
    "admm": (read_as("admm"),),
    "price": (read_as("price"),),
    "price.tolerance": (  # `admm` carries its prices over to the next epoch by rounds of `price`
        Need(
            lambda use: "price" in use.method.reads or ("admm" in use.method.reads and use.has_epochs),
            "not used by {method}",
        ),
    ),
    "centralized": (read_as("centralized"), NATIVE),
    "track": (read_as("track"),),
    "track.subbands": (
        read_as("track"),
        Need(lambda use: use.scenario.fairness == "band", 'only for `fairness = "band"`'),
        SUBCARRIERS,
    ),
    "joint": (read_as("joint"),),
    "joint.subbands": (read_as("joint"), SUBCARRIERS),
    "neighbours.renew_epochs": (NEIGHBOURS, EPOCHS),
    "neighbours.evaluation": (NEIGHBOURS,),
    "air.delay_s": (
        Need(lambda use: not use.method.frame_by_frame, "{method} sends its beams `track.lead` frames on"),
        Need(lambda use: use.caller not in ("solve", "Tracker"), "{caller} knows no later channel"),
        Need(lambda use: use.scenario.model.moves or use.has_recording, "nothing moves"),
    ),
    "run.epochs": (Need(lambda use: use.is_live, "not used by {caller}"),),
    "run.interval_s": (
        Need(lambda use: (use.is_live and use.has_epochs) or use.scenario.radio.bandwidth_mhz, "no epochs are paced"),
    ),
    "run.deadline_s": (
        Need(lambda use: not use.method.frame_by_frame, "not used by {method}"),
        MESSAGES,
        Need(lambda use: use.is_live or not use.method.is_fixed_rule, "not used by {method}"),
    ),
    "run.warm_start": (read_as("run.warm_start"), EPOCHS),
    **{f"run.{key}": (LIVE,) for key in ("timeout_s", "join_timeout_s", "log_mb", "keep_logs", "replay_mb", "metrics")},
    "run.agent_processes": (LIVE,),
    "run.log_values": (LIVE,),
    **{f"radio.{key}": ALWAYS for key in ("bandwidth_mhz", "noise_figure_db", "evm_percent", "weight_bits")},
    **{f"radio.{key}": ALWAYS for key in ("calibration_error_deg", "calibration_error_db")},
    **{f"radio.{key}": (BANDWIDTH,) for key in ("overhead", "top_mcs", "downlink_share")},
    # The simulation. Positions also put measured stations and users on the report's map.
    **{f"model.{key}": ALWAYS for key in ("area_m", "centre_deg", "placement", "user_positions_m")},
    **{f"model.{key}": (SIMULATED,) for key in ("carrier_ghz", "antenna_spacing", "user_height_m", "indoor_share")},
    **{f"model.{key}": (SIMULATED,) for key in ("speed_mps", "fading", "estimates", "options")},
    "pilots": (
        Need(lambda use: use.simulated, "channels that are given count as the estimates; use `run` or `sweep`"),
    ),
    "pilots.known_directions": (
        SIMULATED,
        read_by_models(*(name for name in CHANNEL_MODELS["aerial"] if "ntn" in name)),
    ),
    "model.terrestrial": (MACRO,),
    "model.aerial": (HAPS,),
    "model.shadowing_db": (SIMULATED, read_by_models(*CHANNEL_MODELS["terrestrial"])),
    "model.shadowing": (SIMULATED, read_by_models("free-space", "uma-nlos")),
    "model.rician_k": (SIMULATED, read_by_models("rician")),
    "model.delay_spread_ns": (SIMULATED, SUBCARRIERS, read_by_models("free-space", "uma-nlos", "rician")),
    "model.subcarrier_spacing_khz": (SIMULATED, SUBCARRIERS),
    "model.high_loss_share": (SIMULATED, Need(lambda use: use.scenario.model.indoor_share, "nobody is indoors")),
    "model.step_s": (STEP,),
    "model.orbit_speed_mps": (
        SIMULATED,
        Need(lambda use: any(each.orbit_radius_m for each in use.stations), "no station has an `orbit_radius_m`"),
    ),
    "model.estimates.gain_step_share": (
        SIMULATED,
        Need(lambda use: use.scenario.model.estimates.gain_step_db, "`model.estimates.gain_step_db` is not set"),
    ),
    # The keys of a station, be they under [[stations]], [macro] or [haps].
    **{f"stations.{key}": ALWAYS for key in ("name", "kind", "count", "enabled", "csi", "users_per_station")},
    **{f"stations.{key}": ALWAYS for key in ("position_m", "latitude", "longitude", "height_m", "sectors")},
    **{f"stations.{key}": ALWAYS for key in ("power_dbm", "phase_error_deg")},
    "stations.csi_error_db": (FIXED_ERROR,),
    **{f"stations.{key}": (SIMULATED,) for key in ("antennas", "bearing_deg", "tilt_deg", "orbit_radius_m")},
    **{f"stations.{key}": (SIMULATED,) for key in ("element", "element_gain_dbi", "heard_users")},
    "stations.element_beamwidth_deg": (
        SIMULATED,
        Need(lambda use: any(each.element != "isotropic" for each in use.stations), "the element is isotropic"),
    ),
    "stations.backhaul": ALWAYS,
    "stations.max_age_s": (
        LIVE,
        Need(
            lambda use: use.caller == "coordinator" or any(each.csi and each.csi.is_live for each in use.stations),
            "only for live channels",
        ),
    ),
    "stations.calibration": (Need(lambda use: use.caller not in ("solve", "Tracker"), "not applied by {caller}"),),
    **{f"stations.{key}": (LIVE,) for key in ("sink", "beam_format", "full_scale")},
    "stations.oran": (
        LIVE,
        Need(lambda use: any(each.beam_format == "oran" for each in use.stations), 'only for `beam_format = "oran"`'),
    ),
}

OF_THE_SIMULATION = SIMULATED, MACRO, HAPS, STEP, SEED
"""A key with one of these needs has had its effect once the channels are drawn."""

USUAL: dict[str, Callable[[ScenarioKeys], object]] = {
    "quantizer": lambda _: "float64",
    "run.epochs": lambda _: 1,
    "weights": lambda scenario: (1,) * scenario.users,
    "model.shadowing": lambda scenario: "power" if scenario.model.terrestrial == "uma-nlos" else "amplitude",
    "model.orbit_speed_mps": lambda _: ORBIT_SPEED_MPS,
    "model.subcarrier_spacing_khz": lambda each: 1e3 * (each.radio.bandwidth_mhz or 0) / (each.subcarriers or 1),
    "stations.element": lambda _: "isotropic",
    "joint.subbands": lambda _: 16,
}
"""Values that ask for nothing, beside a key's default: what that stands for, or what a stored scenario has for it."""
