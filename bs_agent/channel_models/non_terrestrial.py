"""The link from a HAPS by 3GPP TR 38.811, in the S band. The constants are those of OpenNTN 2.0's tables."""

from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from vhetnet.bs_agent.channel_models.base import ChannelModel
from vhetnet.bs_agent.channel_models.links import Geometry, RadioLinks
from vhetnet.bs_agent.channel_models.multipath import Multipath
from vhetnet.bs_agent.channel_models.propagation import free_space_loss_db
from vhetnet.common.basics.arrays import Array
from vhetnet.common.geography.earth import SlantPath, slant_path

CLUSTERS = 3
Row = tuple[float, ...]


class Environment(NamedTuple):
    """Tables 6.6.1-1, 6.6.2 and 6.7.2, at elevations of 10°, 20°, ..., 90°. A delay spread is log₁₀ of seconds."""

    los_probability: Row
    los_shadowing_db: Row
    nlos_shadowing_db: Row
    clutter_db: Row
    k_mean_db: Row
    k_sigma_db: Row
    los_delay_mean: Row
    los_delay_sigma: Row
    nlos_delay_mean: Row
    nlos_delay_sigma: Row


class NonTerrestrial(ChannelModel):
    """Seen from 20 km, all scatterers lie in the user's own direction. So a link is one beam with a Rician gain on it.

    A user keeps the LOS state, the shadowing and K of its elevation at time 0. Below the horizon it has no link.
    """

    convention = "hx"
    has_one_direction = True
    environment: ClassVar[Environment]

    def __init__(self, links: RadioLinks) -> None:
        super().__init__(links)
        nearest = np.clip(np.round(self._path(links.start).elevation_deg / 10), 1, 9).astype(int) - 1
        table = Environment(*np.array(self.environment)[:, nearest])
        self.line_of_sight = sight = links.site_uniform("state")[0] < table.los_probability
        shadowing, k, delay = links.site_normal("large scale", 3)
        blocked_db = table.clutter_db + table.nlos_shadowing_db * shadowing
        self._excess_db = np.where(sight, table.los_shadowing_db * shadowing, blocked_db) + links.indoor_loss_db
        direct = sight & ~links.buildings.indoor
        self.k_factor = np.where(direct, 10 ** ((table.k_mean_db + table.k_sigma_db * k) / 10), 0)
        mean = np.where(sight, table.los_delay_mean, table.nlos_delay_mean)
        self._delay_spread_s = 10 ** (mean + np.where(sight, table.los_delay_sigma, table.nlos_delay_sigma) * delay)

    def mean_gain_db(self, now: Geometry) -> Array:
        path = self._path(now)
        with np.errstate(divide="ignore"):  # below the horizon
            return 20 * np.log10(self._amplitude(path)) + self.links.panel.gain_db(self._directions(now, path))

    def channel(self, now: Geometry) -> Array:
        path = self._path(now)
        return self._multipath.channel(now, path.range_m, self._amplitude(path), self._directions(now, path)[:, None])

    @cached_property
    def _multipath(self) -> Multipath:
        return Multipath(self.links, CLUSTERS, self.k_factor, self._delay_spread_s)

    def _path(self, now: Geometry) -> SlantPath:
        return slant_path(now.ground_m, self.links.height_m, self.links.buildings.height_m)

    def _amplitude(self, path: SlantPath) -> Array:
        loss_db = free_space_loss_db(path.range_m, self.links.settings.carrier_ghz) + self._excess_db
        return (path.elevation_deg >= 0) * 10 ** (-loss_db / 20)

    @staticmethod
    def _directions(now: Geometry, path: SlantPath) -> Array:
        azimuth, off_nadir = np.arctan2(now.offsets_m[:, 1], now.offsets_m[:, 0]), np.radians(path.off_nadir_deg)
        level = np.sin(off_nadir)
        return np.stack([level * np.cos(azimuth), level * np.sin(azimuth), -np.cos(off_nadir)], axis=1)


