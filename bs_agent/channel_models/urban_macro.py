"""Urban macro of 3GPP TR 38.901 V19.2. The constants are those of Sionna 2.2's tables."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from vhetnet.bs_agent.channel_models.base import ChannelModel
from vhetnet.bs_agent.channel_models.links import Geometry, RadioLinks
from vhetnet.bs_agent.channel_models.multipath import Multipath
from vhetnet.bs_agent.channel_models.panel import cos_sin
from vhetnet.bs_agent.channel_models.propagation import NLOS_EXPONENT, urban_macro_loss_db
from vhetnet.common.arrays import Array

CLUSTERS = 20
WIDEST_AZIMUTH_DEG, WIDEST_ZENITH_DEG = 104, 52
LOS, NLOS, INDOOR = range(3)
CORRELATIONS = (
    (0, -0.4, -0.5, 0, -0.4, 0, 0, 0.4, -0.2, 0.5),
    (0, -0.4, -0.6, 0, 0, 0, 0, 0.4, -0.5, 0.5),
    (0, -0.5, 0.2, 0, 0, 0, 0, 0.4, -0.6, -0.2),
)
"""Table 7.5-6, for each of those states: the upper triangle, row by row, of the correlations between shadowing, K,
and the spreads in delay, azimuth and zenith."""


def _mixing(upper_triangle: tuple[float, ...]) -> Array:
    """The lower triangular matrix that gives independent normals those correlations, and leaves the first as it is."""
    correlations = np.eye(5)
    correlations[np.triu_indices(5, 1)] = upper_triangle
    return np.linalg.cholesky(correlations.T)


_MIXING = np.array([_mixing(state) for state in CORRELATIONS])


class Spreads(NamedTuple):
    """Each is (users,). The angles are those at the station."""

    k_factor: Array
    delay_s: Array
    azimuth_deg: Array
    zenith_deg: Array
    zenith_offset_deg: Array  # of the clusters' mean from the direct line, downward


def _above_clutter(ground_m: Array, user_height_m: Array) -> Array:
    """The standard's C(d, h), which is 0 for a user under 13 m."""
    by_height = (np.clip(user_height_m - 13, 0, 10) / 10) ** 1.5
    return (ground_m > 18) * 1.25 * by_height * (ground_m / 100) ** 3 * np.exp(-ground_m / 150)


def los_probability(ground_m: Array, user_height_m: Array) -> Array:
    """Table 7.4.2-1."""
    near = 18 / np.maximum(ground_m, 18)
    return (near + (1 - near) * np.exp(-ground_m / 63)) * (1 + _above_clutter(ground_m, user_height_m))


class UrbanMacro(ChannelModel):
    """The standard's large-scale parameters, on clusters whose angles are Gaussian about the direction of the user.

    A user who moves keeps the LOS state, the shadowing and the spreads of time 0. The loss and the angles follow it.
    """

    convention = "hx"
    loss_exponent = NLOS_EXPONENT

    def __init__(self, links: RadioLinks) -> None:
        super().__init__(links)
        ground_m, (indoor, _, height_m, depth_m, _) = links.start.ground_m, links.buildings
        sight, clutter, level = links.site_uniform("state", 3)
        self.line_of_sight = sight < los_probability(ground_m - depth_m, height_m)
        """For an indoor user, on the way to its building."""
        self._state = np.where(indoor, INDOOR, np.where(self.line_of_sight, LOS, NLOS))
        # A high user near the station may have its breakpoint set by clutter of 12, 15, ... m, up to 1.5 m below it.
        high = (clutter * (1 + _above_clutter(ground_m, height_m)) >= 1) & (links.height_m > height_m)
        self._clutter_m = np.where(high, 12 + 3 * np.floor(level * np.maximum((height_m - 10.5) // 3, 1)), 1)
        self._shadowing_normal = links.site_normal("shadowing")[0]
        spread_db = links.settings.shadowing_db
        self._shadowing_db = self._shadowing_normal * (self._by_state(4, 6, 7) if spread_db is None else spread_db)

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
        """Tables 7.5-6 and 7.5-7, in which a carrier under 6 GHz counts as 6 GHz."""
        links, by_state, sight = self.links, self._by_state, self.line_of_sight
        ground_m, above_m = links.start.ground_m, links.buildings.height_m - 1.5
        independent = np.vstack([self._shadowing_normal, links.site_normal("spreads", 4)])
        _, k, delay, azimuth, zenith = np.einsum("uij,ju->iu", _MIXING[self._state], independent)
        f = math.log10(max(links.settings.carrier_ghz, 6))
        delay = by_state(-7.067 - 0.0794 * f, -6.47 - 0.134 * f, -6.62) + by_state(0.57 + 0.026 * f, 0.39, 0.32) * delay
        azimuth = by_state(0.92, 1.09, 0.58) + by_state(0.31, 0.44, 0.7) * azimuth
        mean_zenith = np.maximum(np.where(sight, 0.75, 0.9) - 2.1e-3 * ground_m - 0.01 * above_m, -0.5)
        zenith = mean_zenith + np.where(sight, 0.4, 0.49) * zenith
        over_roofs = (0.208 * f - 0.782) * np.log10(np.maximum(ground_m, 25)) + 2.03 - 0.13 * f - 0.07 * above_m
        return Spreads(
            k_factor=np.where(self._state == LOS, 10 ** (0.9 + 0.35 * k), 0),
            delay_s=10**delay,
            azimuth_deg=np.minimum(10**azimuth, WIDEST_AZIMUTH_DEG),
            zenith_deg=np.minimum(10**zenith, WIDEST_ZENITH_DEG),
            zenith_offset_deg=np.where(sight, 0, 7.66 * f - 5.96 - 10**over_roofs),
        )

    @cached_property
    def _clusters(self) -> tuple[Multipath, Array, Array]:
        """The paths, and how far each leaves the direct line in azimuth and in zenith, (users, paths) in radians."""
        links, spreads = self.links, self.spreads
        offsets = np.zeros((2, links.users, 1 + CLUSTERS))
        # A spread counts the direct ray's power too, so the clusters around it lie that much wider.
        widths_deg = np.sqrt(1 + spreads.k_factor) * [spreads.azimuth_deg, spreads.zenith_deg]
        normals = math.sqrt(2) * links.own_gaussian("angles", CLUSTERS).T
        offsets[..., 1:] = widths_deg[..., None] * np.stack([normals.real, normals.imag])
        offsets[1] += spreads.zenith_offset_deg[:, None]
        azimuth, zenith = np.radians(offsets)
        return Multipath(links, CLUSTERS, spreads.k_factor, spreads.delay_s), azimuth, zenith

    def _by_state(self, los: float, nlos: float, indoor: float) -> Array:
        return np.array([los, nlos, indoor])[self._state]

    def _gain_db(self, now: Geometry) -> Array:
        links, heights_m = self.links, (self.links.height_m, self.links.buildings.height_m)
        carrier_ghz = links.settings.carrier_ghz
        loss_db = urban_macro_loss_db(now.distance_m, carrier_ghz, *heights_m, self.line_of_sight, self._clutter_m)
        return self._shadowing_db - loss_db - links.indoor_loss_db
