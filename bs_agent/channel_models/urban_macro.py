"""Urban macro of 3GPP TR 38.901 V19.2. The constants are those of Sionna 2.2's tables."""

import math
from functools import cached_property

import numpy as np

from vhetnet.bs_agent.channel_models.links import Geometry
from vhetnet.bs_agent.channel_models.macro import Macro, Spreads, mixing
from vhetnet.bs_agent.channel_models.propagation import NLOS_EXPONENT, urban_macro_loss_db
from vhetnet.common.basics.arrays import Array


def _above_clutter(ground_m: Array, user_height_m: Array) -> Array:
    """The standard's C(d, h), which is 0 for a user under 13 m."""
    by_height = (np.clip(user_height_m - 13, 0, 10) / 10) ** 1.5
    return (ground_m > 18) * 1.25 * by_height * (ground_m / 100) ** 3 * np.exp(-ground_m / 150)


class UrbanMacro(Macro):
    loss_exponent = NLOS_EXPONENT
    clusters = 20
    mixing = mixing(
        (0, -0.4, -0.5, 0, -0.4, 0, 0, 0.4, -0.2, 0.5),
        (0, -0.4, -0.6, 0, 0, 0, 0, 0.4, -0.5, 0.5),
        (0, -0.5, 0.2, 0, 0, 0, 0, 0.4, -0.6, -0.2),
    )

    def _los_probability(self, outdoors_m: Array) -> Array:
        near = 18 / np.maximum(outdoors_m, 18)
        by_height = 1 + _above_clutter(outdoors_m, self.links.buildings.height_m)
        return (near + (1 - near) * np.exp(-outdoors_m / 63)) * by_height

    def _path_loss_db(self, now: Geometry) -> Array:
        carrier_ghz, heights_m = self.links.settings.carrier_ghz, (self.links.height_m, self.links.buildings.height_m)
        return urban_macro_loss_db(now.distance_m, carrier_ghz, *heights_m, self.line_of_sight, self._clutter_m)

    @cached_property
    def _clutter_m(self) -> Array:
        """A high user near the station may have its breakpoint set by clutter of 12, 15, ... m, to 1.5 m below it."""
        links, height_m, (chance, level) = self.links, self.links.buildings.height_m, self._spare_uniforms
        high = (chance * (1 + _above_clutter(links.start.ground_m, height_m)) >= 1) & (links.height_m > height_m)
        return np.where(high, 12 + 3 * np.floor(level * np.maximum((height_m - 10.5) // 3, 1)), 1)

    def _shadowing_sigma_db(self) -> Array:
        return self._by_state(4, 6, 7)

    def _tabulated_spreads(self, k: Array, delay: Array, azimuth: Array, zenith: Array) -> Spreads:
        """Tables 7.5-6 and 7.5-7, in which a carrier under 6 GHz counts as 6 GHz."""
        links, by_state, sight = self.links, self._by_state, self.line_of_sight
        ground_m, above_m = links.start.ground_m, links.buildings.height_m - 1.5
        f = math.log10(max(links.settings.carrier_ghz, 6))
        mean_delay = by_state(-7.067 - 0.0794 * f, -6.47 - 0.134 * f, -6.62)
        mean_zenith = np.maximum(np.where(sight, 0.75, 0.9) - 2.1e-3 * ground_m - 0.01 * above_m, -0.5)
        over_roofs = (0.208 * f - 0.782) * np.log10(np.maximum(ground_m, 25)) + 2.03 - 0.13 * f - 0.07 * above_m
        return Spreads(
            k_factor=10 ** (0.9 + 0.35 * k),
            delay_s=10 ** (mean_delay + by_state(0.57 + 0.026 * f, 0.39, 0.32) * delay),
            azimuth_deg=10 ** (by_state(0.92, 1.09, 0.58) + by_state(0.31, 0.44, 0.7) * azimuth),
            zenith_deg=10 ** (mean_zenith + np.where(sight, 0.4, 0.49) * zenith),
            zenith_offset_deg=np.where(sight, 0, 7.66 * f - 5.96 - 10**over_roofs),
        )