class DenseUrban(NonTerrestrial):
    environment = Environment(
        los_probability=(0.282, 0.331, 0.398, 0.468, 0.537, 0.612, 0.738, 0.82, 0.981),
        los_shadowing_db=(3.5, 3.4, 2.9, 3, 3.1, 2.7, 2.5, 2.3, 1.2),
        nlos_shadowing_db=(15.5, 13.9, 12.4, 11.7, 10.6, 10.5, 10.1, 9.2, 9.2),
        clutter_db=(34.3, 30.9, 29, 27.7, 26.8, 26.2, 25.8, 25.5, 25.5),
        k_mean_db=(4.4, 9, 9.3, 7.9, 7.4, 7, 6.9, 6.5, 6.8),
        k_sigma_db=(3.3, 6.6, 6.1, 4, 3, 2.6, 2.2, 2.1, 1.9),
        los_delay_mean=(-7.12, -7.28, -7.45, -7.73, -7.91, -8.14, -8.23, -8.28, -8.36),
        los_delay_sigma=(0.8, 0.67, 0.68, 0.66, 0.62, 0.51, 0.45, 0.31, 0.08),
        nlos_delay_mean=(-6.84, -6.81, -6.94, -7.14, -7.34, -7.53, -7.67, -7.82, -7.84),
        nlos_delay_sigma=(0.82, 0.61, 0.49, 0.49, 0.51, 0.47, 0.44, 0.42, 0.55),
    )


class Urban(NonTerrestrial):
    environment = Environment(
        los_probability=(0.246, 0.386, 0.493, 0.613, 0.726, 0.805, 0.919, 0.968, 0.992),
        los_shadowing_db=(4,) * 9,
        nlos_shadowing_db=(6,) * 9,
        clutter_db=DenseUrban.environment.clutter_db,
        k_mean_db=(31.83, 18.78, 10.49, 7.46, 6.52, 5.47, 4.54, 4.03, 3.68),
        k_sigma_db=(13.84, 13.78, 10.42, 8.01, 8.27, 7.26, 5.53, 4.49, 3.14),
        los_delay_mean=(-7.97, -8.12, -8.21, -8.31, -8.37, -8.39, -8.38, -8.35, -8.34),
        los_delay_sigma=(1, 0.83, 0.68, 0.48, 0.38, 0.24, 0.18, 0.13, 0.09),
        nlos_delay_mean=(-7.21, -7.63, -7.75, -7.97, -7.99, -8.01, -8.09, -7.97, -8.17),
        nlos_delay_sigma=(1.19, 0.98, 0.84, 0.73, 0.73, 0.72, 0.71, 0.78, 0.67),
    )


class Suburban(NonTerrestrial):
    environment = Environment(
        los_probability=(0.782, 0.869, 0.919, 0.929, 0.935, 0.94, 0.949, 0.952, 0.998),
        los_shadowing_db=(1.79, 1.14, 1.14, 0.92, 1.42, 1.56, 0.85, 0.72, 0.72),
        nlos_shadowing_db=(8.93, 9.08, 8.78, 10.25, 10.56, 10.74, 10.17, 11.52, 11.52),
        clutter_db=(19.52, 18.17, 18.42, 18.28, 18.63, 17.68, 16.5, 16.3, 16.3),
        k_mean_db=(11.4, 19.45, 20.8, 21.2, 21.6, 19.75, 12, 12.85, 12.85),
        k_sigma_db=(6.26, 10.32, 16.34, 15.63, 14.22, 14.19, 5.7, 9.91, 9.91),
        los_delay_mean=(-8.16, -8.56, -8.72, -8.71, -8.72, -8.66, -8.38, -8.34, -8.34),
        los_delay_sigma=(0.99, 0.96, 0.79, 0.81, 1.12, 1.23, 0.55, 0.63, 0.63),
        nlos_delay_mean=(-7.91, -8.39, -8.69, -8.59, -8.64, -8.74, -8.98, -9.28, -9.28),
        nlos_delay_sigma=(1.42, 1.46, 1.46, 1.21, 1.18, 1.13, 1.37, 1.5, 1.5),
    )
