"""The paper's channels, whose fading is independent at every antenna: Rayleigh on the ground, Rician from a HAPS."""

import math
from functools import cached_property

import numpy as np

from vhetnet.bs_agent.channel_models.base import ChannelModel
from vhetnet.bs_agent.channel_models.fading import Fading
from vhetnet.bs_agent.channel_models.links import Geometry, RadioLinks
from vhetnet.bs_agent.channel_models.propagation import NLOS_EXPONENT, free_space_loss_db, urban_macro_loss_db
from vhetnet.common.basics.arrays import Array
from vhetnet.common.settings.model import ModelSettings

PAPERS_MODELS = {"free-space", "uma-nlos", "rician"}


class FreeSpace(ChannelModel):
    """Rayleigh fading with free-space loss, and the paper's shadowing, whose 10^(ξ/10) multiplies the amplitude."""

    shadowing_db, shadowing = 8.0, "amplitude"

    def __init__(self, links: RadioLinks) -> None:
        super().__init__(links)
        settings = links.settings
        own = links.of_heard(links.rng.standard_normal(links.all_users))
        normal = own if links.station.sectors is None else links.site_normal("shadowing")[0]
        spread_db = self.shadowing_db if settings.shadowing_db is None else settings.shadowing_db
        on_amplitude = (settings.shadowing or self.shadowing) == "amplitude"
        self._shadowing = 10 ** (spread_db * normal / (10 if on_amplitude else 20))

    @classmethod
    def is_conjugated(cls, settings: ModelSettings) -> bool:
        """The paper prints h itself, and a seed keeps that h: stored beams and older agents depend on it.

        Beside a standard model, h is the physical channel's conjugate as theirs is, so that the two add up as before.
        """
        is_papers = {settings.terrestrial, settings.aerial} <= PAPERS_MODELS
        return not is_papers and not settings.own_models()

    def mean_gain_db(self, now: Geometry) -> Array:
        return 20 * np.log10(self._amplitude(now))

    def channel(self, now: Geometry) -> Array:
        return self._fading.at(now.seconds) * self.links.columns(self._amplitude(now))

    @cached_property
    def _fading(self) -> Fading:
        return self.links.rayleigh()

    def _path_loss_db(self, now: Geometry) -> Array:
        return free_space_loss_db(now.distance_m, self.links.settings.carrier_ghz)

    def _amplitude(self, now: Geometry) -> Array:
        loss_db = self._path_loss_db(now)
        if self.links.settings.indoor_share:
            loss_db += self.links.indoor_loss_db
        if self.links.panel.has_gain:
            loss_db -= self.links.panel.gain_db(now.directions)
        return self._shadowing * 10 ** (-loss_db / 20)


class UrbanNlos(FreeSpace):
    """The same fading with the NLOS loss of TR 38.901's urban macro, and its shadowing, which multiplies the power."""

    shadowing_db, shadowing = 6.0, "power"
    loss_exponent = NLOS_EXPONENT

    def _path_loss_db(self, now: Geometry) -> Array:
        links = self.links
        return urban_macro_loss_db(now.distance_m, links.settings.carrier_ghz, links.height_m, links.buildings.height_m)


class Rician(FreeSpace):
    """A direct ray on top of the same fading, with no shadowing."""

    def __init__(self, links: RadioLinks) -> None:
        super().__init__(links)
        self._shadowing[:] = 1

    def channel(self, now: Geometry) -> Array:
        links, k = self.links, self.links.settings.rician_k
        size, spacing, cosines = links.panel.size, links.panel.spacing, links.panel.cosines(now.directions)
        # The paper's a ⊗ b. `Panel.response` equals it only to rounding, and a seed keeps its channel to the bit.
        a, b = (np.exp(2j * np.pi * spacing * np.arange(size[n])[:, None] * cosines[n]) for n in range(2))
        direct = (a[:, None] * b).reshape(-1, links.users)
        if links.user_antennas > 1:
            direct = links.columns(direct) * links.at_handsets(now).ravel()
        mixed = (self._fading.at(now.seconds) + math.sqrt(k) * direct) / math.sqrt(1 + k)
        return mixed * links.columns(self._amplitude(now))
