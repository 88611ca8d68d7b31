"""`[model]`: the simulated world, and the names of the channel models that it can choose."""

from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field

from vhetnet.common.basics.errors import suggest
from vhetnet.common.settings.method_names import CLASS_PATH
from vhetnet.common.settings.placement import Latitude, Longitude, Placement
from vhetnet.common.settings.table import Table, Word

CHANNEL_MODELS = {
    "terrestrial": {
        "free-space": "vhetnet.bs_agent.channel_models.paper:FreeSpace",
        "uma-nlos": "vhetnet.bs_agent.channel_models.paper:UrbanNlos",
        "uma": "vhetnet.bs_agent.channel_models.urban_macro:UrbanMacro",
        "rma": "vhetnet.bs_agent.channel_models.rural_macro:RuralMacro",
    },
    "aerial": {
        "rician": "vhetnet.bs_agent.channel_models.paper:Rician",
        "ntn-dense-urban": "vhetnet.bs_agent.channel_models.non_terrestrial:DenseUrban",
        "ntn-urban": "vhetnet.bs_agent.channel_models.non_terrestrial:Urban",
        "ntn-suburban": "vhetnet.bs_agent.channel_models.non_terrestrial:Suburban",
        "ntn-rural": "vhetnet.bs_agent.channel_models.non_terrestrial:Suburban",  # TR 38.811 has one table for both
    },
}
"""Where the class of each built-in model is, by the key that chooses it. Only a station ever imports one.

A new model also gets its range of validity in `model_ranges.py`.
"""
ENTRY_POINTS = "vhetnet.channel_models"
FIRST_MODEL_KEYS = (
    "area_m carrier_ghz terrestrial shadowing_db shadowing rician_k antenna_spacing user_height_m user_positions_m "
    "speed_mps step_s subcarrier_spacing_khz delay_spread_ns"
)
"""The keys that `[model]` had in release 0.1.0. This never grows."""
_FIRST_KEYS = frozenset(FIRST_MODEL_KEYS.split())
ORBIT_SPEED_MPS = 30.0


def class_path(key: str, name: str) -> str:
    """The module:Name of a model that is built in, installed under an entry point, or given as such."""
    if name in CHANNEL_MODELS[key] or CLASS_PATH.fullmatch(name):
        return CHANNEL_MODELS[key].get(name, name)
    from importlib.metadata import entry_points

    installed = {point.name.lower(): point.value for point in entry_points(group=ENTRY_POINTS)}
    if name not in installed:
        advice = suggest(name[:40], [*CHANNEL_MODELS[key], *installed])
        raise ValueError(
            f"there is no {key} model {name!r:.40}; {advice} (a model of your own is named as module:Name)"
        )
    return installed[name]


def _model_name(key: str, text: str) -> str:
    name = text.strip() if ":" in text else text.strip().lower()
    class_path(key, name)
    return name


class EstimateSettings(Table):
    """`[model.estimates]`: what a real radio adds to each packet's estimate, besides noise."""

    phase_deg: float = Field(0, ge=0, le=180)
    """A phase for each user and packet, uniform within ± this. 180 gives any phase."""
    timing_ns: float = Field(0, ge=0, le=1e5)
    """A timing error for each user and packet, uniform within ± this, which rotates the subcarriers."""
    gain_jitter_db: float = Field(0, ge=0, le=20)
    """The standard deviation of a gain for each station, user and packet."""
    gain_step_db: float = Field(0, ge=0, le=40)
    """On some packets, that gain is up or down by this much."""
    gain_step_share: float = Field(0.05, ge=0, le=1)
    """The share of the packets that have such a step."""
    time_jitter: float = Field(0, ge=0, le=1)
    """Packet n comes at (n + this × u) × `step_s`, with u uniform within ±0.5."""

    @property
    def rotates_or_scales(self) -> bool:
        return bool(self.phase_deg or self.timing_ns or self.gain_jitter_db or self.gain_step_db)


