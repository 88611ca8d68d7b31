"""What the macro models of 3GPP TR 38.901 share: correlated large-scale parameters, and clusters that follow them."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from vhetnet.bs_agent.channel_models.base import ChannelModel
from vhetnet.bs_agent.channel_models.links import Geometry, RadioLinks
from vhetnet.bs_agent.channel_models.multipath import Multipath
from vhetnet.bs_agent.channel_models.panel import cos_sin
from vhetnet.common.basics.arrays import Array

WIDEST_AZIMUTH_DEG, WIDEST_ZENITH_DEG = 104, 52
LOS, NLOS, INDOOR = range(3)


def mixing(*by_state: tuple[float, ...]) -> Array:
    """For each state, the lower triangular matrix that correlates five independent normals, and keeps the first.

    Each argument is the upper triangle, row by row, of the correlations in table 7.5-6 between shadowing, K, and the
    spreads in delay, azimuth and zenith.
    """
    correlations = np.tile(np.eye(5), (len(by_state), 1, 1))
    correlations[:, *np.triu_indices(5, 1)] = by_state
    return np.linalg.cholesky(correlations.mT)


class Spreads(NamedTuple):
    """Each is (users,). The angles are those at the station."""

    k_factor: Array
    delay_s: Array
    azimuth_deg: Array
    zenith_deg: Array
    zenith_offset_deg: Array  # of the clusters' mean from the direct line, downward


class Macro(ChannelModel):
    """The standard's large-scale parameters, on clusters whose angles are Gaussian about the direction of the user.

    A user who moves keeps the LOS state, the shadowing and the spreads of time 0. The loss and the angles follow it.
    """

    convention = "hx"
    clusters: ClassVar[int]
    mixing: ClassVar[Array]

    def __init__(self, links: RadioLinks) -> None:
        super().__init__(links)
        sight, *self._spare_uniforms = links.site_uniform("state", 3)
        self.line_of_sight = sight < self._los_probability(links.start.ground_m - links.buildings.depth_m)
        """For an indoor user, on the way to its building."""
        self._state = np.where(links.buildings.indoor, INDOOR, np.where(self.line_of_sight, LOS, NLOS))
        self._shadowing_normal = links.site_normal("shadowing")[0]
        spread_db = links.settings.shadowing_db
        self._shadowing_db = self._shadowing_normal * (self._shadowing_sigma_db() if spread_db is None else spread_db)

    @abstractmethod
    def _los_probability(self, outdoors_m: Array) -> Array:
        """Table 7.4.2-1, by the distance over the ground to each user, or to its building."""

    @abstractmethod
    def _path_loss_db(self, now: Geometry) -> Array:
        """Table 7.4.1-1."""

    @abstractmethod
    def _shadowing_sigma_db(self) -> Array: ...

    @abstractmethod
    def _tabulated_spreads(self, k: Array, delay: Array, azimuth: Array, zenith: Array) -> Spreads:
        """The spreads that these standard normals give, before any limit, and K as if every link were under LOS."""

    def mean_gain_db(self, now: Geometry) -> Array:
        return self._gain_db(now) + self.links.panel.gain_db(now.directions)

    def channel(self, now: Geometry) -> Array:
        multipath, azimuth_offsets, zenith_offsets = self._clusters
        east, north, up = now.directions.T[..., None]
        azimuth, zenith = np.arctan2(north, east) + azimuth_offsets, np.arccos(np.clip(up, -1, 1)) + zenith_offsets
        (up, level), (east, north) = cos_sin(zenith), cos_sin(azimuth)
        directions = np.stack([level * east, level * north, up], axis=2)
        return multipath.channel(now, now.distance_m, 10 ** (self._gain_db(now) / 20), directions)

    @cached_property
    def spreads(self) -> Spreads:
        independent = np.vstack([self._shadowing_normal, self.links.site_normal("spreads", 4)])
        _, *normals = np.einsum("uij,ju->iu", self.mixing[self._state], independent)
        drawn = self._tabulated_spreads(*normals)
        return drawn._replace(
            k_factor=np.where(self._state == LOS, drawn.k_factor, 0),
            azimuth_deg=np.minimum(drawn.azimuth_deg, WIDEST_AZIMUTH_DEG),
            zenith_deg=np.minimum(drawn.zenith_deg, WIDEST_ZENITH_DEG),
        )

    @cached_property
    def _clusters(self) -> tuple[Multipath, Array, Array]:
        """The paths, and how far each leaves the direct line in azimuth and in zenith, (users, paths) in radians."""
        links, spreads = self.links, self.spreads
        offsets = np.zeros((2, links.users, 1 + self.clusters))
        # A spread counts the direct ray's power too, so the clusters around it lie that much wider.
        widths_deg = np.sqrt(1 + spreads.k_factor) * [spreads.azimuth_deg, spreads.zenith_deg]
        normals = math.sqrt(2) * links.own_gaussian("angles", self.clusters).T
        offsets[..., 1:] = widths_deg[..., None] * np.stack([normals.real, normals.imag])
        offsets[1] += spreads.zenith_offset_deg[:, None]
        azimuth, zenith = np.radians(offsets)
        return Multipath(links, self.clusters, spreads.k_factor, spreads.delay_s), azimuth, zenith

    def _by_state(self, los: float, nlos: float, indoor: float) -> Array:
        return np.array([los, nlos, indoor])[self._state]

    def _gain_db(self, now: Geometry) -> Array:
        return self._shadowing_db - self._path_loss_db(now) - self.links.indoor_loss_db
