"""A simulated channel, and its estimates. A station draws only its own, from the run's seed, its name and its place."""

import math
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from vhetnet.bs_agent.channel_models.base import ChannelModel, checked_options, find_channel_model
from vhetnet.bs_agent.channel_models.fading import Process, subcarrier_offsets_hz
from vhetnet.bs_agent.channel_models.hearing import Hearing, choose_links, hearing_steps
from vhetnet.bs_agent.channel_models.links import RadioLinks
from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.bs_agent.sources.pilots import PilotEstimate, from_pilots, pilot_noise, pilot_of_layers
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.maths.batch import squared
from vhetnet.common.methods.built_in import TRACKING
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.stations import Station
from vhetnet.common.simulation.world import complex_normal, seeded_rng
from vhetnet.common.system.plugins import blaming_own_code
from vhetnet.common.wire.messages import Welcome

KEPT_CHANNELS_BYTES = 256 << 20
KEPT_PATHS_BYTES = 1 << 30
"""What all stations of a scenario together may keep between calls. One that is over its share draws anew each time."""


class Simulated(Source):
    """The channel is a function of the seed and the time, so a restarted agent finds the same one.

    `folder` is the scenario's, where a user's own channel model may lie. In a large network, the channel has only
    the columns of `user_indices`, unless it is to be `whole`.
    """

    def __init__(self, scenario: Scenario, station: Station, folder: Path | None = None, whole: bool = False) -> None:
        assert station.antennas is not None and station.position_m is not None
        self._scenario, self._settings, self._station = scenario, scenario.model, station
        key = "aerial" if station.kind == "haps" else "terrestrial"
        self._name, self._class = getattr(scenario.model, key), find_channel_model(scenario.model, key, folder)
        self._built_in = key not in scenario.model.own_models()
        self._options = {**self._class.options, **checked_options(scenario.model, folder)}
        self._all_users, self._user_antennas = scenario.users, scenario.user_antennas
        self._users = scenario.users if whole else scenario.users_heard_by(station)
        subcarriers = scenario.subcarriers or 1
        self._is_conjugated = self._class.is_conjugated(scenario.model)
        self.shape = Shape(math.prod(station.antennas), self._users * self._user_antennas, subcarriers, subcarriers > 1)
        self.step_s = scenario.model.step_s if scenario.model.moves else None
        self._moves = bool(scenario.model.speed_mps or (station.orbit_radius_m and scenario.model.moves))
        self.network_layers = scenario.layers
        self._share = 1 / len(scenario.stations)
        self._seed = scenario.seed  # until a coordinator names its own
        self.hearing: Hearing | None = None  # unless it hears everyone
        self._chosen_for: tuple[int, float] | None = None  # the seed and the time for which that was chosen
        self._model: ChannelModel | None = None
        self._last: tuple[tuple[int, float, Process], Array] | None = None

    @cached_property
    def world(self) -> bytes:  # type: ignore[override]
        return self._scenario.world_digest(self._station)

    @property
    def network_columns(self) -> Array | None:
        return None if self.hearing is None else self._scenario.layer_map.layers_of(self.hearing.users)

    def hears_anew(self, epoch: int, seed: int) -> bool:
        return self._users < self._all_users and self._chosen_for != (seed, hearing_steps(self._scenario, epoch))

    def choose_links(self, epoch: int, seed: int) -> None:
        steps = hearing_steps(self._scenario, epoch)
        with self._blaming():
            self.hearing = choose_links(self._scenario, self._class, self._links(seed, "clarke"), self._users, steps)
        self.user_indices = tuple(self.hearing.users.tolist())
        self._chosen_for, self._model, self._last = (seed, steps), None, None

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        return self.packet(terms.seed, epoch, terms.method, terms.csi_error_db, terms.noise_dbm)

    def packet(
        self, seed: int, epoch: int, method: str = "", csi_error_db: float | None = None, noise_dbm: float | None = None
    ) -> Snapshot:
        """An epoch's true channel, and its estimate: from pilots or with noise, and with `[model.estimates]`.

        `noise_dbm` is the run's, on one subcarrier, and by default the scenario's.
        """
        estimate = truth = self.channel(seed, self._steps(seed, epoch), method)
        error = None
        if self._scenario.pilots is not None:
            estimate, error = self._from_pilots(truth, seed, epoch, noise_dbm)
        if csi_error_db is not None:
            spread = np.sqrt(10 ** (csi_error_db / 10) * squared(truth).mean(1, keepdims=True))
            rng = seeded_rng(seed, "estimate", self._station.name, str(epoch))
            estimate = estimate + spread * self._hermitian(complex_normal(rng, *truth.shape))
        if self._settings.estimates.rotates_or_scales:
            estimate = estimate * self._hermitian(self._packet_factors(seed, epoch))
        return Snapshot(estimate, truth, error=error)

    def later(self, epoch: int, terms: Welcome, seconds: float) -> Array:
        return self.channel(terms.seed, self._steps(terms.seed, epoch) + seconds / self._settings.step_s, terms.method)

    def time_s(self, epoch: int) -> float | None:
        return self._steps(self._seed, epoch) * self._settings.step_s if self._settings.estimates.time_jitter else None

    def channel(self, seed: int, epoch: float = 0, method: str = "") -> Array:
        """The true H, (subcarriers, antennas, columns), at the time `epoch`·`model.step_s`. Do not write to it.

        Unless `model.fading` is set, a `method` that predicts gets Clarke's fading, since a few sinusoids would be too
        easy to predict.
        """
        process: Process = self._settings.fading or ("clarke" if method in TRACKING else "sinusoids")
        self._seed, epoch = seed, epoch if self._moves else 0
        if self._last is not None and self._last[0] == (seed, epoch, process):
            return self._last[1]
        if self._users < self._all_users and (self._chosen_for is None or self._chosen_for[0] != seed):
            self.choose_links(int(epoch), seed)
        with self._blaming():
            model = self._model
            if model is None or (model.links.seed, model.links.process) != (seed, process):
                links = self._links(seed, process)
                model = self._class(links if self.hearing is None else replace(links, heard=self.hearing.users))
            channel = model.channel(model.links.geometry(epoch))
            if not self._built_in:
                channel = self._checked(channel, model.links.shape)
        channel = self._hermitian(channel)
        if self.hearing is not None:
            channel = channel * model.links.columns(self.hearing.boost)
        if channel.nbytes <= KEPT_CHANNELS_BYTES * self._share:
            self._last = (seed, epoch, process), channel
        if self._moves:
            self._model = model
        return channel

    def _links(self, seed: int, process: Process) -> RadioLinks:
        """To all users."""
        sizes = self._all_users, self._user_antennas, self.shape.subcarriers
        memory_bytes = KEPT_PATHS_BYTES * self._share
        return RadioLinks(self._settings, self._station, seed, *sizes, process, memory_bytes, self._options)

    def _hermitian(self, drawn: Array) -> Array:
        """What is drawn in the model's convention, in the one in which a user receives hᴴw."""
        return drawn.conj() if self._is_conjugated else drawn

    def _blaming(self) -> AbstractContextManager[None]:
        return nullcontext() if self._built_in else blaming_own_code(f"the channel model {self._name} failed")

    def _steps(self, seed: int, epoch: int) -> float:
        """The time of a packet, in steps. It is the same at all stations, and later than that of the packet before."""
        jitter = self._settings.estimates.time_jitter
        return epoch + jitter * (seeded_rng(seed, "packet time", str(epoch)).random() - 0.5) if jitter else epoch

    def _from_pilots(self, truth: Array, seed: int, epoch: int, noise_dbm: float | None) -> PilotEstimate:
        """Of the users that it does not draw, a station hears the sample that stands for them."""
        scenario, subcarriers = self._scenario, len(truth)
        assert scenario.pilots is not None
        if noise_dbm is None:
            noise_dbm = scenario.radio.noise_dbm(subcarriers, scenario.noise_dbm)
        noise = pilot_noise(scenario.pilots, noise_dbm, subcarriers, self._user_antennas)
        sent, columns = pilot_of_layers(scenario, seed, epoch), self.network_columns
        rng = seeded_rng(seed, "pilots", self._station.name, str(epoch))
        known_directions = scenario.pilots.known_directions and self._class.has_one_direction
        return from_pilots(truth, sent if columns is None else sent[columns], noise, rng, known_directions)

    def _packet_factors(self, seed: int, epoch: int) -> Array:
        """What multiplies a packet's estimate, (subcarriers, 1, columns).

        The phase and the timing are those of the user's oscillator and clock, so all stations see the same. The gain
        is that of each station's own receiver.
        """
        estimates = self._settings.estimates
        shared = seeded_rng(seed, "packet", str(epoch)).uniform(-1, 1, (self._all_users, 2))
        phase, timing = (shared if self.hearing is None else shared[self.hearing.users]).T
        rng = seeded_rng(seed, "gain", self._station.name, str(epoch))
        stepped, upward = rng.random((2, self._users)) < [[estimates.gain_step_share], [0.5]]
        gain_db = estimates.gain_jitter_db * rng.standard_normal(self._users)
        gain_db += estimates.gain_step_db * stepped * np.where(upward, 1, -1)
        frequencies_hz = subcarrier_offsets_hz(self._settings, self.shape.subcarriers)[:, None, None]
        angle = np.radians(estimates.phase_deg) * phase - 2e-9 * np.pi * estimates.timing_ns * timing * frequencies_hz
        return np.repeat(10 ** (gain_db / 20) * np.exp(1j * angle), self._user_antennas, axis=2)

    def _checked(self, returned: Array, shape: tuple[int, int, int]) -> Array:
        """A copy, since a model may write its next channel into the same array."""
        if np.shape(returned) != shape:
            raise InputError(
                f"the channel model {self._name} gave the shape {np.shape(returned)} for station "
                f"'{self._station.name}'; return subcarriers x antennas x users, which is `links.shape`, {shape}"
            )
        channel = np.array(returned, complex)
        if not np.isfinite(channel).all():
            raise InputError(
                f"the channel model {self._name} gave station '{self._station.name}' a number that is not finite; "
                "return 0 for a user that it does not reach"
            )
        return channel