class ModelSettings(Table):
    """`[model]`: the simulated world."""

    area_m: float = Field(4000, ge=10, le=1e6)
    """The side of the square that holds all users and stations without a position. Default: 4000, or fitted to the
    sites."""
    carrier_ghz: float = Field(2.545, ge=0.1, le=300)
    """The carrier frequency."""
    terrestrial: Annotated[str, AfterValidator(partial(_model_name, "terrestrial"))] = "free-space"
    """The channel model of the macro stations. A model of your own is named as `"module:Name"`."""
    shadowing_db: float | None = Field(None, ge=0, le=20)
    """The standard deviation of the shadowing ξ of the macro stations' links. Default: the model's."""
    shadowing: Annotated[Literal["amplitude", "power"], Word] | None = None
    """What 10^(ξ/10) multiplies in the paper's models. Default: `"amplitude"`; `"power"` for `"uma-nlos"`."""
    rician_k: float = Field(10, ge=0, le=1e6)
    """The K factor of `"rician"`, as a ratio."""
    antenna_spacing: float = Field(0.5, gt=0, le=100)
    """The distance between the elements of every array, in wavelengths."""
    user_height_m: float = Field(1.5, gt=1, le=22.5)
    """The users' height above the ground."""
    user_positions_m: tuple[tuple[float, float], ...] | None = None
    """Each user's `[x, y]`. It also puts measured users on the report's map. Default: drawn at random."""
    speed_mps: float = Field(0, ge=0, le=500)
    """The users' speed. Each walks in a straight line, and its shadowing stays fixed."""
    step_s: float = Field(0.01, gt=0, le=3600)
    """The simulated time of one epoch, or of one frame of a method that tracks."""
    fading: Annotated[Literal["clarke", "sinusoids"], Word] | None = None
    """How links fade in time: as a Gaussian process with Clarke's correlation, or as 16 sinusoids, which are cheaper
    and have it only on average. Default: `"clarke"` for a method that tracks, else `"sinusoids"`."""
    subcarrier_spacing_khz: float = Field(30, gt=0, le=1e8)
    """The distance between the simulated subcarriers. Default: `radio.bandwidth_mhz` over `subcarriers`, else 30."""
    delay_spread_ns: float = Field(300, ge=0, le=1e5)
    """The RMS delay spread of the paper's models. The standards' models draw their own."""
    # The keys above keep their order, which the digest of older agents depends on.
    aerial: Annotated[str, AfterValidator(partial(_model_name, "aerial"))] = "rician"
    """The channel model of the HAPS. A model of your own is named as `"module:Name"`."""
    indoor_share: float = Field(0, ge=0, le=1)
    """The share of the users who are indoors."""
    high_loss_share: float = Field(0.2, ge=0, le=1)
    """The share of the indoor users who are in high-loss buildings. Default: 0.2, or 0 under `"rma"`."""
    orbit_speed_mps: float | None = Field(None, ge=0, le=500)
    """The speed of the stations that have an `orbit_radius_m`. Default: 30."""
    estimates: EstimateSettings = Field(default_factory=EstimateSettings)
    """What a real radio adds to each packet's estimate, besides noise."""
    options: dict[str, bool | int | float | str] = Field(default_factory=dict)
    """The keys of a channel model of your own, which gets them as they are."""
    centre_deg: tuple[Latitude, Longitude] | None = None
    """The latitude and longitude of the square's middle. Default: from the sites."""
    placement: Placement | None = None
    """Where the users stand. Those outside the hot spots stand at `spots`, or else in `areas`, in `outline_m`, or in
    the whole square. Its key `file` names a file of users: points become `spots`, and polygons `areas`."""

    @property
    def moves(self) -> bool:
        """Whether any channel of the network changes with time."""
        return bool(self.speed_mps or self.orbit_speed_mps)

    @property
    def is_rural(self) -> bool:
        """Whether indoor users are in the small, plain houses of TR 38.901's countryside."""
        return self.terrestrial == "rma"

    def own_models(self) -> dict[str, str]:
        """The chosen models that are not built in, by the key that names each."""
        return {key: name for key in CHANNEL_MODELS if (name := getattr(self, key)) not in CHANNEL_MODELS[key]}

    def completed(self, bandwidth_mhz: float | None, subcarriers: int | None, circling: bool) -> Self:
        """With the defaults that depend on the rest of the scenario, so that one station's agent needs nothing else."""
        filled = {}
        if bandwidth_mhz and subcarriers and subcarriers > 1 and "subcarrier_spacing_khz" not in self.model_fields_set:
            filled["subcarrier_spacing_khz"] = 1e3 * bandwidth_mhz / subcarriers
        if circling and self.orbit_speed_mps is None:
            filled["orbit_speed_mps"] = ORBIT_SPEED_MPS
        if self.is_rural and "high_loss_share" not in self.model_fields_set:
            filled["high_loss_share"] = 0.0
        return self.model_copy(update=filled) if filled else self

    def digested(self) -> dict[str, Any]:
        """The keys of release 0.1.0, and any later key only where it is off its default, as older agents know none."""
        later = self.model_fields_set - _FIRST_KEYS
        changed = self.model_dump(include=later, exclude_defaults=True) if later else {}
        if "options" in changed:
            changed["options"] = dict(sorted(self.options.items()))
        return {
            key: changed.get(key, value) for key, value in vars(self).items() if key in _FIRST_KEYS or key in changed
        }
