"""The paper's channel models. A station draws only its own channel, from the run's seed and its name."""

import math
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.site.channel import Snapshot
from vhetnet.bs_agent.sources import propagation
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.bs_agent.sources.fading import Fading, Process, complex_normal
from vhetnet.common.maths.batch import Array, squared
from vhetnet.common.methods.built_in import BUILT_IN
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.stations import Station
from vhetnet.common.wire.messages import Welcome
from vhetnet.common.world import stream, user_positions

KEPT_CHANNELS_BYTES = 256 << 20
KEPT_PATHS_BYTES = 1 << 30
"""What all stations of a scenario together may keep between calls. One that is over its share draws anew each time."""


class _Draws(NamedTuple):
    """The random parts of a station's channel."""

    seed: int
    process: Process
    shadowing: Array  # (users,), on the amplitude
    fading: Fading


class Simulated(Source):
    """The channel is a function of the seed and the time, so a restarted agent finds the same one."""

    def __init__(self, scenario: Scenario, station: Station) -> None:
        assert station.antennas is not None and station.position_m is not None
        self._model, self._station = scenario.model, station
        self._array, self._position = station.antennas, station.position_m
        subcarriers = scenario.subcarriers or 1
        self.shape = Shape(math.prod(station.antennas), scenario.users, subcarriers, subcarriers > 1)
        self.world = scenario.world_digest(station)
        self.step_s = scenario.model.step_s if scenario.model.speed_mps else None
        self._share = 1 / len(scenario.stations)
        self._draws: _Draws | None = None
        self._last: tuple[tuple[int, float, Process], Array] | None = None

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        truth = self.channel(terms.seed, epoch, terms.method)
        if terms.csi_error_db is None:
            return Snapshot(truth, truth)
        spread = np.sqrt(10 ** (terms.csi_error_db / 10) * squared(truth).mean(1, keepdims=True))
        rng = stream(terms.seed, "estimate", self._station.name, str(epoch))
        return Snapshot(truth + spread * complex_normal(rng, *truth.shape), truth)

    def later(self, epoch: int, terms: Welcome, seconds: float) -> Array:
        return self.channel(terms.seed, epoch + seconds / self._model.step_s, terms.method)

    def channel(self, seed: int, epoch: float = 0, method: str = "") -> Array:
        """The true H, (subcarriers, antennas, users), at the time `epoch`·`model.step_s`. Do not write to it.

        Unless `model.fading` is set, a `method` that predicts gets the fading that does not flatter it.
        """
        predicts = method in BUILT_IN and BUILT_IN[method].frame_by_frame
        process: Process = self._model.fading or ("clarke" if predicts else "sinusoids")
        if self.step_s is None:
            epoch = 0
        if self._last is not None and self._last[0] == (seed, epoch, process):
            return self._last[1]
        draws = self._draws
        if draws is None or (draws.seed, draws.process) != (seed, process):
            draws = self._draw(seed, process)
        channel = self._propagate(draws, epoch)
        if channel.nbytes <= KEPT_CHANNELS_BYTES * self._share:
            self._last = (seed, epoch, process), channel
        if self.step_s is not None:
            self._draws = draws
        return channel

    def _draw(self, seed: int, process: Process) -> _Draws:
        antennas, users, subcarriers, *_ = self.shape
        rng = stream(seed, "station", self._station.name)
        shadowing = propagation.shadowing(self._model, rng.standard_normal(users))
        fading = Fading(rng, self._model, process, (subcarriers, antennas, users), KEPT_PATHS_BYTES * self._share)
        return _Draws(seed, process, shadowing, fading)

    def _propagate(self, draws: _Draws, epoch: float) -> Array:
        """Rayleigh fading with shadowing on the ground, Rician fading from a HAPS."""
        model = self._model
        offsets = np.empty((self.shape.users, 3))
        offsets[:, :2] = user_positions(model, self.shape.users, draws.seed, epoch)
        offsets[:, 2] = model.user_height_m
        offsets -= self._position
        distance = np.maximum(np.linalg.norm(offsets, axis=1), 1)
        fading = draws.fading.at(epoch * model.step_s)
        if self._station.kind == "haps":
            loss_db = propagation.free_space_loss_db(distance, model.carrier_ghz)
            direct = propagation.planar_response(offsets, self._array, model.antenna_spacing)
            return (fading + math.sqrt(model.rician_k) * direct) / math.sqrt(1 + model.rician_k) * 10 ** (-loss_db / 20)
        if model.terrestrial == "uma-nlos":
            height_m = self._position[2]
            loss_db = propagation.urban_macro_loss_db(distance, model.carrier_ghz, height_m, model.user_height_m)
        else:
            loss_db = propagation.free_space_loss_db(distance, model.carrier_ghz)
        return fading * (draws.shadowing * 10 ** (-loss_db / 20))
