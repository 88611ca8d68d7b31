"""The paper's channel models. A station draws only its own channel, from the run's seed and its name."""

import math

import numpy as np

from vhetnet.bs_agent.site import Snapshot
from vhetnet.bs_agent.sources import propagation
from vhetnet.bs_agent.sources.base import Shape, Source
from vhetnet.common.maths.batch import Array, squared
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.stations import Station
from vhetnet.common.wire.messages import Welcome
from vhetnet.common.world import stream, user_positions


class Simulated(Source):
    def __init__(self, scenario: Scenario, station: Station) -> None:
        assert station.antennas is not None and station.position_m is not None
        self._model, self._station = scenario.model, station
        self._array, self._position = station.antennas, station.position_m
        subcarriers = scenario.subcarriers or 1
        self.shape = Shape(math.prod(station.antennas), scenario.users, subcarriers, subcarriers > 1)
        self.world = scenario.world_digest(station)
        self._seed: int | None = None

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        truth = self.channel(terms.seed, epoch)
        if terms.csi_error_db is None:
            return Snapshot(truth, truth)
        spread = np.sqrt(10 ** (terms.csi_error_db / 10) * squared(truth).mean(1, keepdims=True))
        rng = stream(terms.seed, "estimate", self._station.name, str(epoch))
        return Snapshot(truth + spread * propagation.complex_normal(rng, *truth.shape), truth)

    def channel(self, seed: int, epoch: int = 0) -> Array:
        """H, (subcarriers, antennas, users): Rayleigh with shadowing on the ground, Rician from a HAPS."""
        model, (antennas, users, subcarriers, *_) = self._model, self.shape
        if seed != self._seed:
            rng = stream(seed, "station", self._station.name)
            self._shadow = propagation.shadowing(model, rng.standard_normal(users))
            self._fading, self._seed = propagation.Fading(rng, model, subcarriers, antennas, users), seed
        places = np.column_stack([user_positions(model, users, seed, epoch), np.full(users, model.user_height_m)])
        offsets = places - self._position
        distance = np.maximum(np.linalg.norm(offsets, axis=1), 1)
        fading = self._fading.at(epoch * model.step_s)
        loss_db = propagation.free_space_loss_db(distance, model.carrier_ghz)
        if self._station.kind == "haps":
            direct = propagation.planar_response(offsets, self._array, model.antenna_spacing)
            return (fading + math.sqrt(model.rician_k) * direct) / math.sqrt(1 + model.rician_k) * 10 ** (-loss_db / 20)
        if model.terrestrial == "uma-nlos":
            loss_db = propagation.urban_macro_loss_db(
                distance, model.carrier_ghz, self._position[2], model.user_height_m
            )
        return fading * (self._shadow * 10 ** (-loss_db / 20))
